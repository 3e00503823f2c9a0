"""Rules for products with dense and sparse matrices, operators, tensors and other stand-ins."""

from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.sparse
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple
from scipy.sparse.linalg import LinearOperator

from dlr_mpi.lowering.tracing.contraction import Labels, contract
from dlr_mpi.lowering.tracing.linear import acting, product_along, times, typed
from dlr_mpi.lowering.tracing.matrices import VaryingMatrix
from dlr_mpi.lowering.tracing.operands import as_array, dims_of
from dlr_mpi.lowering.tracing.protocols import OTHER_CODE, RULES, rule
from dlr_mpi.lowering.tracing.standin import StandIn
from dlr_mpi.lowering.tracing.tape import refuse
from dlr_mpi.lowering.tracing.work import unwrapped


def _leading(count: int) -> Labels:
    """Labels for axes that are broadcast against others, and so counted from the right."""
    return list(range(-count, 0))


@rule(np.einsum)
def _einsum(subscripts: str, *operands: Any, optimize: Any = False) -> Any:
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    terms = inputs.split(",")
    hidden = [
        as_array(a).ndim - len(term.replace("...", "")) for a, term in zip(operands, terms, strict=True)
    ]
    if not arrow:
        output = "..." + "".join(sorted(c for c in set(inputs) if c.isalpha() and inputs.count(c) == 1))

    def spelled(term: str, count: int) -> Labels:
        before, dots, after = term.partition("...")
        return [*before, *_leading(count if dots else 0), *after]

    return contract(operands, list(map(spelled, terms, hidden)), spelled(output, max(hidden)))


def _with_operator(matrix: Any, x: StandIn, axis: int) -> StandIn:
    if x.ndim > 2:
        raise ValueError("a sparse matrix or a LinearOperator multiplies 2-D arrays only")
    if isinstance(matrix, LinearOperator):
        if matrix.shape[1] != x.dims[axis]:
            raise ValueError(f"an operator of shape {matrix.shape} meets an axis of length {x.dims[axis]}")
        return acting(x, (axis,), partial(product_along, matrix, axis), "a LinearOperator")
    product = (
        times(matrix, x, axis) if matrix.ndim == 2 else times(matrix.reshape(1, -1), x, axis).squeeze(axis)
    )
    return typed(product, np.result_type(matrix.dtype, x.dtype))


@rule(np.matmul, np.linalg.matmul)
def _matmul(a: Any, b: Any) -> Any:
    a, b = unwrapped((a, b))
    if isinstance(b, VaryingMatrix):
        return b.__rmatmul__(a)
    if scipy.sparse.issparse(a) or isinstance(a, LinearOperator):
        return _with_operator(a, as_array(b), 0)
    if scipy.sparse.issparse(b) or isinstance(b, LinearOperator):
        return _with_operator(b.T, as_array(a), a.ndim - 1)
    a, b = as_array(a), as_array(b)
    if isinstance(a, np.ndarray) and a.ndim == 2 and b.ndim in (1, 2):
        return _with_operator(a, b, 0)
    rows, columns = ["row"] * (a.ndim > 1), ["column"] * (b.ndim > 1)
    labels = [[*_leading(a.ndim - 2), *rows, "sum"], [*_leading(b.ndim - 2), "sum", *columns]]
    return contract((a, b), labels, [*_leading(max(a.ndim, b.ndim) - 2), *rows, *columns])


@rule(np.tensordot, np.linalg.tensordot)
def _tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    a, b = as_array(a), as_array(b)
    left, right = axes if np.iterable(axes) else (range(-axes, 0), range(axes))
    met = dict(zip(normalize_axis_tuple(right, b.ndim), normalize_axis_tuple(left, a.ndim), strict=True))
    labels = [list(range(a.ndim)), [met.get(axis, a.ndim + axis) for axis in range(b.ndim)]]
    return contract((a, b), labels, [label for label in labels[0] + labels[1] if label not in met.values()])


