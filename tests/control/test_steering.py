"""Each mechanism of the steering, on a model that needs it. Most tests run once more without it, and must then miss."""

import logging
import math

import numpy as np
import pytest

import dlr_mpi as dlr
from dlr_mpi.control import law, rank, sampling, steering, tails
from dlr_mpi.control.decisions import Decisions, MarginRow
from dlr_mpi.control.panel import Panel, spread_out
from dlr_mpi.control.training import Training
from dlr_mpi.ensemble import records
from tests import equations
from tests.harness import ensemble, final
from tests.transcription import rms, spread

DIM = 96
WAVES = 0.4 * equations.cosines(DIM, 3)
BUMP = np.exp(-(((equations.centres(DIM) - 0.35) / 0.03) ** 2))[:, None]


def simulation(drift, noise=WAVES, parameters=None, most=40, **settings):
    sde = dlr.SDE(DIM, drift, dlr.Additive(noise), np.ones(DIM), parameters=parameters)
    settings = {"particles": 4000, "t_end": 0.5, "dt": 0.02, "shadows": 0} | settings
    return dlr.Simulation(sde, rank=dlr.Adaptive(1e-2, most), **settings)


def error(sim):
    """The true one over the tolerance, on all particles."""
    X = final(sim)
    truth = sim.replay(range(X.shape[1]))
    return rms(X - truth) / spread(truth) / 1e-2


@pytest.mark.parametrize("rate", [-0.2, 0.0, 0.03])
def test_a_defect_at_its_allowance_takes_the_error_to_the_goal(rate):
    start, steps, cosine = 0.2, 30, 0.6
    drift, noise = law.allowances(1.0, law.growth(rate, steps) * start, rate, steps, cosine)
    lined_up, square = start, start**2
    for _ in range(steps):
        lined_up, square = math.exp(rate) * lined_up + cosine * drift, math.exp(2 * rate) * square + noise**2
    assert lined_up == pytest.approx(1) and square == pytest.approx(1)


def test_an_error_past_its_goal_still_leaves_an_allowance_and_an_endless_growth_is_bounded():
    assert (law.allowances(1.0, math.inf, 0.0, 10) > 0.01).all()
    assert np.isfinite(law.allowances(1.0, 0.0, 9.0, 1000)).all()


def test_a_longer_panel_begins_with_a_shorter_one():
    for total in (5, 70, 10**9):
        short, long = spread_out(20, total), spread_out(60, total)
        assert long[: len(short)] == short and len(set(long)) == min(60, total)


def test_the_parts_of_a_panel_stand_for_all_of_it():
    panel = Panel.of(tuple(range(50))) + Panel((60, 70, 80), (0.001, 0.002, 0.003))
    squares = np.random.default_rng(0).uniform(size=81)
    each = [(part := panel.part(turn, 8)).means(squares[list(part.particles)])[0] for turn in range(6)]
    assert np.mean(each) == pytest.approx(panel.means(squares[list(panel.particles)])[0])


def test_decisions_come_back_as_they_were_saved():
    saved = Decisions((3, 5), True, panel=Panel.of((3, 5)), margin_rows=[MarginRow(0, 7, 1)], rare_error=0.1)
    back = records.from_arrays(records.as_arrays(saved, "state"), "state")
    assert (back.tracked, back.margin_rows, back.rare_error) == ((3, 5), saved.margin_rows, 0.1)
    assert back.panel.weights == (0.5, 0.5) and np.isinf(back.allowed).all() and back.sampled == saved.sampled


