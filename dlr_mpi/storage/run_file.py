"""A run's result file: what is in it, and the order of writes that keeps it valid."""

import json
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dlr_mpi.storage.checksums import crc
from dlr_mpi.storage.filter_file import NO_FILTER, UPDATED_PARAMETERS, FilterContents
from dlr_mpi.storage.layout import Layout, Variable, opened, places_in, status_variables
from dlr_mpi.storage.raw import Place, RawFile

PARTICLES = "particles/Y"
OBSERVED = "particles/observables"
PARAMETERS = "particles/parameters"
CHECKPOINT_STEP = "restart/checkpoint_step"
NO_CHECKPOINT = -1
# A table with a row for each t, and a column for each dataset that the axis ROW_DATASETS names.
ROW_CHECKSUMS, ROW_DATASETS = "checksums/rows", "checksums/dataset"
UNWRITTEN = 2**32  # stands in that table for a dataset that was left out of a row; no CRC-32 is as large
PARAMETER_MOMENTS = ("parameter_mean", "parameter_variance")
FIELD_ERRORS = ("field_error", "field_step_error")
OBSERVABLE_PARTS = ("mean", "stderr", "variance", "corrected", "corrected_stderr")

# An observable may be as wide as X, of which no d×M array is ever stored. So each particle's values are kept
# only up to this many entries, or else this many bytes over all kept rows.
KEPT_ENTRIES, KEPT_BYTES = 16, 2**26

# Rows are synced one by one until that has taken this long plus this part of the run, and then in batches.
_SYNC_SECONDS, _SYNC_SHARE = 0.25, 0.01


def numbered_parameters(count: int) -> tuple[str, ...]:
    """The labels of parameters that the model gives no names."""
    return tuple(f"p[{i}]" for i in range(count))


@dataclass(frozen=True, kw_only=True)
class Contents:
    """All that decides the shapes in a result file."""

    t: np.ndarray
    step: np.ndarray
    kept: np.ndarray  # the rows that hold all of Y
    dim: int
    modes: int
    particles: int
    paths: int
    coords: np.ndarray | None
    observables: Mapping[str, tuple[int, ...]]  # the shape of each, for one particle
    fields: Mapping[str, tuple[int, ...]] | None = None  # the shape of each
    parameters: int = 0
    parameter_names: tuple[str, ...] = ()
    filtering: FilterContents = NO_FILTER
    is_complex: bool = False

    def observed(self) -> list[str]:
        """For each entry of `OBSERVED`, the observable that it belongs to."""
        each = 8 * len(self.kept) * self.particles
        entries = {name: math.prod(shape) for name, shape in self.observables.items() if each}
        wanted = (name for name, n in entries.items() if n <= KEPT_ENTRIES or n * each <= KEPT_BYTES)
        return [name for name in wanted for _ in range(entries[name])]

    def row_variables(self) -> dict[str, Variable]:
        """The datasets that get an entry with each row, but for `complete`."""
        state = "c16" if self.is_complex else "f8"
        variables = {
            "rank": Variable(("t",), "i8"),
            "error": Variable(("t",), value=np.nan),
            "step_error": Variable(("t",), value=np.nan),
            "regularised_steps": Variable(("t",), "i8"),
            "flags": Variable(("t",), "u4"),
            "mean": Variable(("t", "component"), state, value=np.nan),
            "variance": Variable(("t", "component"), value=np.nan),
            "U": Variable(("t", "mode", "component"), state, checked=2),
            "gramian": Variable(("t", "mode", "mode2"), value=np.nan),
            "y_covariance": Variable(("t", "mode", "mode2"), value=np.nan),
            "paths": Variable(("t", "mode", "path")),
        }
        if self.fields:
            variables |= dict.fromkeys(FIELD_ERRORS, Variable(("t", "field"), value=np.nan))
        if self.parameters:
            variables |= dict.fromkeys(PARAMETER_MOMENTS, Variable(("t", "parameter"), value=np.nan))
        variables |= self.filtering.row_variables()
        for name, shape in self.observables.items():
            axes = ("t", f"observables/{name}/entry") if shape else ("t",)
            for part in OBSERVABLE_PARTS:
                variables[f"observables/{name}/{part}"] = Variable(axes, value=np.nan)
        return variables

    def layout(self, job: Mapping[str, Any], probe: Mapping[str, Any], source: str | None) -> Layout:
        lengths = {
            "component": self.dim,
            "mode": self.modes,
            "mode2": self.modes,
            "path": self.paths,
            "particles/kept": len(self.kept),
            **{f"observables/{name}/entry": shape[0] for name, shape in self.observables.items() if shape},
        }
        variables = {
            **status_variables(),
            CHECKPOINT_STEP: Variable((), "i8", NO_CHECKPOINT),
            "complete": Variable(("t",), "u1"),
            "step": Variable(("t",), "i8", self.step),
            "particles/row": Variable(("particles/kept",), "i8", self.kept),
            **self.row_variables(),
            **self.filtering.variables(),
            ROW_CHECKSUMS: Variable(("t", ROW_DATASETS), "u8"),
            PARTICLES: Variable(("particles/kept", "mode", "particles/particle"), checked=2),
        }
        if self.parameters:
            lengths["parameter"] = self.parameters
        if self.parameters and len(self.kept):
            lengths["particles/parameter"] = self.parameters
            variables[PARAMETERS] = Variable(("particles/parameter", "particles/particle"), checked=2)
            if self.filtering.room:
                variables[UPDATED_PARAMETERS] = Variable(
                    ("particles/kept", "particles/parameter", "particles/particle"), checked=2
                )
        if self.coords is not None:
            along = "component" if len(self.coords) == self.dim else "point"
            lengths |= dict(zip((along, "axis"), self.coords.shape, strict=False))
            variables["coords"] = Variable((along, "axis")[: self.coords.ndim], value=self.coords)
        axes: dict[str, Any] = {"t": self.t, **{name: np.arange(length) for name, length in lengths.items()}}
        axes["particles/particle"] = self.particles
        axes |= self.filtering.axes()
        axes[ROW_DATASETS] = list(self.row_variables())
        if self.fields:
            axes["field"] = list(self.fields)
        if observed := self.observed():
            axes["particles/observable"] = observed
            variables[OBSERVED] = Variable(
                ("particles/kept", "particles/observable", "particles/particle"), checked=2
            )
        names = self.parameter_names or numbered_parameters(self.parameters)
        fixed = {"t": self.t, "step": self.step, "particles/row": self.kept, "coords": self.coords}
        attributes = {
            "checksums/fixed": {
                name: crc(np.asarray(v, float)) for name, v in fixed.items() if v is not None
            },
            "job": job,
            "model_source": source,
            "fields": dict(self.fields) if self.fields else None,
            "parameter_names": json.dumps(names) if names else None,
            "observables/names": dict(self.observables),
            "restart/probe": probe,
        }
        # A reader of version 1 takes U to be orthonormal, and a position to have one or two numbers.
        version = 2 if self.fields or lengths.get("axis", 1) > 2 else 1
        # A reader of version 2 would take the parameters of the first row for those of every row, and would drop
        # imaginary parts.
        version = 3 if self.is_complex or self.filtering.room else version
        return Layout("run", axes, variables, attributes, version)


