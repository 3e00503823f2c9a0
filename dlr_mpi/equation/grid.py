"""The times at which a run steps."""

import abc
import bisect
import math
import sys
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from dlr_mpi.common import checks
from dlr_mpi.common import times as typed
from dlr_mpi.errors import InputError

MAX_STEPS = 2**32 - 1  # The step's number is one 32-bit word of the random generator's counter.
SAME_TIME = 1e-6  # Two times that differ by less than this share of a step count as one.
_ROUNDING = 8 * sys.float_info.epsilon  # A computed time may be off by this share of the largest.


class Step(float):
    """The length of a step that is final, so that `meant_step` leaves it as it is."""

    given: float  # It is the number that the user gave for this step.

    def __init__(self, value: float) -> None:
        self.given = float(value)


def meant_step(value: Any, t_start: float, t_end: float) -> Step:
    """`solver.dt` as it was meant: 0.003968253968 is 1/252 if that divides the span, and a float32 0.01 is 0.01."""
    if isinstance(value, Step):
        return value
    dt = given = typed.time("solver.dt", value, above=0)
    if not _divides(t_start, t_end, dt):
        dt = typed.from_single(dt)
    count = _decimal_span(t_start, t_end) / _decimal(dt)
    rounded = typed.digits(dt) >= typed.ROUNDED_DIGITS or typed.from_single(t_end) != t_end
    if rounded and round(count) > 0 and abs(count - round(count)) <= typed.NEAR:
        exact = float(_decimal_span(t_start, t_end) / round(count))
        if abs(exact - dt) <= typed.uncertainty(dt) and not _divides(t_start, t_end, dt):
            dt = exact
    step = Step(dt)
    step.given = given
    return step


def _decimal(value: float) -> Fraction:
    """The decimal that the user wrote, so that three steps of 0.1 give 0.3."""
    return Fraction(repr(float(value)))


def _decimal_span(t_start: float, t_end: float) -> Fraction:
    return _decimal(t_end) - _decimal(t_start)


def _divides(t_start: float, t_end: float, dt: float) -> bool:
    count = _decimal_span(t_start, t_end) / _decimal(dt)
    return (
        round(count) > 0
        and abs(count - round(count)) <= 1e-9 + _ROUNDING * max(abs(t_start), abs(t_end)) / dt
    )


class TimeGrid(abc.ABC):
    """Times 0 to `steps`, where step n leads from time n to time n + 1."""

    steps: int
    longest_step = 0
    shift = 0.0  # The user may have worked out other times from the step as it was given.

    @abc.abstractmethod
    def time(self, n: int) -> float:
        """The time after n steps."""

    @abc.abstractmethod
    def dt(self, n: int) -> float:
        """The length of step n. Steps that differ only by rounding give the very same number."""

    @property
    def span(self) -> float:
        return self.time(self.steps) - self.time(0)

    def some_steps(self, count: int) -> list[int]:
        """Up to `count` steps, at even intervals from the first to the last."""
        return np.unique(np.linspace(0, self.steps - 1, count).astype(int)).tolist()

    def step_at(self, t: float) -> int:
        """The step in which `t` lies, or else the nearest."""
        return bisect.bisect_left(range(self.steps), t, lo=1, key=self.time) - 1

    def find(self, t: float) -> int | None:
        """The n whose time is `t`, as nearly as `t` was typed, if there is one."""
        step = self.step_at(t)
        nearest = min(step, step + 1, key=lambda n: abs(self.time(n) - t))
        dt, slack = self.dt(step), typed.uncertainty(t) + self.shift * abs(t - self.time(0))
        allowed = SAME_TIME * dt + _ROUNDING * abs(t) + min(slack, typed.NEAR * dt)
        return nearest if abs(self.time(nearest) - t) <= allowed else None

    def index(self, t: float, key: str) -> int:
        """As `find`, but a time that is not on the grid is an error, in which `key` names it."""
        t = checks.number(key, t)
        if (n := self.find(t)) is not None:
            return n
        first, last, after = self.time(0), self.time(self.steps), self.step_at(t) + 1
        if not first < t < last:
            raise InputError(
                f"{key} has the time {t!r}, outside the run; use a time from {first!r} to {last!r}"
            )
        raise InputError(
            f"{key} has the time {t!r}, which is not on the time grid; "
            f"use one of its neighbours, {self.time(after - 1)!r} or {self.time(after)!r}"
        )


