"""The first fit, and starts whose rank is too low: fixed, zero, late, or in awkward units."""

import logging
import re

import h5py
import numpy as np
import pytest

import dlr_mpi as dlr
from tests import equations, transcription
from tests.harness import assert_close, ensemble, final, on_paths, samples, small_model, warnings_in
from tests.transcription import Equation, best_errors, brownian_increments, full_order, rms, spread

D, M = 30, 200
TIMES = np.linspace(0, 1, 51)
BASIS = np.linalg.qr(np.random.default_rng(3).standard_normal((D, D)))[0]


def begin(initial, rank, particles, dim=D):
    sde = dlr.SDE(dim=dim, drift=lambda t, x: -x, noise=dlr.Diagonal(lambda t, x: x), initial=initial)
    return dlr.Simulation(sde, rank=rank, particles=particles, t_end=1, dt=0.5)


@pytest.mark.parametrize("kind", ["array", "fortran", "memory map", "dataset", "list"])
def test_the_start_is_the_truncated_svd_of_the_samples(kind, tmp_path):
    X = samples(M, D)
    np.save(tmp_path / "X.npy", X)
    with h5py.File(tmp_path / "X.h5", "w") as file:
        given = {
            "array": X,
            "fortran": np.asfortranarray(X),
            "memory map": np.load(tmp_path / "X.npy", mmap_mode="r"),
            "dataset": file.create_dataset("X", data=X),
            "list": X.tolist(),
        }[kind]
        U, Y = transcription.best_fit(X, 4)
        assert_close(ensemble(begin(given, 4, M)), U.T @ Y)


def test_a_function_and_its_low_rank_form_start_alike():
    modes = BASIS[:, :6] @ np.triu(np.ones((6, 6)))

    def coefficients(random):
        return np.vstack([random.normal(4), random.uniform(2)])

    X = ensemble(begin(lambda random: modes @ coefficients(random), 6, M))
    for rank in (3, 6, 8):
        U, Y = transcription.best_fit(X, rank)
        assert_close(ensemble(begin(dlr.LowRank(modes, coefficients), rank, M)), U.T @ Y)
        assert_close(ensemble(begin(lambda random: modes @ coefficients(random), rank, M)), U.T @ Y)


def test_each_draw_of_the_start_is_fresh():
    X = ensemble(
        begin(lambda r: np.vstack([r.normal(1), r.normal(1), r.uniform(1), r.uniform(1)]), 4, 10_000, 4)
    )
    np.testing.assert_allclose(np.corrcoef(X), np.eye(4), atol=0.04)


def test_the_fit_is_near_the_best_at_a_large_dim():
    random = np.random.default_rng(0)
    X = (random.standard_normal((2500, 60)) / (1 + np.arange(60))) @ random.standard_normal((60, 300))
    assert rms(ensemble(begin(X, 5, 300, 2500)) - X) < 1.01 * best_errors(X)[5]


def test_the_start_says_what_it_leaves_out(caplog):
    X = np.array([[3.0, 3, -3, -3], [1, -1, 1, -1]])
    with caplog.at_level(logging.INFO, "dlr_mpi"):
        sim = begin(X, 1, 4, 2)
        assert sim.error() == pytest.approx(1.0)
        sim.run()
    assert re.search(r"leaves? out|left out", caplog.text)


def forced(start, forcing, noise):
    """A damped model, whose solution stays in the span of its start, forcing and noise."""
    terms = [dlr.Linear(-np.eye(D)), dlr.Forcing(forcing)]
    sde = dlr.SDE(dim=D, drift=terms, noise=dlr.Additive(noise), initial=start)
    return sde, Equation(lambda t, x: forcing(t)[:, None] - x, lambda t, x, dW: noise(t) @ dW, 2)


def after(time, value):
    return lambda t: value * (t > time)


# name: (start, forcing, noise), each of rank 4 at most in all
STARTS = {
    "fixed": (BASIS[:, 0], after(-1, BASIS[:, 1]), after(-1, BASIS[:, 2:4])),
    "zero": (np.zeros(D), after(-1, BASIS[:, 1]), after(-1, BASIS[:, 2:4])),
    "noise alone": (np.zeros(D), after(9, BASIS[:, 1]), after(-1, BASIS[:, 2:4])),
    "no noise": (BASIS[:, 0], after(-1, BASIS[:, 1]), after(9, BASIS[:, 2:4])),
    "late forcing": (BASIS[:, 0], after(0.31, BASIS[:, 1]), after(-1, BASIS[:, 2:4])),
    "late noise": (BASIS[:, 0], after(-1, BASIS[:, 1]), after(0.47, BASIS[:, 2:4])),
    "all late": (np.zeros(D), after(0.21, BASIS[:, 1]), after(0.53, BASIS[:, 2:4])),
    "one noise after the other": (BASIS[:, 0], after(9, BASIS[:, 1]), lambda t: BASIS[:, 2:4] * [1, t > 0.5]),
}


@pytest.mark.slow
@pytest.mark.parametrize("rank", [4, 9])
@pytest.mark.parametrize("name", STARTS)
def test_a_solution_that_fits_the_rank_is_found_exactly(name, rank):
    start = STARTS[name][0]
    sde, plain = forced(*STARTS[name])
    dW = brownian_increments(TIMES, 2, M)
    sim = on_paths(sde, TIMES, dW, rank=rank)
    assert_close(final(sim), full_order(plain, np.tile(start[:, None], M), TIMES, dW), 1e-8)
    assert_close(sim.U @ sim.U.T, np.eye(rank), 1e-12)


