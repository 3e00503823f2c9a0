"""Choosing the rank from a tolerance.

A few scouts, the pilots, are also stepped at full order. They tell the error e so far, and how fast the
model damps or amplifies it. Each step may then add as much error as keeps e on course for a goal g, a
fixed part of the tolerance; the rank is the least whose coming step adds no more than that.
"""

import math

import numpy as np

from dlr_mpi.problem.implicit import Implicit
from dlr_mpi.problem.settings import Adaptive
from dlr_mpi.solver.modes import orthonormalise
from dlr_mpi.solver.outlook import Outlook, leading, square

PILOTS = 16
ROUNDING = 1e-10  # of |X|: no error under this counts, so a run with no spread has a goal too
_AIM = 0.5  # g over the tolerance; the rest is for the pilots' and scouts' sampling error
_HORIZON = 0.5  # of the run: the time over which unused budget is handed out
_LEAST_RATE = 0.05  # of g² a run: always allowed, since no rank undoes an error already made
_DROP = 0.1  # of the unused budget may go on dropping one mode
_SLACK = 0.6  # of the allowance: a drop must leave room, or the mode would come straight back


def _variance(X: np.ndarray) -> float:
    return square(X - X.mean(axis=1, keepdims=True)) / X.shape[1]


class RankControl:
    """Lives on the root. `pilots` (d, n) are the full-order twins of the scouts `chosen`."""

    def __init__(self, adaptive: Adaptive, span: float, chosen: slice, pilots: np.ndarray) -> None:
        self._adaptive, self._span = adaptive, span
        self.chosen, self.pilots = chosen, pilots
        self.unmet = False  # at the largest rank, with an error over the tolerance

    def choose(
        self, outlook: Outlook, drift: np.ndarray, kick: np.ndarray, solve: Implicit
    ) -> np.ndarray | None:
        """New modes for the coming step, or None to keep them. `drift` and `kick` move the pilots on."""
        goal, error, allowance = self._budget(outlook, drift, kick, solve)
        self.pilots = solve(self.pilots + drift + kick)
        rank, most = len(outlook.U), self._adaptive.max
        self.unmet = rank == most < outlook.U.shape[1] and not error <= goal / _AIM**2
        if allowance == 0:
            return None

        def cost(rows: np.ndarray | None = None) -> np.ndarray:
            """What is missed, in units of the allowance. A residual r of the drift adds up to 2 g r to e²."""
            residual, leak = outlook.missed(rows)
            return np.hstack([residual * (2 * math.sqrt(goal) / allowance), leak / math.sqrt(allowance)])

        missed = cost()
        if square(missed) > 1:
            if rank == most:
                return None
            squares, directions = leading(missed)
            more = int((np.cumsum(squares[::-1]) > 1).sum())
            return orthonormalise(np.vstack([outlook.U, directions[: min(more, most - rank)]]))[0]

        if square(missed) > _SLACK:
            return None
        rows, held = outlook.axes
        kept = rank
        while (
            kept > 1
            and held[kept - 1 :].sum() <= _DROP * (goal - error)
            and square(cost(rows[: kept - 1])) <= _SLACK
        ):
            kept -= 1
        return rows[:kept] @ outlook.U if kept < rank else None

    def _budget(
        self, outlook: Outlook, drift: np.ndarray, kick: np.ndarray, solve: Implicit
    ) -> tuple[float, float, float]:
        """g², e², and what the coming step may add to e²."""
        twins, count = outlook.X[:, self.chosen], self.pilots.shape[1]
        moved = solve(np.hstack([twins + outlook.drift[:, self.chosen], self.pilots + drift]))
        variance, before = _variance(outlook.Y), _variance(twins)
        shrink = min(_variance(moved[:, :count]) / before, 4.0) if before else 1.0
        goal, next_goal = (
            self._goal(v, outlook.size) for v in (variance, variance * shrink + square(outlook.noise))
        )
        if next_goal == 0:
            return 0.0, 0.0, 0.0

        error = square(self.pilots - twins) / count
        next_error = (
            square(moved[:, count:] - moved[:, :count]) + square(kick - outlook.kick[:, self.chosen])
        ) / count
        if not math.isfinite(next_error):  # full order has blown up, and can tell nothing more
            return next_goal, math.inf, _LEAST_RATE * next_goal * outlook.dt / self._span
        # An error far under the goal says little of how a larger one would fare.
        damping = (error - next_error) / (error + 0.01 * next_goal)
        allowance = (
            next_goal - (1 - damping) * goal + (goal - error) * min(outlook.dt / (_HORIZON * self._span), 1.0)
        )
        return next_goal, error, max(allowance, _LEAST_RATE * next_goal * outlook.dt / self._span)

    def _goal(self, variance: float, size: float) -> float:
        return (
            _AIM * (self._adaptive.tolerance * math.sqrt(variance) + self._adaptive.atol + ROUNDING * size)
        ) ** 2
