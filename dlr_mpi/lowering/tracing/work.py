"""The real arrays that a function makes or finds, into which it may assign the state."""

import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dlr_mpi.lowering.tracing import refusal
from dlr_mpi.lowering.tracing.protocols import Traced, converted
from dlr_mpi.lowering.tracing.standin import COMPLEX, REAL, StandIn
from dlr_mpi.lowering.tracing.tape import ACTIVE, active, refuse

_WRITE_TO_FIRST = (operator.setitem, np.copyto, np.putmask, np.add.at, np.subtract.at)


class Work:
    """It acts as its real `array` until the state is assigned to that, and as a stand-in from then on.

    The array's own memory then holds the cells, so that all views of it see them. The tape restores it afterwards.
    """

    __slots__ = ("array",)
    __array_priority__ = 2000.0
    __hash__ = None  # type: ignore[assignment]
    is_work = True

    def __init__(self, array: np.ndarray) -> None:
        self.array = array

    def current(self) -> Any:
        tape = ACTIVE.get()
        return (
            StandIn.of_cells(self.array, self.array.dtype) if tape and tape.uses(self.array) else self.array
        )

    def prepare_for_state(self) -> None:
        if self.array.dtype not in (REAL, COMPLEX):
            refuse(f"assignment of the state into an array of {self.array.dtype}", refusal.DOUBLES)
        active().borrow(self.array)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        value = self.current()
        return converted() if isinstance(value, StandIn) else np.array(value, dtype, copy=copy)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return forward(ufunc if method == "__call__" else getattr(ufunc, method), *inputs, **options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return forward(function, *arguments, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") and name not in ("__copy__", "__deepcopy__"):
            raise AttributeError(name)
        value = getattr(self.current(), name)
        return (
            (lambda *given, **options: forward(value, *given, **options))
            if callable(value)
            else wrapped(value)
        )

    def __getitem__(self, key: Any) -> Any:
        value = self.current()
        if isinstance(key, int | slice):
            return wrapped(value[key])
        if isinstance(value, np.ndarray) and holds_stand_in(key):
            value = StandIn.of_cells(value.astype(np.result_type(value, REAL)), value.dtype)
        return forward(operator.getitem, value, key)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __len__(self) -> int:
        return len(self.array)

    def dot(self, other: Any, out: Any = None) -> Any:
        return forward(np.dot, self, other, out=out)

    def fill(self, value: Any) -> None:
        forward(operator.setitem, self, ..., value)


def holds_stand_in(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(holds_stand_in, value))
    return isinstance(value.current() if type(value) is Work else value, Traced)


def unwrapped(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(unwrapped, value))
    return value.current() if type(value) is Work else value


def wrapped(value: Any) -> Any:
    """A `Work` for an array that may take the state or multiply it. Indices and masks stay as they are."""
    if type(value) is np.ndarray and value.ndim and ACTIVE.get():
        kind = value.dtype.kind
        return Work(value) if kind in "fc" or (kind == "i" and value.ndim == 2) else value
    return value


def forward(function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
    """Call `function` on what each `Work` among its arguments now stands for."""
    out = options.get("out", options.get("output"))
    targets = arguments[:1] if function in _WRITE_TO_FIRST else out if isinstance(out, tuple) else (out,)
    for target in targets:
        if type(target) is Work and holds_stand_in([*arguments, *options.values()]):
            target.prepare_for_state()
    return wrapped(function(*unwrapped(arguments), **{name: unwrapped(v) for name, v in options.items()}))


def _in_place(function: Callable[..., Any]) -> Callable[..., Any]:
    def method(self: Work, other: Any) -> Work:
        if holds_stand_in(other):
            self.prepare_for_state()
        function(self.current(), unwrapped(other))
        return self

    return method


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul"):
    _function = getattr(operator, _name)
    setattr(Work, f"__{_name}__", lambda a, b, f=_function: wrapped(f(a.current(), unwrapped(b))))
    setattr(Work, f"__r{_name}__", lambda a, b, f=_function: wrapped(f(unwrapped(b), a.current())))
    setattr(Work, f"__i{_name}__", _in_place(getattr(operator, f"i{_name}")))
for _name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "pos", "abs", "setitem", "contains"):
    _function = getattr(operator, _name)
    setattr(Work, f"__{_name}__", lambda *given, f=_function: forward(f, *given))
for _function in (bool, float, repr):
    setattr(Work, f"__{_function.__name__}__", lambda a, f=_function: f(a.current()))