class UniformGrid(TimeGrid):
    """Steps of `dt`, the last of them shortened if `dt` does not divide the span."""

    def __init__(self, t_start: float, t_end: float, dt: float) -> None:
        if t_end <= t_start:
            raise checks.refuse("solver.t_end", t_end, f"use a time after the start, which is {t_start!r}")
        start, end, step = map(_decimal, (t_start, t_end, dt))
        count = (end - start) / step
        rounding = _ROUNDING * max(abs(t_start), abs(t_end))
        if count > MAX_STEPS:
            raise InputError(
                f"solver.dt is {dt!r}, which makes more than the limit of {MAX_STEPS:,} steps from "
                f"{t_start!r} to {t_end!r}; use a larger dt or an earlier t_end"
            )
        if min(dt, t_end - t_start) < 100 * rounding:
            raise InputError(
                f"solver.dt is {dt!r} from {t_start!r} to {t_end!r}, and times so close cannot be told "
                "apart; use a longer step, or count time from the start of the run"
            )
        divides = _divides(t_start, t_end, dt)
        self.steps = round(count) if divides else math.ceil(count)
        if divides:
            step = (end - start) / self.steps
        self._dt = float(dt)
        self.shift = abs(dt.given / dt - 1) if isinstance(dt, Step) else 0.0
        self._last_dt = self._dt if divides else float(end - start - (self.steps - 1) * step)
        self._end = float(t_end)
        self._unit = math.lcm(start.denominator, step.denominator)
        self._start_units = int(start * self._unit)
        self._step_units = int(step * self._unit)

    def time(self, n: int) -> float:
        if n == self.steps:
            return self._end
        return (self._start_units + int(n) * self._step_units) / self._unit

    def dt(self, n: int) -> float:
        return self._last_dt if n == self.steps - 1 else self._dt


class ListedGrid(TimeGrid):
    """Any increasing times."""

    def __init__(self, times: Any) -> None:
        self._times = checks.numbers("solver.times", times)
        self.steps = len(self._times) - 1
        if self.steps < 1:
            raise checks.refuse("solver.times", times, "list the start and at least one later time")
        lengths = np.diff(self._times)
        if (lengths <= 0).any():
            n = int(np.argmax(lengths <= 0))
            raise InputError(
                f"solver.times[{n + 1}] is {self.time(n + 1)!r}, not after the {self.time(n)!r} before it; "
                "list the times in increasing order, each once"
            )
        self._lengths = _merged(lengths, _ROUNDING * np.abs(self._times).max())
        self.longest_step = int(self._lengths.argmax())

    def time(self, n: int) -> float:
        return self._times.item(n)

    def dt(self, n: int) -> float:
        return self._lengths.item(n)


class SplitGrid(TimeGrid):
    """The times of `whole`, and `cuts`, which are increasing and lie inside its steps."""

    def __init__(self, whole: TimeGrid, cuts: Sequence[float]) -> None:
        self.whole, self._cuts = whole, list(cuts)
        self._cut_steps = [whole.step_at(t) for t in cuts]
        self._numbers = [step + i + 1 for i, step in enumerate(self._cut_steps)]  # They number the cuts.
        self.steps, self.shift = whole.steps + len(cuts), whole.shift
        uncut = sorted({0, *(step + 1 for step in self._cut_steps)} - {*self._cut_steps, whole.steps})
        parts = [n for number in self._numbers for n in (number - 1, number)]
        self.longest_step = max([*map(self.number_of, [whole.longest_step, *uncut]), *parts], key=self.dt)

    def number_of(self, whole_time: int) -> int:
        """The number on this grid of a time of the whole grid."""
        return whole_time + bisect.bisect_left(self._cut_steps, whole_time)

    def whole_step(self, n: int) -> int:
        """The step of the whole grid that step n is a part of."""
        return n - bisect.bisect_right(self._numbers, n)

    def time(self, n: int) -> float:
        cuts = bisect.bisect_right(self._numbers, n)
        return self._cuts[cuts - 1] if cuts and self._numbers[cuts - 1] == n else self.whole.time(n - cuts)

    def dt(self, n: int) -> float:
        step = self.whole_step(n)
        if self.number_of(step + 1) == self.number_of(step) + 1:
            return self.whole.dt(step)
        return self.time(n + 1) - self.time(n)


def _merged(lengths: np.ndarray, rounding: float) -> np.ndarray:
    """`lengths`, with each group of values that agree to `rounding` replaced by its mean."""
    distinct, positions = np.unique(lengths, return_inverse=True)
    groups = np.empty(len(distinct), dtype=np.intp)
    group, reach = -1, 0.0
    for i, length in enumerate(distinct.tolist()):
        if length > reach:
            # A graded grid may have steps far below the rounding of its last time.
            group, reach = group + 1, length + min(rounding, 1e-6 * length)
        groups[i] = group
    members = groups[positions]
    least = distinct[np.flatnonzero(np.diff(groups, prepend=-1))]
    excess = np.bincount(members, lengths - least[members]) / np.bincount(members)
    return (least + excess)[members]
