"""Calling a user's function in more ways than one, to find what would give wrong numbers in silence."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import count

import numpy as np

from dlr_mpi.equation import values
from dlr_mpi.errors import RunError
from dlr_mpi.lowering.graph import Call

Way = Callable[..., np.ndarray]  # from a call's operands to its value

_NUDGE = 1e-6  # Single precision feels a relative change of this size, and its square is small.
_NUDGES = 12  # Rounding comes in whole units of the last place, so a few differences may all be zero.
CANCELLED = 1e-13  # Constants that cancel may leave this share of the largest component in another.


def nudges(operands: Sequence[np.ndarray], count: int) -> list[list[np.ndarray]]:
    """The operands after each of `count` small and equal nudges."""
    return [[values.nudged(array, times * _NUDGE) for array in operands] for times in range(1, count + 1)]


def rounding_in(along: Sequence[np.ndarray]) -> np.ndarray:
    """A bound on the rounding in each row of a function, from its values at some operands and at their `nudges`.

    Where large terms cancel, rounding is far above a row's size. Second differences leave little else.
    """
    return 100 * values.row_sizes(np.hstack(list(np.diff(along, 2, axis=0))))


def differ(one: Way, other: Way, operands: Sequence[np.ndarray]) -> bool:
    """Whether two ways to a value differ by more than rounding.

    They are compared again after a nudge, which moves a state off a jump, where rounding alone would pick the side.
    """
    first, second = one(*operands), other(*operands)
    if (first == second).all() or values.agree(first, second):
        return False
    moved = nudges(operands, _NUDGES)
    along = [second, *(other(*arrays) for arrays in moved)]
    rounding = rounding_in(along) + CANCELLED * values.row_sizes(second).max()
    return not (values.agree(first, second, rounding) or values.agree(one(*moved[0]), along[1], rounding))


def check_particle(call: Call, t: float, operands: Sequence[np.ndarray], column: int) -> np.ndarray:
    """The value of `call`, once it has given `column` the same value alone as among the other columns.

    The operands stay as they are. A function that can't be called on one column is not judged.
    """

    def among_others(*arrays: np.ndarray) -> np.ndarray:
        return Call.on_scratch(call, t, *[array.copy() for array in arrays]).copy()

    def alone(*arrays: np.ndarray) -> np.ndarray:
        return among_others(*[array[:, column, None] for array in arrays])

    whole, fault = among_others(*operands), ""
    with contextlib.suppress(Exception):
        mine, single = whole[:, column, None], alone(*operands)
        if (mine == single).all() or values.agree(mine, single):
            return whole
        if not (values.agree(among_others(*operands), whole) and values.agree(alone(*operands), single)):
            fault = "changes from call to call; draw no random numbers in it, and leave chance to the noise"
        elif differ(lambda *arrays: among_others(*arrays)[:, column, None], alone, operands):
            fault = (
                "depends on the other particles; it sees only a tile of the ensemble, one particle a column, so "
                "reduce with axis=0 and choose with np.where, or write it for one state with vectorized=False"
            )
    if fault:
        raise RunError(f"{call.name} gives a particle a value that {fault}")
    return whole


@dataclass(frozen=True, eq=False, repr=False)
class CheckedCall(Call):
    """A call of a function that looks at all its columns at once, as in ``if x.max() > 1``.

    That may be harmless, as in a test for convergence. So one column of every tile is checked, which finds even
    a single particle that changes the values of its neighbours.
    """

    turns: count = field(default_factory=count)

    def on_scratch(self, t: float, *values: np.ndarray) -> np.ndarray:
        return check_particle(self, t, values, next(self.turns) % values[0].shape[1])
