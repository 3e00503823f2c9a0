"""Fitting the sampled values of one part of the equation. Each process evaluates the particles that it holds."""

import functools
import math

import numpy as np

from dlr_mpi.control.algebra import sketching, variance
from dlr_mpi.control.context import Context
from dlr_mpi.control.fitting import Regression
from dlr_mpi.control.panel import Held, Panel, blocks
from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.kernels.products import multiplied
from dlr_mpi.lowering.graph import Node, Take
from dlr_mpi.lowering.lifts import Closed
from dlr_mpi.lowering.lowered import PARTS, Form, Values
from dlr_mpi.methods.sweep import Fit

_SHORTLIST = 192  # So many rows are weighed in each round of the choice.
_PROBES = 8  # So many random vectors estimate what is left of every row.
_FEW_ROWS = (
    16  # A fit may take so many rows of any value, and otherwise a third of them, past which it gains little.
)
_INNER = (
    0.1  # A value that others are made from is fitted this much closer, since they may magnify its misfit.
)
_FOR_THE_SPREAD = 16  # So many particles tell the size of the part, against which such a value is judged.


class Training:
    """The values that need a fit, on the particles of a panel. Making one, and `fit`, are collective."""

    def __init__(
        self,
        context: Context,
        values: Values,
        step: int,
        ensemble: Ensemble,
        form: Form,
        part: str,
        panel: Panel,
    ) -> None:
        self._context, self._step, self._ensemble, self._part = context, step, ensemble, part
        self._nodes, self._terms = form.to_fit(part), form.terms[part]
        self._weights, self._held = np.array(panel.weights), (held := Held(panel, ensemble, context.team))
        self._factor = context.settings.grid.dt(step) if part == "drift" else 1.0
        roots = list(dict.fromkeys(root for node in self._nodes for root in (node.value, node.candidates)))
        with context.exchange:
            self._tile = tile = context.tile(step, held.particles, held.p)
            values.bind(roots, context.settings.grid.time(step), ensemble.modes, ensemble.R @ ensemble.centre)
            stacked = values(held.Y, tile.dW, tile.p)
            if not math.isfinite(stacked.sum()):  # The pass reports a NaN that it meets.
                np.nan_to_num(stacked, copy=False, nan=0.0, posinf=0.0, neginf=0.0)
            self._values = dict(
                zip(roots, np.vsplit(stacked, np.cumsum([r.size for r in roots])), strict=False)
            )
            self._effects = {node: self._effect(node) for node in self._nodes}
            inner = any(node not in self._terms for node in self._nodes)
            spread = self._spread_of_part() if inner else np.zeros((0, len(held.particles)))
        context.exchange.raise_failure()
        self._inputs = {"Y": held.Y, **context.dynamics.model.inputs(held.Y, tile)}
        self._spread = math.sqrt(variance(held.gathered(spread)[:, :_FOR_THE_SPREAD]))

    def _effect(self, node: Closed) -> np.ndarray:
        value, context = self._values[node.value], self._context
        if node not in self._terms or not value.size:
            return sketching(node.size) @ value
        parts = [
            context.effect(self._step, self._ensemble, value[:, b].copy()) for b in blocks(*value.T.shape)
        ]
        return self._factor * np.hstack(parts)

    def _spread_of_part(self) -> np.ndarray:
        """The effect of the whole part on the first few particles, and zeros for the rest."""
        held, context, ensemble = self._held, self._context, self._ensemble
        few = slice(int(np.searchsorted(held.places, _FOR_THE_SPREAD)))
        effect = np.zeros((sketching(ensemble.U.shape[1]).shape[0], len(held.particles)))
        if few.stop:
            X = multiplied(ensemble.modes.T, held.Y[:, few])
            increment = context.increments(self._step, X, self._tile.columns(few))[PARTS.index(self._part)]
            effect[:, few] = context.effect(self._step, ensemble, increment)
        return effect

    def fit(self, aim: float) -> tuple[dict[str, Fit], float]:
        """Fits that add `aim` to a step's error between them, where they can; and what they are expected to add."""
        found = {node: self._fit(node, aim) for node in self._nodes}
        expected = math.hypot(*(misfit for node, (_, misfit) in found.items() if node in self._terms))
        return {node.group: fit for node, (fit, _) in found.items()}, expected

    def _fit(self, node: Closed, aim: float) -> tuple[Fit, float]:
        held, team, candidates = self._held, self._context.team, self._values[node.candidates]
        regressors = {m: held.gathered(self._inputs[m[0]]) if m else held.Y[:0] for m in node.regressors}
        effect, most = held.gathered(self._effects[node]), node.points or max(len(candidates) // 3, _FEW_ROWS)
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
            seen = team.sum_to_root(multiplied(candidates, np.ascontiguousarray(probes[:, held.places].T)))
            return np.einsum("ij,ij->i", seen, seen)

        probes = np.random.default_rng(1).normal(size=(_PROBES, len(self._weights))) * np.sqrt(self._weights)
        units = _units(node.candidates, squares(probes - probes.mean(axis=1)[:, None]), self._ensemble.scale)
        while (probes := team.on_root(next_probes)) is not None:
            listed = team.broadcast(_shortlist(np.sqrt(squares(probes)) / units))
            samples = held.gathered(candidates[listed]) / units[listed, None]
            team.on_root(lambda: regression().choose(listed, samples, own_aim(), most))  # noqa: B023
        basis, to_pass = team.on_root(lambda: regression().solution(units))
        projected = team.sum_to_root(self._values[node.value] @ basis[held.places])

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
