"""The one state of a run. All that a step reads and a checkpoint must hold is here."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dlr_mpi.ensemble import records
from dlr_mpi.ensemble.change import Change
from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.ensemble.full_order import FullOrder
from dlr_mpi.ensemble.running import RunningValues
from dlr_mpi.parallel.partition import Subset

Arrays = dict[str, np.ndarray]


@dataclass
class Ledger(records.Record):
    """The part of the state that is the same on every process, beside the modes."""

    steering: Any  # the record of its decisions
    left_out: float = 0.0  # by the fit of the initial samples, as a root mean square
    steps_done: int = 0
    regularised_steps: int = 0
    warnings: int = 0  # the flags that steps have raised since the last row
    changes: list[Change] = field(default_factory=list)


@dataclass(eq=False)
class State:
    """Nothing here is collective."""

    ledger: Ledger
    ensemble: Ensemble
    running: RunningValues  # of the ensemble's particles
    carried: dict[str, FullOrder]  # the sets of particles that are also stepped at full order

    def apply(self, change: Change) -> None:
        """Change the low-rank particles and those at full order alike, and log the change for replays."""
        change.low_rank(self.ensemble)
        for paths in self.carried.values():
            if paths.particles:
                paths.apply(change)
        self.ledger.changes.append(change)

    def as_arrays(self) -> tuple[Arrays, Arrays, dict[str, Subset]]:
        """Views of what all processes share, of what has a column for each particle, and of what a few have."""
        ensemble = self.ensemble
        shared = {name: getattr(ensemble, name) for name in ("U", "R", "squares", "centre", "scale")}
        shared = {name: array for name, array in shared.items() if array is not None}
        columns = {"Y": ensemble.stored} | self._beside_states(ensemble.p, self.running)
        subsets = {}
        for name, paths in self.carried.items():
            subsets[name] = Subset(paths.everyone, paths.X)
            for part, rows in self._beside_states(paths.p, paths.running).items():
                subsets[f"{name}_{part}"] = Subset(paths.everyone, rows)
        return shared | records.as_arrays(self.ledger, "ledger"), columns, subsets

    def take_particles(self, columns: Arrays, subsets: dict[str, Subset]) -> None:
        """Restore the rest of `as_arrays`, once the ledger and the ensemble stand. A set that is missing is NaN."""
        for part, rows in self._beside_states(self.ensemble.p, self.running).items():
            rows[...] = columns[part]
        for name, paths in self.carried.items():
            paths.X[...] = subsets[name].values if name in subsets else np.nan
            for part, rows in self._beside_states(paths.p, paths.running).items():
                rows[...] = subsets[f"{name}_{part}"].values

    def _beside_states(self, p: np.ndarray, running: RunningValues) -> Arrays:
        """Parameters are drawn again on a resume, unless a change may have moved them."""
        parts = {"running": running.state, "parameters": p if self.ledger.changes else p[:0]}
        return {name: rows for name, rows in parts.items() if len(rows)}
