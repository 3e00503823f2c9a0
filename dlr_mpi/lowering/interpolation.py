"""Many coefficients that depend on the parameters, as combinations of a few of them.

This is empirical interpolation: Gaussian elimination on samples, whose pivots are the largest errors that remain.
"""

from dataclasses import dataclass

import numpy as np

from dlr_mpi.lowering import graph
from dlr_mpi.lowering.graph import Node

_MOST_ROWS = 256  # With more, a particle's sum over them takes about as long as its exact coefficients do.
_CHECKED = 8  # So many further rows tell whether the interpolation holds for a particle.
# The samples are fitted this much closer than is asked, so that few other particles fail the check.
_MARGIN = 10
_BATCH = 32  # So many samples are evaluated at once.
_ROUNDING = 1e-11  # An error under this share of a coefficient's largest value is rounding.
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples spread evenly, and keep in step with no grid.


@dataclass(frozen=True, eq=False)
class Interpolation:
    """c ≈ `lift` c[rows[:J]], where `lift` has J columns. The other `rows` are checked.

    A coefficient's error is to be under `relative` times its size, plus `absolute`.
    """

    rows: np.ndarray
    lift: np.ndarray
    relative: np.ndarray  # (checked rows, 1), as is the next
    absolute: np.ndarray

    def fails(self, values: np.ndarray) -> np.ndarray:
        """Which particles it does not hold for, given their `values` at all `rows`."""
        count = self.lift.shape[1]
        errors = self.lift[self.rows[count:]] @ values[:count] - values[count:]
        return (np.abs(errors) > self.relative * np.abs(values[count:]) + self.absolute).any(axis=0)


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
        np.unique(others[(np.arange(_CHECKED) * _GOLDEN % 1 * len(others)).astype(int)])
        if len(others)
        else others
    )
    return Interpolation(np.append(rows, checked), lift, relative[checked], absolute[checked])
