"""Why a number is given up before it meets its tolerance."""

from typing import NamedTuple

import numpy as np

from dlr_mpi.common.durations import duration
from dlr_mpi.estimators.answer.costs import ENDLESS, SECOND, Costs
from dlr_mpi.estimators.answer.interval import FEW_GROUPS, FEWEST_EXCEPTIONS, Interval

_PATIENCE = 2_000_000  # So many particles wait for exceptions, or for a heavy tail to even out.
# No more work is spent on an event that was never seen, or on a number far harder than the rest.
_LONG = 60 * SECOND
_FAR_HARDER = 100.0  # A number is far harder if it needs so many times the median number's work.
# A value counts as zero once its interval is within this share of its spread, or of the levels' means that cancel.
_NEAR_ZERO, _CANCELLED = 1 / 200, 0.02
_MANY_GROUPS = 30  # An error that rests on so many groups is no accident of a rare exception.
_FAR = 10.0  # An interval is far from its aim if half of it is so many tolerances.
# Differences have stopped shrinking if, after so many levels, the last is over this share of the four before it.
_PATIENT_LEVELS, _LEAST_FALL = 11, 0.6


class Obstacle(NamedTuple):
    kind: str
    numbers: np.ndarray  # It marks those of the estimator that are given up.
    reason: str


@np.errstate(all="ignore")
def find(interval: Interval, costs: Costs, owned: np.ndarray, failures: np.ndarray) -> list[Obstacle]:
    """Each number has one at most. `failures` say why subset simulation does not serve a number, if it was tried."""
    question, estimator, name = interval.question, interval.estimator, interval.question.name
    value = interval.value
    half = interval.half
    needs = costs.needs(interval)
    particles = interval.particles[0, 0]
    found, is_open = [], owned & ~interval.met

    def add(kind: str, numbers: np.ndarray, reason: str) -> None:
        nonlocal is_open
        if (numbers := is_open & numbers).any():
            found.append(Obstacle(kind, numbers, reason))
            is_open = is_open & ~numbers

    if len(interval.means) > _PATIENT_LEVELS:
        sizes, errors = np.abs(interval.means[-5:]), 2 * interval.errors[-5:]
        stuck = (sizes - errors)[-1] > _LEAST_FALL * (sizes + errors)[:-1].max(axis=0)
        changes = ", ".join(f"{mean:.2g}" for mean in interval.means[-5:, np.argmax(stuck & is_open)])
        dt = question.times.dt(estimator.halvings + len(interval.means) - 1)
        reason = (
            f"The levels do not converge: the last halvings of the step, down to dt = {dt:.3g}, changed the answer by "
            f"{changes}. See that {name} has a limit as dt falls, start from a far smaller dt, or take the scheme's "
            "own answer with refine = false."
        )
        add("diverging", stuck, reason)
    reason = (
        f"Fewer than {FEWEST_EXCEPTIONS} of {particles:,} particles differ from the value that all others share, so "
        f"nothing bounds what rare ones add to the mean. For the chance that {name} is not that value, use `above`."
    )
    add("unseen", ~interval.grounded & (particles >= min(_PATIENCE, question.available)), reason)
    for failure in sorted(set(failures) - {""}):
        reason = f"The event is too rare to count, and subset simulation can't be trusted with it: {failure}."
        add("rare", (failures == failure) & (value <= half) & (needs > _LONG), reason)
    if estimator.rare:
        add("unreached", interval.means[0] == 0 if question.kind == "above" else half < 0, _ZERO)
    is_sure = (interval.groups >= _MANY_GROUPS) & (question.kind != "above")
    is_small = is_sure & (half <= _NEAR_ZERO * interval.spreads.max(axis=0) * (not estimator.rare))
    cancels = (half <= _CANCELLED * np.abs(interval.means).sum(axis=0)) & (len(interval.means) > 1) | (
        half == 0
    )
    may_be_zero = interval.settled & interval.grounded & (np.abs(value) <= half) & (question.atol == 0)
    add("zero", may_be_zero & (is_small | cancels), _ZERO)
    is_heavy = (interval.groups < FEW_GROUPS) & (interval.jump == 0)
    if estimator.rare:
        reason = "A few groups of subset simulation make most of the value, so it may be far too low."
        add("heavy", is_heavy & (particles >= _PATIENCE / 20), reason)
    reason = f"More particles hardly narrow the interval: {name} may have no variance."
    add("heavy", is_heavy & (half > _FAR * interval.tolerance) & (particles >= _PATIENCE / 2), reason)
    if not question.minutes:
        longest = duration(min(needs[is_open].max(initial=0), 1e300) / SECOND)
        reason = (
            f"The tolerance would take about {longest} of one core; loosen estimate.atol or estimate.rtol, or give "
            "estimate.minutes and take the interval that there is by then."
        )
        add("endless", needs > ENDLESS, reason)
        if question.series > 2 and question.atol == 0 and not estimator.rare and question.kind != "above":
            reason = (
                f"It is so near zero that it takes over {_FAR_HARDER:g} times as long as most others. Give atol, "
                "the error that you can accept near zero, or ask for it alone."
            )
            usual = np.median(needs[owned])
            add("harder", needs > max(_FAR_HARDER * usual, _LONG), reason)
    return found


_ZERO = (
    "The value cannot be told from zero, and a relative tolerance on zero is never met. "
    "Give atol, the error that you can accept near zero."
)
