"""From a plain NumPy function to its graph, by calling it on stand-in arrays.

To add a rule, decorate a function with ``@rule(np.something)`` and give it that function's arguments. Most rules are
written in NumPy operations that have rules already. Otherwise use `moves.move` for a function that only moves
entries, `linear.acting` for one that is linear along some axes, or `operands.each` for one that works entry by entry.
A function that has no rule is tried by `opaque`.
"""

import contextlib
import contextvars
import io
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.fft

from dlr_mpi.equation.one_state import OfOneState
from dlr_mpi.lowering.graph import Node

# Importing a module of rules enters them in the table.
from dlr_mpi.lowering.tracing import (
    branches,
    composed,
    fourier,
    indexing,
    products,
    reductions,
    refusal,
    stencils,
)
from dlr_mpi.lowering.tracing.operands import as_result, full_nodes
from dlr_mpi.lowering.tracing.rebinding import rebound
from dlr_mpi.lowering.tracing.refusal import Untraceable
from dlr_mpi.lowering.tracing.standin import REAL, StandIn
from dlr_mpi.lowering.tracing.tape import ACTIVE, PARTICLES, Abort, Tape, refuse

__all__ = ["Untraceable", "trace", "branches", "composed", "indexing", "products", "reductions", "stencils"]

_need_copies: set[Any] = set()  # It has the code of the functions whose copies were traced last time.


def trace(f: Callable[..., Any], *arguments: Any) -> tuple[Node, tuple[int, ...]]:
    """The graph of ``f(*arguments)``, flattened, and its shape for one particle.

    Each `Node` among the arguments is passed as a stand-in of shape (size, n). Raises `Untraceable`, or the
    `InputError` of a `linear_map` that is not linear.
    """
    code = getattr(f, "__code__", type(f))
    tape, result = _record(f, arguments, rebinds=isinstance(f, OfOneState) or code in _need_copies)
    if isinstance(tape.refusal, Untraceable) and not (tape.refusal.is_long or tape.refusal.mixes):
        second, result = _record(f, arguments, rebinds=not tape.rebinds)
        copy, original = (tape, second) if tape.rebinds else (second, tape)
        # The copy gets further, but an exception may be its own fault.
        tape = second if not second.refusal else original if copy.raised else copy
        (_need_copies.discard if copy.refusal else _need_copies.add)(code)
    if isinstance(tape.refusal, Untraceable) and not tape.refusal.file:
        raise Untraceable(tape.refusal.operation, tape.refusal.advice, *refusal.definition(f))
    if tape.refusal:
        raise tape.refusal
    return result


def _record(f: Callable[..., Any], arguments: tuple[Any, ...], rebinds: bool) -> tuple[Tape, Any]:
    tape = Tape(max((a.size for a in arguments if isinstance(a, Node)), default=1), sys._getframe(), rebinds)
    token, result = ACTIVE.set(tape), None
    try:
        with _quiet(), scipy.fft.set_backend(fourier.Backend):
            given = [
                StandIn((a.size, PARTICLES), REAL, (a,)) if isinstance(a, Node) else a for a in arguments
            ]
            result = _graph_of((rebound(f) if rebinds else f)(*given))
    except (Abort, Exception, SystemExit) as error:
        if not tape.refusal:
            tape.refusal, tape.raised = _blame(error), not _names_stand_in(error)
    finally:
        ACTIVE.reset(token)
        tape.close()
    return tape, result


def _text(error: BaseException) -> str:
    return contextvars.Context().run(str, error).partition("\n")[0][:200]  # where a stand-in may be printed


def _names_stand_in(error: BaseException) -> bool:
    return isinstance(error, TypeError) and StandIn.__name__ in _text(error)


def _blame(error: BaseException) -> Untraceable:
    frames = list(traceback.walk_tb(error.__traceback__))[:0:-1]
    if _names_stand_in(error):
        return Untraceable(*refusal.conversion(frames), *refusal.users_line(frames))
    operation = f"code that raises {type(error).__name__} ({_text(error)})"
    return Untraceable(operation, refusal.OTHER, *refusal.users_line(frames))


def _graph_of(value: Any) -> tuple[Node, tuple[int, ...]]:
    result = as_result(value)
    if result.dims[-1:] != (PARTICLES,):
        refuse("a result without the particles along its last axis", "return one column for each particle")
    return full_nodes(result)[0], result.dims[:-1]


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    # `warnings.catch_warnings` would make every warning that is shown once appear again after each trace.
    filters: Any = warnings.filters
    ignore, sink = ("ignore", None, Warning, None, 0), io.StringIO()
    filters.insert(0, ignore)
    try:
        with np.errstate(all="ignore"), contextlib.redirect_stdout(sink), contextlib.redirect_stderr(sink):
            yield
    finally:
        filters[:] = [entry for entry in filters if entry is not ignore]
