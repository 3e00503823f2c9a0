"""Gaussian elimination on many matrices with one pattern, which lie side by side in the lanes of vectors.

All lanes must do the same, so the pivots are the diagonal's. That is stable for a matrix that is diagonally dominant
or has a positive definite symmetric part, as that of an implicit step on a dissipative term does.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from numba import types
from numba.extending import intrinsic

from dlr_mpi.kernels import native
from dlr_mpi.kernels.compile import kernel
from dlr_mpi.kernels.factors import is_banded
from dlr_mpi.kernels.lanes import DOUBLE, Lanes
from dlr_mpi.kernels.products import product

LANES = 16  # several vectors, whose chains of dependent instructions overlap
_BYTES = 8 * LANES
_CHUNK = 2 * LANES  # So many small matrices fit in a first-level cache.


class Elimination:
    """The order of elimination for a pattern, and the places of the factors' entries."""

    def __init__(self, pattern: Any) -> None:
        """`pattern` is a square CSR matrix. Each of its entries says which row of the values goes there."""
        self._dim = dim = pattern.shape[0]
        present = scipy.sparse.csr_array(
            (np.ones(pattern.nnz), pattern.indices, pattern.indptr), pattern.shape
        )
        symmetric = present + present.T + scipy.sparse.eye_array(dim)
        self._order = _order(symmetric)
        rows, columns = _filled(symmetric[self._order][:, self._order])
        keys = np.unique(np.concatenate([rows * dim + columns, columns * dim + rows]))
        self._columns = keys % dim
        self._starts = np.searchsorted(keys, np.arange(dim + 1) * dim)
        self._diagonal = np.searchsorted(keys, np.arange(dim) * (dim + 1))
        place, entries = np.argsort(self._order), pattern.tocoo()
        self._sources = np.full(len(keys), -1)
        self._sources[np.searchsorted(keys, place[entries.row] * dim + place[entries.col])] = entries.data
        self.size = len(keys)  # of one matrix's factors

    def factorised(self, values: np.ndarray) -> np.ndarray:
        """The factors of the matrices whose entries are the columns of `values`."""
        values = _padded(values)
        factors = native.empty(values.shape[1] // LANES, self.size, LANES)
        _factorise(
            self._starts, self._diagonal, self._columns, self._sources, values, factors, self._order.copy()
        )
        return factors

    def solved(self, factors: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Each column of `right` solved with its own matrix. `right` may be overwritten."""
        padded = _padded(right)
        if padded.shape != (self._dim, len(factors) * LANES) or factors.shape[1] != self.size:
            raise ValueError(f"these factors can't solve an array of shape {right.shape}")
        work = native.empty(self._dim, LANES)
        _substitute(self._starts, self._diagonal, self._columns, self._order, factors, padded, work)
        return np.ascontiguousarray(padded[:, : right.shape[1]])

    def solve_combinations(self, table: np.ndarray, weights: np.ndarray, right: np.ndarray) -> None:
        """Solve in place for each column of `right`, whose matrix has the values `table` @ that column of `weights`.

        The last rows of that product are taken from the right-hand side first. A few matrices are held at a time.
        """
        if len(right) != self._dim or weights.shape != (table.shape[1], right.shape[1]):
            raise ValueError(f"these weights don't fit an array of shape {right.shape}")
        values, some = native.empty(len(table), _CHUNK), native.empty(self._dim, _CHUNK)
        values.fill(1.0)
        factors, work = native.empty(_CHUNK // LANES, self.size, LANES), native.empty(self._dim, LANES)
        pattern = (
            self._starts,
            self._diagonal,
            self._columns,
            self._sources,
            self._order,
            self._order.copy(),
        )
        _solve_combinations(*pattern, table, weights, right, values, some, factors, work)


def _padded(array: np.ndarray) -> np.ndarray:
    """With whole vectors in each row. The last column is repeated, so that the further matrices are regular too."""
    if not (missing := -array.shape[1] % LANES):
        return np.require(array, np.float64, ["C", "W"])
    padded = native.empty(len(array), array.shape[1] + missing)
    padded[:, :-missing], padded[:, -missing:] = array, array[:, -1:]
    return padded


def _order(symmetric: Any) -> np.ndarray:
    """The rows, in an order that fills in little. SuperLU finds it, for a dominant matrix with that pattern."""
    from scipy.sparse.linalg import splu

    if is_banded(symmetric):
        return np.arange(symmetric.shape[0])
    dominant = symmetric + scipy.sparse.diags_array(symmetric.sum(axis=1))
    return np.argsort(
        splu(dominant.tocsc(), permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True}).perm_c
    )


def _filled(symmetric: Any) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of the upper factor. Eliminating a row adds its entries to the first row that it meets."""
    upper = scipy.sparse.triu(symmetric, format="csr")
    columns, starts = upper.indices.tolist(), upper.indptr.tolist()
    rows = [set(columns[low:high]) for low, high in zip(starts, starts[1:], strict=False)]
    for i, row in enumerate(rows):
        if later := row - {i}:
            rows[min(later)] |= later
    found = np.fromiter((column for row in rows for column in row), np.int64)
    return np.repeat(np.arange(len(rows)), list(map(len, rows))), found


def _on_vectors(formula: Callable[..., Lanes]) -> Any:
    """For kernels: ``f(out, a, b)`` sets the vector at the address `out` to the formula of the three vectors."""

    @intrinsic
    def operation(typing: Any, out: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, addresses: Any) -> None:
            pointers = [builder.inttoptr(address, DOUBLE.as_pointer()) for address in addresses]
            formula(*(Lanes.load(builder, pointer, LANES) for pointer in pointers)).store(pointers[0])

        return types.void(types.int64, types.int64, types.int64), generate

    return operation


_clear = _on_vectors(lambda out, a, b: out.like(0.0))
_copy = _on_vectors(lambda out, a, b: a)
_invert = _on_vectors(lambda out, a, b: out.like(1.0) / a)
_multiply = _on_vectors(lambda out, a, b: a * b)
_subtract_product = _on_vectors(lambda out, a, b: (a * -1.0).times_plus(b, out))


@kernel(allocates=False)
def _factorise(
    starts: Any, diagonal: Any, columns: Any, sources: Any, values: Any, factors: Any, place: Any
) -> None:
    """Row by row. L has a unit diagonal, and U's diagonal is kept inverted. `place` is a work array."""
    for block in range(len(factors)):
        F = np.int64(factors.ctypes.data) + block * factors.strides[0]
        given = np.int64(values.ctypes.data) + block * _BYTES
        for i in range(len(diagonal)):
            for at in range(starts[i], starts[i + 1]):
                place[columns[at]] = entry = F + at * _BYTES
                if sources[at] < 0:
                    _clear(entry, entry, entry)
                else:
                    _copy(entry, given + sources[at] * values.strides[0], entry)
            for at in range(starts[i], diagonal[i]):
                k, entry = columns[at], F + at * _BYTES
                _multiply(entry, entry, F + diagonal[k] * _BYTES)
                for other in range(diagonal[k] + 1, starts[k + 1]):
                    _subtract_product(place[columns[other]], entry, F + other * _BYTES)
            _invert(place[i], place[i], place[i])


@kernel(allocates=False)
def _substitute(
    starts: Any, diagonal: Any, columns: Any, order: Any, factors: Any, right: Any, work: Any
) -> None:
    x = np.int64(work.ctypes.data)
    for block in range(len(factors)):
        F = np.int64(factors.ctypes.data) + block * factors.strides[0]
        given = np.int64(right.ctypes.data) + block * _BYTES
        for i in range(len(diagonal)):
            row = x + i * _BYTES
            _copy(row, given + order[i] * right.strides[0], row)
            for at in range(starts[i], diagonal[i]):
                _subtract_product(row, F + at * _BYTES, x + columns[at] * _BYTES)
        for i in range(len(diagonal) - 1, -1, -1):
            row = x + i * _BYTES
            for at in range(diagonal[i] + 1, starts[i + 1]):
                _subtract_product(row, F + at * _BYTES, x + columns[at] * _BYTES)
            _multiply(row, row, F + diagonal[i] * _BYTES)
            _copy(given + order[i] * right.strides[0], row, row)


@kernel(allocates=False)
def _solve_combinations(
    starts: Any,
    diagonal: Any,
    columns: Any,
    sources: Any,
    order: Any,
    place: Any,
    table: Any,
    weights: Any,
    right: Any,
    values: Any,
    some: Any,
    factors: Any,
    work: Any,
) -> None:
    """The lanes beyond the last column hold earlier numbers, and their results are not used."""
    dim, count = right.shape
    for first in range(0, count, _CHUNK):
        n = min(_CHUNK, count - first)
        product(table, weights[:, first : first + n], values[:, :n])
        for i in range(dim):
            given, taken, row = right[i, first:], values[len(values) - dim + i], some[i]
            for j in range(n):
                row[j] = given[j] - taken[j]
        _factorise(starts, diagonal, columns, sources, values, factors, place)
        _substitute(starts, diagonal, columns, order, factors, some, work)
        for i in range(dim):
            solved, row = right[i, first:], some[i]
            for j in range(n):
                solved[j] = row[j]
