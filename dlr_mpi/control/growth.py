"""The error so far and its growth, from a few tracking particles that are also stepped at full order.

Growth is taken as an expectation over the step's noise, since the noise of so few particles would swamp it.
"""

import math
from dataclasses import dataclass

import numpy as np

from dlr_mpi.control.algebra import sketching, square, variance
from dlr_mpi.control.context import Context
from dlr_mpi.control.defect import Defect
from dlr_mpi.control.law import Yardstick
from dlr_mpi.control.panel import TRACKED, Held, Panel
from dlr_mpi.ensemble.ensemble import Ensemble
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
    context: Context, step: int, ensemble: Ensemble, tracked: FullOrder, defect: Defect, least_spread: float
) -> Growth:
    """Over the step from `ensemble`, on the first particles of the `defect`'s panel. Collective.

    They are those that `tracked` carries, if it carries any. Errors are measured against `least_spread` if that is
    under the present spread. It is 0 if updates will shrink a spread that only this step brings.
    """
    panel = defect.panel
    particles = panel.particles[:TRACKED][: panel.bulk]
    held, sketch = Held(Panel.of(particles), ensemble, context.team), sketching(ensemble.U.shape[1])
    # These are the states, their step without noise, and its noise; first at low rank, and then at full order.
    sketches = np.zeros((2, 3, sketch.shape[0], len(held.particles)))
    with context.exchange:
        tile = context.tile(step, held.particles, held.p)
        for out, X in zip(sketches, (multiplied(ensemble.modes.T, held.Y), tracked.X), strict=True):
            if X.size:
                drift, kick = context.increments(step, X, tile)
                drift += X
                out[:] = (
                    sketch @ ensemble.scaled(X),
                    *(context.effect(step, ensemble, a) for a in (drift, kick)),
                )
    context.exchange.raise_failure()
    low, full = held.gathered(sketches)
    lost = held.gathered(defect.sketches[0, :, : len(held.particles)])
    unsolved = held.gathered(defect.unsolved[: len(held.particles)]).sum()
    Y = defect.held.gathered(defect.held.Y)[:, : panel.bulk]

    def on_root() -> Growth:
        count, size, fields = len(particles), ensemble.gramian.trace(), context.dynamics.model.equation.fields
        floor = _ROUNDING**2 * max(size, square(low[1]) / count) + 1e-280
        shrinkage = (variance(low[1]) + floor) / (variance(low[0]) + floor)
        spreads = variance(Y), shrinkage * variance(Y) + square(low[2]) / count
        present = math.sqrt(spreads[1] / max(len(fields), 1))
        least = least_spread or _IF_UNKNOWN * present
        before, after = (
            Yardstick(
                min(math.sqrt(s / max(len(fields), 1)), least),
                math.sqrt(max(size, s, square(low[1]) / count)),
                ensemble.scale,
            )
            for s in spreads
        )
        error, moved, noise = (square(gap) / count for gap in full - low)
        least_rate = math.log(min(shrinkage, 1.0)) / 2
        if not (tracked.everyone and math.isfinite(moved + noise)):  # Full order may have blown up.
            return Growth(before, after, math.inf if tracked.everyone else 0.0, least_rate, least_rate, 1.0)
        # An error that is still about one step's defect tells little of how errors grow, or of how they line up.
        unknown = square(lost) / count + floor
        # Until then it is taken to decay as the spread does, or as the implicit solve damps the defect.
        decay = min(shrinkage, 1.0, unknown / (unsolved / count + floor))
        rate = math.log((moved + noise + decay * unknown) / (error + unknown)) / 2
        cosine = 1.0
        if moved > _KNOWN**2 * unknown and unknown > 2 * floor:
            cosine = np.vdot(full[1] - low[1], lost) / math.sqrt(moved * count) / math.sqrt(square(lost))
        rates, margin = (rate, max(rate, least_rate)), present / after.spread if after.spread else 1.0
        return Growth(before, after, math.sqrt(moved + noise), *rates, max(cosine, _LEAST_COSINE), margin)

    return context.team.on_root(on_root)
