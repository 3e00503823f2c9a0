"""The state of a run in a file of its own, replaced atomically."""

import json
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from dlr_mpi.errors import InputError, RunError
from dlr_mpi.parallel.partition import Subset, scattered, within
from dlr_mpi.parallel.team import Team
from dlr_mpi.storage.checksums import read_columns
from dlr_mpi.storage.disk import beside, discard, discard_drafts, publish
from dlr_mpi.storage.layout import Layout, Variable, opened
from dlr_mpi.storage.raw import Place, writing
from dlr_mpi.storage.writers import Target, write_columns

CHECKPOINT = ".checkpoint"


@dataclass(frozen=True)
class Label:
    """Which run a checkpoint belongs to, and how far that had come."""

    step: int
    particles: int
    job: dict[str, Any]
    probe: dict[str, Any]


class Snapshot(NamedTuple):
    """A run's state as one process holds it, in arrays by name."""

    shared: dict[str, np.ndarray]  # alike on every process; the root's are stored
    columns: dict[str, np.ndarray]  # (rows, local particles), with "Y" among them
    subsets: dict[str, Subset]  # of a few particles, such as the shadows


class Checkpoint:
    """The checkpoint of the result file `result`, whether or not there is one."""

    def __init__(self, result: Path) -> None:
        self.path = beside(result, CHECKPOINT)

    def write(self, team: Team, label: Label, snapshot: Snapshot) -> None:
        """Every process writes the columns that it holds. Collective."""
        local = team.share(label.particles)
        shared = {name: np.asarray(value) for name, value in snapshot.shared.items()}
        # By dataset: its shape, this process's columns, and which those are.
        parts: dict[str, tuple[tuple[int, ...], np.ndarray, slice]] = {
            _path_of(name): ((len(values), label.particles), values, local)
            for name, values in snapshot.columns.items()
        }
        for name, (particles, values) in snapshot.subsets.items():
            rows, mine = len(values), within(particles, local)
            shared[f"{name}_particles"] = np.array(particles, np.int64)
            shared[f"{name}_rows"] = np.array(rows)
            # One particle after another, so that a process writes its own in one stretch.
            stretch = slice(mine.start * rows, mine.stop * rows)
            parts[f"subsets/{name}"] = ((len(particles) * rows,), values.T.reshape(1, -1), stretch)

        def lay_out() -> tuple[Path, dict[str, Place]]:
            variables = {name: Variable(shape, checked=len(shape)) for name, (shape, *_) in parts.items()}
            for name, value in shared.items():
                variables[f"shared/{name}"] = Variable(
                    value.shape, value.dtype, value if value.size else None
                )
            contents = {
                "shared": {name: _crc(value) for name, value in shared.items()},
                "columns": list(snapshot.columns),
                "subsets": list(snapshot.subsets),
            }
            attributes = {"step": label.step, "job": label.job, "probe": label.probe, "contents": contents}
            layout = Layout("checkpoint", {}, variables, attributes, version=3)
            return layout.draft(self.path, RunError), {name: layout.places[name] for name in parts}

        def write_part(name: str) -> None:
            _, values, mine = parts[name]
            target = Target(draft, name, places[name])
            write_columns(team, target, (), len(values), lambda piece: values[:, piece], mine)

        def rename() -> None:
            with writing(self.path):
                publish(draft, self.path)

        draft, places = team.on_root(lay_out)
        try:
            for name in parts:
                write_part(name)
            team.on_root(rename)
        finally:
            if team.is_root:
                discard(draft)

    def label(self) -> Label:
        with opened(self.path, "checkpoint") as file:
            job, probe = (json.loads(file.attrs[name]) for name in ("job", "probe"))
            return Label(int(file.attrs["step"]), file["Y"].shape[1], job, probe)

    def read(self, team: Team, local: slice | None = None) -> Snapshot:
        """What `write` was given, with this process's share or `local` columns. Damage is an InputError. Collective."""
        step, contents, shared = team.on_root(self._read_shared)
        with team.together(), opened(self.path, "checkpoint") as file:
            if file.attrs["step"] != step:
                raise InputError(
                    f"process {team.index} sees another {self.path} than process 0; a network file system "
                    "may show a replaced file for a minute, so wait and try again"
                )
            total = file["Y"].shape[1]
            local = local or team.share(total)
            columns = {name: read_columns(file[_path_of(name)], (), local) for name in contents["columns"]}
            subsets = {}
            for name in contents["subsets"]:
                particles = tuple(shared.pop(f"{name}_particles").tolist())
                rows, mine = int(shared.pop(f"{name}_rows")), within(particles, local)
                values = read_columns(file[f"subsets/{name}"], (), slice(mine.start * rows, mine.stop * rows))
                subsets[name] = Subset(particles, values.reshape(mine.stop - mine.start, rows).T.copy())
        if not contents["shared"]:  # version 0.1.0 holds the shadows whole, and does not list their particles
            values = shared.pop("shadows")
            particles = tuple(scattered(values.shape[1], total, salt=1))
            subsets["shadows"] = Subset(particles, values[:, within(particles, local)].copy())
        return Snapshot(shared, columns, subsets)

    def remove(self) -> None:
        discard(self.path)
        discard_drafts(self.path)

    def _read_shared(self) -> tuple[int, dict[str, Any], dict[str, np.ndarray]]:
        with opened(self.path, "checkpoint") as file:
            contents = json.loads(
                file.attrs.get("contents", '{"shared": {}, "columns": ["Y"], "subsets": []}')
            )
            group: h5py.Group = file["shared"]
            shared = {name: group[name][...] for name in contents["shared"] or group}
            for name, crc in contents["shared"].items():
                if _crc(shared[name]) != crc:
                    raise InputError(
                        f"{self.path} is damaged: shared/{name} does not match its checksum; "
                        "restore it from a copy"
                    )
            return int(file.attrs["step"]), contents, shared


def _path_of(columns: str) -> str:
    return "Y" if columns == "Y" else f"columns/{columns}"


def _crc(value: np.ndarray) -> int:
    return zlib.crc32(value.tobytes())
