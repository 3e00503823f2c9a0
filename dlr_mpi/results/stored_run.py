"""A run's open file: its sizes, its rows by time, and its datasets a piece at a time."""

import functools
import itertools
import json
import math
import sys
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from dlr_mpi.common import checks, times
from dlr_mpi.errors import InputError
from dlr_mpi.results.selection import Selection, listed, select
from dlr_mpi.results.stored import PIECE, StoredFile, check_fits
from dlr_mpi.storage.checksums import crc, read_columns
from dlr_mpi.storage.run_file import (
    FIELD_ERRORS,
    KEPT_ENTRIES,
    OBSERVED,
    PARTICLES,
    ROW_CHECKSUMS,
    UNWRITTEN,
    row_datasets,
)

# The datasets that every run's file has, with their axes after t.
ROW_AXES = {
    "step": (),
    "rank": (),
    "error": (),
    "regularised_steps": (),
    "flags": (),
    "mean": ("component",),
    "variance": ("component",),
    "U": ("mode", "component"),
    "gramian": ("mode", "mode2"),
    "y_covariance": ("mode", "mode2"),
    "paths": ("mode", "path"),
}

# A figure is to take seconds. From this many particles, a 5% quantile is off by 1% of the standard deviation.
_DRAWN_PARTICLES, _DRAWN_NUMBERS, _READ_PARTICLES = 50_000, 2 * 10**7, 10**7


