"""The state of a study's work under way, in a folder beside its file.

The reference's run has a checkpoint there, and so has each case of each run. None depends on how the work was shared
out. Their names hold the step, and they count only once the index names that step, so a kill leaves a whole set.
"""

import contextlib
import json
import os
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path

from dlr_mpi.errors import InputError, RunError
from dlr_mpi.parallel.team import Team
from dlr_mpi.storage.checkpoint import Checkpoint, Label, Snapshot
from dlr_mpi.storage.disk import beside, discard, draft_name, publish
from dlr_mpi.storage.raw import writing

REFERENCE_RUN = -1  # The large run of a low-rank reference is kept under this number.


class Unreadable(RunError):
    """A checkpoint is gone or damaged, so its run must begin again."""


class Checkpoints:
    """The checkpoints of the study in `path`. `write` and `read` are collective; only the root calls the rest."""

    def __init__(self, path: Path) -> None:
        self.folder = beside(path, ".checkpoints")
        self.steps: dict[int, int] = {}  # This gives the step from which each run goes on.
        self._index = self.folder / "index.json"
        self._study = ""

    def load(self, study: str) -> None:
        """Take up the index, if it was written for the `study` of this fingerprint."""
        self._study = study
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            index = json.loads(self._index.read_bytes())
            if index["study"] == study:
                self.steps = {int(run): int(step) for run, step in index["steps"]}

    def make_folder(self) -> None:
        with writing(self.folder):
            self.folder.mkdir(exist_ok=True)

    def write(self, team: Team, run: int, step: int, name: str, snapshot: Snapshot, particles: int) -> None:
        self._file(run, step, name).write(team, Label(step, particles, {}, {}), snapshot)

    def read(self, team: Team, run: int, step: int, name: str, local: slice | None = None) -> Snapshot:
        """The snapshot holds this process's share of the particles, or else those in `local`."""
        try:
            return self._file(run, step, name).read(team, local)
        except InputError as error:
            raise Unreadable(str(error).rpartition("; ")[0] or str(error)) from None

    def commit(self, steps: Mapping[int, int]) -> None:
        """Record the step of each run whose checkpoints are all written, and remove its older ones."""
        self.steps |= steps
        with writing(self._index):
            draft = draft_name(self._index)
            with draft.open("w") as file:
                json.dump({"study": self._study, "steps": list(self.steps.items())}, file)
                file.flush()
                os.fsync(file.fileno())
            publish(draft, self._index)
            current = {_stem(run, step) for run, step in self.steps.items()}
            for path in list(self.folder.iterdir()):
                if path != self._index and path.name.partition(".")[0] not in current:
                    discard(path)

    def drop(self, runs: Iterable[int]) -> None:
        if dropped := self.steps.keys() & set(runs):
            self.steps = {run: step for run, step in self.steps.items() if run not in dropped}
            self.commit({})

    def remove(self) -> None:
        self.steps = {}
        with writing(self.folder):
            self._index.unlink(missing_ok=True)
        shutil.rmtree(self.folder, ignore_errors=True)

    def _file(self, run: int, step: int, name: str) -> Checkpoint:
        return Checkpoint(self.folder / f"{_stem(run, step)}.{name}")


def _stem(run: int, step: int) -> str:
    return f"{'reference' if run == REFERENCE_RUN else f'run-{run}'}-step-{step}"
