"""The update itself, against the exact Kalman filter and against full order."""

import logging
import tracemalloc

import numpy as np
import pytest
import scipy.sparse.linalg

import dlr_mpi as dlr
from dlr_mpi.diagnostics.innovations import Evidence
from tests.filtering import cases
from tests.filtering.cases import DIM, DT, ROD, STEPS

GRID = {"t_end": 1, "dt": DT}
PARTICLES = 20_000
SAMPLING = 5 / PARTICLES**0.5


def assert_is_kalman(sim, times, updates):
    mean, variance, innovation, log_likelihood = cases.kalman(times, updates)
    samples = cases.ensemble(sim)
    assert np.abs((samples.mean(axis=1) - mean) / variance**0.5).max() < 2 * SAMPLING
    np.testing.assert_allclose(samples.var(axis=1), variance, rtol=1.5 * SAMPLING)
    np.testing.assert_allclose(sim.updates.innovation, innovation, rtol=SAMPLING, atol=0.01)
    np.testing.assert_allclose(sim.updates.log_likelihood, log_likelihood, atol=4 * SAMPLING)


@pytest.mark.parametrize(
    ("sensors", "form"),
    [(3, "matrix"), (12, "matrix"), (12, "LinearOperator"), (12, "traced"), (12, "tiles"), (260, "tiles")],
)
def test_a_linear_model_gives_the_kalman_filter(sensors, form):
    """There are gaps, correlated errors, inflation, a repeated time, and times at the start and between steps."""
    random, times = np.random.default_rng(1), [0, 0.25, 0.42, 0.42, 0.9]
    H, root = random.normal(size=(sensors, DIM + 1)), random.normal(size=(sensors, sensors))
    H[:, DIM] *= form in ("traced", "tiles")
    R = 0.1 * (root @ root.T + sensors * np.eye(sensors))
    values = random.multivariate_normal(0.5 * H.sum(axis=1), R, len(times))
    values[1, 0] = values[4, 1:] = np.nan
    operator = {"matrix": H[:, :DIM], "LinearOperator": scipy.sparse.linalg.aslinearoperator(H[:, :DIM])}.get(
        form, lambda t, x, p: H[:, :DIM] @ x + H[:, DIM:] * p[0] + t
    )
    offsets = np.c_[times] * callable(operator) * (form != "LinearOperator")
    readings = dlr.Observations(times, values + offsets, operator, covariance=R, inflation=1.1)
    sim = dlr.Simulation(
        cases.linear(), rank=DIM, particles=PARTICLES, **GRID, trace=form != "tiles", observations=readings
    )
    sim.run()
    grid = np.sort([*DT * np.arange(STEPS + 1), 0.42])
    assert_is_kalman(sim, grid, [(t, y, H, R, 1.1) for t, y in zip(times, values, strict=True)])
    assert sim.updates.t.tolist() == times
    assert sim.error() < 1e-10
    np.testing.assert_allclose(sim.replay([5, 77]), cases.ensemble(sim)[:DIM, [5, 77]], atol=1e-10)
    assert sim.step_error() < 0.1 * sim.variance().sum() ** 0.5


def test_sets_have_their_own_times_and_errors_and_units():
    std, values = np.array([[0.3, np.nan], [0.5, 0.2]]), np.array([[1.0, np.nan], [0.2, 0.4]])
    first = dlr.Observations([0.5, 0.25], values, [0, -1], std=std)
    second = dlr.Observations([0.5], [3e-13], lambda t, x, p: 1e-12 * x[2], std=2e-13)
    sim = dlr.Simulation(cases.linear(), rank=DIM, particles=PARTICLES, **GRID, observations=[first, second])
    sim.run()
    eye = np.eye(DIM + 1)
    updates = [
        (t, y, eye[[0, 5]], np.diag(s**2), 1) for t, y, s in zip([0.5, 0.25], values, std, strict=True)
    ]
    updates.append((0.5, np.array([3e-13]), 1e-12 * eye[[2]], 4e-26, 1))
    assert_is_kalman(sim, DT * np.arange(STEPS + 1), updates)


