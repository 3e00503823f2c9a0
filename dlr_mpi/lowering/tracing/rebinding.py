"""A copy of a user's function, for habits that reach none of NumPy's protocols.

``np.zeros(n)``, ``np.asarray(x)``, ``math.exp(x[0])``, ``max(a, b)`` and ``lu.solve(x)`` never ask the stand-in. The
copy shares the function's code, but finds substitutes under the names that it takes from its module, its closure and
``self``: real arrays that can take the state, and libraries that hand it to the rules. The function, its module and
NumPy stay as they are.
"""

import contextlib
import dis
import enum
import functools
import itertools
import sys
from collections import UserDict
from collections.abc import Callable, Iterator
from types import BuiltinMethodType, CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from dlr_mpi.lowering.tracing import opaque
from dlr_mpi.lowering.tracing.operands import as_array
from dlr_mpi.lowering.tracing.protocols import RULES, dispatch
from dlr_mpi.lowering.tracing.scalars import BUILTINS
from dlr_mpi.lowering.tracing.standin import StandIn
from dlr_mpi.lowering.tracing.tape import ACTIVE, refuse
from dlr_mpi.lowering.tracing.work import Work, forward, holds_stand_in, unwrapped, wrapped

_LIBRARIES = {"numpy", "scipy", "math"}  # Their code is not copied, but given to the rules.
_LEFT_ALONE = {*sys.stdlib_module_names, "numba"} - {"math"}
_OURS = ("dlr_mpi.lowering.", "dlr_mpi.kernels.", "dlr_mpi.equation.one_state")
# Memory that is not cleared could hold the cells of an earlier trace.
_CLEARED: dict[Any, Any] = {np.empty: np.zeros, np.empty_like: np.zeros_like}
_LONGEST_TUPLE = 64  # A longer one is a table of numbers, and not a model's arguments.
# An object with one of these methods is more than a holder of attributes, and a proxy would lack the method.
_PROTOCOLS = (
    "__getitem__",
    "__iter__",
    "__len__",
    "__add__",
    "__matmul__",
    "__enter__",
    "__bool__",
    "__index__",
)


class _Library:
    """A library's function, or an object of it that can be called."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __getattr__(self, name: str) -> Any:
        return rebound(getattr(self._function, name))

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        if self._function in (np.copyto, np.putmask):
            return forward(self._function, *arguments, **options)
        return rebound(forward(self._on_unwrapped, *arguments, **options))

    def _on_unwrapped(self, *arguments: Any, **options: Any) -> Any:
        function = self._function
        is_known = type(function).__hash__ is not None
        if not holds_stand_in([*arguments, *options.values()]):
            return (_CLEARED.get(function, function) if is_known else function)(*arguments, **options)
        if is_known and function in RULES and not any(map(_has_own_rules, arguments)):
            return dispatch(function, function.__name__, *arguments, **options)
        found = None if is_known and function in RULES else opaque.traced(function, arguments, options)
        return function(*arguments, **options) if found is None else found


class _Ufunc:
    """A ufunc or its method, which may be given a list of stand-ins."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._function, name)
        return _Ufunc(value) if callable(value) and name != "at" else value

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        arrays = [as_array(a) if type(a) in (list, tuple) and holds_stand_in(a) else a for a in arguments]
        return wrapped(self._function(*arrays, **options))


def _has_own_rules(value: Any) -> bool:
    """Whether it stands for the entries that a mask picks."""
    return hasattr(type(value), "is_stand_in") and not isinstance(value, StandIn)


class _Rows:
    """For ``np.r_``."""

    def __getitem__(self, key: Any) -> Any:
        parts = unwrapped(key)
        if not (isinstance(parts, tuple) and holds_stand_in(parts)):
            return wrapped(np.r_[parts])
        arrays = [RULES[np.asarray](part) if holds_stand_in(part) else np.r_[part] for part in parts]
        return np.concatenate([np.atleast_1d(array) for array in arrays])


class _Operator(LinearOperator):
    def __init__(self, inner: LinearOperator) -> None:
        super().__init__(inner.dtype, inner.shape)
        self.inner = inner

    def dot(self, x: Any) -> Any:
        x = unwrapped(x)
        product = x.__rmatmul__(self.inner) if isinstance(x, StandIn) else self.inner.dot(x)
        return _Operator(product) if isinstance(product, LinearOperator) else product

    matvec = matmat = _matmat = dot

    def _adjoint(self) -> "_Operator":
        return _Operator(self.inner.H)

    def _transpose(self) -> "_Operator":
        return _Operator(self.inner.T)

    def __neg__(self) -> "_Operator":
        return _Operator(-self.inner)

    def __rmul__(self, x: Any) -> Any:
        product = x * self.inner
        return _Operator(product) if isinstance(product, LinearOperator) else product


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _nested(inner)


@functools.lru_cache(256)
def _assigned(code: CodeType) -> tuple[set[str], set[str]]:
    """The global names to which `code` assigns, and those of closures."""
    steps = [step for inner in _nested(code) for step in dis.get_instructions(inner)]
    return (
        {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "DELETE_GLOBAL")},
        {step.argval for step in steps if step.opname == "STORE_DEREF"},
    )


@functools.lru_cache(256)
def catches(code: CodeType) -> bool:
    """Whether `code` has an `except` clause. That may count on Python's errors, where NumPy gives NaN."""
    names = [step.opname for inner in _nested(code) for step in dis.get_instructions(inner)]
    return "CHECK_EXC_MATCH" in names or ("PUSH_EXC_INFO", "POP_TOP") in itertools.pairwise(names)