@pytest.mark.parametrize("form", ["general", "matrix-free"])
def test_a_late_noise_that_depends_on_the_state(form):
    def b(t, x):
        return (t > 0.3) * BASIS[:, 2:4, None] * (2 + np.sin(x[:2]))

    def b_dW(t, x, dW):
        return np.einsum("imn,mn->in", b(t, x), dW)

    noise = dlr.General(b, 2) if form == "general" else dlr.MatrixFree(b_dW, 2)
    sde = dlr.SDE(dim=D, drift=lambda t, x: -x, noise=noise, initial=BASIS[:, 0])
    dW = brownian_increments(TIMES, 2, M)
    truth = full_order(Equation(lambda t, x: -x, b_dW, 2), np.tile(BASIS[:, :1], M), TIMES, dW)
    assert_close(final(on_paths(sde, TIMES, dW, rank=4)), truth, 1e-8)


def test_nothing_at_all_stays_zero():
    sde, _ = forced(np.zeros(D), after(9, BASIS[:, 1]), after(9, BASIS[:, 2:4]))
    sim = dlr.Simulation(sde, rank=3, particles=10, times=TIMES)
    assert not final(sim).any()
    assert sim.error() == 0


@pytest.mark.parametrize(("rank", "factor"), [(6, 3), (12, 5)])
def test_allen_cahn_from_one_point_is_near_the_best_fit(rank, factor):
    times = np.linspace(0, 1, 101)
    dW = brownian_increments(times, 40, M)
    sim = on_paths(dlr.models.allen_cahn(dim=96), times, dW, rank=rank)
    truth = full_order(equations.allen_cahn(96), ensemble(sim), times, dW)
    assert rms(final(sim) - truth) < factor * best_errors(truth)[rank]


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["ps-sde", "ps-em"])
def test_a_rank_above_the_true_rank_does_no_harm(scheme):
    times = np.linspace(0, 0.5, 101)
    dW = brownian_increments(times, 5, M)
    errors = []
    for rank in (5, 12, 20):
        sim = on_paths(dlr.models.sadr(), times, dW, rank=rank, scheme=scheme)
        truth = full_order(equations.sadr(), ensemble(sim), times, dW)
        errors.append(rms(final(sim) - truth))
    assert errors[2] < errors[1] < errors[0] < 1e-3 * spread(truth)


def test_em_warns_of_a_singular_gramian(caplog):
    sde, _ = small_model(np.ones(7))
    dlr.Simulation(sde, rank=4, particles=M, t_end=0.1, dt=0.01, scheme="em", shadows=0).run()
    assert any("ps-sde" in message or "alpha" in message for message in warnings_in(caplog))


@pytest.mark.parametrize("unit", [2.0**-300, 1e-12, 1e12, 2.0**300])
@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize("rank", [4, dlr.Adaptive(1e-2, 12)], ids=["rank 4", "adaptive"])
def test_a_change_of_units_changes_nothing(unit, fixed, rank):
    def solution(unit):
        sde = dlr.SDE(
            dim=D,
            drift=[dlr.Linear(np.eye(D, k=1) - np.eye(D)), dlr.Pointwise(lambda u: unit * np.sin(u / unit))],
            noise=dlr.Additive(unit * BASIS[:, :3] * [1, 0.5, 0.2]),
            initial=unit * (BASIS[:, 5] if fixed else samples(M, D)),
        )
        return final(dlr.Simulation(sde, rank=rank, particles=M, t_end=0.2, dt=0.02)) / unit

    assert_close(solution(unit), solution(1.0), 1e-6)


@pytest.mark.parametrize("start", ["fixed", "samples", "low rank"])
def test_a_mean_a_million_times_the_spread_loses_no_mode(start):
    mean = 1e6 * BASIS[:, 0]
    weights = np.random.default_rng(0).standard_normal((2, M))
    initial = {
        "fixed": mean,
        "samples": mean[:, None] + BASIS[:, 1:3] @ weights,
        "low rank": dlr.LowRank(BASIS[:, :3], lambda r: [[1e6], [0], [0]] + [[0], [1], [1]] * r.normal(3)),
    }[start]
    sde, plain = forced(initial, after(-1, mean), after(-1, BASIS[:, 1:3] * [1, 0.1]))
    dW = brownian_increments(TIMES, 2, M)
    sim = on_paths(sde, TIMES, dW, rank=3)
    truth = full_order(plain, ensemble(sim), TIMES, dW)
    assert sim.error() < 1e-6
    assert rms(final(sim) - truth) < 1e-6 * spread(truth)
    np.testing.assert_allclose(sim.variance(), truth.var(axis=1), rtol=1e-6)


def test_small_modes_still_turn_beside_a_huge_mean():
    turn = np.outer(BASIS[:, 2], BASIS[:, 1]) - np.outer(BASIS[:, 1], BASIS[:, 2])
    X = 1e6 * BASIS[:, :1] + BASIS[:, 1:2] * np.random.default_rng(0).standard_normal(M)
    sde = dlr.SDE(dim=D, drift=dlr.Linear(turn), noise=dlr.Additive(np.zeros((D, 1))), initial=X)
    dW = brownian_increments(TIMES, 1, M)
    truth = full_order(Equation(lambda t, x: turn @ x, lambda t, x, dW: 0, 1), X, TIMES, dW)
    assert rms(final(on_paths(sde, TIMES, dW, rank=2)) - truth) < 1e-5 * spread(truth)
