"""What `estimate` answers, and how it ends when it can't."""

import math
import re
import tracemalloc

import numpy as np
import pytest
from scipy.stats import norm

import dlr_mpi as dlr
from dlr_mpi.estimators.answer import costs, runner
from tests.estimators.coverage import CHAIN, dear_full_order, energy, first, growth, variances
from tests.harness import warnings_in

BROWNIAN = dlr.SDE(1, None, dlr.Additive([[1.0]]), [0.0], observables={"place": first})
ONE_STEP = {"t_end": 1, "dt": 1, "refine": False}


def assert_holds(answer, truth):
    """Within twice the interval, so that no seed has to be lucky. test_coverage.py tries the interval itself."""
    assert answer.met and not answer.warnings
    assert abs(answer.value - truth) <= answer.high - answer.low
    assert answer.low <= answer.value <= answer.high
    assert answer.high - answer.low <= 2 * answer.tolerance


def test_the_steps_bias_is_taken_out():
    answer = dlr.estimate(growth(1.5, 0.3), first, t_end=1, dt=0.25, rtol=0.01)
    assert isinstance(answer, dlr.Answer)
    assert_holds(answer, math.exp(1.5))
    assert answer.tolerance == pytest.approx(0.01 * answer.value)
    assert [level.dt for level in answer.levels[:3]] == [0.25, 0.125, 0.0625]
    assert answer.levels[0].full_order > 5 * answer.levels[-1].full_order
    assert "plain Monte Carlo at full order" in str(answer)


def test_a_wave_that_implicit_steps_damp_away():
    """The first halvings change next to nothing, and then ever more."""
    turning = dlr.Linear([[0.0, 8.0], [-8.0, 0.0]], implicit=True)
    sde = dlr.SDE(2, turning, dlr.Additive([[0.1], [0.0]]), [1.0, 0.0])
    answer = dlr.estimate(sde, energy, t_end=1, dt=0.5, atol=0.05)
    assert_holds(answer, 1.01)
    assert answer.levels[0].mean + answer.levels[1].mean + answer.levels[2].mean < 0.01


def test_a_wave_that_the_first_levels_all_wipe_out():
    """Their means agree on 0."""
    turning = dlr.Linear([[0.0, 25.0], [-25.0, 0.0]], implicit=True)
    sde = dlr.SDE(2, turning, dlr.Additive([[0.0], [1.0]]), [1.0, 0.0])
    assert_holds(dlr.estimate(sde, first, t_end=1, dt=0.1, atol=0.3), math.cos(25))


def test_a_spread_that_no_level_resolves_is_named():
    sde = dlr.SDE(1, dlr.Linear([[-1e6]], implicit=True), dlr.Additive([[1.0]]), [1.0])
    answer = dlr.estimate(sde, first, t_end=1, dt=0.5, atol=0.01)
    assert abs(answer.value) < 1e-4 and "multiplied the variance" in answer.warnings[0]


def test_without_refining_the_answer_is_the_schemes():
    answer = dlr.estimate(growth(1.5, 0.3), first, t_end=1, dt=0.25, atol=0.02, refine=False)
    assert_holds(answer, (1 + 1.5 / 4) ** 4)
    assert len(answer.levels) == 1 and "leaves out the step's bias" in str(answer)


def test_a_step_that_does_not_divide_the_span():
    assert_holds(dlr.estimate(growth(1.0, 0.3), first, t_end=1, dt=0.3, rtol=0.01), math.e)


def test_replays_make_up_for_a_rank_that_is_far_too_low():
    with dear_full_order():
        answer = dlr.estimate(CHAIN, energy, t_end=1, dt=0.25, rtol=0.02, rank=2, refine=False)
    assert_holds(answer, variances(4).sum())
    (level,) = answer.levels
    assert level.rank == 2 and level.low_rank > 2 * level.full_order
    assert level.correction > 5 * answer.tolerance


@pytest.mark.parametrize(("motions", "is_low_rank"), [(3, True), (300, False)])
def test_low_rank_is_kept_only_where_it_pays(motions, is_low_rank):
    B = np.random.default_rng(0).normal(size=(300, motions)) / math.sqrt(motions)
    sde = dlr.SDE(300, None, dlr.Additive(B), np.zeros(300))
    with dear_full_order(1e5):
        answer = dlr.estimate(sde, lambda t, x: x[7] / np.linalg.norm(B[7]), atol=0.02, **ONE_STEP)
    assert_holds(answer, 0)
    assert (answer.levels[0].low_rank > 3 * answer.levels[0].full_order) == is_low_rank


def test_a_probability_at_another_confidence():
    wide, narrow = (
        dlr.estimate(BROWNIAN, "place", above=2, rtol=0.1, confidence=confidence, **ONE_STEP)
        for confidence in (0.999, 0.9)
    )
    assert_holds(wide, norm.sf(2))
    assert wide.levels[0].full_order > 3 * narrow.levels[0].full_order
    assert re.match(r"P\(place > 2\) = 0\.02\d+, from 0\.02\d+ to 0\.02\d+ at 99\.9% confidence\n", str(wide))