def by_part(name: str, values: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """Real arrays with their names, for a format that has no complex numbers."""
    if np.iscomplexobj(values):
        return [(f"{name}_real", values.real), (f"{name}_imag", values.imag)]
    return [(name, values)]


class StoredRun(StoredFile):
    """The file of a run, with the rows that were complete when it was opened."""

    def __init__(self, path: Path, file: h5py.File, stream: BinaryIO) -> None:
        super().__init__(path, file, stream)
        self._checked = {name: column for column, name in enumerate(row_datasets(file))}
        self.complete = int(np.append(self.read("complete"), 0).argmin())  # the number of such rows
        self.planned = self.read("t")  # the times of all rows that the run is to have
        self.kept = self.read("particles/row")  # the rows that hold all particles
        _, self.modes, self.dim = self.dataset("U").shape
        self.dtype = np.result_type(self.dataset("U").dtype, float)  # It is the state's: real or complex.
        self.particles = self.dataset(PARTICLES).shape[-1]
        self.paths = self.dataset("paths").shape[-1]
        self.observables = list(json.loads(file["observables"].attrs["names"]))
        self.shapes = {
            name: tuple(shape) for name, shape in json.loads(self.attrs.get("fields", "{}")).items()
        }
        ends = [0, *itertools.accumulate(map(math.prod, self.shapes.values()))]
        self.fields = dict(zip(self.shapes, map(slice, ends, ends[1:]), strict=True))

        lengths = {"component": self.dim, "mode": self.modes, "mode2": self.modes, "path": self.paths}
        shapes = {name: (len(self.planned), *(lengths[a] for a in axes)) for name, axes in ROW_AXES.items()}
        if self.fields:
            shapes |= dict.fromkeys(FIELD_ERRORS, (len(self.planned), len(self.fields)))
            shapes["component"] = (ends[-1],)
        self.check_shapes({**shapes, PARTICLES: (len(self.kept), self.modes, self.particles)})
        if self._checked:
            self.check_shapes({ROW_CHECKSUMS: (len(self.planned), len(self._checked))})
            for name, stored in json.loads(file["checksums"].attrs["fixed"]).items():
                if crc(self.read(name).astype(float)) != stored:
                    raise self.mismatch(name)

    @functools.cached_property
    def coords(self) -> np.ndarray | None:
        return self.read("coords") if self.holds("coords") else None

    def rows(self, name: str, default: np.ndarray | None = None) -> np.ndarray:
        """The complete rows of a dataset. `default` stands in for one that an earlier release did not write."""
        if default is not None and not self.holds(name):
            return default
        values = self.read(name, self.complete)
        # Modes that are mapped are not read through. The methods that work from them check what they use.
        return values if name == "U" and not values.flags.writeable else self._verified(name, values, 0)

    def row(self, name: str, row: int) -> np.ndarray:
        return self._verified(name, self.dataset(name)[row : row + 1], row)[0]

    def _verified(self, name: str, values: np.ndarray, first: int) -> np.ndarray:
        if name in self._checked and values.size:
            sums = self.dataset(ROW_CHECKSUMS)[first : first + len(values), self._checked[name]]
            for row, (value, stored) in enumerate(zip(values, sums.tolist(), strict=True), first):
                if stored not in (crc(value, row), UNWRITTEN):
                    raise self.mismatch(f"{name}[{row}]")
        return values

    def by_field(self, name: str) -> dict[str, np.ndarray]:
        return dict(zip(self.fields, self.rows(name).T if self.fields else (), strict=True))

    def entries(self, observable: str) -> np.ndarray:
        """Where an observable lies among those whose values are kept: nowhere, if they are not."""
        owners = self.dataset("particles/observable").asstr()[...] if self.holds(OBSERVED) else ()
        return np.flatnonzero([owner == observable for owner in owners])

    def columns(self, name: str, index: tuple[int, ...], entries: slice, particles: Any) -> np.ndarray:
        """``dataset[index][entries, particles]``, read a piece at a time."""
        stored, chosen = self.dataset(name), select("particles", particles, self.particles)
        count = len(range(stored.shape[-2])[entries])
        check_fits("These values", count * len(chosen), "ask for pieces, as in particles=slice(0, 10_000)")
        values = np.empty((count, len(chosen)))
        for places, span, within in chosen.pieces(max(1, PIECE // stored.shape[-2])):
            values[:, places] = read_columns(stored, index, span)[entries, within]
        return values[:, chosen.axis]

    def observed(
        self, name: str, t: float | None, particles: Any, entries: slice = slice(None)
    ) -> np.ndarray:
        """The kept values of an observable, (entry, particles). `entries` is a slice that rises."""
        _, kept = self.kept_at(t)
        if not len(places := self.entries(name)):
            cause = "an earlier release wrote it"
            if self.holds("step_error"):
                cause = f"that has over {KEPT_ENTRIES} entries, and they would make the file large"
            raise InputError(
                f"{self.path} does not hold each particle's value of {name!r}, as {cause}; "
                "work them out from samples(), or run again with an observable of the entries that you need"
            )
        chosen = range(places[0], places[-1] + 1)[entries]
        return self.columns(OBSERVED, (kept,), slice(chosen.start, chosen.stop, chosen.step), particles)

    def some_particles(self, entries: int) -> slice | np.ndarray:
        """The particles from which a figure takes `entries` numbers each: all, or else a seeded random choice."""
        count = min(_DRAWN_PARTICLES, max(_DRAWN_NUMBERS // max(entries, 1), 1))
        if self.particles <= count:
            return slice(None)
        return np.sort(
            np.random.default_rng(0).choice(min(self.particles, _READ_PARTICLES), count, replace=False)
        )

    def modes_at(self, row: int, components: Selection) -> np.ndarray:
        return read_columns(self.dataset("U"), (row,), slice(None))[:, components.indices]

    def expand(self, U: np.ndarray, kept: int, particles: Selection) -> np.ndarray:
        """UᵀY for some particles, of which only a piece of Y is held at a time."""
        X = np.empty((U.shape[1], len(particles)), U.dtype)
        stored = self.dataset(PARTICLES)
        for places, span, within in particles.pieces(max(1, PIECE // max(U.shape))):
            X[:, places] = U.T @ read_columns(stored, (kept,), span)[:, within]
        return X

    @property
    def kept_times(self) -> np.ndarray:
        return self.planned[self.kept[self.kept < self.complete]]

    def row_at(self, t: float | None) -> int:
        """The complete row at `t`, by default the last."""
        if not self.complete:
            raise InputError(f"{self.path} has no complete row yet; open it again once its job has saved one")
        if t is None:
            return self.complete - 1
        row = self._nearest(checks.number("t", t))
        if row is None or row >= self.complete:
            times = self.planned[: self.complete]
            after = int(np.searchsorted(times, t))
            near = " or ".join(map(repr, times[max(after - 1, 0) : after + 1].tolist()))
            cause = (
                "no row has that time" if row is None else f"the run, which is {self.status}, is not that far"
            )
            raise InputError(f"t is {t}, but {cause}; use a time in result.t, such as {near}")
        return row

    def kept_at(self, t: float | None) -> tuple[int, int]:
        """The row at `t`, and its place among those that keep the particles."""
        row = self.row_at(None) if t is None else self._nearest(checks.number("t", t))
        if row is not None and row < self.complete and row in self.kept:
            return row, int(np.searchsorted(self.kept, row))
        ready, later = self.kept_times, self.planned[self.kept[self.kept >= self.complete]]
        facts = [f"They were kept at t = {listed(ready)}" if len(ready) else "They were kept at no time"]
        if len(later):
            facts.append(f"the run, which is {self.status}, has yet to keep them at t = {listed(later)}")
        raise InputError(
            f"{self.path} does not hold the particles at t = {self.planned[row] if t is None else t}. "
            f'{"; ".join(facts)}. To keep more, run with output.keep = "all" or a list of times'
        )

    def _nearest(self, t: float) -> int | None:
        """The planned row whose time is `t`, to rounding."""
        row = int(np.abs(self.planned - t).argmin())
        gap = np.diff(self.planned[max(row - 1, 0) : row + 2]).min()
        slack = 1e-6 * gap + 8 * sys.float_info.epsilon * abs(t) + min(times.uncertainty(t), times.NEAR * gap)
        return row if abs(self.planned[row] - t) <= slack else None
