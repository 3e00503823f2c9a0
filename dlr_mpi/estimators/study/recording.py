"""The large run of a low-rank reference, and the record of its modes."""

import os
from collections.abc import Iterable
from pathlib import Path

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

_UNWRITTEN_BYTES = 2**24  # of the record


class Record:
    """The modes of a large run at every step, in a scratch file of raw numbers.

    The file holds the first U, and then for each step the U that it used, the U that it left, and its R.
    A `scaled` run, one with named fields, adds its scale to the first and to each step.
    """

    def __init__(self, path: Path, settings: SolverSettings, dim: int, scaled: bool) -> None:
        self.path = path
        self._partial = path.with_name(f"{path.name}.partial")
        self._k, self._d = settings.max_rank, dim
        self._start_size = 8 * (self._k + scaled) * dim
        self._step_size = 8 * self._k * (2 * dim + self._k) + 8 * scaled * dim
        self.size = self._start_size + settings.grid.steps * self._step_size

    def is_complete(self) -> bool:
        return self.path.is_file() and self.path.stat().st_size == self.size

    def remove(self) -> None:
        self.path.unlink(missing_ok=True)
        self._partial.unlink(missing_ok=True)

    def bytes_under_way(self) -> int:
        return self._partial.stat().st_size if self._partial.is_file() else 0

    def begin(self, ensemble: Ensemble) -> None:
        with writing(self.path):
            self.remove()
            self._partial.write_bytes(_packed([ensemble.U, ensemble.scale]))

    def cut(self, steps: int) -> None:
        """Keep the first `steps` steps of a record that is under way."""
        size = self._start_size + steps * self._step_size
        with writing(self.path):
            if self.bytes_under_way() < size:
                raise Unreadable(f"{self._partial} is gone or cut short")
            os.truncate(self._partial, size)

    def append(self, steps: list[bytes]) -> None:
        with writing(self.path), self._partial.open("ab") as file:
            file.writelines(steps)

    def sync(self) -> None:
        with writing(self.path), self._partial.open("ab") as file:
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
        rows = self._read(0, self._start_size).reshape(-1, self._d)
        return rows[: self._k], rows[self._k] if len(rows) > self._k else None

    def steps(self, first: int) -> list[ModeStep]:
        """A few steps from `first` on."""
        offset = self._start_size + first * self._step_size
        size = min(self.steps_in(2**18) * self._step_size, self.size - offset)
        rows = self._read(offset, size).reshape(size // self._step_size, -1)
        k, d = self._k, self._d
        *parts, scales = np.split(rows, np.cumsum([k * d, k * d, k * k]), axis=1)
        matrices = (part.reshape(len(rows), k, -1) for part in parts)
        return list(map(ModeStep, *matrices, scales if scales.size else [None] * len(rows)))

    def _read(self, offset: int, size: int) -> np.ndarray:
        values = np.fromfile(self.path, count=size // 8, offset=offset) if self.path.is_file() else None
        if values is None or values.nbytes != size:
            raise RunError(
                f"the reference in {self.path} is gone or cut short; "
                "keep the study in a folder that all processes can see, and resume it"
            )
        return values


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
        if not first:  # an older checkpoint would not match the new record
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


def _packed(parts: Iterable[np.ndarray | None]) -> bytes:
    return b"".join(part.tobytes() for part in parts if part is not None)