def _not_on_the_state(function: FunctionType) -> FunctionType:
    def guarded(*arguments: Any, **options: Any) -> Any:
        result = function(*arguments, **options)  # It may meet an obstacle that says more.
        if holds_stand_in([*arguments, *options.values()]):
            refuse(
                f"a call of {function.__name__}, with its `except` clause",
                "test the values beforehand, with `if` or np.where",
            )
        return result

    return guarded  # type: ignore[return-value]


class _Globals(dict[str, Any]):
    def __init__(self, function: Any) -> None:
        super().__init__(__builtins__=BUILTINS, __name__=function.__module__)
        self._real = function.__globals__

    def __missing__(self, name: str) -> Any:
        return rebound(self._real[name])


class _Holder:
    """A module or an object, whose attributes are substituted as a function's names are."""

    def __init__(self, held: Any) -> None:
        object.__setattr__(self, "held", held)

    def __getattribute__(self, name: str) -> Any:
        return rebound(getattr(_held(self), name))

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(_held(self), name, _original(value))

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return rebound(_held(self).__call__)(*arguments, **options)

    def __eq__(self, other: object) -> bool:
        return _held(self) == (_held(other) if type(other) is _Holder else other)

    def __hash__(self) -> int:
        return hash(_held(self))


def _held(holder: Any) -> Any:
    return object.__getattribute__(holder, "held")


class _Table(UserDict[Any, Any]):
    """A dictionary of a model's data."""

    def __init__(self, real: dict[Any, Any]) -> None:
        self.data = real

    def __getitem__(self, key: Any) -> Any:
        return rebound(self.data[key])

    def __setitem__(self, key: Any, value: Any) -> None:
        self.data[key] = _original(value)


def _original(value: Any) -> Any:
    """What to leave in the user's data, in place of a substitute."""
    if type(value) is tuple:
        return tuple(map(_original, value))
    return value.array if type(value) is Work else _held(value) if type(value) is _Holder else value


@functools.lru_cache(256)
def _package(module: str | None) -> str:
    """It is empty for the code that is left alone."""
    package = (module or "builtins").partition(".")[0]
    return "" if package in _LEFT_ALONE or (module or "").startswith(_OURS) else package


@functools.lru_cache(256)
def _only_holds(kind: Any) -> bool:
    known = kind is SimpleNamespace or kind.__name__ == "SuperLU" or _package(kind.__module__)
    return (
        bool(known)
        and not issubclass(kind, enum.Enum)
        and not any(hasattr(kind, name) for name in _PROTOCOLS)
    )


def rebound(value: Any, within: tuple[Any, ...] = ()) -> Any:
    """The substitute for `value`, or `value` itself. `within` holds the functions whose closures led here."""
    kind: Any = type(value)
    if kind in (float, int, StandIn, Work, _Holder) or not ACTIVE.get():
        return value
    if isinstance(value, type):  # An interpolator, say, may be made inside the function.
        makes_functions = _package(value.__module__) in _LIBRARIES and "__call__" in dir(value)
        return (
            _Library(value) if makes_functions and not issubclass(value, LinearOperator | np.ufunc) else value
        )
    if kind is np.ndarray:
        return wrapped(value)
    if kind is np.ufunc:
        return _Ufunc(value)
    if kind is ModuleType:
        return _Holder(value) if _package(value.__name__) else value
    if kind is dict:
        return _Table(value)
    if (
        isinstance(value, tuple)
        and len(value) <= _LONGEST_TUPLE
        and (kind is tuple or hasattr(kind, "_make"))
    ):
        return getattr(kind, "_make", tuple)(rebound(item, within) for item in value)
    if value is np.r_:
        return _Rows()
    if isinstance(value, LinearOperator):
        return _Operator(value)
    if kind is functools.partial:
        keywords = {name: rebound(given, within) for name, given in value.keywords.items()}
        function, *arguments = (rebound(given, within) for given in (value.func, *value.args))
        return functools.partial(function, *arguments, **keywords)
    if kind in (FunctionType, MethodType, BuiltinMethodType):
        return _callable(value, within)
    if callable(value) and _package(kind.__module__) in _LIBRARIES:
        return _Library(value)
    return _Holder(value) if _only_holds(kind) and not isinstance(value, np.random.Generator) else value


def _callable(function: Any, within: tuple[Any, ...]) -> Any:
    if isinstance(function, BuiltinMethodType):
        kind: Any = type(function.__self__)
        compiled = _package(function.__module__) or (_only_holds(kind) and kind is not np.ufunc)
        return _Library(function) if compiled else function
    package = _package(getattr(function, "__module__", None) or "user")
    if not package or function in within:
        return function
    if package in _LIBRARIES:
        return _Library(function)
    if isinstance(function, FunctionType):
        return _copy(function, (*within, function))
    method, owner = rebound(function.__func__, within), function.__self__
    if method is function.__func__ or not isinstance(method, FunctionType):
        return function
    return MethodType(method, owner if isinstance(owner, type | tuple) else _Holder(owner))


def _copy(function: FunctionType, within: tuple[Any, ...]) -> FunctionType:
    """A copy can't pass assignments to global names on. Only a count of calls can bear that."""
    code = function.__code__
    global_names, closure_names = _assigned(code)
    if any(type(function.__globals__.get(name)) is not int for name in global_names):
        return function
    closure = list(function.__closure__ or ())
    for i, (name, cell) in enumerate(zip(code.co_freevars, closure, strict=True)):
        with contextlib.suppress(ValueError):  # The cell is empty.
            if name not in closure_names:
                closure[i] = CellType(rebound(cell.cell_contents, within))
    defaults = function.__defaults__ and tuple(rebound(value, within) for value in function.__defaults__)
    copy = FunctionType(code, _Globals(function), function.__name__, defaults, tuple(closure))
    copy.__kwdefaults__, copy.__dict__ = function.__kwdefaults__, function.__dict__
    return _not_on_the_state(copy) if catches(code) else copy
