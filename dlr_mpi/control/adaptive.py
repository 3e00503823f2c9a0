"""Choosing the rank from a tolerance.

A few scouts are also stepped at full order. They tell the error e so far, and how fast the
model damps or amplifies it. Each step may then add as much error as keeps e on course for a goal g, a
fixed part of the tolerance; the rank is the least whose coming step adds no more than that.
What only rare particles miss never shows in those scouts, so it is added up apart, as if it all lined up.
"""

import math
from typing import NamedTuple

import numpy as np

from dlr_mpi.control.full_scouts import FullStep
from dlr_mpi.control.residuals import LocalErrors, Residuals, Spectrum, square, variance
from dlr_mpi.ensemble.scaling import NO_SPREAD
from dlr_mpi.equation.settings import Adaptive, error_allowed

ROUNDING = 1e-10  # of |X|: the error allowed in a run that has no spread at all
_PRECISION = 2e-16  # of |X|: what any step loses to rounding
_AIM = 0.6  # g over the tolerance; the rest is for the scouts' sampling error
_HORIZON = 0.25  # of the run: the time over which unused budget is handed out
_LEAST_RATE = 0.05  # of g² a run: always allowed, since no rank undoes an error already made
_UNKNOWN = 0.01  # of g²: a smaller e² does not tell how errors decay
_MOST_GROWTH = 4.0  # of the squared spread in a step, as far as a few scouts are believed
_SEEN = 4.0  # a squared residual up to so many times those scouts' own counts as shown by them
_CAUTION = 15.0  # on a residual that only rare particles have, since nothing shows how the model amplifies it
_LEAST_COSINE = 0.3  # between the error and a residual of the drift, whatever those scouts show
_CEILING = 1.4  # times g²: dropped modes may take e² past the goal, or the steps would leave nothing for them
_DROP = 0.5  # of what is left under the ceiling may go on that at one look
_SLACK = 0.8  # of the allowance: a drop must leave room, or the mode would come straight back
_OFF_COURSE = 0.2  # of g²: an e² that is so much over its course calls for a look


class Budget(NamedTuple):
    """Mean squares, in the ensemble's scaled components."""

    goal: float  # g²
    error: float  # e², as the full-order scouts have it
    allowance: float  # what the coming step may add to that
    decay: float  # the factor on e² in a step
    cosine: float  # between the error and the residual of the drift

    def limit(self, steps: int) -> float:
        """The e² that would be off course within `steps`."""
        limit = (
            self.error
            + _OFF_COURSE * max(self.goal, self.error)
            + steps * max(self.decay - 1, 0) * self.error
        )
        return limit if limit > 0 else math.inf


