"""Rules that only move entries. NumPy's own function does each, on the cells."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dlr_mpi.lowering.tracing import refusal
from dlr_mpi.lowering.tracing.operands import as_array, as_stand_in, cells_of, holds_stand_in, refuse_mixing
from dlr_mpi.lowering.tracing.protocols import RULES, rule
from dlr_mpi.lowering.tracing.standin import StandIn
from dlr_mpi.lowering.tracing.tape import active, refuse
from dlr_mpi.lowering.tracing.ufuncs import cast

# Functions of one array, and of a nested list of arrays.
_OF_ONE: list[Any] = [
    *(np.transpose, np.swapaxes, np.moveaxis, np.rollaxis, np.squeeze, np.expand_dims, np.matrix_transpose),
    *(np.flip, np.flipud, np.fliplr, np.rot90, np.tile, np.repeat, np.delete, np.broadcast_to),
    *(np.split, np.array_split, np.vsplit, np.hsplit, np.dsplit),
    *(np.diagonal, np.tril, np.triu, np.take_along_axis),
    *(np.fft.fftshift, np.fft.ifftshift, sliding_window_view, np.ndarray.transpose),
    *([np.unstack] if hasattr(np, "unstack") else []),
]
_OF_LIST: list[Any] = [np.vstack, np.hstack, np.dstack, np.column_stack, np.block]


def move(
    function: Callable[..., Any], data: Any, /, *arguments: Any, dtype: Any = None, **options: Any
) -> Any:
    """``function(data, ...)``, where `data` is an array or a nested list of them."""
    if holds_stand_in([*arguments, *options.values()]):
        refuse("an index or a shift that depends on the state", refusal.BRANCH)
    kinds = []

    def unwrap(item: Any) -> Any:
        if isinstance(item, list | tuple) and holds_stand_in(item):
            return [unwrap(inner) for inner in item]
        array = as_array(item) if dtype is None else cast(item, dtype)
        kinds.append(array.dtype)
        return cells_of(array)

    result = function(unwrap(data), *arguments, **options)
    kind = np.result_type(*kinds)
    if isinstance(result, list | tuple):
        return type(result)(StandIn.of_cells(cells, kind) for cells in result)
    active().allow(result.size)
    return StandIn.of_cells(result, kind)


def _moving(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments, **options: move(function, *arguments, **options)


RULES.update({function: _moving(function) for function in _OF_ONE + _OF_LIST})
# These are spelled out so that no `out` can be passed by position, and be filled with cells.
RULES[np.concatenate] = lambda arrays, axis=0, **options: move(
    np.concatenate, _items(arrays), axis, **options
)
RULES[np.stack] = lambda arrays, axis=0, **options: move(np.stack, _items(arrays), axis, **options)
RULES[np.take] = lambda a, indices, axis=None, *, mode="raise": move(np.take, a, indices, axis, mode=mode)
RULES[np.compress] = lambda condition, a, axis=None: move(
    lambda c, keep: np.compress(keep, c, axis), a, condition
)
RULES[np.append] = lambda arr, values, axis=None: move(
    lambda pair: np.append(pair[0], pair[1], axis), [arr, values]
)
RULES[np.ndarray.T] = RULES[np.transpose]
RULES[np.ndarray.mT] = RULES[np.matrix_transpose]
RULES[np.ndarray.tolist] = lambda x: [item.tolist() for item in x] if x.ndim else x
RULES[np.ndarray.view] = lambda x: x[...]
RULES[np.ndarray.fill] = lambda x, value: operator.setitem(x, ..., value)
RULES[np.shape], RULES[np.ndim] = operator.attrgetter("shape"), operator.attrgetter("ndim")
RULES[np.size] = lambda a, axis=None: a.size if axis is None else a.shape[axis]
RULES[np.iscomplexobj], RULES[np.isrealobj] = lambda x: x.is_complex, lambda x: not x.is_complex
RULES[np.result_type] = lambda *items: np.result_type(
    *(x.dtype if isinstance(x, StandIn) else x for x in items)
)


def _items(arrays: Any) -> Any:
    return arrays if isinstance(arrays, StandIn) else list(arrays)


def _of_each(function: Callable[..., Any]) -> Callable[..., Any]:
    def body(*arrays: Any) -> Any:
        results = tuple(move(function, a) if holds_stand_in(a) else function(a) for a in arrays)
        return results if len(results) > 1 else results[0]

    return body


RULES.update({function: _of_each(function) for function in (np.atleast_1d, np.atleast_2d, np.atleast_3d)})


@rule(np.broadcast_arrays)
def _broadcast_arrays(*arrays: Any) -> tuple[Any, ...]:
    dims = np.broadcast_shapes(*map(np.shape, arrays))
    return tuple(np.broadcast_to(array, dims) for array in arrays)


@rule(np.roll)
def _roll(a: StandIn, shift: Any, axis: Any = None) -> StandIn:
    # A shift by a multiple of the few particles here would go unseen.
    a = as_array(a)
    shifts, axes = np.broadcast_arrays(shift, -1 if axis is None else axis)
    if shifts[axes % a.ndim == a.ndim - 1].any() and a.seems_particles_last() and a.nodes:
        refuse_mixing()
    return move(np.roll, a, shift, axis)


@rule(np.insert)
def _insert(arr: Any, obj: Any, values: Any, axis: int | None = None) -> StandIn:
    target = as_stand_in(arr)
    return move(
        lambda pair, at: np.insert(pair[0], at, pair[1], axis), [target, cast(values, target.dtype)], obj
    )


@rule(np.ndarray.reshape)
def _reshape_method(x: StandIn, *shape: Any, order: Any = "C") -> StandIn:
    dims = np.empty(x.dims, []).reshape(*shape).shape  # of an array that takes no memory
    nodes = x.known_nodes if order == "C" and active().ends_in_particles(dims) else None
    return x.viewed(lambda cells: cells.reshape(dims, order=order), dims, x.dtype, nodes)


@rule(np.reshape)
def _reshape(a: StandIn, shape: Any = None, order: Any = "C", *, newshape: Any = None) -> StandIn:
    return _reshape_method(a, newshape if shape is None else shape, order=order)


@rule(np.ravel)
def _ravel(a: Any, order: Any = "C") -> StandIn:
    return move(np.ravel, a, order) if order != "C" else _reshape_method(as_array(a), -1)


RULES[np.ndarray.flatten] = lambda x, order="C": _ravel(x, order).copy()


@rule(np.asarray, np.asanyarray, np.ascontiguousarray, np.asarray_chkfinite)
def _asarray(a: Any, dtype: Any = None, order: Any = None, *, copy: bool | None = None) -> StandIn:
    x = as_array(a)
    return x.astype(x.dtype if dtype is None else dtype, order or "K", copy=bool(copy))


@rule(np.array)
def _array(a: Any, dtype: Any = None, *, copy: bool | None = True, order: Any = "K") -> StandIn:
    return _asarray(a, dtype, order, copy=copy)


@rule(np.full)
def _full(shape: Any, fill_value: Any, dtype: Any = None) -> StandIn:
    return full_like(as_array(fill_value), fill_value, dtype, shape=shape)


@rule(np.copy)
def _copy(a: StandIn, order: Any = "K") -> StandIn:
    if order != "F" and a.known_nodes:
        return StandIn(a.dims, a.dtype, a.known_nodes)
    return StandIn.of_cells(a.cells.copy(order), a.dtype)


RULES[np.real], RULES[np.imag] = operator.attrgetter("real"), operator.attrgetter("imag")
RULES[np.ndarray.copy] = lambda x, order="C": _copy(x, order)


@rule(np.full_like)
def full_like(
    a: Any, fill_value: Any, dtype: Any = None, order: Any = "K", subok: Any = True, shape: Any = None
) -> Any:
    dims = a.dims if shape is None else tuple(map(int, np.atleast_1d(shape)))
    active().allow(math.prod(dims))
    value = cast(fill_value, a.dtype if dtype is None else dtype)
    if (
        value.ndim == 0
        and not holds_stand_in(fill_value)
        and shape is None
        and order != "F"
        and a.known_nodes
    ):
        numbers = (value.cells.real, value.cells.imag)[: 1 + value.is_complex]
        return StandIn(dims, value.dtype, tuple(map(active().constant, numbers)))
    cells = np.empty_like(a.cells, value.cells.dtype, order, shape=dims)
    cells[...] = value.cells
    return StandIn.of_cells(cells, value.dtype)


RULES[np.zeros_like] = RULES[np.empty_like] = lambda a, *rest, **options: full_like(a, 0, *rest, **options)
RULES[np.ones_like] = lambda a, *rest, **options: full_like(a, 1, *rest, **options)
