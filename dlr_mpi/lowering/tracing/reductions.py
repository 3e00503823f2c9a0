"""Rules that gather over components: sums, extremes, norms, running totals and scattered sums."""

import math
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import scipy.special

from dlr_mpi.lowering.tracing import refusal
from dlr_mpi.lowering.tracing.linear import acting, along, axes_of, by_matrix, total, typed
from dlr_mpi.lowering.tracing.operands import as_array, as_stand_in, holds_stand_in, refuse_mixing
from dlr_mpi.lowering.tracing.protocols import RULES, rule
from dlr_mpi.lowering.tracing.standin import COMPLEX, REAL, StandIn
from dlr_mpi.lowering.tracing.tape import active, refuse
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
    if axis is None and active().tail and ufunc in (np.logical_or, np.logical_and):
        refuse(refusal.ALL_AT_ONCE, refusal.BRANCH)
    x: Any = _operand(ufunc, a, dtype)
    if where is not True:
        x = np.where(where, x, x.dtype.type(ufunc.identity if ufunc.identity is not None else initial))
    axes = axes_of(x, axis)
    result = (
        typed(total(x, axes), x.dtype) if ufunc is np.add else along(x, axes, partial(_tree, ufunc, axes))
    )
    result = result if initial is None else ufunc(result, x.dtype.type(initial))
    return result if keepdims else _without(result, axes)


def _accumulate(ufunc: np.ufunc, a: Any, axis: Any = None, dtype: Any = None) -> StandIn:
    x = _operand(ufunc, a, dtype)
    x = x.ravel() if axis is None else x
    (axis,) = axes_of(x, axis)

    def by_doubling(x: StandIn) -> StandIn:
        y = np.moveaxis(x.copy(), axis, 0)
        for step in (1 << power for power in range((len(y) - 1).bit_length())):
            y[step:] = ufunc(y[:-step], y[step:])
        return np.moveaxis(y, 0, axis)

    if ufunc is not np.add:
        return along(x, (axis,), by_doubling)
    name = "cumsum" if len(x.own_dims) == 1 and not x.is_complex else "cumsum along an axis"
    return typed(acting(x, (axis,), lambda array: np.cumsum(array, axis), name), x.dtype)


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
    x, starts = _operand(ufunc, inputs[0], None), np.array(inputs[1])
    axes = axes_of(x, axis)
    return typed(acting(x, axes, lambda array: np.add.reduceat(array, starts, axes[0]), "reduceat"), x.dtype)


@rule((np.ufunc, "at"))
def _scatter(ufunc: Any, inputs: tuple[Any, ...]) -> None:
    if ufunc not in (np.add, np.subtract):
        refuse(f"{ufunc.__name__}.at", refusal.OTHER)
    target, key, values = inputs
    if not holds_stand_in(target):
        refuse(*refusal.ASSIGNMENT)
    places = np.arange(math.prod(target.dims)).reshape(target.dims)[key]
    tail, width = active().tail, active().width
    rows = places.reshape(-1, width)[:, 0] // width
    alike = np.array_equal(places.ravel(), (rows[:, None] * width + np.arange(width)).ravel())
    if not (target.nodes and alike and places.shape[places.ndim - len(tail) :] == tail):
        refuse_mixing()
    shape = (math.prod(target.own_dims), rows.size)
    matrix = scipy.sparse.csr_array((np.ones(rows.size), (rows, np.arange(rows.size))), shape=shape)
    spread: Any = np.broadcast_to(as_stand_in(values), places.shape)
    ufunc(target, by_matrix(matrix, spread, target.own_dims, rows.size), out=target)


@rule(np.mean)
def _mean(a: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False) -> StandIn:
    x = as_array(a)
    kind = np.result_type(x.dtype, 1.0) if dtype is None else np.dtype(dtype)
    if kind not in (REAL, COMPLEX):
        refuse(f"a mean in {kind}", refusal.DOUBLES)
    return np.sum(x, axis, kind, keepdims=keepdims) / math.prod(x.dims[axis] for axis in axes_of(x, axis))


def _square(x: Any) -> Any:
    return x.real**2 + x.imag**2 if x.is_complex else np.square(cast(x, REAL))


@rule(np.var)
def _variance(a: StandIn, axis: Any = None, *, ddof: float = 0, keepdims: bool = False) -> StandIn:
    a = as_array(a)
    count = math.prod(a.dims[axis] for axis in axes_of(a, axis))
    return np.sum(_square(a - np.mean(a, axis, keepdims=True)), axis, keepdims=keepdims) / max(
        count - ddof, 0
    )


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
    x = as_array(x)
    if len(axes_of(x, axis)) > 1 and ord not in (None, "fro"):
        refuse(
            "a matrix norm other than Frobenius's", "write it with sums and maxima along one axis at a time"
        )
    return _vector_norm(x, axis=axis, keepdims=keepdims, ord=2 if ord in (None, "fro") else ord)


def _below_top(x: Any, axis: Any) -> tuple[Any, Any]:
    """The largest finite entry, and `x` less that, whose exponential can't overflow."""
    top = np.max(as_array(x) * 1.0, axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0.0)
    return top, as_array(x) - top


@rule(scipy.special.softmax)
def _softmax(x: Any, axis: Any = None) -> StandIn:
    weights = np.exp(_below_top(x, axis)[1])
    return weights / np.sum(weights, axis, keepdims=True)


@rule(scipy.special.logsumexp)
def _logsumexp(a: Any, axis: Any = None, b: Any = 1.0, keepdims: bool = False) -> StandIn:
    weights = as_array(1.0 if b is None else b)
    top, rest = _below_top(np.where(weights == 0, -np.inf, as_array(a)) if weights.ndim else a, axis)
    result = top + np.log(np.sum(weights * np.exp(rest), axis, keepdims=True))
    return result if keepdims else _without(result, axes_of(rest, axis))


RULES[scipy.special.log_softmax] = lambda x, axis=None: as_array(x) - _logsumexp(x, axis, keepdims=True)
