"""Rules that gather over components: sums, extremes, norms, running totals and scattered sums."""

import math
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from dlr_mpi.lowering.tracing import refusal
from dlr_mpi.lowering.tracing.linear import acting, along, axes_of, by_matrix, total
from dlr_mpi.lowering.tracing.operands import as_array, as_stand_in, holds_stand_in, refuse_mixing
from dlr_mpi.lowering.tracing.protocols import RULES, rule
from dlr_mpi.lowering.tracing.standin import REAL, StandIn
from dlr_mpi.lowering.tracing.tape import PARTICLES, refuse, refuse_real
from dlr_mpi.lowering.tracing.ufuncs import cast

_ASSOCIATIVE = {
    *(np.add, np.multiply, np.maximum, np.minimum, np.fmax, np.fmin, np.hypot),
    *(np.logical_and, np.logical_or, np.logical_xor, np.logaddexp, np.logaddexp2),
}


def _operand(ufunc: np.ufunc, a: Any, dtype: Any) -> StandIn:
    """`a` in the type in which `ufunc` gathers it."""
    if ufunc not in _ASSOCIATIVE:
        refuse(f"gathering with {ufunc.__name__}", refusal.OTHER)
    x = as_array(a)
    return cast(x, ufunc.reduce(np.ones(2, x.dtype), dtype=dtype).dtype)


def _tree(ufunc: np.ufunc, axes: tuple[int, ...], x: Any) -> StandIn:
    rest = [length for axis, length in enumerate(x.dims) if axis not in axes]
    level = np.moveaxis(x, axes, range(len(axes))).reshape(-1, *rest)
    while len(level) > 1:
        half, odd = divmod(len(level), 2)
        pairs = ufunc(level[:half], level[half : 2 * half])
        level = np.concatenate([pairs, level[-1:]]) if odd else pairs
    return level.reshape([1 if axis in axes else length for axis, length in enumerate(x.dims)]).copy()


def _without(x: StandIn, axes: tuple[int, ...]) -> StandIn:
    return x.reshape([length for axis, length in enumerate(x.dims) if axis not in axes])


def _reduce(
    ufunc: np.ufunc,
    a: Any,
    axis: Any = None,
    dtype: Any = None,
    *,
    keepdims: bool = False,
    initial: Any = None,
    where: Any = True,
) -> StandIn:
    if axis is None and ufunc in (np.logical_or, np.logical_and):
        refuse(refusal.ALL_AT_ONCE, refusal.BRANCH)
    x: Any = _operand(ufunc, a, dtype)
    if where is not True:
        x = np.where(where, x, x.dtype.type(ufunc.identity if ufunc.identity is not None else initial))
    axes = axes_of(x, axis)
    result = total(x, axes) if ufunc is np.add else along(x, axes, partial(_tree, ufunc, axes))
    result.dtype = x.dtype
    result = result if initial is None else ufunc(result, x.dtype.type(initial))
    return result if keepdims else _without(result, axes)


def _accumulate(ufunc: np.ufunc, a: Any, axis: Any = None, dtype: Any = None) -> StandIn:
    x = _operand(ufunc, a, dtype)
    (axis,) = axes_of(x, axis) if axis is not None or x.ndim == 1 else refuse_mixing()

    def by_doubling(x: StandIn) -> StandIn:
        y = np.moveaxis(x.copy(), axis, 0)
        for step in (1 << power for power in range((len(y) - 1).bit_length())):
            y[step:] = ufunc(y[:-step], y[step:])
        return np.moveaxis(y, 0, axis)

    if ufunc is not np.add:
        return along(x, (axis,), by_doubling)
    result = acting(x, (axis,), lambda array: np.cumsum(array, axis), "cumsum")
    result.dtype = x.dtype
    return result


for _functions, _ufunc in (
    ((np.sum,), np.add),
    ((np.prod,), np.multiply),
    ((np.max, np.amax), np.maximum),
    ((np.min, np.amin), np.minimum),
    ((np.any,), np.logical_or),
    ((np.all,), np.logical_and),
):
    rule(*_functions)(partial(_reduce, _ufunc))

RULES[np.cumsum], RULES[np.cumprod] = partial(_accumulate, np.add), partial(_accumulate, np.multiply)
RULES[np.ufunc, "reduce"] = lambda ufunc, inputs, axis=0, **options: _reduce(
    ufunc, inputs[0], axis, **options
)
RULES[np.ufunc, "accumulate"] = lambda ufunc, inputs, axis=0, **options: _accumulate(
    ufunc, inputs[0], axis, **options
)
RULES[np.count_nonzero] = lambda a, axis=None, **options: np.sum(a != 0, axis, **options)
RULES[np.ptp] = lambda a, axis=None, **options: np.max(a, axis, **options) - np.min(a, axis, **options)
RULES[np.trace] = lambda a, offset=0, axis1=0, axis2=1: np.diagonal(a, offset, axis1, axis2).sum(-1)


