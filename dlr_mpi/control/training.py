"""Fitting the sampled values of one part of the equation. Each process evaluates the particles that it holds."""

import functools
import math

import numpy as np

from dlr_mpi.control.algebra import sketching, variance
from dlr_mpi.control.context import Context
from dlr_mpi.control.fitting import Regression
from dlr_mpi.control.panel import Held, Panel, blocks
from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.equation.sources import Tile
from dlr_mpi.kernels.products import multiplied
from dlr_mpi.lowering.fusion import Fused
from dlr_mpi.lowering.graph import Node, Take
from dlr_mpi.lowering.lifts import Closed
from dlr_mpi.lowering.lowered import PARTS
from dlr_mpi.methods.sweep import Fit

_SHORTLIST = 192  # So many rows are weighed in each round of the choice.
_PROBES = 8  # So many random vectors estimate what is left of every row.
# A fit may take so many rows of any value, and otherwise a third of them, past which it gains little.
_FEW_ROWS = 16
_INNER = 0.1  # A value that others are made from is fitted this much closer, as they may magnify its misfit.


class Training:
    """The values that need a fit, on the particles of a panel. Making one, and `fit`, are collective.

    A fit must hold for the steps to come. So each particle is first moved along its drift, by as many steps as `leads`
    gives it.
    """

    def __init__(
        self,
        context: Context,
        fused: Fused,
        step: int,
        ensemble: Ensemble,
        part: str,
        panel: Panel,
        leads: np.ndarray,
    ) -> None:
        self._context, self._step, self._ensemble, self._part = context, step, ensemble, part
        form, held = context.sweep.form(step, len(ensemble.U)), Held(panel, ensemble, context.team)
        self._nodes, self._terms, self._held = form.to_fit(part), form.terms[part], held
        self._weights, self._blocks = np.array(panel.weights), blocks(len(held.places), ensemble.U.shape[1])
        self._roots = list(
            dict.fromkeys(root for node in self._nodes for root in (node.value, node.candidates))
        )
        # Each value is kept by blocks of columns.
        self._values: dict[Node, list[np.ndarray]] = {root: [] for root in self._roots}
        # These are sketches of the effects of each value, and of the whole part, on the step.
        self._effects = {n: np.zeros((sketching(n.size).shape[0], len(held.places))) for n in self._nodes}
        self._whole = np.zeros((sketching(ensemble.U.shape[1]).shape[0], len(held.places)))
        Y = held.Y.copy()
        with context.exchange:
            tile = context.tile(step, held.particles, held.p)
            for columns in self._blocks:
                Y[:, columns] = self._evaluate(
                    fused, columns, tile.columns(columns), leads[held.places[columns]]
                )
        context.exchange.raise_failure()
        self._inputs = {"Y": Y, **context.dynamics.model.inputs(Y, tile)}
        self._spread = math.sqrt(variance(held.gathered(self._whole)[:, : panel.bulk]))

    def _evaluate(self, fused: Fused, columns: slice, tile: Tile, leads: np.ndarray) -> np.ndarray:
        """Take the values on one block of particles. Returns the coordinates of their moved states."""
        context, step, ensemble, grid = self._context, self._step, self._ensemble, self._context.settings.grid
        X = multiplied(ensemble.modes.T, self._held.Y[:, columns])
        increments = context.increments(step, X, tile)
        if any(node not in self._terms for node in self._nodes):
            self._whole[:, columns] = context.effect(
                step, ensemble, increments[PARTS.index(self._part)].copy()
            )
        moved = context.dynamics.solved(step, np.add(increments[0], X, out=increments[0]))
        moved -= X
        moved *= leads
        moved += X
        model = context.dynamics.model
        try:
            values = fused(self._roots, model.inputs(moved, tile), grid.time(step))
            if not all(math.isfinite(value.sum()) for value in values):
                raise FloatingPointError
        except Exception:
            # The model is not defined so far ahead. A NaN at the true states is the pass's to report.
            moved, values = X, fused(self._roots, model.inputs(X, tile), grid.time(step))
            values = [np.nan_to_num(value, copy=False, posinf=0.0, neginf=0.0) for value in values]
        for root, value in zip(self._roots, values, strict=True):
            self._values[root].append(value)
        for node, effect in self._effects.items():
            value, factor = self._values[node.value][-1], grid.dt(step) if self._part == "drift" else 1.0
            is_term = node in self._terms
            effect[:, columns] = (
                context.effect(step, ensemble, factor * value) if is_term else sketching(node.size) @ value
            )
        return multiplied(ensemble.dual, moved)

    def _times(self, root: Node, matrix: np.ndarray) -> np.ndarray:
        """A value on the whole panel times a `matrix` with a row for each particle. Only the root gets it."""
        own, product = matrix[self._held.places], np.zeros((root.size, matrix.shape[1]))
        for columns, value in zip(self._blocks, self._values[root], strict=True):
            product += value @ own[columns]
        return self._context.team.sum_to_root(product)

    def fit(self, aim: float) -> tuple[dict[str, Fit], float]:
        """Fits that add `aim` to a step's error between them, where they can; and what they are expected to add."""
        found = {node: self._fit(node, aim) for node in self._nodes}
        expected = math.hypot(*(misfit for node, (_, misfit) in found.items() if node in self._terms))
        return {node.group: fit for node, (fit, _) in found.items()}, expected

    def _fit(self, node: Closed, aim: float) -> tuple[Fit, float]:
        held, team, candidates = self._held, self._context.team, self._values[node.candidates]
        regressors = {m: held.gathered(self._inputs[m[0]]) if m else held.Y[:0] for m in node.regressors}
        effect, most = (
            held.gathered(self._effects[node]),
            node.points or max(node.candidates.size // 3, _FEW_ROWS),
        )
        regression = functools.cache(lambda: Regression(self._weights, regressors, effect))  # on the root
        random = np.random.default_rng(0)

        def own_aim() -> float:
            if node in self._terms:
                return aim / math.sqrt(len(self._nodes))
            return _INNER * aim * regression().spread / (self._spread or math.inf)

        def next_probes() -> np.ndarray | None:
            needed = regression().needs_rows(own_aim(), most)
            return (
                regression().unexplained(random.normal(size=(_PROBES, len(self._weights))))
                if needed
                else None
            )

        def squares(probes: np.ndarray) -> np.ndarray:
            seen = self._times(node.candidates, probes.T)
            return np.einsum("ij,ij->i", seen, seen)

        probes = np.random.default_rng(1).normal(size=(_PROBES, len(self._weights))) * np.sqrt(self._weights)
        units = _units(node.candidates, squares(probes - probes.mean(axis=1)[:, None]), self._ensemble.scale)
        while (probes := team.on_root(next_probes)) is not None:
            listed = team.broadcast(_shortlist(np.sqrt(squares(probes)) / units))
            samples = (
                held.gathered(np.hstack([np.empty((len(listed), 0)), *(c[listed] for c in candidates)]))
                / units[listed, None]
            )
            team.on_root(lambda: regression().choose(listed, samples, own_aim(), most))  # noqa: B023
        basis, to_pass = team.on_root(lambda: regression().solution(units))
        projected = self._times(node.value, basis)

        def finished() -> tuple[Fit, float]:
            lifts = regression().lifts(projected @ to_pass, node.group)
            return Fit(regression().rows, lifts, self._ensemble.dual), regression().misfit

        return team.on_root(finished)


def _shortlist(unexplained: np.ndarray) -> np.ndarray:
    """A sample of the rows, each as likely as it has much that is not explained (priority sampling)."""
    if len(unexplained) <= _SHORTLIST:
        return np.arange(len(unexplained))
    priority = unexplained / np.random.default_rng(2).uniform(size=len(unexplained))
    return np.sort(np.argpartition(-priority, _SHORTLIST)[:_SHORTLIST])


def _units(node: Node, variances: np.ndarray, scale: np.ndarray | None) -> np.ndarray:
    """A unit for each candidate row. Values that are stacked, like fields, may be in any units but must count alike."""
    sizes = [part.size for part in node.operands] if isinstance(node, Take) else []
    units = []
    for block in np.split(variances, np.cumsum(sizes)[:-1] if sum(sizes) == node.size else []):
        own = scale if scale is not None and len(block) == len(scale) else np.ones(len(block))
        units.append(own * (math.sqrt((block / own**2).sum()) or 1.0))
    return np.concatenate(units)
