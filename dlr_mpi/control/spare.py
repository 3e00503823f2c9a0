"""At a fixed rank: pointing modes that hold next to nothing where the solution is about to go.

The U update follows the drift alone, and only the part of it that is linear in Y. It would never turn an
empty mode towards the noise, nor leave a zero start.
"""

import math

import numpy as np
from numba import types

from dlr_mpi.control.residuals import Residuals, Spectrum, square
from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.ensemble.modes import ZERO_MODE, condition
from dlr_mpi.kernels.compile import kernel
from dlr_mpi.kernels.products import IN

# Where the Gramian is well conditioned the schemes stand as published, unless one step would lose this many
# times a mode's mean square. That is a start from a tiny cloud, whose modes are chance.
_CLEAR_CASE = 1e3
_EMPTY = 1e-10  # of the squared spread
_LONGEST_WAIT = 16  # steps
_TANGLED = 1e4


def worth_a_look(step: int, held: np.ndarray, squared_spread: float, leak: float) -> bool:
    """Whether to try `refill`, given the modes' mean squares, largest first, and one step's leak of noise.

    A look costs as much as a hundred full-order particles. While every mode holds something, it is taken at
    longer and longer intervals, or when the noise has turned elsewhere.
    """
    empty = held[-1] <= _EMPTY * (squared_spread + _EMPTY * held[0])
    return empty or held[-1] < leak / 4 or step & (step - 1) == 0 or step % _LONGEST_WAIT == 0


def refill(residuals: Residuals, thin: bool, steps: int) -> np.ndarray | None:
    """New modes, if some hold less than the coming step would lose in one direction outside them all."""
    rows, held = residuals.axes
    # A mode under this floor is rounding, unless the noise itself is hardly more.
    noise = math.sqrt(square(residuals.noise * residuals.noise_weights)) or math.inf
    floor = np.clip(0.01 * noise, 0.003 * ZERO_MODE * residuals.size, 0.1 * ZERO_MODE * residuals.size)
    worth = held * (1.0 if thin else _CLEAR_CASE) + floor**2
    kept = _worth_keeping(worth, residuals.sketch_of_missed())
    if kept == len(rows):
        return None
    modes, spare = rows @ residuals.U, len(rows) - kept
    # Over the run, a residual of the drift adds up step by step, and a leak of noise as a root.
    wanted = residuals.missed(rows[:kept], math.sqrt(steps), spare)
    wanted[:, -spare:] = modes[kept:].T * np.sqrt(held[kept:])
    return np.vstack([modes[:kept], Spectrum(wanted).directions(spare)])


def _worth_keeping(worth: np.ndarray, missed: np.ndarray) -> int:
    return len(worth) if square(missed) <= worth[-1] else int((worth >= Spectrum(missed).squares[0]).sum())


def tangled(frame: Ensemble) -> bool:
    """Whether a small mode is the difference of large rows of Y, where the sums' rounding would drown it."""
    # Modes that are components stay so.
    return _is_tangled(frame.gramian) and bool(np.count_nonzero(frame.U) > len(frame.U))


@kernel(signature=types.boolean(IN))
def _is_tangled(gramian: np.ndarray) -> bool:
    """By its condition at a unit diagonal, without the modes that are rounding."""
    k, largest, used = len(gramian), 0.0, 0
    for i in range(k):
        largest = max(largest, gramian[i, i])
    least, scaled = ZERO_MODE**2 * largest, np.zeros((k, k))
    for i in range(k):
        used += gramian[i, i] > least
        for j in range(k):
            if gramian[i, i] > least and gramian[j, j] > least:
                scaled[i, j] = gramian[i, j] / math.sqrt(gramian[i, i]) / math.sqrt(gramian[j, j])
        scaled[i, i] = 1.0
    return condition(scaled, 0.0) > _TANGLED * used > 0
