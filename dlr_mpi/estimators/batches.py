"""What the batches of an estimate and of a sensitivity analysis have in common."""

from typing import Any

from dlr_mpi.equation.settings import Adaptive, SolverSettings
from dlr_mpi.errors import RunError
from dlr_mpi.estimators.times import Times

MOST_RANK = 64  # This bounds a rank that is left to us.
LARGEST = 1e150  # A value beyond this has diverged, since its square would overflow.
_SAMPLE_SHARE = 0.2  # Sampling gets this share of the tolerance at a fixed rank too, as replays correct it.


class Interrupted(RunError):
    """The batch was given up for a signal or the clock."""


def batch_settings(
    times: Times, halvings: int, rank: int | Adaptive | None, particles: int, tolerance: float, **changes: Any
) -> SolverSettings:
    """For a run at low rank, or with no `tolerance` at full order. `rank` is the user's, if they gave one."""
    if not tolerance:
        rank = 1
    elif isinstance(rank, int):
        rank, changes["sample"] = min(rank, particles), _SAMPLE_SHARE * tolerance
    rank = rank or Adaptive(tolerance, MOST_RANK)
    return times.settings(halvings, rank=rank, particles=particles, shadows=0, **changes)
