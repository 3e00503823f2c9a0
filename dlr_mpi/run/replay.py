"""Stepping any particles of a run again, at full order."""

from typing import Any

import numpy as np

from dlr_mpi.common import checks
from dlr_mpi.ensemble.full_order import FullOrder
from dlr_mpi.errors import InputError
from dlr_mpi.lowering.program import tile_width
from dlr_mpi.parallel.memory import memory_limit
from dlr_mpi.results.selection import select
from dlr_mpi.run.setup import Setup


def replay(setup: Setup, particles: Any, steps: int) -> np.ndarray:
    """The states of the user's `particles` after `steps` steps, (d, n). The processes share the work. Collective."""
    team, dim = setup.team, setup.sde.dim
    with team.together():
        chosen = select("particles", particles, setup.settings.particles)
        if 8 * dim * len(chosen) > memory_limit() / 2:
            raise InputError(
                f"replaying {len(chosen):,} particles would take {checks.size(8 * dim * len(chosen))}; "
                "ask for them in pieces"
            )
    numbers = chosen.indices
    alike = np.array_equal(team.broadcast(numbers), numbers)
    team.raise_first(
        None if alike else InputError("replay() was given other particles on some processes; list the same")
    )
    X, mine, width = np.zeros((dim, len(numbers))), team.share(len(numbers)), tile_width(4 * dim)
    with team.together(), np.errstate(all="ignore"):
        problem = setup.problem()
        for first in range(mine.start, mine.stop, width):
            columns = slice(first, min(first + width, mine.stop))
            paths = FullOrder(problem.dynamics, problem.sources, tuple(numbers[columns].tolist()))
            for _ in range(steps):
                paths.step()
            X[:, columns] = paths.X
    return team.sum(X)