FINE = 0.02 * equations.cosines(DIM, 24)[:, 4:]
RARE = {
    "a parameter": (lambda t, x, p: 15 * BUMP * (p[0] > 0.999) - x, {}),
    "a narrow band of it": (lambda t, x, p: 15 * BUMP * ((p[0] > 0.5) & (p[0] < 0.501)) - x, {}),
    "a steep function of it": (lambda t, x, p: 15 * BUMP * np.exp(3000 * (p[0] - 1)) - x, {}),
    "a sum over small modes": (
        lambda t, x, p: 15 * BUMP * (((FINE.T @ x) ** 2).sum(axis=0) > 0.0046) - x,
        {"noise": np.hstack([WAVES, FINE])},
    ),
    "a function that is not traced": (lambda t, x, p: 15 * BUMP * (p[0] > 0.999) - x, {"trace": False}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RARE)
def test_a_term_for_one_particle_in_a_thousand_is_kept(name):
    drift, settings = RARE[name]
    sim = simulation(drift, parameters=lambda random: random.uniform(1), **settings)
    assert error(sim) < 1
    assert 0 < (ensemble(sim)[33] - ensemble(sim)[[25, 41]].mean(axis=0) > 1).mean() < 0.004


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a parameter", "a function that is not traced"])
def test_without_their_indicators_such_particles_are_lost(name, monkeypatch):
    drift, settings = RARE[name]
    monkeypatch.setattr(tails, "branches", lambda roots: tails.Branches([], [], []))
    monkeypatch.setattr(steering, "_PROJECTIONS", 0)
    assert error(simulation(drift, parameters=lambda random: random.uniform(1), **settings)) > 1.5


@pytest.mark.slow
def test_rare_sources_among_many_parameters_are_kept():
    bumps = np.exp(-(((equations.centres(DIM)[:, None] - np.linspace(0.05, 0.95, 20)) / 0.03) ** 2))
    parameters = np.random.default_rng(0).normal(size=(20, 4000))
    assert 5 < (parameters > 3.7).sum() < 20
    assert error(simulation(lambda t, x, p: 20 * bumps @ (p > 3.7) - np.tanh(x), parameters=parameters)) < 1


@pytest.mark.slow
@pytest.mark.parametrize("integrator", ["euler", "rk4"])
def test_a_rare_way_through_two_common_branches_is_kept(integrator):
    def drift(t, x, p):
        if x[9] > 0.9 and p[0] > 0.96:
            return 25 * BUMP[:, 0] - np.tanh(x)
        return -np.tanh(x)

    sde = dlr.SDE(
        DIM, drift, dlr.Additive(WAVES), np.zeros(DIM), parameters=lambda r: r.uniform(1), vectorized=False
    )
    sim = dlr.Simulation(
        sde, rank=dlr.Adaptive(1e-2, 30), particles=4000, t_end=1, dt=0.05, integrator=integrator
    )
    assert error(sim) < 1 and 0 < (ensemble(sim)[33] > 3).mean() < 0.004


def pulse(t, x):
    return np.sin(x) + 40 * BUMP * x * x * (0.315 < t < 0.325)


@pytest.mark.slow
@pytest.mark.parametrize(("module", "name"), [(steering, "_ALARM"), (law, "_REDONE")])
def test_a_change_in_a_single_step_is_seen_and_the_step_is_taken_again(module, name, monkeypatch):
    assert error(simulation(pulse, t_end=0.6, dt=0.01)) < 1
    monkeypatch.setattr(module, name, math.inf)
    assert error(simulation(pulse, t_end=0.6, dt=0.01)) > 1.5


@pytest.mark.slow
def test_fits_that_look_ahead_last_longer(monkeypatch):
    def fits():
        made, fit = [], Training.fit
        with monkeypatch.context() as patch:
            patch.setattr(Training, "fit", lambda *arguments: made.append(1) or fit(*arguments))
            simulation(lambda t, x: 5 * (np.roll(x, 1, 0) - x) + x - x**3 + 3 * BUMP, t_end=1, dt=0.01).run()
        return len(made)

    ahead = fits()
    monkeypatch.setattr(sampling, "_LEAD", 0)
    assert ahead < 0.75 * fits()


@pytest.mark.slow
def test_modes_that_are_no_longer_needed_are_dropped(monkeypatch):
    def last_rank():
        sim = simulation(lambda t, x: 9 * np.sin(3 * x) * (t < 0.1) - 8 * x, t_end=1)
        assert error(sim) < 1
        return len(sim.U)

    dropping = last_rank()
    monkeypatch.setattr(rank, "_to_keep", lambda Y, *others: (np.eye(len(Y)), np.zeros(2)))
    assert dropping <= 4 < last_rank()


@pytest.mark.slow
def test_a_max_that_is_not_needed_changes_nothing():
    modes = equations.cosines(300, 60) * 0.5 ** np.arange(60)
    sde = dlr.SDE(
        300, lambda t, x: np.sin(3 * x) - x, dlr.Additive(modes[:, :3]), lambda r: modes @ r.normal(60)
    )
    first, *others = (
        final(dlr.Simulation(sde, rank=dlr.Adaptive(1e-2, most), particles=1000, t_end=0.2, dt=0.01))
        for most in (36, 37, 90)
    )
    assert all(np.array_equal(first, other) for other in others)


@pytest.mark.slow
def test_a_run_resumes_to_the_bit_wherever_it_was_stopped(tmp_path):
    def make():
        return simulation(
            lambda t, x: np.sin(2 * x) + 9 * BUMP * (x[9] > 1.9) * (t > 0.1), t_end=0.3, shadows=4
        )

    output = dlr.Output(tmp_path / "run.h5")
    for stop in (0.01, 0.09, 0.11, 0.17, 0.25):
        for t in make().steps(output, resume=True):
            if t > stop:
                break
    resumed = make()
    resumed.run(output, resume=True)
    np.testing.assert_array_equal(ensemble(resumed), final(make()))


def test_the_log_tells_why_the_rank_rose(caplog):
    with caplog.at_level(logging.DEBUG, "dlr_mpi.steering"):
        simulation(lambda t, x: -x, particles=100).step()
    assert "step 0: the rank goes from 1 to 3" in caplog.text and "the step is taken again" in caplog.text
