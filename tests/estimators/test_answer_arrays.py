"""Many numbers from one estimate, and events that are too rare to count."""

import csv
import math
import os
import signal

import numpy as np
import pytest
from scipy.stats import norm

import dlr_mpi as dlr
from dlr_mpi.estimators.answer import obstacles, subsets
from dlr_mpi.results.export import export
from dlr_mpi.results.info import describe, summary
from dlr_mpi.results.plot import plot
from tests.estimators.coverage import OU, dear_full_order, first
from tests.estimators.test_answer import BROWNIAN, ONE_STEP

# The first entry is held at 0, as on a boundary.
ROD = dlr.SDE(3, lambda t, x: -x, dlr.Additive([[0.0], [1.0], [0.3]]), [0.0, 1.0, 2.0])


def state(t, x):
    return x


def assert_near(answer, truth):
    """Within twice the intervals, so that no seed has to be lucky."""
    assert np.shape(answer.value) == np.shape(answer.low) == np.shape(answer.high) == np.shape(truth)
    assert np.all(np.abs(answer.value - truth) <= answer.high - answer.low)


def test_a_profile_at_times_in_any_order_and_between_steps():
    at = [1, 0.33, 0, 0.5]
    answer = dlr.estimate(ROD, state, t_end=1, dt=0.25, at=at, atol=0.02)
    assert_near(answer, np.outer(np.exp(-np.array(at)), [0, 1, 2]))
    assert answer.met and not answer.warnings and (answer.high - answer.low <= 0.04).all()


def test_a_boundary_value_of_zero_is_named_and_holds_nothing_up():
    answer = dlr.estimate(ROD, state, t_end=1, dt=0.25, rtol=0.05)
    assert not answer.met and answer.each_met.tolist() == [False, True, True]
    assert "not met for entry 0. The value cannot be told from zero" in answer.warnings[0]
    others = dlr.estimate(ROD, lambda t, x: x[1:], t_end=1, dt=0.25, rtol=0.05)
    assert answer.value[1:].tolist() == others.value.tolist()


def test_the_rounding_of_low_rank_does_not_make_a_boundary_vary():
    sde = dlr.SDE(3, None, dlr.Additive([[1.0], [0.5], [0.3]]), [2.0, 1.0, 1.0])
    with dear_full_order():
        answer = dlr.estimate(sde, lambda t, x: np.vstack([x[0] - 2 * x[1], x[2]]), rtol=0.005, **ONE_STEP)
    assert answer.each_met.tolist() == [False, True] and answer.low[0] == answer.high[0] == 0
    assert answer.levels[0].low_rank > 3 * answer.levels[0].full_order


def test_an_entry_far_harder_than_the_others_is_named(monkeypatch):
    monkeypatch.setattr(obstacles, "_LONG", 1e7)
    answer = dlr.estimate(BROWNIAN, lambda t, x: x + np.c_[[0.02, 1, 2, 3]], rtol=0.02, **ONE_STEP)
    assert answer.each_met.tolist() == [False, True, True, True] and "ask for it alone" in answer.warnings[0]


@pytest.mark.parametrize(
    ("observable", "asked", "shape"),
    [
        (lambda t, x: x[1:2], {"at": 0.5, "above": 0.0}, ()),
        (lambda t, x: x[1], {"at": [0.5], "above": [0.0]}, (1, 1)),
        (lambda t, x: x[1:], {"quantile": (0.2, 0.5, 0.7)}, (2, 3)),
        (dlr.Running(state, "max"), {"at": np.array([0.5, 1]), "above": range(4)}, (2, 3, 4)),
    ],
)
def test_the_axes_are_those_that_were_asked_for(observable, asked, shape):
    answer = dlr.estimate(ROD, observable, t_end=1, dt=0.5, atol=0.1, refine=False, **asked)
    assert answer.met and np.shape(answer.value) == shape and isinstance(answer.value, float) == (not shape)


def test_quantiles_in_the_limit_of_short_steps():
    levels, at = np.array([0.01, 0.9]), np.array([0.5, 1])
    answer = dlr.estimate(OU, first, t_end=1, dt=0.25, at=at, quantile=levels, atol=0.03)
    assert_near(answer, np.outer(np.sqrt(-np.expm1(-2 * at) / 2), norm.ppf(levels)))
    assert answer.met


