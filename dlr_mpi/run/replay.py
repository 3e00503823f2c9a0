"""Stepping any particles of a run again, at full order."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dlr_mpi.common import checks
from dlr_mpi.ensemble.change import Change
from dlr_mpi.ensemble.full_order import FullOrder
from dlr_mpi.errors import InputError
from dlr_mpi.methods.dynamics import Dynamics, tile_columns
from dlr_mpi.parallel.memory import memory_limit
from dlr_mpi.parallel.partition import Particles
from dlr_mpi.results.selection import select
from dlr_mpi.run.setup import Setup

# Where the model depends on t, the tiles of a group take each step in turn, so that they share its trace. A group has
# about this many numbers, which fit in a third-level cache.
_GROUP = 2**21


def replay(setup: Setup, particles: Any, steps: int, changes: Sequence[Change] = ()) -> np.ndarray:
    """The states of the user's `particles` after `steps` steps, (d, n). The processes share the work. Collective."""
    team, dim = setup.team, setup.equation.dim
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
    X, mine = np.zeros((dim, len(numbers))), team.share(len(numbers))
    with team.together(), np.errstate(all="ignore"):
        problem = setup.problem()
        problem.model.forget()
        width = tile_columns(dim)
        group = width * tiles_in_turn(problem.dynamics)
        for first in range(mine.start, mine.stop, group):
            last = min(first + group, mine.stop)
            tiles = [slice(start, min(start + width, last)) for start in range(first, last, width)]
            paths = [
                FullOrder(problem.dynamics, problem.sources, _listed(numbers[tile]), changes=changes)
                for tile in tiles
            ]
            for step in range(steps):
                for (
                    some
                ) in paths:  # The run has checked the functions at each time, so the last states are enough.
                    some.step(checked=step == steps - 1)
            for tile, some in zip(tiles, paths, strict=True):
                X[:, tile] = some.X
    return team.sum(X)


def tiles_in_turn(dynamics: Dynamics) -> int:
    """How many tiles are best to take each step in turn."""
    dim = dynamics.model.dim
    return 1 if dynamics.is_autonomous() else max(_GROUP // (tile_columns(dim) * dim), 1)


def _listed(numbers: np.ndarray) -> Particles:
    """Random numbers are drawn faster for a range than for a tuple."""
    return range(numbers[0], numbers[-1] + 1) if (np.diff(numbers) == 1).all() else tuple(numbers.tolist())
