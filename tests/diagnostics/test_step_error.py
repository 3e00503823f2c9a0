"""The half steps measure the time step's error, and a large one is a warning that names dt."""

import numpy as np
import pytest
import scipy.linalg

import dlr_mpi as dlr
from tests.harness import ensemble, warnings_in

PARTICLES, FINER = 400, 32
LINE = (np.arange(12) + 0.5) / 12
HEAT = 30 * (np.eye(12, k=1) + np.eye(12, k=-1) - 2 * np.eye(12))
WAVE = np.block([[np.zeros((12, 12)), np.eye(12)], [HEAT, np.zeros((12, 12))]])
COSINES = np.cos(np.pi * np.outer(LINE, range(3)))


def linear(A, B, start, forcing=None, **stepping):
    """With its solution by the variation of constants, whose integrals are sums at the midpoints."""

    def exact(dW):
        h = 1 / len(dW)
        half, X = scipy.linalg.expm(A * h / 2), np.repeat(start[:, None], PARTICLES, axis=1)
        for n, dw in enumerate(dW):
            X = half @ (half @ X + B @ dw + (h * forcing((n + 0.5) * h)[:, None] if forcing else 0))
        return X

    drift = [dlr.Linear(A, **stepping)] + ([dlr.Forcing(forcing)] if forcing else [])
    return dlr.SDE(len(A), drift, dlr.Additive(B), start), B.shape[1], exact


def geometric(rate, reading=lambda noise: noise):
    sde = dlr.SDE(3, lambda t, x: 0.5 * x, reading(dlr.Diagonal(lambda t, x: 0.4 * x)), np.ones(3))
    return sde, 3, lambda dW: np.exp(rate + 0.4 * dW.sum(axis=0))


PLUCKED = np.r_[np.sin(np.pi * LINE), np.zeros(12)]
SHAKEN = 0.1 * np.vstack([0 * COSINES, COSINES])
CLOSED_FORMS = {
    "geometric Brownian motion": geometric(0.5 - 0.08),
    "the same, read as Stratonovich's": geometric(0.5, dlr.Stratonovich),
    "Ornstein-Uhlenbeck": linear(-np.diag([1.0, 2, 4]), np.eye(3), np.ones(3)),
    "a forcing": linear(-np.eye(2), 1e-3 * np.eye(2), np.ones(2), lambda t: np.array([np.sin(5 * t), t])),
    "heat, implicit": linear(HEAT, COSINES, LINE, implicit=True),
    "a wave, implicit": linear(WAVE, SHAKEN, PLUCKED, implicit=True),
    "a wave, by Crank-Nicolson": linear(WAVE, SHAKEN, PLUCKED, implicit=True, theta=0.5),
}


@pytest.mark.parametrize("steps", [20, 60])
@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_it_is_within_a_factor_3_of_the_true_error(name, steps):
    sde, m, exact = CLOSED_FORMS[name]
    fine = np.random.default_rng(0).normal(size=(steps * FINER, m, PARTICLES)) / (steps * FINER) ** 0.5
    dW = fine.reshape(steps, FINER, m, PARTICLES).sum(axis=1)
    sim = dlr.Simulation(
        sde,
        rank=sde.dim,
        particles=PARTICLES,
        t_end=1,
        dt=1 / steps,
        increments=lambda n, some: dW[n][:, some],
    )
    sim.run()
    true_error = np.linalg.norm(ensemble(sim) - exact(fine)) / PARTICLES**0.5
    assert true_error / 3 < sim.step_error() < 3 * true_error


def about_dt(caplog):
    return [message for message in warnings_in(caplog) if "halving the time step" in message]


@pytest.mark.parametrize(("theta", "count"), [(1, 1), (0.5, 0)])
def test_a_wave_that_implicit_euler_damps_is_a_warning_that_names_dt(theta, count, caplog):
    sde = linear(WAVE, SHAKEN, PLUCKED, implicit=True, theta=theta)[0]
    dlr.Simulation(sde, rank=24, particles=100, t_end=2, dt=0.02).run()
    assert len(about_dt(caplog)) == count == len(warnings_in(caplog))
    assert all("smaller dt" in message for message in about_dt(caplog))


@pytest.mark.parametrize("links", [2, 3, 4])
def test_a_field_whose_spread_starts_at_zero_raises_no_early_alarm(links, caplog, tmp_path):
    """Each field is the integral of the next, and only the last has noise."""
    chain = dlr.Linear(np.eye(links, k=1))
    fields = dict.fromkeys("abcd"[:links], 1)
    sde = dlr.SDE(
        links, chain, dlr.Additive(np.eye(links)[:, -1:]), np.zeros(links) + (links < 4), fields=fields
    )
    sim = dlr.Simulation(sde, rank=links, particles=200, t_end=1, dt=0.005)
    sim.run(dlr.Output(tmp_path / "run.h5", every=0.05))
    assert not warnings_in(caplog)


@pytest.mark.slow
def test_an_error_that_passes_is_a_warning_in_the_rows_that_have_it(caplog, tmp_path):
    swing = dlr.Linear([[-1, 6], [-6, -1]])
    sde = dlr.SDE(2, swing, dlr.Additive([[0], [0.1]]), [1, 0], fields={"x": 1, "v": 1})
    sim = dlr.Simulation(sde, rank=2, particles=200, t_end=12, dt=0.01)
    sim.run(dlr.Output(tmp_path / "run.h5", every=0.5))
    assert len(about_dt(caplog)) == 1
    assert sim.step_error() < 0.1 * sim.variance().sum() ** 0.5


@pytest.mark.parametrize("dim", [4, 2000])
def test_the_half_steps_take_half_as_many_values_of_the_model_as_the_shadows(dim, monkeypatch):
    monkeypatch.setattr("dlr_mpi.lowering.verification._Verification.step", lambda *arguments: None)
    columns = []

    def drift(t, x):
        columns.append(x.shape[1])
        return np.negative(x, out=x)

    def run(shadows):
        sde = dlr.SDE(dim, drift, dlr.Additive(np.ones((dim, 1))), np.ones(dim))
        sim = dlr.Simulation(sde, rank=1, particles=64, t_end=2, dt=0.1, shadows=shadows, trace=False)
        columns.clear()
        for _ in range(10):
            sim.step()
        return sum(columns), sim

    (without, _), (total, sim) = run(0), run(32)
    assert total - without == 10 * (32 + 16)
    assert sim.error() < 1e-9 < sim.step_error()
