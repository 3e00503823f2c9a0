"""The error so far and its growth, from a few tracking particles that are also stepped at full order.

Growth is taken as an expectation over the step's noise, since the noise of so few particles would swamp it.
"""

import math
from dataclasses import dataclass

import numpy as np

from dlr_mpi.control.algebra import sketching, square, variance
from dlr_mpi.control.context import Attempt, Context
from dlr_mpi.control.defect import Defect
from dlr_mpi.control.law import Yardstick
from dlr_mpi.control.panel import TRACKED, Held, Panel
from dlr_mpi.ensemble.full_order import FullOrder
from dlr_mpi.kernels.products import multiplied

_ROUNDING = 1e-11  # The ratio of two sizes that are under this part of |X| would be decided by rounding.
_KNOWN = 2.0  # The error must be so many times a step's defect for their cosine to be believed.
_IF_UNKNOWN = 0.02  # Updates are taken to leave this share of a spread that they cannot yet be tried on.
_LEAST_COSINE = 0.3  # So few particles can't tell a smaller one from zero.


@dataclass(frozen=True)
class Growth:
    """How a step changes the ensemble and its error. Sizes are in the units of U, and rates are logarithms."""

    before: Yardstick
    after: Yardstick
    error: float  # after the step, but without its own defect
    rate: float  # of the error
    rare_rate: float  # of an error that the tracking particles don't have, which is taken to decay as the spread does
    cosine: float  # between the error and the defect of the drift
    margin: float = 1.0  # the present spread over the smaller one that `after` has for updates to come


def growth(
    context: Context, attempt: Attempt, defect: Defect, tracked: FullOrder, least_spread: float
) -> Growth:
    """Over a step, on the first particles of the `defect`'s panel. Collective.

    They are those that `tracked` carries, if it carries any. Errors are measured against `least_spread` if that is
    under the present spread. It is 0 if updates will shrink a spread that only this step brings.
    """
    step, ensemble, panel = attempt.step, attempt.before, defect.panel
    held = Held(Panel.of(panel.particles[: min(TRACKED, panel.bulk)]), ensemble, context.team)
    sketch, own = sketching(ensemble.U.shape[1]), len(held.particles)
    # These are the states, their step without noise, and its noise; first at low rank, and then at full order.
    sketches = np.zeros((2, 3, sketch.shape[0], own))
    with context.exchange:
        tile = context.tile(step, held.particles, held.p)
        for out, X in zip(sketches, (multiplied(ensemble.modes.T, held.Y), tracked.X), strict=True):
            if X.size:
                drift, kick = context.increments(step, X, tile)
                out[0] = sketch @ ensemble.scaled(X)
                out[1] = context.effect(step, ensemble, np.add(drift, X, out=drift), tile.p, forced=True)
                out[2] = context.effect(step, ensemble, kick, tile.p)
    context.exchange.raise_failure()
    low, full = held.gathered(sketches)
    lost, unsolved = held.gathered(defect.sketches[0, :, :own]), held.gathered(defect.unsolved[:own]).mean()
    Y = defect.held.gathered(defect.held.Y)[:, : panel.bulk]

    def on_root() -> Growth:
        size = math.sqrt(max(ensemble.gramian.trace(), _mean_square(low[1]) + _mean_square(low[2])))
        floor = (_ROUNDING * size) ** 2 + 1e-280
        shrinkage = (variance(low[1]) + floor) / (variance(low[0]) + floor)
        # The whole panel tells the spread best, and the few particles tell its change.
        moved = shrinkage * variance(Y) if variance(low[0]) > floor else variance(low[1])
        fields = max(len(context.dynamics.model.equation.fields), 1)
        was, present = (
            math.sqrt(squared / fields) for squared in (variance(Y), moved + _mean_square(low[2]))
        )
        least = least_spread or _IF_UNKNOWN * present
        before, after = (Yardstick(min(spread, least), size, ensemble.scale) for spread in (was, present))
        decay, margin = min(shrinkage, 1.0), present / after.spread if after.spread else 1.0
        error, rate, cosine = 0.0, math.log(decay) / 2, 1.0
        if tracked.everyone:
            error, rate, cosine = _of_error(full - low, lost, unsolved, decay, floor)
        return Growth(before, after, error, rate, max(rate, math.log(decay) / 2), cosine, margin)

    return context.team.on_root(on_root)


def _of_error(
    errors: np.ndarray, lost: np.ndarray, unsolved: float, decay: float, floor: float
) -> tuple[float, ...]:
    """Its size, its rate and its cosine, from sketches of it and of the drift's defect.

    An error that is still about one step's defect tells little. Until it is more, it is taken to `decay` as the spread
    does, or as the implicit solve damps that defect, and to line up with it.
    """
    before, moved, noise = map(_mean_square, errors)
    if not math.isfinite(moved + noise + square(lost)):  # Full order has blown up.
        return math.inf, 0.0, 1.0
    unknown, cosine = _mean_square(lost) + floor, 1.0
    decay = min(decay, unknown / (unsolved + floor))
    if moved > _KNOWN**2 * unknown and unknown > 2 * floor:
        cosine = max(
            np.vdot(errors[1], lost) / np.linalg.norm(errors[1]) / np.linalg.norm(lost), _LEAST_COSINE
        )
    return (
        math.sqrt(moved + noise),
        math.log((moved + noise + decay * unknown) / (before + unknown)) / 2,
        cosine,
    )


def _mean_square(columns: np.ndarray) -> float:
    return square(columns) / columns.shape[1]
