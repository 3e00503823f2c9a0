"""The times at which an answer is wanted, and the nested time grids that reach them."""

import dataclasses
import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dlr_mpi.common import checks
from dlr_mpi.common.times import time
from dlr_mpi.equation.grid import Step, TimeGrid
from dlr_mpi.equation.settings import SolverSettings
from dlr_mpi.errors import InputError

# Python's part of a step takes some 20 µs, so every batch on a longer grid would take minutes at the least.
MOST_STEPS = 10**7


@dataclass(frozen=True, eq=False)
class Times:
    """`solver` has the span, the longest step and the seed. `at` is one time, a list, or None for the end."""

    solver: SolverSettings
    at: float | list[float] | None

    @classmethod
    def of(cls, solver: SolverSettings, at: Any, key: str) -> "Times":
        """Check a user's `at`, which messages call `key`."""
        if solver.grid.steps > MOST_STEPS:
            raise InputError(
                f"solver.dt is {solver.dt!r}, which makes {solver.grid.steps:,} steps for every particle, and the "
                f"limit for an answer is {MOST_STEPS:,}; use a larger dt, since it is only the longest step"
            )
        if isinstance(at, Iterable) and not isinstance(at, str) and getattr(at, "ndim", None) != 0:
            at = [time(f"{key}[{i}]", t) for i, t in enumerate(at)]
        elif at is not None:
            at = time(key, at)
        times = cls(solver, at)
        if not times.asked:
            raise checks.refuse(key, at, "list one time or more")
        for t in times.asked:
            if not 0 <= t <= solver.grid.span and not times._is_on_grid(t):
                raise InputError(f"{key} has the time {t!r}; use times from 0 to t_end = {solver.t_end!r}")
        return times

    @property
    def asked(self) -> list[float]:
        """In the user's order."""
        return np.atleast_1d(self.solver.grid.span if self.at is None else self.at).tolist()

    def dt(self, halvings: int) -> float:
        assert self.solver.dt is not None
        return min(self.solver.dt, self.solver.grid.span) / 2**halvings

    def count(self, halvings: int) -> float:
        """About how many steps a particle takes to the last time that is asked for."""
        return max(max(self.asked) / self.dt(0) + len(self._between), 1) * 2.0**halvings

    def settings(self, halvings: int, **changes: Any) -> SolverSettings:
        """With the longest step halved so many times. A time between two steps splits that step."""
        if not self._between:
            return dataclasses.replace(self.solver, dt=Step(self.dt(halvings)), **changes)
        times = np.union1d(all_times(self.solver.grid), self._between)
        places = np.arange((len(times) - 1) * 2**halvings + 1) / 2**halvings
        return on_times(self.solver, np.interp(places, np.arange(len(times)), times), **changes)

    def steps(self, grid: TimeGrid) -> list[int]:
        """The steps of `grid` that are done at each time that is asked for."""
        return [grid.index(t, "at") for t in self._meant]

    @functools.cached_property
    def _meant(self) -> list[float]:
        """The times as the first grid has them, since a finer one would allow less for how they were typed."""
        grid = self.solver.grid
        return [t if t in self._between else grid.time(grid.index(t, "at")) for t in self.asked]

    @functools.cached_property
    def _between(self) -> list[float]:
        return sorted({t for t in self.asked if not self._is_on_grid(t)})

    def _is_on_grid(self, t: float) -> bool:
        try:
            self.solver.grid.index(t, "at")
        except InputError:
            return False
        return True


def all_times(grid: TimeGrid) -> np.ndarray:
    return np.array([grid.time(step) for step in range(grid.steps + 1)])


def on_times(settings: SolverSettings, times: np.ndarray, **changes: Any) -> SolverSettings:
    return dataclasses.replace(settings, times=times, t_start=None, t_end=None, dt=None, **changes)
