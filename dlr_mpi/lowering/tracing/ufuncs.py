"""Rules for work entry by entry: ufuncs, casts and `numpy.where`, with NumPy's types."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse

from dlr_mpi.lowering.graph import Constant, Node
from dlr_mpi.lowering.tracing import complexes, refusal
from dlr_mpi.lowering.tracing.matrices import VaryingMatrix
from dlr_mpi.lowering.tracing.operands import as_array, as_stand_in, combine, each
from dlr_mpi.lowering.tracing.protocols import OF_DOUBLES, dispatch, rule
from dlr_mpi.lowering.tracing.standin import COMPLEX, FOLLOWED, REAL, StandIn
from dlr_mpi.lowering.tracing.tape import active, refuse

_ON_TRUTHS = {
    np.add: np.logical_or,
    np.multiply: np.logical_and,
    np.invert: np.logical_not,
    np.bitwise_and: np.logical_and,
    np.bitwise_or: np.logical_or,
    np.bitwise_xor: np.logical_xor,
}
_COMPOSED: dict[Any, Callable[..., Any]] = {
    np.divmod: lambda a, b: (a // b, a % b),
    np.modf: lambda a: (a - np.trunc(a), np.trunc(a)),
    np.ldexp: lambda a, exponent: a * np.exp2(exponent * 1.0),
}
_ARITHMETIC = {
    *(np.add, np.subtract, np.multiply, np.divide, np.power, np.negative, np.square, np.sqrt, np.absolute),
    *(np.maximum, np.minimum, np.exp, np.log, np.sin, np.cos, np.tanh),
}
_DIVISIONS = (np.floor_divide, np.remainder, np.fmod)
_SEE_SIGN_OF_ZERO = (np.arctan2, np.copysign, np.signbit)
# For each ufunc, the operand (by its place) and the value with which it returns the other operand.
_NEUTRAL: dict[Any, tuple[tuple[int, int], ...]] = {
    np.add: ((0, 0), (1, 0)),
    np.subtract: ((1, 0),),
    np.multiply: ((0, 1), (1, 1)),
    np.power: ((1, 1),),
}


@dataclass(frozen=True)
class OneResult:
    """One of the results of a ufunc that has several."""

    ufunc: np.ufunc
    which: int

    def __call__(self, *values: Any) -> Any:
        return self.ufunc(*values)[self.which]


@cache
def _loop(ufunc: np.ufunc, kinds: tuple[Any, ...], dtype: Any = None) -> tuple[np.dtype, ...]:
    """The types of the operands and results of the loop that NumPy would run."""
    wanted: Any = (
        {} if dtype is None else {"signature": (None,) * ufunc.nin + (np.dtype(dtype),) * ufunc.nout}
    )
    return ufunc.resolve_dtypes(kinds + (None,) * ufunc.nout, **wanted)


def _weak(value: Any) -> Any:
    """What `numpy.result_type` needs of an operand: Python's numbers give way to an array's type."""
    return value if type(value) in (int, float, complex) else as_array(value).dtype


def _apply(ufunc: np.ufunc, inputs: tuple[Any, ...], dtype: Any, **options: Any) -> Any:
    if not isinstance(ufunc, np.ufunc):
        refuse("Numba code", "write it in plain NumPy, which is compiled for you")
    if ufunc in (np.multiply, np.divide) and any(map(scipy.sparse.issparse, inputs)):
        matrix, factor = inputs if ufunc is np.divide or scipy.sparse.issparse(inputs[0]) else inputs[::-1]
        if isinstance(factor, StandIn) and not factor.dims:
            return VaryingMatrix.of(matrix) * (factor if ufunc is np.multiply else 1 / factor)
    if ufunc is np.multiply and any(isinstance(value, scipy.sparse.spmatrix) for value in inputs):
        ufunc = np.matmul
    if ufunc.signature:
        return dispatch(ufunc, ufunc.__name__, *inputs, **options)
    if options:
        raise TypeError(f"it was given {', '.join(options)}")
    arrays = [as_array(value) for value in inputs]
    if dtype is not None and any(not np.can_cast(array.dtype, dtype) for array in arrays):
        refuse(f"{ufunc.__name__} with a cast to {np.dtype(dtype)}", refusal.DOUBLES)
    kinds: Any = (
        type(v) if type(v) in (int, float, complex) else a.dtype for v, a in zip(inputs, arrays, strict=True)
    )
    loop = _loop(ufunc, tuple(kinds), dtype)
    if ufunc in _COMPOSED:
        return _COMPOSED[ufunc](*arrays)
    for kind in loop:
        if kind not in FOLLOWED:
            refuse(f"{ufunc.__name__} in {kind}", refusal.DOUBLES)
    if COMPLEX in loop and ufunc in complexes.UFUNCS and any(array.dtype.kind == "c" for array in arrays):
        return complexes.UFUNCS[ufunc](*arrays)
    if loop[0].kind == "b":
        ufunc = _ON_TRUTHS.get(ufunc, ufunc)
    if COMPLEX in loop or not _takes_doubles(ufunc) or (ufunc is np.reciprocal and loop[0] != REAL):
        refuse(f"{ufunc.__name__} in {loop[0]}", "use real arithmetic in its place")
    if ufunc in _SEE_SIGN_OF_ZERO and any(map(complexes.is_unsigned_zero, arrays)):
        refuse("a complex value on a branch cut", "make it complex as the last step, as in np.sqrt(-x + 0j)")
    if loop[-1].kind == "i" and ufunc.nout == 1:
        return _integers(ufunc, arrays, loop[-1])
    if ufunc.nout > 1:
        return tuple(
            each(OneResult(ufunc, i), *arrays, dtype=kind) for i, kind in enumerate(loop[ufunc.nin :])
        )

    return combine(lambda *nodes: (_node_of(ufunc, *nodes),), loop[-1], *arrays)


def _node_of(ufunc: np.ufunc, *nodes: Node) -> Node:
    for place, value in _NEUTRAL.get(ufunc, ()):
        node = nodes[place]
        if isinstance(node, Constant) and node.size == 1 and node.values[0] == value:
            return nodes[1 - place]
    return active().entrywise(ufunc, *nodes)


@rule(OF_DOUBLES)
def _of_doubles(ufunc: np.ufunc, inputs: tuple[Any, ...]) -> StandIn | None:
    """Arithmetic on real stand-ins of one shape and plain numbers is most of a trace, and needs none of the above."""
    if ufunc not in _ARITHMETIC:
        return None
    tape, nodes, dims = active(), [], None
    for value in inputs:
        kind = type(value)
        if kind is StandIn and value.dtype is REAL and dims in (None, value.dims) and (known := value.nodes):
            dims = value.dims
            nodes.append(known[0])
        elif kind is float or kind is int or kind is np.float64:
            nodes.append(tape.number(value))
        else:
            return None
    tape.count_operation()
    return None if dims is None else StandIn(dims, REAL, (_node_of(ufunc, *nodes),))


def _integers(function: Any, arrays: list[Any], dtype: Any) -> StandIn:
    """Unlike doubles, integers have no negative zero, and NumPy divides them by zero to give 0."""
    result = each(function, *arrays)
    if function in _DIVISIONS:
        result = each(np.where, arrays[1], result, 0.0)
    return each(np.add, result, 0.0, dtype=dtype)


@cache
def _takes_doubles(ufunc: np.ufunc) -> bool:
    return any(types.startswith("d" * ufunc.nin + "->") for types in ufunc.types)


@rule(np.ufunc)
def _call(
    ufunc: np.ufunc,
    inputs: tuple[Any, ...],
    outs: Any,
    where: Any = True,
    dtype: Any = None,
    casting: Any = "same_kind",
    **options: Any,
) -> Any:
    result = _apply(ufunc, inputs, dtype, **options)
    if outs is None:
        if where is not True:
            refuse("where= without out=", "pass out=np.zeros_like(x) as well")
        return result
    for out, value in zip(outs, result if ufunc.nout > 1 else (result,), strict=True):
        _copy_to(out, value, casting, where)
    return outs if ufunc.nout > 1 else outs[0]


@rule(np.copyto)
def _copy_to(dst: Any, src: Any, casting: Any = "same_kind", where: Any = True) -> None:
    if not isinstance(dst, StandIn):
        refuse(*refusal.ASSIGNMENT)
    if not np.can_cast(as_array(src).dtype, dst.dtype, casting):
        raise TypeError(f"{as_array(src).dtype} can't be cast to {dst.dtype}")
    dst.write(..., cast(src if where is True else np.where(where, src, dst), dst.dtype))


def cast(value: Any, dtype: Any) -> StandIn:
    """`value` in `dtype`, for reading only."""
    x, dtype = as_array(value), np.dtype(dtype)
    if x.dtype == dtype or not isinstance(x, StandIn):
        return as_stand_in(x if x.dtype == dtype else x.astype(dtype))
    if dtype not in FOLLOWED and not (x.dtype == np.bool_ and dtype.kind in "iuf"):
        refuse(f"a cast to {dtype}", refusal.DOUBLES)
    if dtype == np.bool_:
        return x != 0
    if dtype == COMPLEX:
        return complexes.join(x, 0.0)
    if dtype.kind == "i" and x.dtype.kind in "fc":
        return _integers(np.trunc, [x.real], dtype)
    return combine(lambda node: (node,), dtype, x.real)


@rule(np.ndarray.astype, np.astype)
def _astype(x: StandIn, dtype: Any, order: str = "K", *, copy: bool = True) -> StandIn:
    return cast(x, dtype) if x.dtype != dtype else x.copy(order) if copy else x


@rule(np.where)
def _where(condition: Any, *choices: Any) -> Any:
    if not choices:
        return np.nonzero(condition)
    dtype = np.result_type(*map(_weak, choices))
    if dtype not in FOLLOWED:
        refuse(f"np.where in {dtype}", refusal.DOUBLES)
    if dtype == COMPLEX:
        a, b = map(as_array, choices)
        return complexes.join(np.where(condition, a.real, b.real), np.where(condition, a.imag, b.imag))
    return each(np.where, condition, *choices, dtype=dtype)
