"""Stiff and sampled terms, and memory that never grows as d times M."""

import tracemalloc
from unittest import mock

import numpy as np
import pytest
import scipy.sparse

import dlr_mpi as dlr
from dlr_mpi.control.fitting import Regression
from tests import equations
from tests.harness import ensemble, final, on_paths
from tests.transcription import brownian_increments, full_order, rms, spread

pytestmark = pytest.mark.slow

TIMES = np.linspace(0, 1, 101)


@pytest.mark.parametrize(("name", "rank", "points"), [("sadr", 5, 16), ("allen_cahn", 10, 40)])
def test_sampling_leaves_the_error_as_it_was(name, rank, points):
    plain = getattr(equations, name)(192, implicit=True)
    dW = brownian_increments(TIMES, plain.m, 300)
    build = getattr(dlr.models, name)
    exact, sampled = (
        on_paths(build(dim=192, implicit=True, points=p), TIMES, dW, rank=rank) for p in (None, points)
    )
    truth = full_order(plain, ensemble(exact), TIMES, dW)
    assert rms(final(sampled) - truth) < 1.5 * rms(final(exact) - truth)


def test_points_are_not_chosen_again_for_a_misfit_far_under_the_ranks_error():
    def error(points):
        sde = dlr.models.allen_cahn(dim=(32, 32), points=points)
        sim = dlr.Simulation(sde, rank=16, particles=500, t_end=0.3, dt=0.01)
        sim.run()
        return sim.error()

    with mock.patch.object(Regression, "lifts", autospec=True, side_effect=Regression.lifts) as fits:
        assert error(48) < 1.1 * error(None)
    assert 0 < fits.call_count <= 10


def test_the_points_follow_a_solution_that_moves():
    dim = 200
    x = equations.centres(dim)
    first, second = equations.differences(dim, "wrap")
    A = 0.002 * second - 0.5 * first
    bumps = np.exp(-(((x[:, None] - [0.2, 0.25]) / 0.05) ** 2))
    B = np.zeros((dim, 1))
    terms = [dlr.Linear(A, implicit=True), dlr.Pointwise(lambda u: -(u**3), points=20)]
    sde = dlr.SDE(
        dim=dim, drift=terms, noise=dlr.Additive(B), initial=dlr.LowRank(bumps, lambda r: r.uniform(2))
    )
    dW = brownian_increments(TIMES, 1, 200)
    sim = on_paths(sde, TIMES, dW, rank=5)
    truth = full_order(equations.semilinear(A, lambda u: -(u**3), B, True), ensemble(sim), TIMES, dW)
    assert rms(final(sim) - truth) < 5e-3 * spread(truth)


def test_sadr_at_ten_thousand_cells_is_accurate():
    sde = dlr.models.sadr(dim=10_000, implicit=True, points=16)
    sim = dlr.Simulation(sde, rank=6, particles=1000, t_end=1, dt=0.01, shadows=8)
    sim.run()
    assert sim.error() < 1e-3 * np.sqrt(sim.variance().sum())


def test_a_sampled_term_sees_few_entries_and_a_quadratic_one_few_columns():
    dim, seen = 400, {"f": 0, "q": 0}

    def f(u):
        seen["f"] += u.size
        return np.sin(u)

    def q(u, v):
        seen["q"] += u.size
        return -0.1 * u * v

    def entries(particles):
        modes = equations.cosines(dim, 3)
        terms = [dlr.Pointwise(f, points=10), dlr.Quadratic(q)]
        sde = dlr.SDE(
            dim=dim, drift=terms, noise=dlr.Additive(modes), initial=dlr.LowRank(modes, lambda r: r.normal(3))
        )
        seen.update(f=0, q=0)
        dlr.Simulation(sde, rank=3, particles=particles, t_end=0.1, dt=0.01).run()
        return np.array([seen["f"], seen["q"]])

    per_particle_step = (entries(20_000) - entries(10_000)) / (10_000 * 10)
    assert per_particle_step[0] < 11 and per_particle_step[1] < 1


def peak_bytes(sde, **settings):
    """The most that NumPy holds at once, from the start to the statistics after two steps."""
    dlr.Simulation(sde, t_end=0.02, dt=0.01, **settings | {"particles": 40}).run()  # compiles
    tracemalloc.start()
    try:
        sim = dlr.Simulation(sde, t_end=0.02, dt=0.01, **settings)
        sim.run()
        sim.mean(), sim.variance(), sim.error()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_plain_functions_never_see_all_of_x():
    dim, particles = 1000, 10_000
    modes = equations.cosines(dim, 4)
    sde = dlr.SDE(
        dim=dim, drift=lambda t, x: -x, noise=dlr.Additive(modes), initial=lambda r: modes @ r.normal(4)
    )
    fewer, more = (peak_bytes(sde, rank=4, particles=count) for count in (particles, 2 * particles))
    assert more - fewer < 8 * dim * particles / 50


@pytest.mark.parametrize("rank", [4, dlr.Adaptive(0.1, 8)], ids=["rank 4", "adaptive"])
@pytest.mark.parametrize("B", [None, scipy.sparse.eye_array(6000)], ids=["no B", "sparse B"])
def test_a_noise_for_every_component_makes_no_square_array(rank, B):
    dim = 6000
    sizes = 1 / (1.0 + np.arange(dim)) ** 2
    terms = dlr.Linear(-scipy.sparse.eye_array(dim), implicit=True)
    noise = dlr.Diagonal(lambda t, x: sizes[:, None] * x, B)
    sde = dlr.SDE(dim=dim, drift=terms, noise=noise, initial=np.ones(dim))
    assert peak_bytes(sde, rank=rank, particles=100) < 8 * dim * dim / 4


@pytest.mark.parametrize("rank", [8, dlr.Adaptive(1e-2, 12)], ids=["rank 8", "adaptive"])
def test_a_structured_model_makes_no_array_of_d_by_d_or_d_by_m(rank):
    sde = dlr.models.sadr(dim=10_000, implicit=True, points=16)
    assert peak_bytes(sde, rank=rank, particles=10_000) < 8 * 10_000**2 / 8
