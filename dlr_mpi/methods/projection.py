"""The lifts of all terms, side by side, and the products that a step takes with them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numba import types

from dlr_mpi.kernels.compile import kernel
from dlr_mpi.kernels.products import IN, OUT, add_moments, product_plus
from dlr_mpi.lowering.graph import Node
from dlr_mpi.lowering.lifts import Monomial, Polynomial
from dlr_mpi.lowering.lowered import PARTS, Form

_IDENTITY, _SPARSE = -1, -2  # in place of a row of the dense lifts
_COPIED = 2**23  # A lift with more entries is used where it lies, as a sparse one is.
_TABLE, _LIFTS = types.int64[:, ::1], types.float64[:, ::1]


class Projection:
    """Serves the forms of one shape. A *block* is one monomial of one term; the drift's come first."""

    def __init__(self, form: Form, columns: Mapping[Monomial, slice], dim: int) -> None:
        self._blocks = [
            (part, i, monomial)
            for part in PARTS
            for i, term in enumerate(form.terms[part])
            for monomial in sorted(form.monomials(term) or ())
        ]
        self._drifts = sum(part == "drift" for part, _, _ in self._blocks)
        spans = [columns[monomial] for _, _, monomial in self._blocks]
        # For each block: its row in `_dense`, its first feature, and how many it has.
        self._table = np.array([(_SPARSE, s.start, s.stop - s.start) for s in spans], np.int64).reshape(-1, 3)
        self._dense = np.zeros((0, dim))  # the lifts, transposed
        self._taken: list[Any] = [self] * len(spans)
        self._views: dict[int, np.ndarray] = {}
        self._sparse: dict[int, Any] = {}

    def take(self, form: Form, polynomials: Mapping[Node, Polynomial]) -> None:
        """The lifts of this step. Those that are the last step's very objects are not copied again."""
        lifts = [polynomials[form.terms[part][i]][monomial] for part, i, monomial in self._blocks]
        for block, lift in enumerate(lifts):
            if lift is not self._taken[block]:
                if type(lift) is not type(self._taken[block]):
                    return self._lay_out(lifts)
                self._put(block, lift)
        self._taken = lifts
        return None

    def _lay_out(self, lifts: list[Any]) -> None:
        table, dense = self._table, [type(lift) is np.ndarray and lift.size <= _COPIED for lift in lifts]
        ends = np.cumsum(table[:, 2] * dense)
        table[:, 0] = np.where(
            dense, ends - table[:, 2], [_IDENTITY if L is None else _SPARSE for L in lifts]
        )
        self._dense = np.empty((table[dense, 2].sum(), self._dense.shape[1]))
        self._views = {b: self._dense[table[b, 0] : ends[b]].T for b in np.flatnonzero(dense).tolist()}
        self._taken, self._sparse = lifts, {}
        for block, lift in enumerate(lifts):
            self._put(block, lift)

    def _put(self, block: int, lift: Any) -> None:
        if block in self._views:
            self._views[block][...] = lift
        elif lift is not None:
            self._sparse[block] = lift

    def _features(self, block: int) -> slice:
        _, first, count = self._table[block].tolist()
        return slice(first, first + count)

    def weigh(self, dual: np.ndarray, dt: float, weights: np.ndarray) -> None:
        """weights = U (Δt lifts of the drift + lifts of the noise)."""
        _weigh(self._table, self._drifts, self._dense, dual, dt, weights)
        for block, lift in self._sparse.items():
            weights[:, self._features(block)] += dual @ lift * (dt if block < self._drifts else 1.0)

    def lifted(self, moments: np.ndarray, dt: float, with_noise: bool) -> np.ndarray:
        """Σ Z Dᵀ, from Σ Z featuresᵀ."""
        count = len(self._table) if with_noise else self._drifts
        G = _lifted(self._table, self._drifts, count, self._dense, moments, dt)
        for block, lift in self._sparse.items():
            if block < count:
                G += moments[:, self._features(block)] @ lift.T * (dt if block < self._drifts else 1.0)
        return G

    def value(self, part: str, features: np.ndarray) -> np.ndarray:
        """The drift or the noise, (d, n), of particles with these features."""
        value = np.zeros((self._dense.shape[1], features.shape[1]))
        for block, lift in enumerate(self._taken):
            if self._blocks[block][0] == part:
                rows = features[self._features(block)]
                if block in self._views:
                    product_plus(lift, rows, value, value)
                else:
                    value += rows if lift is None else lift @ rows
        return value


@kernel(signature=types.void(IN, types.float64, OUT), allocates=False)
def _add_scaled(part: np.ndarray, scale: float, total: np.ndarray) -> None:
    for i in range(total.shape[0]):
        for j in range(total.shape[1]):
            total[i, j] += scale * part[i, j]


@kernel(signature=types.void(_TABLE, types.int64, _LIFTS, IN, types.float64, _LIFTS), allocates=False)
def _weigh(table: Any, drifts: int, lifts: Any, dual: Any, dt: float, weights: Any) -> None:
    weights[:] = 0.0
    for block in range(len(table)):
        row, first, count = table[block, 0], table[block, 1], table[block, 2]
        if row >= 0:
            add_moments(dual, lifts[row : row + count], weights[:, first : first + count])
        elif row == _IDENTITY:
            _add_scaled(dual, 1.0, weights[:, first : first + count])
        if block == drifts - 1:
            for i in range(weights.shape[0]):
                for j in range(weights.shape[1]):
                    weights[i, j] *= dt


@kernel(signature=_LIFTS(_TABLE, types.int64, types.int64, _LIFTS, IN, types.float64))
def _lifted(table: Any, drifts: int, blocks: int, lifts: Any, moments: Any, dt: float) -> np.ndarray:
    G = np.zeros((len(moments), lifts.shape[1]))
    for block in range(blocks):
        row, first, count = table[block, 0], table[block, 1], table[block, 2]
        scale = dt if block < drifts else 1.0
        if row >= 0:
            scaled = np.zeros((len(moments), count))
            _add_scaled(moments[:, first : first + count], scale, scaled)
            product_plus(scaled, lifts[row : row + count], G, G)
        elif row == _IDENTITY:
            _add_scaled(moments[:, first : first + count], scale, G)
    return G
