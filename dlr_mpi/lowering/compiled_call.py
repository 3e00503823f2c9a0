"""A function of one state that can't be traced, such as a long loop over cells, compiled by Numba if it will be.

Numba takes the values of a function's global names and closure for constants, and in corners its meaning of Python
is its own. So the compiled code serves only while those values stay, and while it agrees with the function itself.
"""

import collections
import contextlib
import copy
import functools
import sys
import warnings
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from types import CellType, CodeType, FunctionType, MethodType, SimpleNamespace
from typing import Any

import numba
import numpy as np

from dlr_mpi.equation.one_state import OfOneState, is_tile
from dlr_mpi.lowering.comparison import differ
from dlr_mpi.lowering.graph import Call
from dlr_mpi.lowering.tracing.rebinding import catches

# With these options, compiled code treats bad indices and division by zero as NumPy does.
_OPTIONS: Any = {"boundscheck": True, "error_model": "numpy"}
# So many calls of a long loop in Python take about as long as compiling it anew.
_COLUMNS_A_COMPILATION = 2_000
_LIBRARIES = ("numpy", "scipy", "numba")


@dataclass(frozen=True, eq=False, repr=False)
class CompiledCall(Call):
    """A call that reaches an `OfOneState`, through any wrappers, and has it run compiled."""

    def on_scratch(self, t: float, *values: np.ndarray) -> np.ndarray:
        return super().on_scratch(t, values[0].view(_ForCompiled), *values[1:])


class _ForCompiled(np.ndarray):
    """Like a tracer's stand-in, it is left to apply an `OfOneState` itself."""

    def for_each_particle(self, function: OfOneState, arguments: tuple[Any, ...]) -> np.ndarray:
        plain = [np.asarray(a) if isinstance(a, np.ndarray) else a for a in arguments]
        loop = _loops.get(function)
        if loop is None or (loop.columns >= _COLUMNS_A_COMPILATION and not loop.is_fresh()):
            _loops[function] = _Loop(function.f, [is_tile(a) for a in plain])
        return _loops[function](function, plain)


def compiles(call: CompiledCall, t: float, *values: np.ndarray) -> bool:
    """Whether `call` runs compiled on these operands."""
    before = sum(loop.runs for loop in _loops.values())
    with contextlib.suppress(Exception):
        call.at(t, *values)
    return sum(loop.runs for loop in _loops.values()) > before


