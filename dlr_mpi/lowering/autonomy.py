"""Telling that a function ignores the time, so that one trace of it serves many steps."""

import dis
import functools
import inspect
from types import CodeType, FunctionType, MethodType
from typing import Any

from dlr_mpi.equation.complexes import unwrapped
from dlr_mpi.equation.one_state import OfOneState

_INTROSPECTION = {"locals", "vars", "eval", "exec", "_getframe", "currentframe", "stack"}


def ignores_time(f: Any) -> bool:
    """Whether the code of ``f(t, ...)`` never mentions t. In doubt, as for a wrapper or a partial, it is False."""
    f = unwrapped(f.f if isinstance(f, OfOneState) else f)
    if not isinstance(f, FunctionType | MethodType):
        call = inspect.getattr_static(type(f), "__call__", None)
        return isinstance(call, FunctionType) and _ignores(call.__code__, 1)
    function = f.__func__ if isinstance(f, MethodType) else f
    return isinstance(function, FunctionType) and _ignores(function.__code__, int(function is not f))


@functools.lru_cache(maxsize=256)
def _ignores(code: CodeType, place: int) -> bool:
    if code.co_argcount <= place or _INTROSPECTION.intersection(code.co_names):
        return False
    name = code.co_varnames[place]
    # Since Python 3.13, one instruction may name two variables.
    named = (instruction.argval for instruction in dis.get_instructions(code))
    return name not in code.co_cellvars and not any(
        name in (names if isinstance(names, tuple) else (names,)) for names in named
    )
