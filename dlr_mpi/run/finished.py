"""The end of a run that had finished before it was resumed, as its file holds it."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from dlr_mpi.diagnostics.statistics import Observed
from dlr_mpi.errors import InputError
from dlr_mpi.parallel.team import Team
from dlr_mpi.results import reader
from dlr_mpi.results.updates import record_of
from dlr_mpi.run.continuation import Kept


def _last_row(path: Path) -> tuple[dict[str, Any], dict[str, Observed], np.ndarray]:
    """Its datasets by name, its observables, and the record of the run's updates."""
    with reader.reading(path) as (_, run):
        names = ("step", "t", "rank", "U", "mean", "variance", "error")
        row = {name: run.file.row(name, run.file.complete - 1) for name in names}
        parts = [field.name for field in dataclasses.fields(Observed)]
        observed = {
            name: Observed(*(np.array(getattr(series, part)[-1])[()] for part in parts))
            for name, series in run.observables.items()
        }
        return row | {"step_error": run.step_error[-1]}, observed, record_of(run.file)


class Finished:
    """Answers in an engine's place, so that a script reports the same whether or not it had to step."""

    def __init__(self, path: Path, team: Team, particles: int) -> None:
        """Collective."""
        row, self.observables, self.record = team.on_root(lambda: _last_row(path))
        self._path, self._local = path, team.share(particles)
        self.steps_done, self.t, self.rank = int(row["step"]), float(row["t"]), int(row["rank"])
        self.U = row["U"][: self.rank]
        self.mean, self.variance, self.error = row["mean"], row["variance"], float(row["error"])
        self.step_error = float(row["step_error"])

    def Y(self) -> np.ndarray:
        return self.kept().Y(self._local)

    def parameters(self) -> np.ndarray:
        return self.kept().parameters(self._local)

    def kept(self) -> Kept:
        kept = Kept.last_in(self._path)
        if kept is None or not kept.is_last_row:
            raise InputError(
                f"Y is not known: the run had finished already, and {self._path} does not hold its last "
                'particles; run it again with output.keep = "final"'
            )
        return kept
