"""The large run of a low-rank reference, and the record of its modes."""

import os
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.equation.sde import SDE
from dlr_mpi.equation.settings import SolverSettings
from dlr_mpi.errors import RunError
from dlr_mpi.estimators.study.checkpoints import REFERENCE_RUN, Checkpoints, Unreadable
from dlr_mpi.estimators.study.design import REFERENCE_STREAM
from dlr_mpi.methods.divergence import Diverged
from dlr_mpi.methods.further import ModeStep
from dlr_mpi.parallel.team import Team
from dlr_mpi.run.engine import Engine
from dlr_mpi.run.problem import Problem
from dlr_mpi.storage.raw import writing

_UNWRITTEN_BYTES = 2**24  # The root holds at most this much of the record before it writes.


class Record:
    """The modes of a large run at every step, in a scratch file of raw numbers.

    The file holds the first U, and then for each step the U that it used, the U that it left, and its R.
    A `scaled` run, one with named fields, adds its scale to the first and to each step.
    A second file holds a CRC-32 for the first U and for each step, unless an earlier release began the record.
    """

    def __init__(self, path: Path, settings: SolverSettings, dim: int, scaled: bool) -> None:
        self.path = path
        self._partial = path.with_name(f"{path.name}.partial")
        self._checksums = path.with_name(f"{path.name}.checksums")
        self._k, self._d = settings.max_rank, dim
        self._start_size = 8 * (self._k + scaled) * dim
        self._step_size = 8 * self._k * (2 * dim + self._k) + 8 * scaled * dim
        self._steps = settings.grid.steps
        self.size = self._start_size + self._steps * self._step_size

    def is_complete(self) -> bool:
        return self.path.is_file() and self.path.stat().st_size == self.size

    def is_damaged(self) -> bool:
        """Whether a complete record differs from what was written. It is read through."""
        return self.is_complete() and not self._is_sound(self.path, self._steps)

    def remove(self) -> None:
        self.path.unlink(missing_ok=True)
        self._partial.unlink(missing_ok=True)
        self._checksums.unlink(missing_ok=True)

    def bytes_under_way(self) -> int:
        return self._partial.stat().st_size if self._partial.is_file() else 0

    def begin(self, ensemble: Ensemble) -> None:
        with writing(self.path):
            self.remove()
            self._checksums.touch()
        self.append([_packed([ensemble.U, ensemble.scale])])

    def cut(self, steps: int) -> None:
        """Keep the first `steps` steps of a record that is under way."""
        size = self._start_size + steps * self._step_size
        with writing(self.path):
            if self.bytes_under_way() < size:
                raise Unreadable(f"{self._partial} is gone or cut short")
            if not self._is_sound(self._partial, steps):
                raise Unreadable(f"{self._partial} does not match its checksums")
            os.truncate(self._partial, size)
            if self._checksums.exists():
                os.truncate(self._checksums, 4 * (1 + steps))

    def append(self, entries: list[bytes]) -> None:
        with writing(self.path), self._partial.open("ab") as file:
            file.writelines(entries)
            if self._checksums.exists():
                with self._checksums.open("ab") as sums:
                    sums.writelines(map(_checksum, entries))

    def sync(self) -> None:
        for path in filter(Path.exists, (self._checksums, self._partial)):
            with writing(self.path), path.open("ab") as file:
                os.fsync(file.fileno())

    def finish(self) -> None:
        self.sync()
        with writing(self.path):
            self._partial.replace(self.path)

    def steps_in(self, size: int) -> int:
        """How many steps take about `size` bytes."""
        return max(1, size // self._step_size)

    def start(self) -> tuple[np.ndarray, np.ndarray | None]:
        """U, and the scale."""
        rows = self._read(0, 1).reshape(-1, self._d)
        return rows[: self._k], rows[self._k] if len(rows) > self._k else None

    def steps(self, first: int) -> list[ModeStep]:
        """A few steps from `first` on."""
        rows = self._read(1 + first, min(self.steps_in(2**18), self._steps - first))
        k, d = self._k, self._d
        *parts, scales = np.split(rows, np.cumsum([k * d, k * d, k * k]), axis=1)
        matrices = (part.reshape(len(rows), k, -1) for part in parts)
        return list(map(ModeStep, *matrices, scales if scales.size else [None] * len(rows)))

    def _read(self, first: int, count: int) -> np.ndarray:
        if (entries := self._entries(self.path, first, count)) is None:
            raise RunError(
                f"the reference in {self.path} is gone, cut short or damaged; "
                "keep the study in a folder that all processes can see, and resume it"
            )
        return entries

    def _is_sound(self, path: Path, steps: int) -> bool:
        return all(self._entries(path, entry, 1) is not None for entry in range(1 + steps))

    def _entries(self, path: Path, first: int, count: int) -> np.ndarray | None:
        """A row for each entry, or None if they are not as written. Entry 0 is the start, and is read alone."""
        offset = self._start_size + (first - 1) * self._step_size if first else 0
        numbers = (self._step_size if first else self._start_size) // 8
        try:
            entries = np.fromfile(path, count=count * numbers, offset=offset).reshape(count, numbers)
            if not self._checksums.exists():
                return entries
            stored = np.fromfile(self._checksums, np.uint8, 4 * count, offset=4 * first).tobytes()
        except (OSError, ValueError):
            return None
        return entries if stored == b"".join(map(_checksum, entries)) else None


class Recording:
    """The run that fills a record, from its start or its checkpoint at step `first`. All methods are collective."""

    def __init__(
        self,
        sde: SDE,
        settings: SolverSettings,
        team: Team,
        record: Record,
        checkpoints: Checkpoints,
        first: int,
    ) -> None:
        self._team, self._record, self._checkpoints = team, record, checkpoints
        self._particles = settings.particles
        self.longest_stretch = record.steps_in(_UNWRITTEN_BYTES)
        snapshot = checkpoints.read(team, REFERENCE_RUN, first, "state") if first else None
        with team.together():
            problem = Problem.of(sde, settings, REFERENCE_STREAM)
        self._engine = engine = Engine(problem, team, snapshot)
        if not first:  # An older checkpoint would not match the new record.
            team.on_root(lambda: checkpoints.drop([REFERENCE_RUN]))
        team.on_root(lambda: record.cut(first) if first else record.begin(engine.ensemble))

    def advance(self, steps: range) -> None:
        taken = []
        for _ in steps:
            try:
                self._engine.step()
            except Diverged as error:
                raise RunError(f"the reference failed, so no error can be measured: {error}") from None
            if self._team.is_root:
                taken.append(_packed(self._engine.last_step))
        self._team.on_root(lambda: self._record.append(taken))

    def save(self, step: int) -> None:
        self._team.on_root(self._record.sync)
        snapshot = self._engine.snapshot()
        self._checkpoints.write(self._team, REFERENCE_RUN, step, "state", snapshot, self._particles)

    def finish(self) -> None:
        self._team.on_root(self._record.finish)


def _checksum(entry: Any) -> bytes:
    return zlib.crc32(entry).to_bytes(4, "little")


def _packed(parts: Iterable[np.ndarray | None]) -> bytes:
    return b"".join(part.tobytes() for part in parts if part is not None)