class _Loop:
    """The compiled loop over the columns of the arguments that are `tiles`."""

    def __init__(self, f: Any, tiles: list[bool]) -> None:
        self.runs = self.columns = 0  # These count its compiled calls, and the particles of all its calls.
        # Each of these is a way to read a value that was compiled in, and a copy of that value.
        self._frozen: list[tuple[Callable[[], Any], Any]] = []
        self._checked_at: Any = None
        self._shape: tuple[int, ...] = ()
        names = [f"a{i}" for i in range(len(tiles))]
        given = ", ".join(name + "[j]" * is_tile for name, is_tile in zip(names, tiles, strict=True))
        function, leading = _unbound(f)
        used = _names(function.__code__) if isinstance(function, FunctionType) else set()
        scope = {"np": np, "f": self._compiled(function, used, {})}
        scope |= {f"b{i}": self._compiled(value, used, {}) for i, value in enumerate(leading)}
        given = "".join(f"b{i}, " for i in range(len(leading))) + given
        # Numba needs the call written out, and its arguments differ from one kind of function to the next.
        body = f"for j in range(len(out)): out[j] = np.asarray(f({given}))"
        exec(f"def loop(out, {', '.join(names)}):\n    {body}", scope)
        self._loop: Any = numba.njit(scope["loop"])

    def _compiled(self, value: Any, used: set[str], made: dict[Any, Any]) -> Any:
        """A user's function is compiled with those that it calls. An object gives the attributes that are `used`."""
        if _holds_data(value):
            fields = sorted(name for name in used if hasattr(value, name) and not name.startswith("_"))
            items = [self._freeze(functools.partial(getattr, value, name), used, made) for name in fields]
            return collections.namedtuple("Data", fields)(*items)  # type: ignore[call-arg]
        if not isinstance(value, FunctionType) or (value.__module__ or "").startswith(_LIBRARIES):
            return value
        if value not in made and catches(value.__code__):
            made[value] = value  # Compiled code raises none of the errors that it would catch.
        if value not in made:
            made[value] = value  # A function that calls itself is not compiled.
            real, used = value.__globals__, _names(value.__code__)
            reads = {name: functools.partial(real.get, name) for name in used & real.keys()}
            scope = {name: self._freeze(read, used, made) for name, read in reads.items()}
            cells = [functools.partial(getattr, cell, "cell_contents") for cell in value.__closure__ or ()]
            closure = tuple(CellType(self._freeze(read, used, made)) for read in cells)
            twin = FunctionType(value.__code__, real | scope, None, value.__defaults__, closure)
            made[value] = numba.njit(**_OPTIONS)(twin)
        return made[value]

    def _freeze(self, read: Callable[[], Any], used: set[str], made: dict[Any, Any]) -> Any:
        value = read()
        self._frozen.append((read, copy.copy(value) if isinstance(value, np.ndarray) else value))
        return self._compiled(value, used, made)

    def is_fresh(self) -> bool:
        pairs = ((read(), kept) for read, kept in self._frozen)
        return all(now is kept or np.array_equal(now, kept) for now, kept in pairs)

    def __call__(self, function: OfOneState, arguments: list[Any]) -> np.ndarray:
        self.columns += next(a.shape[1] for a in arguments if is_tile(a))
        if self._loop and self.is_fresh():
            # Whatever goes wrong, the function itself takes over, and raises its own errors.
            with contextlib.suppress(Exception), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                if self._agrees(function, arguments):
                    result = self._run(arguments)
                    self.runs += 1
                    return result
            self._loop = None
        return function(*arguments)

    def _run(self, arguments: list[Any]) -> np.ndarray:
        given = [a.T.copy() if is_tile(a) else float(a) for a in arguments]
        out = np.empty((next(len(a) for a in given if is_tile(a)), *(self._shape or (1,))))  # type: ignore[arg-type]
        self._loop(out, *given)
        return np.moveaxis(out.reshape(len(out), *self._shape), 0, -1)

    def _agrees(self, function: OfOneState, arguments: list[Any]) -> bool:
        """One particle is compared at each new time."""
        times = [a for a in arguments if not is_tile(a)]
        if times == self._checked_at:
            return True
        self._checked_at = times

        def among(tiles: tuple[np.ndarray, ...]) -> list[Any]:
            rest = iter(tiles)
            return [next(rest) if is_tile(a) else a for a in arguments]

        def plain(*tiles: np.ndarray) -> np.ndarray:
            result = function(*among(tiles))
            self._shape = result.shape[:-1]
            return result.reshape(-1, 1)

        first = [a[:, self.runs % a.shape[1], None] for a in arguments if is_tile(a)]
        return not differ(plain, lambda *tiles: self._run(among(tiles)).reshape(-1, 1), first)


def _unbound(f: Any) -> tuple[Any, tuple[Any, ...]]:
    """The function behind a method, a callable object or a partial, and the arguments that it is given first."""
    if isinstance(f, functools.partial) and not f.keywords:
        return f.func, f.args
    method = f.__call__ if _holds_data(f) else f
    return (method.__func__, (method.__self__,)) if isinstance(method, MethodType) else (f, ())


def _holds_data(value: Any) -> bool:
    """Whether it is an object of a class of the user's, or a plain namespace."""
    package = type(value).__module__.partition(".")[0]
    is_users = (
        package not in sys.stdlib_module_names and package not in _LIBRARIES and not isinstance(value, tuple)
    )
    return is_users or isinstance(value, SimpleNamespace)


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(
        *(_names(inner) for inner in code.co_consts if isinstance(inner, CodeType))
    )


_loops: "weakref.WeakKeyDictionary[OfOneState, _Loop]" = weakref.WeakKeyDictionary()
