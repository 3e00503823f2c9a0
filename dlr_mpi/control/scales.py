"""Keeping the unit of each named field near its spread."""

import math

import numpy as np

from dlr_mpi.control.context import Context
from dlr_mpi.control.panel import Held, Panel, blocks
from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.ensemble.scaling import MAYBE_ROUNDING, NO_SPREAD, scale_for
from dlr_mpi.kernels.products import multiplied

# A tiny spread is rounding if it is so far under the field's unit, and a step does not multiply its square by the
# second number. In units of such a spread, the field's mean would swamp all other fields.
_FAR_UNDER, _BROUGHT = 1e3, 4.0


def rescale(context: Context, step: int, ensemble: Ensemble, panel: Panel) -> float:
    """Count each field in its spread after the coming step, since it may have none before. Collective.

    Returns the factor by which a unit has changed, less ½; or infinity while some field has no spread.
    """
    fields, held, old = (
        context.dynamics.model.equation.fields,
        Held(panel, ensemble, context.team),
        ensemble.scale,
    )
    assert old is not None
    weights, states = (
        np.array(panel.weights)[held.places] / sum(panel.weights),
        np.zeros((2, len(old), len(held.places))),
    )
    with context.exchange:
        for columns in blocks(len(weights), len(old)):
            X = multiplied(ensemble.modes.T, held.Y[:, columns])
            tile = context.tile(step, held.particles[columns], held.p[:, columns])
            states[:, :, columns] = (
                X,
                context.dynamics.solved(step, X + sum(context.increments(step, X, tile)), tile.p),
            )
    means = context.exchange.sum(states @ weights)
    states -= means[..., None]
    before, variances = context.team.sum_to_root(np.square(states, out=states) @ weights)

    def on_root() -> tuple[np.ndarray | None, float]:
        squares = variances + means[1] ** 2
        for field in fields.values():
            most = MAYBE_ROUNDING**2 * squares[field].sum(), (old[field][0] / _FAR_UNDER) ** 2
            if variances[field].sum() <= min(*most, _BROUGHT * before[field].sum()):
                variances[field] = 0.0
        scale = scale_for(fields, variances, squares, old)
        assert scale is not None
        has_spreads = all(variances[f].sum() > NO_SPREAD**2 * squares[f].sum() for f in fields.values())
        change = math.exp(np.abs(np.log(scale / old)).max()) - 0.5
        return None if scale is old else scale, change if has_spreads else math.inf

    scale, change = context.team.on_root(on_root)
    if scale is not None:
        ensemble.rescale(scale)
        ensemble.U, ensemble.R = context.team.broadcast((ensemble.U, ensemble.R))
    return change
