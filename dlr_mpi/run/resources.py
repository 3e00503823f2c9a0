"""The memory that a run needs, and what its nodes have."""

import math
import socket

from dlr_mpi.common import checks
from dlr_mpi.equation.settings import SolverSettings
from dlr_mpi.errors import InputError
from dlr_mpi.parallel.memory import memory_limit
from dlr_mpi.parallel.team import Team

_SHARED_BYTES = 170e6  # A node holds the code of Python and its libraries once.
_OWN_BYTES = 80e6  # Each process needs so much more once it has imported them.
_COPIES_OF_MODES = 12  # The start's subspace iteration and the update of U hold so many.
_COPIES_OF_SHADOWS = 4
# The root holds so many whole particles while it tries a step on the panel, and so many more for each mode.
_PANEL_COLUMNS = 550, 12


def program_bytes(sharing: int) -> float:
    """What `sharing` processes on a node need before they hold any particle."""
    return _SHARED_BYTES + sharing * _OWN_BYTES


def memory_needed(settings: SolverSettings, dim: int, processes: int, sharing: int = 1) -> int:
    """About how many bytes `sharing` processes need with the root among them, beside the model's own."""
    particles, rank = math.ceil(settings.particles / processes), settings.max_rank
    shadows = _COPIES_OF_SHADOWS * math.ceil(min(settings.shadows, settings.particles) / processes)
    tries_steps = bool(settings.adaptive or settings.sample)  # Such a run holds Y twice.
    each = rank * ((1 + tries_steps) * particles + _COPIES_OF_MODES * dim) + shadows * dim
    panel = min(_PANEL_COLUMNS[0] + _PANEL_COLUMNS[1] * rank, 6 * settings.particles) * dim
    return int(8 * (sharing * each + panel) + program_bytes(sharing))


def check_memory(settings: SolverSettings, dim: int, team: Team) -> None:
    """Refuse a run that some node cannot hold. Collective."""
    node = socket.gethostname()
    sharing, _ = team.on_this_node()
    needed = memory_needed(settings, dim, team.size, sharing)
    with team.together():
        limit = memory_limit()
        if needed > limit:
            raise InputError(
                f"solver.particles = {settings.particles:,} at rank {settings.max_rank}, dim {dim:,} and "
                f"{settings.shadows:,} shadows needs about {checks.size(needed)} of memory on {node}, which "
                f"allows {checks.size(limit)}; use fewer particles or shadows, a lower rank, "
                f"{'fewer processes a node, ' * (sharing > 1)}or more nodes"
            )