@rule(np.dot, np.ndarray.dot)
def _dot(a: Any, b: Any) -> Any:
    if scipy.sparse.issparse(a) or scipy.sparse.issparse(b):
        refuse("np.dot with a sparse matrix", "write A @ x")
    a, b = as_array(a), as_array(b)
    return _tensordot(a, b, (-1, max(b.ndim - 2, 0))) if a.ndim and b.ndim else a * b


@rule(np.vecdot, np.linalg.vecdot)
def _vecdot(a: Any, b: Any, *, axis: int = -1) -> Any:
    a, b = np.conjugate(a) if np.iscomplexobj(a) else as_array(a), as_array(b)
    labels = [_leading(array.ndim - 1) for array in (a, b)]
    for names in labels:
        names.insert(normalize_axis_index(axis, len(names) + 1), "sum")
    return contract((a, b), labels, _leading(max(a.ndim, b.ndim) - 1))


RULES[np.vdot] = lambda a, b: _vecdot(np.ravel(a), np.ravel(b))
RULES[np.inner] = lambda a, b: _tensordot(a, b, (-1, -1))
RULES[np.outer] = RULES[np.linalg.outer] = lambda a, b: as_array(a).reshape(-1, 1) * as_array(b).ravel()
RULES[np.linalg.multi_dot] = lambda arrays: reduce(lambda b, a: np.dot(a, b), reversed(arrays))
if hasattr(np, "matvec"):
    RULES[np.matvec] = lambda a, b: _einsum("...ij,...j->...i", a, b)


@rule(np.kron)
def _kron(a: Any, b: Any) -> Any:
    a, b = as_array(a), as_array(b)
    count = max(a.ndim, b.ndim)
    left, right = ((1,) * (count - array.ndim) + dims_of(array) for array in (a, b))
    product = a.reshape([n for size in left for n in (size, 1)]) * b.reshape(
        [n for size in right for n in (1, size)]
    )
    return product.reshape(np.multiply(left, right))


@rule(np.cross, np.linalg.cross)
def _cross(a: Any, b: Any, axisa: int = -1, axisb: int = -1, axisc: int = -1, axis: int | None = None) -> Any:
    if axis is not None:
        axisa = axisb = axisc = axis
    u, v = np.moveaxis(as_array(a), axisa, 0), np.moveaxis(as_array(b), axisb, 0)
    if len(u) == len(v) == 2:
        return u[0] * v[1] - u[1] * v[0]
    (u0, u1, u2), (v0, v1, v2) = u, v
    return np.stack([u1 * v2 - u2 * v1, u2 * v0 - u0 * v2, u0 * v1 - u1 * v0], axisc)


@rule(np.linalg.solve)
def _solve(a: Any, b: StandIn) -> StandIn:
    matrix = as_array(a)
    if isinstance(matrix, StandIn) or matrix.ndim != 2:
        refuse("a solve with a matrix that varies", "write out the solution of a small system entry by entry")
    axis = max(b.ndim - 2, 0)

    def solve(array: np.ndarray) -> np.ndarray:
        if not array.size:
            return array.astype(np.result_type(matrix, array))
        return np.moveaxis(np.linalg.solve(matrix, np.moveaxis(array, axis, -2)), -2, axis)

    return acting(b, (axis,), solve, "solve")


@rule(np.convolve)
def _convolve(a: Any, v: Any, mode: str = "full") -> Any:
    """That of two states, as in coagulation, is a product of their transforms."""
    if (linear := RULES[OTHER_CODE](np.convolve, (a, v, mode), {})) is not None:
        return linear
    a, v = as_array(a), as_array(v)
    if a.ndim != 1 or v.ndim != 1 or np.result_type(a.dtype, v.dtype) != np.float64:
        raise TypeError("it needs two real vectors")
    (short, long), size = sorted((len(a), len(v))), len(a) + len(v) - 1
    first, count = {
        "full": (0, size),
        "same": ((short - 1) // 2, long),
        "valid": (short - 1, long - short + 1),
    }[mode]
    return np.fft.irfft(np.fft.rfft(a, size) * np.fft.rfft(v, size), size)[first : first + count]
