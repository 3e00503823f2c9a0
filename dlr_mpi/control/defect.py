"""The defect of a step: the full-order step of a particle from its low-rank state, less the low-rank step.

It has four parts. Of the drift and of the noise, each has a part that the modes *lose*, and a *misfit* of the
sampled terms. With D the true increment, D̂ the one that the pass took, and P the projection on the modes:

    lost of the noise = (I − P) D̂        lost of the drift = (I − P) D̂ − (Ũ − U)ᵀ Ỹ        misfit = D − D̂

Each counts by what the implicit solve leaves of it. Where each particle has a solve of its own, that is Galerkin's in
the new modes, and what it misses of the exact one counts as lost of the drift.

Every process works on the particles that it holds.
"""

import numpy as np

from dlr_mpi.control.algebra import sketching
from dlr_mpi.control.context import Attempt, Context
from dlr_mpi.control.panel import Held, Panel, blocks
from dlr_mpi.kernels.products import multiplied, product_plus
from dlr_mpi.lowering.lowered import PARTS

# These pick the four parts. Each pair is the drift and then the noise.
LOST, MISFIT = slice(0, 2), slice(2, 4)


class Defect:
    """The defect of a step on a panel."""

    def __init__(self, context: Context, attempt: Attempt, panel: Panel, keep: bool = False) -> None:
        """With `keep`, it holds what the choice of modes needs too. Making one is not collective."""
        before, turned = attempt.before, attempt.turned
        self.panel, self.held = panel, Held(panel, before, context.team)
        self._context, self._step, self._before, self._after = context, attempt.step, before, attempt.after
        count, (rank, dim) = len(self.held.particles), before.U.shape
        self.sketches = np.zeros((4, sketching(dim).shape[0], count))
        self.along_modes = np.zeros((2, rank, count))  # the two increments, in the coordinates of `after`
        self.unsolved = np.zeros(count)  # the square of what is lost of the drift, before the solve
        self._lost: list[list[np.ndarray]] = []
        self._modes, self._dual = before.modes, before.dual
        self._turned, self._turn = turned, before.unscaled((before.U - turned).T)
        with context.exchange:
            for columns in blocks(count, dim):
                self._measure(columns, keep)

    def _measure(self, columns: slice, keep: bool) -> None:
        context, step, held, sweep = self._context, self._step, self.held, self._context.sweep
        Y, tile = held.Y[:, columns], context.tile(step, held.particles[columns], held.p[:, columns])
        increments = list(context.increments(step, multiplied(self._modes.T, Y), tile))
        if keep:
            dual = self._after.dual
            self.along_modes[:, :, columns] = [multiplied(dual, increment) for increment in increments]
        form = sweep.form(step, len(Y))
        features = sweep.features(step, Y, tile) if form.to_fit() else None
        explicit = self._after.explicit[: len(Y)].take(held.columns[columns], axis=1)
        for at, part in enumerate(PARTS):
            if features is not None and form.to_fit(part):
                factor = context.settings.grid.dt(step) if part == "drift" else 1.0
                misfit, increments[at] = increments[at], sweep.value(part, factor * features)
                misfit -= increments[at]
                self.sketches[MISFIT][at, :, columns] = context.effect(step, self._before, misfit, tile.p)
            lost = increments[at]
            product_plus(self._modes.T, -multiplied(self._dual, lost), lost, lost)
            if part == "drift":
                product_plus(self._turn, explicit, lost, lost)
                self.unsolved[columns] = (
                    np.einsum("in,in->n", *[self._before.scaled(lost)] * 2) if keep else 0.0
                )
            self.sketches[at, :, columns] = context.effect(
                step, self._before, lost.copy() if keep else lost, tile.p
            )
        if context.dynamics.implicit.own:
            start = multiplied(self._before.unscaled(self._turned.T), explicit)
            missed = context.dynamics.solved(step, start, tile.p)
            product_plus(self._after.modes.T, -self._after.Y_of(held.particles[columns]), missed, missed)
            self.sketches[0, :, columns] += sketching(len(missed)) @ self._before.scaled(missed)
            increments[0] += missed
        self._lost += [increments] * keep

    def squares(self) -> np.ndarray:
        """The square of each part for each particle of the panel, (4, n). Collective."""
        return self._context.exchange.largest(
            self.held.placed(np.einsum("psn,psn->pn", self.sketches, self.sketches))
        )

    def directions(self, mixtures: np.ndarray) -> np.ndarray:
        """Combinations of what was lost, before the solve, as rows. Only the root gets them. Collective.

        `mixtures` is (count, 2, particles of the panel).
        """
        own, dim = mixtures[:, :, self.held.places], self._before.U.shape[1]
        rows = np.zeros((len(mixtures), dim))
        for columns, parts in zip(blocks(own.shape[2], dim), self._lost, strict=True):
            for at, lost in enumerate(parts):
                rows += own[:, at, columns] @ lost.T
        return self._before.scaled(self._context.team.sum_to_root(rows).T).T
