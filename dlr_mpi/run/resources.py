"""The memory that a run needs, and what its nodes have."""

import math
import socket
from collections import Counter

from dlr_mpi.errors import InputError
from dlr_mpi.parallel.memory import memory_limit
from dlr_mpi.parallel.team import Team
from dlr_mpi.problem import checks
from dlr_mpi.problem.settings import SolverSettings

_PROGRAM_BYTES = 250e6  # Python, its libraries, and the pieces in which Y is written
_COPIES_OF_MODES = 12  # in the start's subspace iteration and the update of U
_COPIES_OF_SHADOWS = 4


def memory_needed(settings: SolverSettings, dim: int, processes: int) -> int:
    """About how many bytes one process needs, beside the model's own."""
    particles = math.ceil(settings.particles / processes)
    shadows = min(settings.shadows, settings.particles)
    shadows += _COPIES_OF_SHADOWS * math.ceil(shadows / processes)  # a checkpoint collects them all
    numbers = settings.max_rank * (particles + _COPIES_OF_MODES * dim) + shadows * dim
    return int(8 * numbers + _PROGRAM_BYTES)


def check_memory(settings: SolverSettings, dim: int, team: Team) -> None:
    """Refuse a run that some node cannot hold. Collective."""
    node = socket.gethostname()
    sharing = Counter(team.gather(node))[node]
    # Processes share much of the program's own memory, so it counts once.
    needed = sharing * (memory_needed(settings, dim, team.size) - _PROGRAM_BYTES) + _PROGRAM_BYTES
    with team.together():
        limit = memory_limit()
        if needed > limit:
            raise InputError(
                f"solver.particles = {settings.particles:,} at rank {settings.max_rank}, dim {dim:,} and "
                f"{settings.shadows:,} shadows needs about {checks.size(needed)} of memory on {node}, which "
                f"allows {checks.size(limit)}; use fewer particles or shadows, a lower rank, or more nodes"
            )
