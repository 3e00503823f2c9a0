"""Shadow particles measure the low-rank error, and change nothing."""

import numpy as np
import pytest

import dlr_mpi as dlr
from tests import equations, harness
from tests.harness import DIM, MASS, TIMES, A, ensemble, final, on_paths, samples, small_model, warnings_in
from tests.transcription import brownian_increments, full_order, rms


@pytest.mark.parametrize(("name", "rank"), [("projected", 2), ("sadr", 3), ("sadr", 5)])
def test_the_estimate_is_within_a_factor_of_the_true_error(name, rank):
    sde, plain = getattr(dlr.models, name)(), getattr(equations, name)()
    times = np.linspace(0, 1, 201)
    dW = brownian_increments(times, plain.m, 1000)
    truth = full_order(plain, ensemble(on_paths(sde, times, dW, rank=sde.dim)), times, dW)
    sim = on_paths(sde, times, dW, rank=rank)
    true_error = rms(final(sim) - truth)
    assert true_error / 1.5 < sim.error() < 1.5 * true_error


@pytest.mark.parametrize("noise", harness.noises())
@pytest.mark.parametrize("implicit", [False, True])
def test_with_a_shadow_for_every_particle_it_is_the_true_error(noise, implicit):
    """Shadows begin untruncated, and see neither beta nor sampling."""
    X = samples(40)
    terms = [dlr.Linear(A), dlr.Pointwise(np.sin, points=4), dlr.Forcing(lambda t: np.cos(t) * harness.F)]
    sde, plain = small_model(X, noise, terms + implicit * [dlr.Linear(5 * A, implicit=True, mass=MASS)])
    if implicit:
        plain.stiff, plain.mass = 5 * A, MASS
    dW = brownian_increments(TIMES, plain.m, 40)
    sim = on_paths(sde, TIMES, dW, rank=3, shadows=100, beta=0.2)
    true_error = rms(final(sim) - full_order(plain, X, TIMES, dW))
    assert sim.error() == pytest.approx(true_error, rel=1e-10)


def test_shadows_follow_the_engines_own_paths():
    sde, _ = small_model(lambda random: random.normal(DIM), "coloured")
    sim = dlr.Simulation(sde, rank=DIM, particles=3001, times=TIMES)
    sim.run()
    assert sim.error() < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("rank", [6, dlr.Adaptive(1e-2, 16)], ids=["rank 6", "adaptive"])
@pytest.mark.parametrize("points", [None, 20])
def test_shadows_do_not_change_the_solution(rank, points):
    sde = dlr.models.allen_cahn(dim=48, points=points)
    runs = [dlr.Simulation(sde, rank=rank, particles=300, t_end=0.2, dt=0.01, shadows=n) for n in (0, 5, 32)]
    none, few, many = map(final, runs)
    np.testing.assert_array_equal(few, none)
    np.testing.assert_array_equal(many, none)
    assert np.isnan(runs[0].error())


def test_a_large_error_is_a_warning_that_says_what_to_try(caplog):
    dlr.Simulation(dlr.models.projected(), rank=2, particles=500, t_end=1, dt=0.01).run()
    (message,) = warnings_in(caplog)
    assert "error" in message and "rank" in message


def test_a_small_error_is_no_warning(caplog):
    dlr.Simulation(dlr.models.sadr(), rank=5, particles=500, t_end=1, dt=0.01).run()
    assert not warnings_in(caplog)


def test_the_error_is_judged_against_the_spread_and_not_the_mean(caplog):
    sde = dlr.SDE(
        dim=6, drift=dlr.Forcing(np.zeros(6)), noise=dlr.Additive(np.eye(6)), initial=np.full(6, 300)
    )
    sim = dlr.Simulation(sde, rank=2, particles=500, t_end=1, dt=0.1)
    assert sim.error() < 0.01 * rms(final(sim))
    assert warnings_in(caplog)


def test_rounding_in_a_run_without_spread_is_no_warning(caplog):
    sde = dlr.SDE(dim=DIM, drift=harness.drift, noise=dlr.Additive(np.zeros((DIM, 1))), initial=np.ones(DIM))
    dlr.Simulation(sde, rank=2, particles=50, times=TIMES).run()
    assert not warnings_in(caplog)
