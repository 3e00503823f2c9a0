"""Why a function could not be traced, where, and what to write in its place."""

import dis
import linecache
import os
import sysconfig
from collections.abc import Iterable, Sequence
from itertools import takewhile
from types import FrameType
from typing import Any

import numpy as np

_PACKAGE = os.path.dirname(os.path.dirname(os.path.dirname(__file__)))
NUMERICAL = tuple(
    os.path.join(os.path.dirname(np.__path__[0]), name, "") for name in ("numpy", "scipy", "numba")
)
_LIBRARIES = (*NUMERICAL, *(os.path.join(_PACKAGE, name, "") for name in ("lowering", "kernels")), "<frozen")
_INSTALLED = (*_LIBRARIES, *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")))

OTHER = "write it with arithmetic, ufuncs, slices and sums; if it is linear, wrap it in dlr.linear_map"
BRANCH = "choose between values with np.where(condition, a, b), and give loops a fixed length"
MIXING = "treat every particle (column) alike and on its own: work on whole rows, and pass axis=0"
ALL_AT_ONCE = "a test of all particles at once"
DOUBLES = "keep the state in float64 or complex128"


class Untraceable(Exception):
    """A function has no graph. `operation` stopped the search, in `source` at `line` of `file`."""

    def __init__(self, operation: str, advice: str, file: str = "", line: int = 0) -> None:
        super().__init__(operation, advice, file, line)
        self.operation, self.advice, self.file, self.line = operation, advice, file, line
        self.source = linecache.getline(file, line).strip()

    @property
    def mixes(self) -> bool:
        """Whether the function looks at several particles at once."""
        return self.advice == MIXING or self.operation == ALL_AT_ONCE

    def __str__(self) -> str:
        place = f"{self.file}, line {self.line}: " if self.file else ""
        return f"{place}{self.operation} can't be traced; {self.advice}"


def users_line(frames: Iterable[tuple[FrameType, int]]) -> tuple[str, int]:
    """The first of `frames` in the user's own code, or else in an installed package that may hold the model."""
    places = [(frame.f_code.co_filename, line) for frame, line in frames]
    own = (place for skip in (_INSTALLED, _LIBRARIES) for place in places if not place[0].startswith(skip))
    return next(own, ("", 0))


def conversion(frames: Sequence[tuple[FrameType, int]]) -> tuple[str, str]:
    """The operation and the advice, when the innermost of `frames` has asked a stand-in for its numbers."""
    place = users_line(frames)
    inside = list(takewhile(lambda pair: (pair[0].f_code.co_filename, pair[1]) != place, frames))
    if len(inside) < len(frames):
        if inside and not (called := inside[-1][0]).f_code.co_filename.startswith(os.path.join(_PACKAGE, "")):
            name = f"{called.f_globals.get('__name__', '').partition('._')[0]}.{called.f_code.co_qualname}"
            if "<locals>" not in name:  # or it is a decorator's wrapper, and the user's line says more
                return name, next((advice for sign, advice in _INSTEAD.items() if sign in name), OTHER)
        frame = frames[len(inside)][0]
        step = _step_of(frame)
        if step.opname in ("STORE_SUBSCR", "STORE_SLICE"):
            return ASSIGNMENT
        # From Python 3.14 on, indexing is one of the binary operators.
        if step.opname == "BINARY_SUBSCR" or (step.opname, step.argrepr) == ("BINARY_OP", "[]"):
            return "a real array indexed by the state", "use np.where for a mask, and np.interp for a table"
    source = linecache.getline(*place)
    for signs, operation, advice in _CONVERSIONS:
        if any(sign in source for sign in signs):
            return operation, advice
    return "code that needs the state as a real array", OTHER


def _step_of(frame: FrameType) -> dis.Instruction:
    """The instruction that `frame` is carrying out."""
    return [step for step in dis.get_instructions(frame.f_code) if step.offset <= frame.f_lasti][-1]


ASSIGNMENT = (
    "assignment into a real array",
    "make that array inside the function with np.zeros_like(x), or np.zeros_like(x, shape=...)",
)
_INSTEAD = {  # by a part of the name of a library's function
    "_base.dot": "write A @ x",
    "Concatenator": "write np.concatenate or np.stack",
    "solve": "wrap it once, as in dlr.linear_map(lambda b: solve(A, b))",
    "scipy.integrate": "use np.trapezoid, np.cumsum, or weights @ x",
    "scipy.ndimage": "write a stencil with np.pad and slices, or wrap a linear filter in dlr.linear_map",
    "vectorize": "write the function for whole arrays, with np.where for its branches",
    "scipy.interpolate": "use np.interp for a table, or np.polyval",
    "scipy.stats": "use a ufunc of scipy.special, such as ndtr for norm.cdf",
    "numpy.polynomial": "use np.polyval",
}
_CONVERSIONS = [
    (("np.full(",), "np.full with rows of the state", "write np.full_like(x, row), or np.broadcast_to"),
    (("array([", "array((", "reduce(["), "np.array of rows", "join the rows with np.stack([...])"),
    (
        ("asarray(", "asanyarray(", "contiguousarray(", "fortranarray(", "float64("),
        "np.asarray",
        "drop it: the state is an array of doubles already",
    ),
    (
        ("np.array(", "numpy.array("),
        "np.array",
        "write x.copy() for a copy, and np.stack([...]) to join rows",
    ),
    ((".dot(",), "a real array's dot method", "write A @ x"),
    (("solve",), "a solver's own code", "wrap it, as in dlr.linear_map(lu.solve)"),
    (
        ("np.sum([", "np.mean([", "np.max([", "np.min([", "np.prod(["),
        "a reduction of a list",
        "join the list with np.stack([...]) first",
    ),
]


def definition(f: Any) -> tuple[str, int]:
    """Where the callable `f` is defined, for a fault that no line of it holds."""
    f = getattr(f, "func", f)
    code = getattr(f, "__code__", None) or getattr(type(f).__call__, "__code__", None)
    return (code.co_filename, code.co_firstlineno) if code else ("", 0)