def test_calls_of_assimilate_equal_scheduled_readings():
    readings = cases.thermometers((0, 0.1, 0.4))
    scheduled, by_hand = (dlr.Simulation(cases.rod(), **ROD, observations=each) for each in (readings, None))
    scheduled.run()
    rows = dict(zip(readings.times, readings.values, strict=True))
    by_hand.assimilate(rows[0], readings.operator, std=0.2)
    found = [by_hand.assimilate(rows[t], readings.operator, std=0.2) for t in by_hand.steps() if t in rows]
    np.testing.assert_allclose(found[-1].innovation, scheduled.updates.innovation[-1], rtol=0.02)
    assert found[-1].log_likelihood == by_hand.updates.log_likelihood[-1]
    np.testing.assert_allclose(by_hand.mean(), scheduled.mean(), atol=0.02)


def test_a_split_step_keeps_the_users_increments_and_the_rows(tmp_path):
    dW = np.random.default_rng(0).normal(0, 0.5, size=(4, 1, 50))
    sim = dlr.Simulation(
        dlr.SDE(1, None, dlr.Additive([[1.0]]), [0.0]),
        rank=1,
        particles=50,
        t_end=1,
        dt=0.25,
        increments=lambda step, particles: dW[step][:, particles],
        observations=dlr.Observations([0.1, 0.2, 0.6], [0, 0, 0], [0], std=1e12),
    )
    assert list(sim.steps(dlr.Output(tmp_path / "run.h5", every=0.5, at=[0.6]))) == [
        0.1,
        0.2,
        0.25,
        0.5,
        0.6,
        0.75,
        1,
    ]
    np.testing.assert_allclose(sim.U.T @ sim.Y, dW.sum(axis=0), atol=1e-9)
    with dlr.open(tmp_path / "run.h5") as result:
        assert result.t.tolist() == [0, 0.5, 0.6, 1]


@pytest.mark.parametrize(
    ("model", "solver"),
    [({}, {}), ({"fields": {"left": 24, "right": 24}}, {}), ({}, {"integrator": "heun"})],
    ids=["plain", "fields", "heun"],
)
def test_the_adaptive_rank_keeps_its_tolerance_against_the_shrunken_spread(model, solver):
    readings = [cases.thermometers((0.1, 0.15, 0.2, 0.3, 0.4)), cases.gauges()]
    sim = dlr.Simulation(cases.rod(**model), **ROD | {"particles": 2000} | solver, observations=readings)
    prior = sim.variance().sum() ** 0.5
    sim.run()
    spread, X = sim.variance().sum() ** 0.5, sim.U.T @ sim.Y[:, :40]
    assert spread < prior / 5
    assert np.linalg.norm(sim.replay(range(40)) - X) / 40**0.5 < 1e-2 * spread
    assert sim.error() < 1e-2 * spread


def test_running_observables_see_the_jump():
    def first(t, x):
        return x[0]

    observables = {kind: dlr.Running(first, kind) for kind in ("max", "integral")}
    sde = dlr.SDE(1, None, None, lambda random: random.normal(1), observables=observables)
    readings = dlr.Observations([0.5], [10], [0], std=1e-6)
    sim = dlr.Simulation(sde, rank=1, particles=100, t_end=1, dt=0.25, observations=readings)
    prior = sim.mean()[0]
    sim.run()
    for kind, expected in (("max", 10), ("integral", (prior + 10) / 2)):
        assert (sim.observe()[kind].mean, sim.observe()[kind].corrected) == pytest.approx([expected] * 2)


def test_an_operator_follows_the_models_form():
    def run(operator, initial, **form):
        sde = dlr.SDE(2, lambda t, x: -x, None, lambda random: initial * (1 + random.normal(2)), **form)
        sim = dlr.Simulation(sde, rank=2, particles=200, t_end=0.1, dt=0.1)
        sim.assimilate([1.5], operator, std=0.1)
        return sim.mean()

    expected = run(lambda t, x: np.sum(x**3, axis=0), 1)
    np.testing.assert_allclose(run(lambda t, x: float(np.sum(x**3)), 1, vectorized=False), expected)
    np.testing.assert_allclose(run(lambda t, x: np.sum(x.imag**3, axis=0), 1j), 1j * expected)
    with pytest.raises(dlr.InputError, match="complex values"):
        run([0], 1j)


