"""Linear maps along some axes of a stand-in: as a matrix where one is cheap, and else by their action."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
import scipy.sparse
from numpy.lib.array_utils import normalize_axis_tuple

from dlr_mpi.lowering.graph import Constant, Matrix, Node, Operator
from dlr_mpi.lowering.tracing import complexes, refusal
from dlr_mpi.lowering.tracing.operands import full_nodes, particles_last, refuse_mixing
from dlr_mpi.lowering.tracing.standin import COMPLEX, FOLLOWED, REAL, StandIn
from dlr_mpi.lowering.tracing.tape import active, refuse

_SPARSE_ENOUGH = 16  # A Kronecker product is made if it has up to so many entries for each row or column.


def axes_of(x: StandIn, axis: Any) -> tuple[int, ...]:
    return tuple(range(x.ndim)) if axis is None else normalize_axis_tuple(axis, x.ndim)


def along(x: StandIn, axes: Sequence[int], body: Callable[[StandIn], StandIn]) -> StandIn:
    """`body`, which changes `axes` only and needs the particles last, applied to `x` wherever its particles are."""
    if (x.ndim - 1 not in axes or not active().tail) and x.nodes:
        return body(x)
    if x.known_nodes:
        refuse_mixing()
    (moved,), restore = particles_last([x.cells], axes)
    return restore(body(moved))


def acting(
    x: StandIn, axes: Sequence[int], function: Callable[[np.ndarray], np.ndarray], name: str
) -> StandIn:
    """The rule for any `function` that is linear over the reals along `axes`, and keeps the other axes.

    It is given arrays with particles along a last axis, so it must count `axes` from the front. It is first called
    on an array of no particles, for the shape and type of its result.
    """
    return along(x, axes, lambda x: by_action(x, function, name, tuple(axes)))


def nonzero_parts(x: StandIn) -> dict[int, Node]:
    """The real part's node under 0, and the imaginary part's under 1. One that is zero is left out, but not both."""
    nodes = full_nodes(x)
    kept = {i: node for i, node in enumerate(nodes) if not isinstance(node, Constant) or node.values.any()}
    return kept or {0: nodes[0]}


def by_action(
    x: StandIn, function: Callable[[np.ndarray], np.ndarray], name: str, axes: tuple[int, ...] = ()
) -> StandIn:
    """As `acting`, for a stand-in whose particles are last."""
    dims, kept = x.own_dims, nonzero_parts(x)
    kind = COMPLEX if x.is_complex else REAL
    empty = function(np.zeros((*dims, 0), kind))
    size = math.prod(empty.shape[:-1])
    active().allow(size * active().width)

    def action(part: Callable[[Any], Any], *values: np.ndarray) -> np.ndarray:
        count = values[0].shape[1]
        whole = np.zeros((len(values[0]), count), kind)  # a copy, which `function` may overwrite
        for i, value in zip(kept, values, strict=True):
            (whole.imag if i else whole.real)[...] = value
        return np.ascontiguousarray(part(function(whole.reshape(*dims, count))), REAL).reshape(size, count)

    operands = tuple(kept.values())
    parts = (np.real, np.imag) if np.iscomplexobj(empty) else (np.real,)
    results = tuple(
        active().add(Operator(size, operands, partial(action, part), name, tuple(dims), axes))
        for part in parts
    )
    return StandIn((*empty.shape[:-1], *active().tail), COMPLEX if len(parts) == 2 else REAL, results)


def by_matrix(matrix: Any, x: StandIn, dims: Sequence[int], held: int = 0) -> StandIn:
    """A real matrix times each particle's entries, as an array of `dims` for each particle."""
    nodes: tuple[Node, ...] = tuple(
        active().add(Matrix(matrix.shape[0], (node,), matrix), held) for node in full_nodes(x)
    )
    return StandIn((*dims, *active().tail), COMPLEX if x.is_complex else REAL, nodes)