def test_a_seed_gives_one_answer():
    values = [dlr.estimate(BROWNIAN, first, atol=0.02, seed=seed, **ONE_STEP).value for seed in (1, 1, 2)]
    assert values[0] == values[1] != values[2]


@pytest.mark.parametrize(
    ("observable", "asked", "truth"),
    [
        (dlr.Running(first, "max"), {"atol": 0.05}, math.sqrt(2 / math.pi)),
        (dlr.Running(first, "max"), {"rtol": 0.2, "above": 1.5}, 2 * norm.sf(1.5)),
        (dlr.Running(energy, "integral"), {"rtol": 0.03}, 0.5),
    ],
)
def test_an_observable_of_the_whole_path(observable, asked, truth):
    assert_holds(dlr.estimate(BROWNIAN, observable, t_end=1, dt=0.125, **asked), truth)


def test_an_observable_of_the_whole_path_at_low_rank():
    with dear_full_order():
        integral = dlr.Running(energy, "integral")
        low = dlr.estimate(CHAIN, integral, t_end=1, dt=0.25, rtol=0.02, rank=3, refine=False)
    full = dlr.estimate(CHAIN, integral, t_end=1, dt=0.25, rtol=0.005, refine=False)
    assert low.levels[0].low_rank and not full.levels[0].low_rank
    assert_holds(low, full.value)


@pytest.mark.parametrize("rank", [None, 1])
@pytest.mark.parametrize("rates", [lambda random: random.uniform(1), np.linspace(0, 1, 50_000)[None]])
def test_parameters_from_a_function_or_a_sorted_array(rates, rank):
    sde = dlr.SDE(2, lambda t, x, p: -p * x, dlr.Additive([[0.1], [0.0]]), [1.0, 1.0], parameters=rates)
    answer = dlr.estimate(sde, lambda t, x, p: p[0] * x[0], t_end=1, dt=0.1, rtol=0.02, rank=rank)
    assert_holds(answer, 1 - 2 / math.e)


def test_an_array_of_samples_may_run_out():
    sde = dlr.SDE(1, None, dlr.Additive([[1.0]]), np.linspace(0, 2, 500)[None])
    answer = dlr.estimate(sde, first, atol=1e-3, **ONE_STEP)
    assert not answer.met and answer.low < 1 < answer.high
    assert "more particles than the 500" in answer.warnings[0]


def test_a_model_without_noise():
    sde = dlr.SDE(1, lambda t, x: -x, dlr.Additive([[0.0]]), [1.0])
    assert_holds(dlr.estimate(sde, first, t_end=1, dt=0.1, rtol=0.01), 1 / math.e)


def test_an_unstable_first_step_is_shortened():
    sde = dlr.SDE(1, lambda t, x: -12 * x, dlr.Additive([[1.0]]), [0.0])
    answer = dlr.estimate(sde, energy, t_end=2, dt=0.5, rtol=0.1)
    assert_holds(answer, 1 / 24)
    assert "Steps of 0.5 were unstable" in answer.notes[0]


@pytest.mark.slow
def test_memory_does_not_grow_with_the_samples(monkeypatch):
    monkeypatch.setattr(costs, "_MOST_PARTICLES", 2**14)
    peaks, counts = [], []
    for rtol in (0.1, 0.008, 0.002):
        tracemalloc.start()
        with dear_full_order():
            answer = dlr.estimate(CHAIN, energy, t_end=1, dt=0.5, rtol=rtol, rank=4, refine=False)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        counts.append(answer.levels[0].low_rank)
    assert counts[2] > 10 * counts[1] > 0
    assert peaks[2] < 1.5 * peaks[1] and peaks[2] < 8 * counts[2]


def test_minutes_end_it_with_the_interval_that_there_is(caplog):
    answer = dlr.estimate(growth(1.0, 0.3), first, t_end=1, dt=0.1, rtol=1e-7, minutes=1e-9)
    assert not answer.met and answer.low < math.e < answer.high
    assert "(tolerance not met)" in repr(answer)
    assert "The time ran out" in answer.warnings[0] and warnings_in(caplog) == list(answer.warnings)


@pytest.fixture
def clock(monkeypatch):
    """An estimate's clock, on which a unit of counted work takes a nanosecond."""
    now, tick = [0.0], runner.Runner._tick

    def ticking(self, work):
        now[0] += 1e-9 * work
        return tick(self, work)

    monkeypatch.setattr(runner, "monotonic", lambda: now[0])
    monkeypatch.setattr(runner.Runner, "_tick", ticking)
    return now