def test_a_quantile_that_an_array_is_too_short_for():
    sde = dlr.SDE(1, None, None, np.linspace(0, 1, 500)[None])
    with pytest.raises(dlr.InputError, match="needs 20,000 particles at once.*only 500"):
        dlr.estimate(sde, first, quantile=0.999, atol=0.1, **ONE_STEP)


def test_the_file_of_a_curve_opens_and_is_shown(tmp_path):
    file, asked = tmp_path / "curve.h5", {"at": [0.5, 1], "above": [0, 2, 5], "rtol": 0.4, "refine": False}
    answer = dlr.estimate(BROWNIAN, first, t_end=1, dt=0.5, file=file, **asked)
    assert_near(answer, norm.sf(np.outer([2**0.5, 1], [0, 2, 5])))
    assert answer.rare.tolist() == [[False, False, True]] * 2 and "subset simulation" in str(answer)
    assert dlr.estimate(BROWNIAN, first, t_end=1, dt=0.5, file=file, resume=True, **asked) == answer
    with dlr.open(file) as stored:
        assert stored == answer
        assert stored.to_xarray()["high"].sel(t=1, above=5) == answer.high[1, 2]
    assert str(answer) in describe(file) and summary(file)["value"] == answer.value.tolist()
    with export(file, file.with_suffix(".csv")).open() as table:
        *_, last = csv.DictReader(table)
    assert (float(last["t"]), float(last["above"]), float(last["low"])) == (1, 5, answer.low[1, 2])
    assert plot(file).read_bytes().startswith(b"\x89PNG")


def test_a_rare_event_on_several_levels_is_not_counted_for_long():
    answer = dlr.estimate(OU, first, t_end=1, dt=0.25, above=3.8, rtol=0.4, minutes=0.5)
    assert_near(answer, norm.sf(3.8 / math.sqrt(-math.expm1(-2) / 2)))
    assert answer.met and answer.rare and answer.integrator == "heun"


def test_a_rare_event_resumes_to_the_answer_of_an_untouched_estimate(tmp_path, monkeypatch):
    asked, file, batch = {"above": 5, "rtol": 0.1} | ONE_STEP, tmp_path / "rare.h5", subsets.batch

    def then_a_signal(*arguments):
        tally = batch(*arguments)
        os.kill(os.getpid(), signal.SIGUSR1)
        return tally

    with monkeypatch.context() as patch, pytest.raises(dlr.Stopped):
        patch.setattr(subsets, "batch", then_a_signal)
        dlr.estimate(BROWNIAN, first, file=file, **asked)
    assert summary(file)["rare"] and not summary(file)["met"]
    resumed, untouched = (
        dlr.estimate(BROWNIAN, first, file=file, resume=True, **asked),
        dlr.estimate(BROWNIAN, first, **asked),
    )
    assert resumed.met and (resumed.low, resumed.high) == (untouched.low, untouched.high)


@pytest.mark.parametrize(
    ("observable", "reason", "truth"),
    [
        (lambda t, x, p: x[0] + 20 * (p[0] > 5.8), "comes about suddenly", norm.sf(5.8)),
        (lambda t, x, p: 20.0 * (x[0] > 5.8), "is flat at 0", norm.sf(5.8)),
    ],
)
def test_a_rare_event_that_no_values_lead_up_to_is_not_undercounted(monkeypatch, observable, reason, truth):
    monkeypatch.setattr(obstacles, "_LONG", 1e7)
    sde = dlr.SDE(1, None, dlr.Additive([[1.0]]), [0.0], parameters=lambda random: random.normal(1))
    answer = dlr.estimate(sde, observable, above=6.5, rtol=0.2, **ONE_STEP)
    assert not answer.met and answer.high > truth and reason in answer.warnings[0]


def test_an_impossible_event_gets_a_bound_far_below_any_count():
    answer = dlr.estimate(BROWNIAN, lambda t, x: np.tanh(x[0]), above=1.5, atol=1e-8, **ONE_STEP)
    assert answer.met and answer.value == 0 < answer.high < 1e-8 and "only a bound" in answer.notes[0]


def test_a_complex_state():
    sde = dlr.SDE(1, lambda t, z: 1j * z, dlr.Additive([[0.1]]), lambda random: 1 + 0.1j * random.normal(1))
    answer = dlr.estimate(sde, lambda t, z: np.vstack([z.real, z.imag]), t_end=1, dt=0.25, atol=0.02)
    assert_near(answer, [math.cos(1), math.sin(1)])
