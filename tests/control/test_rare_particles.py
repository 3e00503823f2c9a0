"""Particles of a kind that a small, regular sample of the ensemble would miss."""

import numpy as np
import pytest

import dlr_mpi as dlr
from tests import equations
from tests.harness import final, on_paths
from tests.transcription import Equation, brownian_increments, full_order, rms

DIM, PARTICLES = 64, 4096
TIMES = np.linspace(0, 1, 51)
WAVES = np.sin(np.pi * np.outer((np.arange(DIM) + 0.5) / DIM, [1, 3]))
HEAT = 0.002 * equations.differences(DIM)[1]


def errors(f, X, rank, points=None):
    """The true and the measured error, over the spread."""
    B, dW = 0.01 * WAVES[:, :1], brownian_increments(TIMES, 1, PARTICLES)
    sde = dlr.SDE(DIM, [dlr.Linear(HEAT), dlr.Pointwise(f, points)], dlr.Additive(B), X)
    truth = full_order(Equation(lambda t, u: HEAT @ u + f(u), lambda t, u, dw: B @ dw, 1), X, TIMES, dW)
    sim = on_paths(sde, TIMES, dW, rank=rank)
    return np.array([rms(final(sim) - truth), sim.error()]) / rms(truth - truth.mean(axis=1, keepdims=True))


def amplitudes():
    return np.random.default_rng(0).standard_normal(PARTICLES)


@pytest.mark.slow
def test_samples_that_alternate_are_all_followed_and_measured():
    X = np.tile(WAVES, PARTICLES // 2) * (0.5 + 0.05 * amplitudes())
    true, measured = errors(lambda u: 3 * (u - u**3), X, rank=10, points=40)
    assert true < 1e-4 and true / 2 < measured < 2 * true


@pytest.mark.slow
@pytest.mark.parametrize("threshold", [2, 2.5, 3])
@pytest.mark.parametrize(("rank", "points", "bound"), [(dlr.Adaptive(1e-3, 30), None, 1e-3), (10, 30, 5e-3)])
def test_a_drift_that_acts_only_in_the_tail(threshold, rank, points, bound):
    X = WAVES[:, :1] * amplitudes()
    assert errors(lambda u: 3 * np.maximum(u - threshold, 0), X, rank, points)[0] < bound


@pytest.mark.parametrize("seed", range(3))
def test_damage_from_rare_loads(seed):
    def drift(t, x):
        return np.array([-x[0], 100 * np.maximum(x[0] - 2, 0)])

    sde = dlr.SDE(2, drift, dlr.Additive([[1.0], [0]]), np.zeros(2))
    truth, X = (
        final(dlr.Simulation(sde, rank=rank, particles=10_000, t_end=1, dt=0.01, seed=seed))
        for rank in (2, dlr.Adaptive(1e-2, 2))
    )
    assert truth[1].mean() > 1e-3
    assert rms(X - truth) < 1e-2 * np.sqrt(truth.var(axis=1).sum())