@dataclass(frozen=True)
class Earlier:
    """What an existing result file says of the run that wrote it."""

    finished: bool
    job: dict[str, Any]
    probe: dict[str, Any]
    source: str | None
    t: np.ndarray
    step: np.ndarray
    kept: np.ndarray
    paths: int
    complete_rows: int
    checkpoint_step: int
    places: dict[str, Place]  # empty once finished: such a file may have been repacked

    @classmethod
    def read(cls, path: Path) -> "Earlier":
        with opened(path, "run") as file:
            finished = file["status"][()] == b"finished"
            names: list[str] = []
            file.visit(names.append)
            writable = (n for n in names if isinstance(file[n], h5py.Dataset) and not file[n].is_scale)
            return cls(
                finished=finished,
                job=json.loads(file.attrs["job"]),
                probe=json.loads(file["restart"].attrs["probe"]),
                source=file.attrs.get("model_source"),
                t=file["t"][...],
                step=file["step"][...],
                kept=file["particles/row"][...],
                paths=len(file["path"]),
                complete_rows=int(np.append(file["complete"][...], 0).argmin()),
                checkpoint_step=int(file[CHECKPOINT_STEP][()]),
                places={} if finished else places_in(file, writable),
            )


def row_datasets(file: h5py.File) -> list[str]:
    """The datasets whose rows have checksums, which those of the first two releases do not."""
    return file[ROW_DATASETS].asstr()[...].tolist() if ROW_DATASETS in file else []


class RunFile:
    """The root's handle on a result file. A row's data is on disk before the row is marked complete.

    A file that an earlier release began lacks some datasets, and goes on without them.
    """

    def __init__(self, raw: RawFile, rows: int = 0) -> None:
        """`rows` are complete already."""
        self.raw = raw
        self._written = self._complete = rows
        self._began = time.monotonic()
        self._syncing = 0.0
        with opened(raw.path, "run") as file:
            self._checked = row_datasets(file)

    def rewind(self, contents: Contents) -> None:
        """Take back the rows after those that are to stay, so that the file holds one history."""
        later = range(self._complete, len(contents.t))
        self.raw.fill("complete", 0, later)
        self.raw.set_status("running")
        for name, variable in contents.row_variables().items():
            if variable.value is not None and name in self.raw.places:
                self.raw.fill(name, variable.value, later)

    def append(self, values: Mapping[str, Any]) -> None:
        """Write the next row. Any particles that it keeps must be on disk already."""
        row, raw = self._written, self.raw
        sums = {
            name: crc(raw.write(name, value, row), row)
            for name, value in values.items()
            if name in raw.places
        }
        if self._checked:
            raw.write(ROW_CHECKSUMS, [sums.get(name, UNWRITTEN) for name in self._checked], row)
        self._written += 1
        self.keep_up()

    def take_back(self) -> None:
        """Make the last row incomplete, so that it can be written again."""
        self._written -= 1
        if self._complete > self._written:
            self._complete = self._written
            self.raw.fill("complete", 0, range(self._written, self._written + 1))
            self.raw.set_status("running")

    def keep_up(self) -> None:
        """Mark the rows written so far complete, unless syncing has had more than its share of time."""
        now = time.monotonic()
        if self._syncing <= _SYNC_SECONDS + _SYNC_SHARE * (now - self._began):
            self._mark_complete()
            self._syncing += time.monotonic() - now

    def flush(self) -> None:
        """Put every row and its mark on disk."""
        self._mark_complete()
        self.raw.sync()

    def note_checkpoint(self, step: int) -> None:
        self.raw.write(CHECKPOINT_STEP, step)
        self.raw.sync()

    def _mark_complete(self) -> None:
        if self._complete < self._written:
            self.raw.check_in_place()
            self.raw.beat()
            self.raw.sync()
            self.raw.fill("complete", 1, range(self._complete, self._written))
            self._complete = self._written
