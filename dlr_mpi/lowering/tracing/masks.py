"""Rules for masks that depend on the state: ``out[x > 0] = x[x > 0] ** 2`` becomes a `numpy.where`."""

from typing import Any, NoReturn

import numpy as np

from dlr_mpi.lowering.tracing import refusal
from dlr_mpi.lowering.tracing.operands import as_array, holds_stand_in
from dlr_mpi.lowering.tracing.protocols import Traced, dispatch, rule
from dlr_mpi.lowering.tracing.standin import StandIn
from dlr_mpi.lowering.tracing.tape import refuse
from dlr_mpi.lowering.tracing.ufuncs import cast

_ENTRY_BY_ENTRY = (np.where, np.clip, np.sinc, np.real, np.imag, np.zeros_like, np.ones_like)


class Picked(Traced):
    """The entries of `whole` where `mask`, which covers its last axes, holds. All of `whole` is computed."""

    def __init__(self, whole: StandIn, mask: StandIn) -> None:
        self.whole, self.mask = whole, mask

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        outs = options.pop("out", None)
        if method != "__call__" or ufunc.signature or ufunc.nout > 1 or options:
            _refuse()
        return dispatch(Picked, ufunc.__name__, ufunc, self.mask, inputs, outs and outs[0])

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function in (np.sum, np.mean) and len(arguments) == 1 and not options:
            return getattr(self, function.__name__)()
        if function not in _ENTRY_BY_ENTRY or options or (function is np.where and len(arguments) == 1):
            _refuse()
        return dispatch(Picked, function.__name__, function, self.mask, arguments, None)

    def __len__(self) -> NoReturn:
        _refuse()

    def sum(self) -> Any:
        return np.sum(np.where(self.mask, self.whole, 0))

    def mean(self) -> Any:
        return self.sum() / np.sum(np.broadcast_to(self.mask, self.whole.dims))


class Places(Traced):
    """The indices at which a mask of one axis holds. They serve only as an index, for which the mask will do."""

    def __init__(self, mask: StandIn) -> None:
        self.mask = mask

    def __len__(self) -> NoReturn:
        _refuse()


@rule(np.nonzero)
def _nonzero(a: Any) -> tuple[Places]:
    if not isinstance(a, StandIn) or a.ndim != 1:
        refuse("np.where with one argument", "index with the mask itself, or use np.where(condition, a, b)")
    return (Places(a != 0),)


def _refuse() -> NoReturn:
    refuse("this use of a mask or an index that depends on the state", refusal.BRANCH)


def _whole(value: Any, mask: StandIn) -> Any:
    """What stands, at every entry, for an operand of work on the entries that `mask` picks."""
    if isinstance(value, Picked):
        same = np.array_equal(value.mask.cells.view(np.int64), mask.cells.view(np.int64))
        return value.whole if same else _refuse()
    array = as_array(0 if value is None else value)
    if holds_stand_in(array) or (array.ndim and (array.shape[-1] != 1 or (array.size > 1 and mask.ndim > 1))):
        _refuse()
    return value


def _masked(x: Any, key: Any) -> tuple[StandIn, StandIn]:
    """The view of `x` whose last axes the mask in `key` covers, and a copy of that mask."""
    *front, mask = key if isinstance(key, tuple) else (key,)
    mask = mask.mask if isinstance(mask, Places) else mask
    if not isinstance(x, StandIn) or not isinstance(mask, StandIn) or mask.dtype != np.bool_:
        refuse("an index that depends on the state", "use np.where for a choice, and np.interp for a table")
    picks = all(isinstance(item, int | np.integer) for item in front)
    keeps = all(isinstance(item, slice) or item is ... for item in front)
    if not (picks or keeps) or (... not in front and len(front) + mask.ndim != x.ndim):
        _refuse()
    view = x[tuple(front)] if front else x
    if view.dims[view.ndim - mask.ndim :] != mask.dims:
        raise IndexError(f"a mask of shape {mask.dims} meets an array of shape {view.dims}")
    return view, mask.copy()


def pick(x: Any, key: Any) -> Picked:
    view, mask = _masked(x, key)
    return Picked(view.copy(), mask)


def assign(x: Any, key: Any, value: Any) -> None:
    view, mask = _masked(x, key)
    view[...] = np.where(mask, cast(_whole(value, mask), view.dtype), view)


@rule(Picked)
def _on_picked(function: Any, mask: StandIn, inputs: tuple[Any, ...], out: Any) -> Picked:
    result = function(*(_whole(value, mask) for value in inputs))
    if out is None:
        return Picked(result, mask)
    np.copyto(_whole(out, mask), result)
    return out


@rule(np.putmask)
def _putmask(a: Any, mask: Any, values: Any) -> None:
    if np.ndim(values) and np.shape(values) != np.shape(a):
        _refuse()
    np.copyto(a, values, "unsafe", mask)


@rule(np.fill_diagonal)
def _fill_diagonal(a: Any, val: Any, wrap: bool = False) -> None:
    if a.ndim != 2 or np.ndim(val) or wrap:
        refuse("this form of numpy.fill_diagonal", "assign to a[i, i], with i = np.arange(n)")
    places = np.arange(min(a.shape))
    a[places, places] = val
