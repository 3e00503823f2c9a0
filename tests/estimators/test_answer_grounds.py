"""`estimate` says `met` only where it has grounds, in any units."""

import math

import numpy as np
import pytest
from scipy.stats import norm

import dlr_mpi as dlr
from dlr_mpi.estimators.answer import obstacles
from tests.estimators.coverage import OU, dear_full_order, first, forcing_between_steps
from tests.estimators.test_answer import BROWNIAN, ONE_STEP, assert_holds
from tests.harness import warnings_in

EULER = {"integrator": "euler"}


@pytest.mark.parametrize(
    ("observable", "truth"),
    [
        (lambda t, x: np.maximum(x[0], 19.5), math.exp(3)),
        (lambda t, x: np.maximum(x[0], 19.5) + x[1], math.exp(3)),
        (dlr.Running(lambda t, x: np.maximum(x[0], 19.5), "max"), math.exp(3)),
    ],
)
def test_an_observable_that_is_flat_where_the_first_levels_land(observable, truth):
    sde = dlr.SDE(2, lambda t, x: x * [[1], [0]], dlr.Additive(0.01 * np.eye(2)), [1.0, 0.0])
    assert_holds(dlr.estimate(sde, observable, atol=0.2, t_end=3, dt=0.3, **EULER), truth)


@pytest.mark.parametrize("noise", [None, dlr.Additive([[1e-4]])])
def test_a_sure_event_that_the_first_levels_miss(noise):
    sde = dlr.SDE(1, lambda t, x: -x, noise, [1.0])
    assert_holds(dlr.estimate(sde, first, above=0.365, atol=0.01, t_end=1, dt=0.1, **EULER), 1)


def test_a_forcing_that_starts_between_steps():
    answer, truth = forcing_between_steps(0)
    assert answer.low < truth < answer.high and answer.met and not answer.warnings


@pytest.mark.parametrize(
    ("drift", "noise", "asked", "truth"),
    [
        (lambda t, x: (t >= 0.99) + 0 * x, 0.01, {"atol": 0.003}, 0.01),
        (lambda t, x: (0.505 < t < 0.52) + 0 * x, 0.01, {"atol": 0.004}, 0.015),
        (lambda t, x: (t >= 0.505) + 0 * x, 0.02, {"above": 0.485, "atol": 0.08}, norm.sf(-0.5)),
    ],
)
def test_a_change_of_the_model_that_no_first_level_meets(drift, noise, asked, truth):
    sde = dlr.SDE(1, drift, dlr.Additive([[noise]]), [0.0])
    answer = dlr.estimate(sde, first, t_end=1, dt=0.1, **asked, **EULER)
    assert answer.met and answer.low < truth < answer.high


def test_a_payoff_is_sought_until_it_is_seen():
    answer = dlr.estimate(BROWNIAN, lambda t, x: 1e6 * np.maximum(x[0] - 4, 0), atol=3, **ONE_STEP)
    assert_holds(answer, 1e6 * (norm.pdf(4) - 4 * norm.sf(4)))


def test_a_payoff_that_is_never_seen_has_no_interval(monkeypatch, caplog):
    monkeypatch.setattr(obstacles, "_PATIENCE", 50_000)
    answer = dlr.estimate(BROWNIAN, lambda t, x: 1e12 * np.maximum(x[0] - 6, 0), atol=1, **ONE_STEP)
    assert not answer.met and (answer.low, answer.high) == (-math.inf, math.inf)
    assert "nothing bounds" in answer.warnings[0] and warnings_in(caplog) == list(answer.warnings)


def test_the_checks_warnings_are_in_the_answer(caplog):
    sde = dlr.SDE(1, lambda t, x: -25 * x, dlr.Additive([[1.0]]), [1.0])
    answer = dlr.estimate(sde, first, t_end=1, dt=0.1, rtol=0.1, refine=False)
    assert answer.warnings and warnings_in(caplog) == list(answer.warnings)


@pytest.mark.parametrize("asked", [{}, {"quantile": 0.9}, {"rank": 1, "refine": False}])
def test_the_units_do_not_matter(asked):
    sde = dlr.SDE(1, lambda t, x: -x, dlr.Additive([[1.0]]), [1.0])
    answers = {
        unit: dlr.estimate(sde, lambda t, x, unit=unit: unit * x[0], rtol=0.03, t_end=1, dt=0.25, **asked)
        for unit in (2.0**-600, 1.0, 2.0**600)
    }
    for unit, answer in answers.items():
        assert answer.met and answer.high / unit == pytest.approx(answers[1.0].high, rel=1e-9)


def test_a_rank_that_holds_little_of_the_observable():
    sde = dlr.SDE(100, lambda t, x: 0 * x, dlr.Additive(2**0.5 * np.eye(100)), np.zeros(100))
    answer = dlr.estimate(sde, lambda t, x: 2 / (1 + (x * x).sum(0)), rtol=3e-3, rank=10, **ONE_STEP)
    assert_holds(answer, 0.01015)


def test_a_regime_that_one_particle_in_a_thousand_has():
    places = np.linspace(0, 1, 40)[:, None]
    spot, waves = np.exp(-(((places - 0.7) / 0.05) ** 2)), 0.4 * np.cos(np.pi * places * range(3))
    sde = dlr.SDE(
        40,
        lambda t, x, p: 20 * spot * (p[0] > 0.999) - x,
        dlr.Additive(waves),
        np.ones(40),
        parameters=lambda r: r.uniform(1),
    )
    with dear_full_order(1e5):
        answer = dlr.estimate(sde, lambda t, x, p: x[27], above=4, atol=3e-4, t_end=0.4, dt=0.1, refine=False)
    assert answer.met and answer.levels[0].low_rank and answer.low < 0.001 < answer.high


def test_a_refused_estimate_leaves_the_disk_as_it_was(tmp_path):
    with pytest.raises(dlr.InputError, match="would take about"):
        dlr.estimate(OU, lambda t, x: 1 + x[0], rtol=1e-12, t_end=1, dt=0.5, file=tmp_path / "answer.h5")
    assert not list(tmp_path.iterdir())


def test_a_map_in_discrete_time_is_not_refined():
    sde = dlr.SDE(1, dlr.FlowMap(lambda t, x, dt: 0.5 * x), dlr.Additive([[0.1]]), [8.0])
    answer = dlr.estimate(sde, first, t_end=3, dt=1, rtol=0.01)
    assert_holds(answer, 1)
    assert len(answer.levels) == 1


def test_the_integrator_of_a_noisy_wave_is_chosen():
    sde = dlr.SDE(2, lambda t, x: np.vstack([x[1], -16 * x[0]]), dlr.Additive([[0.0], [1.0]]), [1.0, 0.0])
    with dear_full_order(60.0):
        answer = dlr.estimate(sde, first, t_end=4, dt=0.1, atol=0.003)
    assert_holds(answer, math.cos(16))
    assert answer.integrator != "euler" and len(answer.levels) <= 5
    assert dlr.estimate(sde, first, t_end=1, dt=0.1, atol=0.1, refine=False).integrator == "euler"
