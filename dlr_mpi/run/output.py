"""What a run saves, and when."""

import dataclasses
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dlr_mpi.common import checks
from dlr_mpi.common.times import time
from dlr_mpi.equation.grid import SplitGrid
from dlr_mpi.equation.settings import SolverSettings
from dlr_mpi.errors import InputError
from dlr_mpi.run.driver import CHECKPOINT_MINUTES, Options

MAX_ROWS = 10_000_000
_DEFAULT_ROWS = 100


@dataclass(frozen=True)
class Output:
    """Where a run is saved, and at which times.

    A row is saved at the start, at the end, and at every time that `every`, `at` or `keep` names.

    Parameters
    ----------
    file
        The HDF5 file to write.
    every
        The time between rows, which may be text such as ``"1/12"``.
        With neither this nor `at`, there are about 100 rows.
    at
        Times of rows. Each must lie on the time grid.
    keep
        The rows that hold all particles: ``"final"``, ``"all"``, ``"none"``, or a list of times.
    paths
        How many particles are kept in every row.
    checkpoint_minutes
        The wall-clock time between checkpoints; ``inf`` for one only on stopping.
    overwrite
        Whether an existing file may be replaced. A resumed run never replaces its file.
    """

    file: str | os.PathLike[str]
    every: float | None = None
    at: Sequence[float] | None = None
    keep: str | Sequence[float] = "final"
    paths: int = 8
    checkpoint_minutes: float = CHECKPOINT_MINUTES
    overwrite: bool = False

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "file": checks.path("output.file", self.file),
            "paths": checks.integer("output.paths", self.paths),
            "overwrite": checks.flag("output.overwrite", self.overwrite),
        }
        if self.every is not None:
            checked["every"] = time("output.every", self.every, above=0)
        if self.at is not None:
            checked["at"] = tuple(checks.numbers("output.at", self.at).tolist())
        if isinstance(self.keep, str):
            checked["keep"] = checks.choice("output.keep", self.keep, ("final", "all", "none"))
        else:
            checked["keep"] = tuple(checks.numbers("output.keep", self.keep).tolist())
        minutes = self.checkpoint_minutes
        if not (isinstance(minutes, float) and minutes == math.inf):
            checked["checkpoint_minutes"] = checks.number("output.checkpoint_minutes", minutes, above=0)
        checks.settle(self, **checked)


def options_for(output: Output, **others: Any) -> Options:
    """The driver's options for a job that is saved as `output` says."""
    return Options(
        output.file, overwrite=output.overwrite, checkpoint_minutes=output.checkpoint_minutes, **others
    )


def schedule(output: Output, settings: SolverSettings, first: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The steps that get a row, from step `first` on, and the rows among them that keep all particles."""
    grid = settings.grid

    def listed(key: str, times: Sequence[float]) -> np.ndarray:
        steps = np.array([grid.index(t, key) for t in times], dtype=np.int64)
        if (steps < first).any():
            raise InputError(
                f"{key} has the time {min(times)!r}, but the simulation is at t = {grid.time(first)!r} "
                "already; list later times only"
            )
        return steps

    # Readings that split steps move no regular row.
    regular = _regular_steps(output, dataclasses.replace(settings, cuts=()) if settings.cuts else settings)
    if isinstance(grid, SplitGrid):
        regular = np.array([grid.number_of(n) for n in regular.tolist()], dtype=np.int64)
    to_keep = listed("output.keep", () if isinstance(output.keep, str) else output.keep)
    named = listed("output.at", output.at or ())
    steps = np.unique(np.concatenate([[first, grid.steps], regular[regular > first], named, to_keep]))
    _check_count("output.at", len(steps))
    if isinstance(output.keep, str):
        to_keep = {"final": steps[-1:], "all": steps, "none": steps[:0]}[output.keep]
    return steps, np.searchsorted(steps, np.unique(to_keep))


def _regular_steps(output: Output, settings: SolverSettings) -> np.ndarray:
    grid, every = settings.grid, output.every
    if every is None:
        stride = max(round(grid.steps / _DEFAULT_ROWS), 1) if output.at is None else grid.steps
        return np.arange(0, grid.steps, stride)
    start = grid.time(0)
    intervals = grid.span / every
    if intervals <= 1:
        return np.arange(0)
    key = f"output.every = {every!r}"
    stride = grid.index(start + every, key)
    if stride == 0:
        raise checks.refuse("output.every", every, f"use the step, {grid.dt(0)!r}, or a multiple of it")
    _check_count(key, intervals)
    if settings.times is None:
        return np.arange(0, grid.steps, stride)
    return np.array([grid.index(start + n * every, key) for n in range(math.ceil(intervals - 1e-9))])


def _check_count(key: str, rows: float) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"{key} makes {rows:,.0f} rows, and the limit is {MAX_ROWS:,}; save less often")