class RankControl:
    """Lives on the root."""

    def __init__(self, adaptive: Adaptive, span: float) -> None:
        self._adaptive, self._span = adaptive, span
        self.budget = Budget(0.0, 0.0, 0.0, 1.0, 1.0)  # at the last look
        self.strain = 0.0  # what the modes that it found would have missed, over what was allowed
        self.most_residual = 0.0  # of the drift, that the allowance left room for
        self.unseen = 0.0  # the error that the full-order scouts cannot tell
        self.unmet = False  # at the largest rank, with an error over the tolerance

    def choose(self, local: LocalErrors, full: FullStep, steps: int) -> np.ndarray | None:
        """Rows that span new modes, or None to keep them. The last look was `steps` ago."""
        residuals, lost = local.residuals, local.missed()
        goal, error, allowance, decay, cosine = self.budget = self._budget(local, lost[0], full)
        error += self.unseen**2
        self.unseen *= min(decay, _MOST_GROWTH) ** (steps / 2)
        rank, most, self.strain = len(residuals.U), self._adaptive.max, 0.0
        self.unmet = rank == most < residuals.U.shape[1] and error > goal / _AIM**2
        if allowance == 0:
            return None
        count = full.states.shape[1]

        def rare_part(columns: np.ndarray) -> float:
            seen = _SEEN * square(columns[:, :count]) * residuals.count / count
            return math.sqrt(max(square(columns) - seen, 0.0))

        def most_residual(residual: np.ndarray) -> float:
            """A residual r of the drift may line up with the error, and add r² + 2 e r cos to e²; a leak can't."""
            rarity = rare_part(residual) / (math.sqrt(square(residual)) or 1.0)
            e = max(cosine, rarity) * math.sqrt(min(error, goal))
            most = allowance / (math.sqrt(e * e + allowance) + e) / (1 + _CAUTION * rarity**8)
            return max(most, _PRECISION * residuals.size)

        def cost(residual: np.ndarray, leak: np.ndarray) -> float:
            return square(residual) / most_residual(residual) ** 2 + square(leak) / allowance

        now, rare = cost(*lost), rare_part(lost[0])
        self.strain, self.most_residual = math.sqrt(now), most_residual(lost[0])
        self.unseen += (steps - 1) * rare + (rare if rank == most else rare / max(self.strain, 1.0))
        if now > 1 and rank < most:
            weights = 1 / self.most_residual, 1 / math.sqrt(allowance)
            weighted = np.hstack([part * weight for part, weight in zip(lost, weights, strict=True)])
            missed = Spectrum(weighted)
            more = int((np.cumsum(missed.squares[::-1]) > 1).sum())
            mixtures = missed.directions(min(more, most - rank)) @ weighted
            return np.vstack([residuals.U, local.before_solve(mixtures, weights)])
        if now > _SLACK:
            return None
        rows, held = residuals.axes
        # What a mode holds of rare particles alone weighs more, and is added to the error that they have.
        unseen = np.maximum(held - _SEEN**2 * np.mean((rows @ residuals.Y) ** 2, axis=1), 0.0)
        kept = rank
        while (
            kept > 1
            and (held + _CAUTION**2 * unseen)[kept - 1 :].sum() <= _DROP * (_CEILING * goal - error)
            and cost(*local.missed(rows, kept - 1)) <= _SLACK
        ):
            kept -= 1
        self.unseen += math.sqrt(unseen[kept:].sum())
        return rows[:kept] @ residuals.U if kept < rank else None

    def _budget(self, local: LocalErrors, residual: np.ndarray, full: FullStep) -> Budget:
        residuals, count = local.residuals, full.states.shape[1]
        states, drift, kick = map(residuals.frame.scaled, full)
        twins = residuals.U.T @ residuals.Y[:, :count]
        moved_twins = twins + residuals.drift[:, :count]
        error = square(states - twins) / count
        gap = local.solved(states + drift - moved_twins)
        next_error = (square(gap) + square(local.solved(kick - residuals.kick[:, :count]))) / count

        now, before = residuals.least_variance(), variance(twins)
        shrink = min(variance(local.solved(moved_twins)) / before, _MOST_GROWTH) if before else 1.0
        growth = shrink * variance(residuals.Y) + local.noise_square
        goal = self._goal(now, residuals)
        # With fields, the scales have just made all their spreads after the step alike.
        next_goal = self._goal(
            growth * (now / variance(residuals.Y)) if now else growth / residuals.fields, residuals
        )
        if next_goal == 0:
            return Budget(0.0, 0.0, 0.0, 1.0, 1.0)
        part = residuals.dt / self._span
        least = max(_LEAST_RATE * next_goal * part, (_PRECISION * residuals.size) ** 2)
        if not math.isfinite(next_error):  # full order has blown up, and can tell nothing more
            return Budget(next_goal, math.inf, least, 1.0, 1.0)
        # An error far under the goal says little of how a larger one would fare. Until there is one, take
        # it to decay as the spread does, or as the implicit step damps what is being missed.
        unknown = _UNKNOWN * next_goal
        decay = (next_error + unknown * min(shrink, 1.0, local.damping)) / (error + unknown)
        seen, residual = local.sketch(gap), residual[:, :count]
        sizes = math.sqrt(square(seen)) * math.sqrt(square(residual))
        cosine = max(np.vdot(seen, residual) / sizes, _LEAST_COSINE) if error > unknown and sizes else 1.0
        unused = goal - error - self.unseen**2
        allowance = next_goal - decay * goal + unused * min(part / _HORIZON, 1.0)
        return Budget(next_goal, error, max(allowance, least), decay, cosine)

    def _goal(self, squared_spread: float, residuals: Residuals) -> float:
        """Any one field may get all the error."""
        adaptive, spread, size = self._adaptive, math.sqrt(squared_spread), residuals.size
        allowed = error_allowed(adaptive.tolerance, adaptive.atol, spread, residuals.frame.scale)
        return (_AIM * (allowed + size * (10 * _PRECISION if spread > NO_SPREAD * size else ROUNDING))) ** 2
