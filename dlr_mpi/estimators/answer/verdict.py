"""The `Answer` that an estimate has so far, with its notes and warnings."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from dlr_mpi.estimators.answer.interval import FEW_GROUPS, Interval
from dlr_mpi.estimators.answer.plan import Planner
from dlr_mpi.estimators.answer.question import Question
from dlr_mpi.results.answer import Answer, Level

_NAMED = 4  # A warning names so many numbers.


def answer(planner: Planner, shortfall: str = "") -> Answer:
    """`shortfall` says why numbers that were not given up have not met the tolerance."""
    question, state, size = planner.question, planner.state, planner.question.size
    each = {name: np.full(size, math.nan) for name in ("value", "low", "high", "tolerance", "bias")}
    each |= {name: np.zeros(size, bool) for name in ("each_met", "rare")}
    facts: dict[str, Any] = {"seconds": state.seconds, "integrator": question.integrator}
    notes, warnings, difficulty = list[str](), list(state.warnings), (False, -math.inf)
    for at in np.unique(planner.owners[planner.owners >= 0]).tolist():
        interval, owned, pursued = planner.intervals[at], planner.owned(at), planner.pursued(at)
        numbers = interval.estimator.numbers(len(question.points))
        for name, values in _columns(interval).items():
            each[name][numbers[owned]] = np.broadcast_to(values, owned.shape)[owned]
        notes += _notes(interval, numbers, owned)
        found = [(obstacle.numbers, obstacle.reason) for obstacle in planner.obstacles(at)]
        for marked, reason in [*found, (pursued & ~interval.met & bool(shortfall), shortfall)]:
            if marked.any():
                warnings.append(f"The tolerance is not met{_naming(question, numbers[marked])}. {reason}")
        warnings += _doubts(interval, numbers, owned)
        # The table is that of the hardest number, in the estimator that has taken the most work.
        if (
            mine := (bool(pursued.any()), sum(level.work for level in interval.estimator.levels))
        ) > difficulty:
            with np.errstate(all="ignore"):
                tightness = np.nan_to_num(interval.half / interval.tolerance)
            hardest = int(np.where(pursued if pursued.any() else owned, tightness, -1).argmax())
            difficulty = mine
            facts |= _table(planner, at, hardest)
            table = f"The levels are those{_naming(question, numbers[[hardest]])}, the hardest number."
    for failure in sorted(set(planner.failures[planner.owners < 0]) - {""}):
        named = _naming(question, np.flatnonzero((planner.failures == failure) & (planner.owners < 0)))
        warnings.append(
            f"There is no answer{named}. It is too far out to count, and for subset simulation {failure}."
        )
    if size > 1 and "levels" in facts:
        notes.insert(0, table)
    facts |= {
        name: values.reshape(question.shape) if question.shape else values.item()
        for name, values in each.items()
    }
    return Answer(
        question.name,
        question.above,
        question.confidence,
        met=bool(each["each_met"].all()),
        notes=tuple(dict.fromkeys(notes)),
        warnings=tuple(dict.fromkeys(warnings)),
        at=question.times.at,
        quantile=question.quantile,
        **facts,
    )


def _columns(interval: Interval) -> dict[str, Any]:
    # A mean that no particle has left has no bound.
    half = np.where(~interval.grounded & (interval.exceptions == 0), np.inf, interval.half)
    return {
        "value": interval.value,
        "low": np.maximum(interval.value - half, interval.least),
        "high": np.minimum(interval.value + half, interval.most),
        "tolerance": interval.tolerance,
        "bias": interval.bias if interval.question.refine else math.nan,
        "each_met": interval.met,
        "rare": interval.estimator.rare,
    }


@np.errstate(all="ignore")
def _table(planner: Planner, at: int, number: int) -> dict[str, Any]:
    """The levels of one number, and what plain Monte Carlo in the shortest step would take for its interval."""
    question, interval = planner.question, planner.intervals[at]
    estimator, value, sampling = interval.estimator, interval.value[number], interval.sampling[number]
    levels = tuple(
        Level(
            dt=question.times.dt(estimator.halvings + place),
            rank=level.route.rank if level.route and level.low_rank else 0,
            low_rank=level.low_rank,
            full_order=level.full_order,
            mean=float(level.mean[number]),
            correction=float(level.correction[number]),
            stderr=float(interval.errors[place, number]),
            seconds=level.seconds,
        )
        for place, level in enumerate(estimator.levels)
    )
    paths = (question.z * interval.spreads[0, number] / sampling) ** 2
    if question.kind == "above":  # The second is for an event that is too rare to be seen.
        paths = max((question.z / sampling) ** 2 * value * (1 - value), 3 / sampling)
    elif estimator.rare:
        # A particle of subset simulation stands for 1/tail of plain ones, but for its scatter.
        level = question.points[estimator.points[number]]
        paths = (question.z * interval.unseen[0, number] / question.z / sampling) ** 2 / min(level, 1 - level)
    paths = float(np.ceil(paths)) if 1 < paths < math.inf else 1.0
    work = question.times.count(estimator.halvings + len(levels) - 1) * planner.costs[at].work.full
    seconds = paths * work * (planner.state.pace or math.nan)
    return {
        "levels": levels,
        "plain_paths": paths,
        "plain_seconds": seconds,
        "integrator": estimator.integrator,
    }


def _notes(interval: Interval, numbers: np.ndarray, owned: np.ndarray) -> Iterator[str]:
    question, estimator = interval.question, interval.estimator
    is_bound = owned & ~interval.constant & ~interval.spreads.any(axis=0) & (question.kind == "above")
    for value, seen in ((0, "never"), (1, "always")):
        if (marked := is_bound & (interval.value == value)).any():
            size, named = interval.half[marked].max(), _naming(question, numbers[marked])
            bound = f"within {size:.2g} of 1" if value else f"under {size:.2g}"
            where = "subset simulation" if estimator.rare else f"{estimator.levels[0].particles:,} particles"
            yield f"The event was {seen} seen in {where}{named}, so there is only a bound: its probability is {bound}."
    if estimator.halvings:
        fault = "too long for so rare an event" if estimator.rare else "unstable"
        first, used = (question.times.dt(halvings) for halvings in (0, estimator.halvings))
        yield f"Steps of {first:g} were {fault}, so the levels begin at {used:g}."
    saved = sum(level.low_rank - level.full_order for level in estimator.levels)
    if saved <= 0 and interval.met.all() and len(numbers) == question.size and not estimator.rare:
        yield "Low rank saves nothing here, so this is plain Monte Carlo at full order."


def _doubts(interval: Interval, numbers: np.ndarray, owned: np.ndarray) -> Iterator[str]:
    """What the intervals may miss."""
    question, name = interval.question, interval.question.name
    if (marked := owned & ~interval.settled).any():
        yield (
            f"Halving the step does not yet shrink its effect{_naming(question, numbers[marked])}, so the interval "
            "may miss its bias."
        )
    if (marked := owned & interval.settled & interval.damped).any():
        factor = interval.estimator.reaches[len(interval.means) - 2].widening[marked].max()
        yield (
            f"The last halving of the step still multiplied the variance of {name} by {factor:.2g}"
            f"{_naming(question, numbers[marked])}, so the steps damp something faster than they are. If that is a "
            "wave, the interval may miss it; use a far smaller dt, and theta=0.5."
        )
    if (marked := owned & (interval.groups < FEW_GROUPS) & (interval.jump == 0)).any():
        yield (
            f"A few particles make most of the variance of {name}{_naming(question, numbers[marked])}. Its tail is "
            "heavy, and the interval may be too narrow."
        )


def _naming(question: Question, numbers: np.ndarray) -> str:
    """Such as " for entry 0 at t = 0.5 and 3 more", or nothing if the question has one number."""
    if question.size == 1:
        return ""
    counts = (len(question.times.asked), question.entries, len(question.points))
    names = []
    for time, entry, point in zip(*np.unravel_index(numbers[:_NAMED], counts), strict=True):
        parts = [
            f"entry {entry}" * (counts[1] > 1),
            f"{'threshold' if question.kind == 'above' else 'level'} {question.points[point]:.12g}"
            * (counts[2] > 1),
            f"t = {question.times.asked[time]:g}" * (counts[0] > 1),
        ]
        names.append(" at ".join(filter(None, parts)))
    return f" for {', '.join(names)}" + f" and {len(numbers) - _NAMED:,} more" * (len(numbers) > _NAMED)
