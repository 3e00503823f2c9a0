"""Which readings lie within a run, when they are due, and which steps they split."""

import hashlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dlr_mpi.equation.grid import SAME_TIME, SplitGrid, TimeGrid
from dlr_mpi.equation.observations import Observations, digest_of, only
from dlr_mpi.errors import InputError


class Schedule:
    """The rows that have a value and lie within the run. Each of the `sets` is in order of time.

    A time is moved onto the grid if it was meant to lie there, and is otherwise one of the `cuts`.
    """

    def __init__(self, whole: TimeGrid, given: Sequence[Observations], done: float | None = None) -> None:
        """If the run goes on from another, that one had taken in all readings up to the time `done`."""
        self._given, self._span = given, (whole.time(0), whole.time(whole.steps))
        self._done = done
        times = np.unique(np.concatenate([[], *(each.times[_has_values(each)] for each in given)]))
        meant, self.cuts = _on_grid(whole, times)
        if done is not None:
            meant = {t: at for t, at in meant.items() if at > done + SAME_TIME * whole.dt(0)}
        grid = SplitGrid(whole, self.cuts) if self.cuts else whole
        self._meant, self.sets = list(meant), list[Observations]()
        self.due: dict[int, list[tuple[int, int]]] = {}  # after so many steps: each update's set and row
        for number, each in enumerate(given):
            rows = np.flatnonzero(np.isin(each.times, self._meant) & _has_values(each))
            part = only(each, rows[np.argsort(each.times[rows], kind="stable")])
            part.times = np.array([meant[t] for t in part.times.tolist()])
            for row, t in enumerate(part.times.tolist()):
                self.due.setdefault(grid.index(t, "observations.times"), []).append((number, row))
            self.sets.append(part)

    @property
    def updates(self) -> int:
        return sum(len(each.times) for each in self.sets)

    def name(self, number: int) -> str:
        """What messages call a set."""
        return self._given[number].file or self._key(number)

    def key(self, number: int) -> str:
        """What messages call a set's operator."""
        return f"{self._key(number)}.operator"

    def _key(self, number: int) -> str:
        return "observations" if len(self.sets) == 1 else f"observations[{number}]"

    def warnings(self) -> list[str]:
        """Of readings that the user may expect to count, and that do not. With no use for any, it is an error."""
        (first, last), found, is_daily = self._span, [], self._done is not None
        for number, each in enumerate(self._given):
            times = each.times[_has_values(each) & ~np.isin(each.times, self._meant)]
            slack = SAME_TIME * (last - first)
            if self._done is not None and len(
                missed := times[(times > self._done + slack) & (times < first - slack)]
            ):
                found.append(
                    f"{self.name(number)} has {len(missed):,} readings from t = {missed.min():g} to {missed.max():g} "
                    f"that are never used: solver.start is from t = {first:g}, but took in none after t = "
                    f"{self._done:g}. To use them, start from particles that were kept at that time (output.keep)."
                )
            elif not len(self.sets[number].times):
                held = f"its times are {times.min():g} to {times.max():g}" if len(times) else "all are gaps"
                found.append(
                    f"{self.name(number)} has no {'new ' * is_daily}reading within the run, from t = {first:g} to "
                    f"{last:g}: {held}. Give the model's times, in the units of dt."
                )
                is_daily = is_daily and bool((times <= last).any())
        if found and not self.updates and not is_daily:
            raise InputError(" ".join(found))
        return found

    def tables(self) -> list[dict[str, Any]]:
        """The sets as a result file's job records them."""
        return [
            {
                "file": each.file,
                "operator": each.operator if isinstance(each.operator, str) else None,
                "sensors": each.values.shape[1],
                "rows": len(each.times),
                "inflation": each.inflation,
            }
            for each in self.sets
        ]

    def digest(self, until: float = math.inf) -> str:
        """Tells the readings up to a time from any others, whatever their operators."""
        past = (only(each, each.times <= until) for each in self.sets)
        return hashlib.sha256(" ".join(map(digest_of, past)).encode()).hexdigest()


def _has_values(observations: Observations) -> np.ndarray:
    return ~np.isnan(observations.values).all(axis=1)


def _on_grid(whole: TimeGrid, times: np.ndarray) -> tuple[dict[float, float], tuple[float, ...]]:
    """For each of the increasing `times` within the run, the time that it stands for; and those that are new."""
    first, last = whole.time(0), whole.time(whole.steps)
    meant: dict[float, float] = {}
    cuts: list[float] = []
    for t in times[(times > first - whole.dt(0)) & (times < last + whole.dt(whole.steps - 1))].tolist():
        if (n := whole.find(t)) is not None:
            meant[t] = whole.time(n)
        elif first < t < last:
            if not cuts or t - cuts[-1] > SAME_TIME * whole.dt(whole.step_at(t)):
                cuts.append(t)
            meant[t] = cuts[-1]
    return meant, tuple(cuts)
