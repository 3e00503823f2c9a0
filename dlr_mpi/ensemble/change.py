"""A change of every particle between two steps."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from dlr_mpi.ensemble.records import Record

if TYPE_CHECKING:
    from dlr_mpi.ensemble.ensemble import Ensemble
    from dlr_mpi.ensemble.full_order import FullOrder


@dataclass(frozen=True, eq=False)
class Change(Record):
    """It is the same on every process, and holds all that is needed to repeat it on any particle in a replay."""

    step: int  # the number of steps done before it

    def low_rank(self, ensemble: "Ensemble") -> None:
        """Change this process's particles in place."""
        raise NotImplementedError

    def full_order(self, paths: "FullOrder") -> None:
        """Change the states and the parameters of particles at full order in the same way."""
        raise NotImplementedError
