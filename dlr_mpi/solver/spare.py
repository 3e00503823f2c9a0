"""At a fixed rank: pointing modes that hold next to nothing where the solution is about to go.

The U update follows the drift alone, and only the part of it that is linear in Y. It would never turn an
empty mode towards the noise, nor leave a zero start.
"""

import math

import numpy as np

from dlr_mpi.solver.modes import ZERO_MODE, orthonormalise
from dlr_mpi.solver.outlook import Outlook, leading, square

# Where the Gramian is well conditioned the schemes stand as published, unless one step would lose this many
# times a mode's mean square. That is a start from a tiny cloud, whose modes are chance.
_CLEAR_CASE = 1e3


def refill(outlook: Outlook, thin: bool, steps: int) -> np.ndarray | None:
    """New modes, if some hold less than the coming step would lose in one direction outside them all."""
    rows, held = outlook.axes
    worth = held * (1.0 if thin else _CLEAR_CASE) + (0.1 * ZERO_MODE * outlook.size) ** 2
    missed = np.hstack(outlook.missed())
    if square(missed) <= worth[-1]:
        return None
    kept = int((worth >= leading(missed)[0][0]).sum())
    if kept == len(rows):
        return None
    modes = rows @ outlook.U
    residual, leak = outlook.missed(rows[:kept])
    # Over the run, a residual of the drift adds up step by step, and a leak of noise as a root.
    wanted = np.hstack([residual * math.sqrt(steps), leak, modes[kept:].T * np.sqrt(held[kept:])])
    return orthonormalise(np.vstack([modes[:kept], leading(wanted)[1][: len(rows) - kept]]))[0]
