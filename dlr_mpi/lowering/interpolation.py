"""Many coefficients that depend on the parameters, as combinations of a few of them.

This is empirical interpolation: Gaussian elimination on samples, whose pivots are the largest errors that remain.
"""

from dataclasses import dataclass

import numpy as np

from dlr_mpi.common.constants import GOLDEN
from dlr_mpi.lowering import graph
from dlr_mpi.lowering.algebra import linear_in
from dlr_mpi.lowering.graph import Node

_MOST_ROWS = 256  # With more, a particle's sum over them takes about as long as its exact coefficients do.
_CHECKED = 8  # So many further rows tell whether the interpolation holds for a particle.
# The samples are fitted this much closer than is asked, so that few other particles fail the check.
_MARGIN = 10
_BATCH = 32  # So many samples are evaluated at once.
_ROUNDING = 1e-11  # An error under this share of a coefficient's largest value is rounding.
_SHORT = 8  # A value with so few rows can be worked out for every particle.
# A factor's usual range leaves out this share of the samples at each end. If two conditions hold together too seldom
# for the samples to show it, then one of them is rarer than this.
_USUAL = 1 / 16
_FAR = 3.0  # A factor is rare if it lies so many widths outside that range. One that is smooth in p hardly ever does.


@dataclass(frozen=True, eq=False)
class Interpolation:
    """c ≈ `lift` c[rows[:J]], where `lift` has J columns. The other `rows` are checked for every particle.

    A coefficient's error is to be under `relative` times its size, plus `absolute`.
    """

    rows: np.ndarray
    lift: np.ndarray
    relative: np.ndarray  # (coefficients, 1), as is the next
    absolute: np.ndarray

    def fails(self, values: np.ndarray) -> np.ndarray:
        """Which particles it does not hold for, given their `values` at all `rows`."""
        count = self.lift.shape[1]
        return self._fails(self.rows[count:], values[:count], values[count:])

    def fails_anywhere(self, coefficients: np.ndarray) -> np.ndarray:
        """The same, given all their coefficients."""
        return self._fails(slice(None), coefficients[self.rows[: self.lift.shape[1]]], coefficients)

    def _fails(self, rows: np.ndarray | slice, used: np.ndarray, true: np.ndarray) -> np.ndarray:
        errors = self.lift[rows] @ used - true
        return (np.abs(errors) > self.relative[rows] * np.abs(true) + self.absolute[rows]).any(axis=0)


def rare_factors(coefficients: Node, samples: np.ndarray, p: np.ndarray) -> np.ndarray:
    """For each factor and each particle of `p`, how far that factor lies from its usual values, or 0 if not far.

    A factor is a short nonlinear function of p that goes into the coefficients, such as `p[0] > 3`. It can switch on a
    regime that neither the `samples` nor a few checked rows show.
    """
    nonlinear: set[Node] = set()
    factors: list[Node] = []
    for node in graph.in_order([coefficients]):
        if (node.operands and not linear_in(node)) or not nonlinear.isdisjoint(node.operands):
            nonlinear.update([node] * (node.size <= _SHORT))
        if node.size > _SHORT or node is coefficients:
            factors += [operand for operand in node.operands if operand in nonlinear]
    if not (factors and p.size):
        return np.zeros((0, p.shape[1]))
    stacked = graph.stacked(list(dict.fromkeys(factors)))
    usual, own = (graph.evaluate(stacked, {"p": np.ascontiguousarray(at)}) for at in (samples, p))
    low, high = np.quantile(usual, [_USUAL, 1 - _USUAL], axis=1, keepdims=True, method="nearest")
    outside = np.maximum(low - own, own - high)
    return np.where(outside > _FAR * (high - low), outside, 0.0)


def interpolation(coefficients: Node, p: np.ndarray, tolerance: float) -> Interpolation | None:
    """From samples `p`, or None if it needs too many rows. The first coefficient is 1, and is the first row.

    `tolerance` is relative to a coefficient's variation. One that keeps its sign is also fitted relative to its own
    size in each sample, so that its interpolant keeps the sign too.
    """

    def values(samples: np.ndarray) -> np.ndarray:
        found = graph.evaluate(coefficients, {"p": np.ascontiguousarray(samples)})
        return found[:, np.isfinite(found).all(axis=0)]

    typical = values(p[:, :_BATCH])
    if not typical.size:
        return None
    size, spread = np.abs(typical).mean(axis=1, keepdims=True), typical.std(axis=1, keepdims=True)
    keeps_sign = (typical.min(axis=1) * typical.max(axis=1) > 0)[:, None]
    relative = tolerance * np.minimum(spread / np.where(size, size, 1.0), 1.0)
    absolute = np.where(keeps_sign, 0.0, tolerance * spread) + np.finfo(float).tiny

    # The outermost samples come first, since the pivots that they give serve many others.
    centred = p - p.mean(axis=1, keepdims=True)
    distances = np.square(centred / (centred.std(axis=1, keepdims=True) + 1e-300)).sum(axis=0)
    p = p[:, np.argsort(-distances, kind="stable")]
    rows, lift = [0], typical.mean(axis=1, keepdims=True)
    for first in range(0, p.shape[1], _BATCH):
        batch = values(p[:, first : first + _BATCH])
        absolute = np.maximum(absolute, _ROUNDING * np.abs(batch).max(axis=1, keepdims=True, initial=0.0))
        errors, allowed = batch - lift @ batch[rows], (relative * np.abs(batch) + absolute) / _MARGIN
        while errors.size and (excess := np.abs(errors) / allowed).max() > 1:
            if len(rows) == _MOST_ROWS:
                return None
            row, sample = np.unravel_index(excess.argmax(), excess.shape)
            column = errors[:, [sample]] / errors[row, sample]
            rows.append(int(row))
            errors -= column * errors[row]
            lift = np.hstack([lift - column * lift[row], column])
    others = np.setdiff1d(np.arange(coefficients.size), rows)
    checked = (
        np.unique(others[(np.arange(_CHECKED) * GOLDEN % 1 * len(others)).astype(int)])
        if len(others)
        else others
    )
    return Interpolation(np.append(rows, checked), lift, relative, absolute)
