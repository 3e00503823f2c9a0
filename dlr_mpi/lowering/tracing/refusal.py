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

from dlr_mpi.equation.one_state import OfOneState

_PACKAGE = os.path.dirname(os.path.dirname(os.path.dirname(__file__)))
NUMERICAL = tuple(
    os.path.join(os.path.dirname(np.__path__[0]), name, "") for name in ("numpy", "scipy", "numba")
)
_LIBRARIES = (
    *NUMERICAL,
    *(os.path.join(_PACKAGE, name, "") for name in ("lowering", "kernels", "equation")),
    "<frozen",
)
_INSTALLED = (*_LIBRARIES, *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")))

OTHER = (
    "write it with arithmetic, ufuncs, slices, sums and A @ x, and wrap other linear code in dlr.linear_map"
)
BRANCH = "choose between values with np.where(condition, a, b), and give loops a fixed length"
MIXING = "treat every particle (column) alike and on its own: work on whole rows, and pass axis=0"
ALL_AT_ONCE = "a test of all particles at once"
DOUBLES = "keep the state in float64 or complex128"


class Untraceable(Exception):
    """A function has no graph. `operation` stopped the search, in `source` at `line` of `file`."""

    is_long = False  # whether the search was given up for its length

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
        theirs = [frame for frame, _ in inside if not frame.f_code.co_filename.startswith(_PACKAGE + os.sep)]
        for called in theirs[-1:]:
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
    return "code that needs the state as a real array", OTHER


def _step_of(frame: FrameType) -> dis.Instruction:
    """The instruction that `frame` is carrying out."""
    return [step for step in dis.get_instructions(frame.f_code) if step.offset <= frame.f_lasti][-1]


ASSIGNMENT = (
    "assignment into a real array",
    "make that array inside the function, with np.zeros or np.zeros_like",
)
_INSTEAD = {  # by a part of the name of a library's function
    "Concatenator": "write np.concatenate or np.stack",
    "scipy.integrate": "use np.trapezoid, np.cumsum, or weights @ x",
    "scipy.ndimage": "write a stencil with np.pad and slices",
    "scipy.interpolate": "use np.interp for a table, or np.polyval",
    "scipy.stats": "use a ufunc of scipy.special, such as ndtr for norm.cdf",
}


def definition(f: Any) -> tuple[str, int]:
    """Where the callable `f` is defined, for a fault that no line of it holds."""
    f = f.f if isinstance(f, OfOneState) else f
    f = getattr(f, "func", f)
    code = getattr(f, "__code__", None) or getattr(type(f).__call__, "__code__", None)
    return (code.co_filename, code.co_firstlineno) if code else ("", 0)
