"""Stratonovich noise, parameters, theta, fields and path observables, against what is known of them."""

import numpy as np
import pytest
import scipy.sparse

import dlr_mpi as dlr
from tests import equations, features, transcription
from tests.harness import assert_close, final, on_paths, warnings_in
from tests.transcription import brownian_increments, rms, spread


def test_a_stratonovich_geometric_brownian_motion_follows_the_ordinary_chain_rule():
    sigma, times = np.linspace(0.2, 0.6, 40)[:, None], np.linspace(0, 1, 201)
    sde = dlr.SDE(
        40, lambda t, x: -0.3 * x, dlr.Stratonovich(dlr.Diagonal(lambda t, x: x, sigma)), np.ones(40)
    )
    dW = brownian_increments(times, 1, 2000)
    exact = np.exp(-0.3 + sigma * dW.sum(axis=0))
    assert rms(final(on_paths(sde, times, dW, rank=5)) - exact) < 0.005 * spread(exact)  # Itô's is 0.2 off


@pytest.mark.slow
def test_a_decay_with_a_random_rate():
    place = np.linspace(0.5, 2, 40)[:, None]
    sde = dlr.SDE(
        40, lambda t, x, p: -p[0] * place * x, None, np.ones(40), parameters=lambda r: 1 + r.uniform(1)
    )
    sim = dlr.Simulation(sde, rank=4, particles=4000, t_end=1, dt=2e-3)
    assert_close(final(sim), np.exp(-place * sim.parameters), 2e-3)
    mean = (np.exp(-place) - np.exp(-2 * place)) / place
    assert (np.abs(sim.mean() - mean[:, 0]) < 3 * np.sqrt(sim.variance() / 4000) + 5e-4).all()


@pytest.mark.slow
@pytest.mark.parametrize("form", ["Linear", "SemiImplicit"])
def test_a_noisy_wave_has_its_energy_at_theta_one_half(form):
    n = 64
    D, B = equations.differences(n)[1], 0.5 * equations.cosines(n, 4)[:, 1:]

    def energy(t, x):
        return ((x[n:] ** 2).sum(axis=0) + (n * n * np.diff(x[:n], axis=0) ** 2).sum(axis=0)) / (2 * n)

    def final_energy(theta):
        drift = {
            "Linear": dlr.Linear(np.block([[0 * D, np.eye(n)], [D, 0 * D]]), implicit=True, theta=theta),
            "SemiImplicit": dlr.SemiImplicit(lambda t, x: np.vstack([x[n:], D @ x[:n]]), theta=theta),
        }[form]
        noise, fields = dlr.Additive(np.vstack([0 * B, B])), {"u": n, "v": n}
        sde = dlr.SDE(2 * n, drift, noise, start, {"energy": energy}, fields=fields)
        sim = dlr.Simulation(sde, rank=8, particles=40_000, t_end=2, dt=0.04)
        sim.run()
        return sim.observe()["energy"].mean

    start = np.concatenate([0.3 * B[:, 1], np.zeros(n)])
    exact = energy(0, start[:, None])[0] + 2 * (B * B).sum() / (2 * n)
    assert final_energy(0.5) == pytest.approx(exact, rel=0.01)
    assert final_energy(1) < 0.5 * exact


def test_the_maximum_of_a_brownian_motion():
    peak = {"peak": dlr.Running(lambda t, x: x[0], "max")}
    sde = dlr.SDE(30, None, dlr.Additive(np.ones((30, 1))), np.zeros(30), peak)
    sim = dlr.Simulation(sde, rank=2, particles=50_000, t_end=1, dt=0.01)
    sim.run()
    found = sim.observe()["peak"]
    on_the_grid = (0.01 / (2 * np.pi * np.arange(1, 101))) ** 0.5  # Spitzer's identity, term by term
    assert found.mean == pytest.approx(on_the_grid.sum(), abs=3 * found.stderr)
    assert found.variance == pytest.approx(1 - 2 / np.pi, rel=0.05)


@pytest.mark.slow
def test_a_random_stiff_coefficient_runs_at_a_long_step_without_an_alarm(caplog):
    line = features.Line(128, 2000)

    def drift(t, u, p):
        return 0.05 * p[0] * features.second_difference(u)

    sim = dlr.Simulation(
        line.sde(dlr.SemiImplicit(drift), parameters=line.p),
        rank=dlr.Adaptive(1e-2, 20),
        particles=2000,
        times=(times := np.linspace(0, 0.5, 51)),
        increments=lambda step, some: np.zeros((3, 2000))[:, some],
    )
    rates, modes = np.linalg.eigh(0.05 * equations.differences(128)[1])
    exact = modes @ (np.exp(times[-1] * np.outer(rates, line.p[0])) * (modes.T @ line.X))
    assert rms(final(sim) - exact) < 1e-2 * spread(exact)
    assert warnings_in(caplog) == []


@pytest.mark.slow
def test_fields_of_any_size_each_meet_the_tolerance(caplog):
    n, times = 64, np.linspace(0, 0.5, 26)
    A = scipy.sparse.block_diag([0.02 * equations.differences(n)[1]] * 2)
    B = scipy.sparse.block_diag([0.3 * equations.cosines(n, 4) / [1, 2, 4, 8]] * 2).toarray()
    start, dW = np.tile(1 + equations.centres(n), 2), brownian_increments(times, 8, 2000)

    def react(t, x):
        return np.vstack([x[:n] - x[:n] * x[n:], np.sin(3 * x[:n]) - x[n:]])

    def in_units(*sizes):
        unit = np.repeat(sizes, n)[:, None]
        drift = [dlr.Linear(A, implicit=True), lambda t, x: unit * react(t, x / unit)]
        sde = dlr.SDE(2 * n, drift, dlr.Additive(unit * B), unit[:, 0] * start, fields={"u": n, "v": n})
        sim = on_paths(sde, times, dW, rank=dlr.Adaptive(1e-2, 40))
        return final(sim) / unit, len(sim.U)

    plain = transcription.Equation(react, lambda t, x, dW: B @ dW, 8, stiff=A.toarray())
    truth = transcription.full_order(plain, np.tile(start[:, None], 2000), times, dW)
    (X, rank), (other, other_rank) = in_units(1e5, 1e-6), in_units(1.0, 1.0)
    for part in (slice(n), slice(n, None)):
        assert max(rms(X[part] - truth[part]), rms(X[part] - other[part])) < 1e-2 * spread(truth[part])
    assert abs(rank - other_rank) <= 1
    assert warnings_in(caplog) == []