@pytest.mark.parametrize("operator", [np.arange(4000), lambda t, x: np.tanh(x)], ids=["list", "nonlinear"])
def test_observing_everything_makes_no_square_array(operator):
    dim = particles = 4000
    waves = np.cos(np.pi * np.outer(np.linspace(0, 1, dim), range(3)))
    sde = dlr.SDE(dim, None, None, dlr.LowRank(waves, lambda random: 0.05 * random.normal(3)))
    sim = dlr.Simulation(sde, rank=3, particles=particles, t_end=1, dt=1, shadows=4)
    truth = waves @ [0.05, -0.05, 0.02]
    values = np.random.default_rng(0).normal(truth, 0.1)
    tracemalloc.start()
    update = sim.assimilate(values, operator, std=0.1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * dim * dim / 2
    assert update.innovation == pytest.approx(1, abs=0.1)
    assert sim.variance().mean() == pytest.approx(3 * 0.1**2 / dim, rel=0.15)
    assert np.abs(sim.mean() - truth).max() < 0.015


@pytest.mark.parametrize(("rank", "std", "warns"), [(6, 0.3, False), (6, 0.03, True), (1, 0.3, True)])
def test_innovations_that_stay_large_get_a_warning(rank, std, warns, caplog):
    sde = dlr.SDE(DIM, lambda t, x: -x, dlr.Additive(np.eye(DIM)), np.zeros(DIM))
    random, x, values = np.random.default_rng(0), np.zeros(DIM), []
    for _ in range(40):
        x = 0.98 * x + random.normal(0, 0.02**0.5, DIM)
        values.append(random.normal(x, 0.3))
    readings = dlr.Observations(0.02 * np.arange(1, 41), values, range(DIM), std=std)
    with caplog.at_level(logging.WARNING):
        dlr.Simulation(sde, rank=rank, particles=500, t_end=0.8, dt=0.02, observations=readings).run()
    said = [message for message in caplog.messages if "innovation" in message]
    assert len(said) == warns
    assert all("std is too small" in text and ("rank" in text) == (rank < DIM) for text in said)


def test_neither_chance_nor_one_outlier_raises_the_alarm():
    evidence, innovations = Evidence(), np.random.default_rng(0).chisquare(2, 20_000) / 2
    innovations[100] = 1e6
    assert not any((evidence := evidence.after(each, 2)).is_alarming for each in innovations)


def mixing(t, x, p):
    return x[0] - x[0].mean()


@pytest.mark.parametrize(
    ("operator", "message"),
    [
        ([99], "component 99, but the model has dim 48"),
        (np.ones((1, 5)), r"needs shape \(o, 48\)"),
        ("end", "no such observable. Did you mean 'ends'"),
        ("ends", "gives 2 values for a particle, but the readings have 1"),
        ("peak", "Running observable"),
        (lambda t, x: x[0], "parameters"),
        (lambda t, x, p: x[99], "IndexError"),
        (mixing, "depends on the other particles"),
    ],
)
def test_a_wrong_operator_is_refused_before_the_run(operator, message):
    with pytest.raises(dlr.InputError, match=message):
        dlr.Simulation(cases.rod(), **ROD, observations=dlr.Observations([0.2], [1], operator, std=1))


def test_readings_outside_the_run_are_refused():
    with pytest.raises(
        dlr.InputError, match=r"no reading within the run, from t = 0 to 0.4: its times are 5 to 6"
    ):
        dlr.Simulation(cases.rod(), **ROD, observations=cases.thermometers((5, 6)))


@pytest.mark.parametrize(
    "drift",
    [
        dlr.FlowMap(lambda t, x, dt: 0.9 * x),
        dlr.Linear(-np.eye(2), implicit=True, solve=lambda dt, b: b / 1.1),
    ],
)
def test_a_model_for_one_length_of_step_refuses_a_reading_between_steps(drift):
    sde, solver = dlr.SDE(2, drift, None, lambda random: random.normal(2)), {"t_end": 0.5, "dt": 0.1}
    dlr.Simulation(sde, rank=2, particles=9, **solver, observations=dlr.Observations([0.2], [1], 0, 1)).run()
    with pytest.raises(dlr.InputError, match=r"reading at t = 0\.25 splits a step"):
        dlr.Simulation(sde, rank=2, particles=9, **solver, observations=dlr.Observations([0.25], [1], 0, 1))


def test_a_refused_call_changes_nothing():
    sim = dlr.Simulation(cases.rod(), **ROD)
    before = cases.ensemble(sim)
    with pytest.raises(dlr.InputError, match="NaN or infinite on some particles"):
        sim.assimilate(0.0, lambda t, x, p: np.log(x[0]), std=1)
    with pytest.raises(dlr.InputError, match="all NaN"):
        sim.assimilate([np.nan], [0], std=1)
    np.testing.assert_array_equal(cases.ensemble(sim), before)
    assert len(sim.updates.t) == 0
    sim.step()