def total(x: StandIn, axes: tuple[int, ...]) -> StandIn:
    """The sum over `axes`, which stay with length 1."""

    def body(x: StandIn) -> StandIn:
        kept = [1 if axis in axes else length for axis, length in enumerate(x.own_dims)]
        return by_matrix(_summing(x.own_dims, axes), x, kept, math.prod(x.own_dims))

    return along(x, axes, body)


@lru_cache(16)
def _summing(dims: tuple[int, ...], axes: tuple[int, ...]) -> Any:
    size, count = math.prod(dims), math.prod(dims[axis] for axis in axes)
    rows = math.prod(length for axis, length in enumerate(dims) if axis not in axes)
    columns = np.moveaxis(np.arange(size).reshape(dims), sorted(axes), range(-len(axes), 0)).ravel()
    return scipy.sparse.csr_array((np.ones(size), columns, np.arange(rows + 1) * count), shape=(rows, size))


def typed(total: Any, dtype: Any) -> StandIn:
    """A sum or a product of matrices, which was made in doubles, in the type that NumPy gives it."""
    if dtype == np.bool_:
        return total != 0
    if dtype not in FOLLOWED:
        refuse(f"sums in {dtype}", refusal.DOUBLES)
    total.dtype = np.dtype(dtype)
    return total


def times(matrix: Any, x: StandIn, axis: int) -> StandIn:
    """A dense or sparse 2-D `matrix`, applied along one axis."""
    if matrix.shape[1] != x.dims[axis]:
        raise ValueError(f"a matrix of shape {matrix.shape} meets an axis of length {x.dims[axis]}")
    sparse = scipy.sparse.issparse(matrix)
    matrix = matrix.tocsr() if sparse else matrix
    if matrix.dtype.kind == "c":
        pair = (matrix.real, matrix.imag) if sparse else complexes.parts(matrix)
        return complexes.join(*complexes.bilinear(lambda a, b: times(a, b, axis), pair, complexes.parts(x)))
    matrix = matrix.astype(REAL, copy=False)
    rows, columns = matrix.shape

    def body(x: StandIn) -> StandIn:
        before, after = math.prod(x.dims[:axis]), math.prod(x.own_dims[axis + 1 :])
        dims = (*x.dims[:axis], rows, *x.own_dims[axis + 1 :])
        active().allow(math.prod(dims) * active().width)
        if before == after == 1:
            return by_matrix(matrix, x, dims)
        if (matrix.nnz if sparse else np.count_nonzero(matrix)) <= _SPARSE_ENOUGH * max(rows, columns):
            product = _kronecker(before, scipy.sparse.csr_array(matrix), after)
            return by_matrix(product, x, dims, product.nnz)
        return acting(x, (axis,), partial(product_along, matrix, axis), "a product along an axis")

    return along(x, (axis,), body)


def product_along(matrix: Any, axis: int, array: np.ndarray) -> np.ndarray:
    """``matrix @`` along one axis of a real array."""
    front = np.moveaxis(array, axis, 0)
    flat = front.reshape(len(front), math.prod(front.shape[1:]))
    product = (
        matrix @ flat if flat.size else np.zeros((matrix.shape[0], 0), np.result_type(matrix.dtype, flat))
    )
    return np.moveaxis(np.asarray(product).reshape(matrix.shape[0], *front.shape[1:]), 0, axis)


def _kronecker(before: int, matrix: Any, after: int) -> Any:
    """I ⊗ `matrix` ⊗ I, with identities of those sizes."""
    rows, columns = matrix.shape
    block = matrix if after == 1 else matrix[np.repeat(np.arange(rows), after)]
    lengths = np.diff(block.indptr)
    inside = block.indices.astype(np.int64) * after + np.repeat(np.arange(rows * after) % after, lengths)
    indices = (np.arange(before)[:, None] * (columns * after) + inside).ravel()
    starts = np.concatenate([[0], np.cumsum(np.tile(lengths, before))])
    shape = (before * rows * after, before * columns * after)
    return scipy.sparse.csr_array((np.tile(block.data, before), indices, starts), shape=shape)
