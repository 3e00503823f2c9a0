"""The table of rules, and the protocols by which NumPy and Python reach it."""

import contextlib
import operator
import sys
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from dlr_mpi.lowering.tracing import refusal
from dlr_mpi.lowering.tracing.tape import ACTIVE, Abort, active, refuse, users_frames

Rule = TypeVar("Rule", bound=Callable[..., Any])
RULES: dict[Any, Callable[..., Any]] = {}
OTHER_CODE = "other code"  # the key of the rule for a function that has none of its own
OF_DOUBLES = "of doubles"  # the key of a short cut for the commonest calls of ufuncs
_LIKE_FUNCTIONS = {  # methods that take the arguments of NumPy's function of that name
    *("sum", "mean", "prod", "max", "min", "any", "all", "var", "std", "cumsum", "cumprod", "trace"),
    *("clip", "round", "ravel", "swapaxes", "squeeze", "repeat", "take", "diagonal"),
}


def rule(*functions: Any) -> Callable[[Rule], Rule]:
    """Have the decorated function called in place of `functions`, when an argument is a stand-in."""

    def register(body: Rule) -> Rule:
        RULES.update(dict.fromkeys(functions, body))
        return body

    return register


def dispatch(key: Any, name: str, /, *arguments: Any, **options: Any) -> Any:
    """Apply the rule for `key`. Any failure ends the trace, lest the user's code catch it and take another path."""
    active().count_operation()
    try:
        out = options.pop("out", None)
        if key in RULES:
            result = RULES[key](*arguments, **options)
        elif (result := RULES[OTHER_CODE](key, arguments, options)) is None:
            refuse(name, refusal.OTHER)
        return written(out, result)
    except Exception as error:
        refuse(f"this use of {name} ({type(error).__name__}: {error})", refusal.OTHER)


def written(out: Any, result: Any) -> Any:
    """`result`, in `out` if a function was given one."""
    if out is None:
        return result
    RULES[np.copyto](out, result)
    return out


def converted() -> np.ndarray:
    """The answer to code that asks for the state as a real array."""
    caller = sys._getframe(2)
    in_sparse = caller.f_globals.get("__name__", "").startswith("scipy.sparse.")
    if in_sparse and caller.f_code.co_name.lstrip("_").startswith(("matmul_dispatch", "multiply", "divide")):
        return np.empty((), object)  # On this, a sparse matrix leaves the product to its other operand.
    refuse(*refusal.conversion(list(users_frames())))


def _is_work(value: Any) -> bool:
    return hasattr(type(value), "is_work")


class Traced(NDArrayOperatorsMixin):
    """What stands for an array in a trace. It has no numbers to give."""

    __slots__ = ()
    __array_priority__ = 1000.0
    is_stand_in = True

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "__call__" and not options and (result := RULES[OF_DOUBLES](ufunc, inputs)) is not None:
            return result
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        outs = options.pop("out", None)
        if any(map(_is_work, inputs + (outs or ()))):
            return NotImplemented
        if method == "__call__":
            return dispatch(np.ufunc, name, ufunc, inputs, outs, **options)
        return dispatch((np.ufunc, method), name, ufunc, inputs, out=outs and outs[0], **options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if any(hasattr(kind, "is_work") for kind in types):
            return NotImplemented
        return dispatch(function, f"{function.__module__}.{function.__name__}", *arguments, **options)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return converted()

    def for_each_particle(self, function: Any, arguments: tuple[Any, ...]) -> Any:
        """An `OfOneState` calls this with its arguments, of which this is one."""
        return RULES[Traced.for_each_particle](function, arguments)

    def __bool__(self) -> bool:
        return dispatch(bool, "a branch", self)

    def __float__(self) -> NoReturn:
        refuse(
            "taking one number from the state",
            "use NumPy's functions, such as np.exp for math.exp, and np.interp for a table",
        )

    __int__ = __complex__ = __float__

    def __round__(self, digits: int = 0) -> Any:
        return np.round(self, digits)  # type: ignore[call-overload]

    def __repr__(self) -> str:
        if ACTIVE.get() is not None:
            refuse("printing the state", "remove it once the model works")
        return "<stand-in for an array>"

    def __format__(self, specification: str) -> str:
        return repr(self)

    def __getattr__(self, name: str) -> Any:
        if name == "_numba_type_":
            # Numba first asks through PyObject_HasAttr, which from Python 3.13 on prints any error but an
            # AttributeError. So the first time only notes the refusal, and the second ends the trace.
            noted = (tape := ACTIVE.get()) is None or tape.refusal
            with contextlib.nullcontext() if noted else contextlib.suppress(Abort):
                refuse("Numba code", "write it in plain NumPy, which is compiled for you")
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"an array has no attribute {name!r}")
        key = getattr(np, name) if name in _LIKE_FUNCTIONS else getattr(np.ndarray, name)
        if not callable(key):
            return dispatch(key, f"an array's {name}", self)
        return lambda *arguments, **options: dispatch(key, f"an array's {name}", self, *arguments, **options)

    def __getitem__(self, key: Any) -> Any:
        return dispatch(operator.getitem, "indexing", self, key)

    def __setitem__(self, key: Any, value: Any) -> None:
        dispatch(operator.setitem, "assignment", self, key, value)

    def __matmul__(self, other: Any) -> Any:
        return dispatch(np.matmul, "@", self, other)

    def __rmatmul__(self, other: Any) -> Any:
        return dispatch(np.matmul, "@", other, self)