@pytest.mark.slow
def test_a_long_wait_is_told_early(clock, caplog):
    answer = dlr.estimate(BROWNIAN, first, atol=1e-6, minutes=0.003, **ONE_STEP)
    hours = re.search(r"needs about ([\d.]+) h more", warnings_in(caplog)[0])[1]
    at_this_pace = answer.seconds * ((answer.high - answer.value) / 1e-6) ** 2 / 3600
    assert float(hours) == pytest.approx(at_this_pace, rel=0.5)
    assert clock[0] < 0.4


def test_a_wait_of_years_is_refused(clock):
    with pytest.raises(dlr.InputError, match=r"would take about [\d,.]+ years.*loosen estimate.atol"):
        dlr.estimate(BROWNIAN, first, atol=1e-9, **ONE_STEP)
    assert clock[0] < 2


@pytest.mark.parametrize("refine", [False, True])
def test_an_event_that_is_never_seen_gets_a_bound(refine):
    answer = dlr.estimate(BROWNIAN, first, t_end=1, dt=1, above=9, atol=1e-3, refine=refine)
    assert answer.met and answer.low == answer.value == 0
    assert 3 / answer.levels[0].full_order < answer.high <= 1e-3
    assert "never seen" in answer.notes[0]


@pytest.mark.parametrize("asked", [{"above": 30, "refine": False}, {}])
def test_a_relative_tolerance_on_zero_ends_and_names_atol(asked):
    answer = dlr.estimate(BROWNIAN, first, t_end=1, dt=1, rtol=0.1, **asked)
    assert not answer.met and answer.low <= 0 < answer.high
    assert re.search("cannot be told from zero.*Give atol", answer.warnings[0])


def test_levels_that_do_not_converge():
    last = {}

    def roughness(t, x):
        """The sum of a path's absolute increments has no limit."""
        before, last[x.shape] = last.get(x.shape, x) if t else x, x.copy()
        last["t"], dt = t, t - last.get("t", 0)
        return np.abs(x - before)[0] / dt if dt > 0 else 0 * x[0]

    with pytest.raises(dlr.RunError, match="levels do not converge.*refine = false"):
        dlr.estimate(BROWNIAN, dlr.Running(roughness, "integral"), t_end=1, dt=1, rtol=0.05)


def test_an_observable_with_no_variance_ends():
    answer = dlr.estimate(BROWNIAN, lambda t, x: 1 / x[0] ** 2, rtol=0.01, **ONE_STEP)
    assert not answer.met and "may have no variance" in answer.warnings[0]


@pytest.mark.parametrize("asked", [{}, {"above": 0}, {"rank": 1}])
def test_an_observable_that_is_sometimes_nan(asked):
    with pytest.raises(dlr.RunError, match="is nan for a particle whose state is finite"):
        dlr.estimate(BROWNIAN, lambda t, x: np.log(x[0] + 3.8), atol=1e-4, **asked, **ONE_STEP)


@pytest.mark.slow
def test_a_model_that_blows_up():
    sde = dlr.SDE(1, lambda t, x: x**2, dlr.Additive([[0.1]]), [1.0])
    with pytest.raises(dlr.RunError, match="NaN or overflowed.*smaller dt"):
        dlr.estimate(sde, first, t_end=2, dt=0.1, rtol=0.1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"atol": 0}, "both 0"),
        ({"atol": -1}, "estimate.atol is -1"),
        ({"atol": math.nan}, "estimate.atol is nan"),
        ({"rtol": 5}, "0.1 for 10%"),
        ({"confidence": 95}, "as in 0.95"),
        ({"above": "high"}, "estimate.above"),
        ({"refine": "no"}, "estimate.refine"),
        ({"minutes": 0}, "estimate.minutes is 0"),
        ({"dt": -1}, "dt is -1"),
        ({"rank": 2}, "rank is 2"),
        ({"resume": True}, "no file to go on from"),
        ({"sde": "sadr"}, "pass a dlr_mpi.SDE"),
        ({"observable": "plaice"}, "no such observable.*'place'"),
        ({"observable": 3}, "use a name, a function"),
        ({"observable": lambda x: x[0]}, r"\(t, x\)"),
        ({"dt": 1e-9}, "1,000,000,000 steps.*limit"),
        ({"atol": 0, "rtol": 1e-200}, "would take about"),
        ({"at": [0.5, 1.5]}, "estimate.at has the time 1.5"),
        ({"at": []}, "one time or more"),
        ({"above": []}, "one number or more"),
        ({"above": [1, math.nan]}, r"estimate.above\[1\]"),
        ({"above": 1, "quantile": 0.5}, "one at a time"),
        ({"quantile": 99.9}, "as in 0.999"),
        ({"integrator": "rk5"}, "integrator"),
        ({"above": np.arange(2**17 + 1.0)}, "ask for them in parts"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    with pytest.raises(dlr.InputError, match=message):
        dlr.estimate(**{"sde": BROWNIAN, "observable": first, "t_end": 1, "dt": 0.5, "atol": 0.1} | changes)