@rule((np.ufunc, "outer"))
def _outer(ufunc: np.ufunc, inputs: tuple[Any, Any]) -> StandIn:
    a, b = map(as_array, inputs)
    return ufunc(a[(..., *[None] * b.ndim)], b)


@rule((np.ufunc, "reduceat"))
def _segments(ufunc: np.ufunc, inputs: tuple[Any, Any], axis: int = 0) -> StandIn:
    if ufunc is not np.add:
        refuse(f"{ufunc.__name__}.reduceat", "reshape, and reduce along an axis")
    x, starts = inputs[0], np.array(inputs[1])
    axes = axes_of(x, axis)
    return acting(x, axes, lambda array: np.add.reduceat(array, starts, axes[0]), "reduceat")


@rule((np.ufunc, "at"))
def _scatter(ufunc: Any, inputs: tuple[Any, ...]) -> None:
    if ufunc not in (np.add, np.subtract):
        refuse(f"{ufunc.__name__}.at", refusal.OTHER)
    target, key, values = inputs
    if not holds_stand_in(target):
        refuse_real(*refusal.ASSIGNMENT)
    places = np.arange(math.prod(target.dims)).reshape(target.dims)[key]
    rows = places[..., 0] // PARTICLES
    if not target.nodes or not np.array_equal(places, rows[..., None] * PARTICLES + np.arange(PARTICLES)):
        refuse_mixing()
    shape = (math.prod(target.dims[:-1]), rows.size)
    matrix = scipy.sparse.csr_array((np.ones(rows.size), (rows.ravel(), np.arange(rows.size))), shape=shape)
    spread: Any = np.broadcast_to(as_stand_in(values), places.shape)
    added = by_matrix(matrix, spread, target.dims[:-1], rows.size)
    ufunc(target, added, out=target)


@rule(np.mean)
def _mean(a: StandIn, axis: Any = None, dtype: Any = None, *, keepdims: bool = False) -> StandIn:
    x = a if dtype is None else cast(a, dtype)
    axes = axes_of(x, axis)
    result = total(x, axes, 1 / math.prod(x.dims[axis] for axis in axes))
    return result if keepdims else _without(result, axes)


def _square(x: Any) -> Any:
    return x.real**2 + x.imag**2 if x.is_complex else np.square(cast(x, REAL))


@rule(np.var)
def _variance(a: StandIn, axis: Any = None, *, ddof: float = 0, keepdims: bool = False) -> StandIn:
    count = math.prod(a.dims[axis] for axis in axes_of(a, axis))
    return np.sum(_square(a - np.mean(a, axis, keepdims=True)), axis, keepdims=keepdims) / (count - ddof)


RULES[np.std] = lambda *arguments, **options: np.sqrt(_variance(*arguments, **options))


@rule(np.average)
def _average(a: Any, axis: Any = None, weights: Any = None, *, keepdims: bool = False) -> StandIn:
    if weights is None:
        return np.mean(a, axis, keepdims=keepdims)
    a, weights = as_array(a), as_array(weights)
    if weights.shape != a.shape:
        axes = axes_of(a, axis)
        lengths = [length if axis in axes else 1 for axis, length in enumerate(a.shape)]
        weights = weights.transpose(np.argsort(axes)).reshape(lengths)
    return np.sum(a * (weights / np.sum(weights, axis, keepdims=True)), axis, keepdims=keepdims)


@rule(np.linalg.vector_norm)
def _vector_norm(x: StandIn, *, axis: Any = None, keepdims: bool = False, ord: Any = 2) -> Any:
    if ord == 2:
        return np.sqrt(np.sum(_square(x), axis, keepdims=keepdims))
    size = np.abs(x * 1.0)
    if np.isinf(ord):
        return (np.max if ord > 0 else np.min)(size, axis, keepdims=keepdims)
    if ord == 0:
        return np.sum(size != 0, axis, REAL, keepdims=keepdims)
    return np.sum(size**ord, axis, keepdims=keepdims) ** (1 / ord)


@rule(np.linalg.norm)
def _norm(x: StandIn, ord: Any = None, axis: Any = None, keepdims: bool = False) -> StandIn:
    if len(axes_of(x, axis)) > 1 and ord not in (None, "fro"):
        refuse(
            "a matrix norm other than Frobenius's", "write it with sums and maxima along one axis at a time"
        )
    return _vector_norm(x, axis=axis, keepdims=keepdims, ord=2 if ord in (None, "fro") else ord)
