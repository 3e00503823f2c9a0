"""The errors of one case in one run, as they build up over the steps."""

import numpy as np

from dlr_mpi.parallel.team import Team
from dlr_mpi.storage.checkpoint import Snapshot


class CaseErrors:
    """It follows `count` local particles, and stores their errors at `times` times."""

    def __init__(self, count: int, times: int) -> None:
        self.largest = np.zeros(count)  # each particle's largest squared error so far
        self.sums = np.zeros(times)  # (times,), each the sum of the local particles' squared errors

    def totals(self, team: Team) -> np.ndarray:
        """`sums`, and then the sum of `largest`, over all particles. Collective."""
        with np.errstate(over="ignore"):
            return team.sum(np.append(self.sums, self.largest.sum()))

    def added_to(self, engine: Snapshot | None, team: Team) -> Snapshot:
        """The snapshot of a case: its errors, and its engine's unless that has diverged. Collective."""
        own = engine or Snapshot({}, {"Y": np.empty((0, len(self.largest)))}, {})
        shared = {"error_sums": self.totals(team)[:-1], "diverged": np.array([int(engine is None)])}
        return own._replace(
            shared=own.shared | shared, columns=own.columns | {"largest_error": self.largest[None]}
        )

    def take_from(self, snapshot: Snapshot, team: Team) -> Snapshot | None:
        """The reverse of `added_to`."""
        sums, self.largest = snapshot.shared.pop("error_sums"), snapshot.columns.pop("largest_error")[0]
        if team.is_root:
            self.sums = sums
        return None if snapshot.shared.pop("diverged")[0] else snapshot
