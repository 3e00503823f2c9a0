"""NumPy's entrywise functions as one vectorised kernel, which picks the function by a number.

NaN, infinities and signed zeros give NumPy's results, and truth is 1.0 or 0.0. Arithmetic is exact to the
bit, and the elementary functions to 4 units in the last place. Lengths that 16 divides are fastest.
"""

import inspect
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from dlr_mpi.kernels import elementary
from dlr_mpi.kernels.calls import out_of_line
from dlr_mpi.kernels.compile import kernel
from dlr_mpi.kernels.lanes import DOUBLE, INTEGER, Lanes, Sum, loop, shaped

_WIDTH = 16  # several vectors at once, whose chains of dependent instructions overlap


def _number(truth: Lanes) -> Lanes:
    return Lanes(truth.builder, truth.builder.uitofp(truth.value, shaped(DOUBLE, truth.width)))


def _or_library(result: Lanes, beyond: Lanes, name: str, *operands: Lanes) -> Lanes:
    """`result`, with the C library's value in the rare lanes that are `beyond` the formula."""
    builder = result.builder
    if result.width == 1:
        return result.replace(beyond, operands[0].call(name, *operands[1:]))
    slot = Sum(result)
    with (
        builder.if_then(beyond.any(), likely=False),
        loop(builder, INTEGER(0), INTEGER(result.width)) as lane,
        builder.if_then(builder.extract_element(beyond.value, lane)),
    ):
        first, *others = (Lanes(builder, builder.extract_element(x.value, lane)) for x in operands)
        mended = builder.insert_element(slot.get().value, first.call(name, *others).value, lane)
        slot.set(Lanes(builder, mended))
    return slot.get()


def _sine(name: str, x: Lanes) -> Lanes:
    return _or_library(getattr(elementary, name)(x), x.call("fabs").test(">", elementary.SINE_LIMIT), name, x)


def _step(x: Lanes, below: float, at_zero: Lanes | float) -> Lanes:
    return (
        x.replace(x.test(">", 0.0), 1.0).replace(x.test("<", 0.0), below).replace(x.test("==", 0.0), at_zero)
    )


FORMULAS: dict[Any, Callable[..., Lanes]] = {
    np.positive: lambda x: x,
    np.negative: lambda x: x.flip(x.like(-0.0).bits()),
    np.square: lambda x: x * x,
    np.reciprocal: lambda x: x.like(1.0) / x,
    np.sqrt: lambda x: x.call("sqrt"),
    np.absolute: lambda x: x.call("fabs"),
    np.sign: lambda x: _step(x, -1.0, 0.0),
    np.floor: lambda x: x.call("floor"),
    np.ceil: lambda x: x.call("ceil"),
    np.logical_not: lambda x: _number(x.test("==", 0.0)),
    np.sin: lambda x: _sine("sin", x),
    np.cos: lambda x: _sine("cos", x),
    np.exp: elementary.exp,
    np.expm1: elementary.expm1,
    np.log: elementary.log,
    np.log1p: elementary.log1p,
    np.sinh: elementary.sinh,
    np.cosh: elementary.cosh,
    np.tanh: elementary.tanh,
    "expit": lambda x: x.like(1.0) / (elementary.exp(x * -1.0) + 1.0),  # by name: SciPy's is slow to import
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.power: lambda x, y: _or_library(*elementary.power(x, y), "pow", x, y),
    np.maximum: lambda x, y: y.replace(x.test(">", y), x).replace(x.differs(x), x),
    np.minimum: lambda x, y: y.replace(x.test("<", y), x).replace(x.differs(x), x),
    np.fmax: lambda x, y: y.replace(x.test(">", y), x).replace(y.differs(y), x),
    np.fmin: lambda x, y: y.replace(x.test("<", y), x).replace(y.differs(y), x),
    np.heaviside: lambda x, y: _step(x, 0.0, y),
    np.less: lambda x, y: _number(x.test("<", y)),
    np.less_equal: lambda x, y: _number(x.test("<=", y)),
    np.greater: lambda x, y: _number(x.test(">", y)),
    np.greater_equal: lambda x, y: _number(x.test(">=", y)),
    np.equal: lambda x, y: _number(x.test("==", y)),
    np.not_equal: lambda x, y: _number(x.differs(y)),
    np.logical_and: lambda x, y: _number(x.differs(0.0) & y.differs(0.0)),
    np.logical_or: lambda x, y: _number(x.differs(0.0) | y.differs(0.0)),
    np.logical_xor: lambda x, y: _number(x.differs(0.0) ^ y.differs(0.0)),
    np.where: lambda condition, x, y: y.replace(condition.differs(0.0), x),
}
CODES: dict[Any, int] = {function: code for code, function in enumerate(FORMULAS)}
CODES[np.fabs] = CODES[np.absolute]
# These take some dozens of instructions, and the others only a few.
LONG = {np.sin, np.cos, np.exp, np.expm1, np.log, np.log1p, np.sinh, np.cosh, np.tanh, "expit", np.power}
# The table is in order of the number of operands.
_FIRST_BINARY, _FIRST_TERNARY, _END = CODES[np.add], CODES[np.where], len(FORMULAS)


def key_of(function: Any) -> Any:
    """The key in `FORMULAS` of a function of NumPy's or SciPy's, or None."""
    if not isinstance(function, np.ufunc):
        return function if function is np.where else None
    key = np.absolute if function is np.fabs else function if function in FORMULAS else function.__name__
    return key if key in FORMULAS else None


def _emit_formulas(builder: Any, code: Any, operands: list[Any], steps: list[Any], out: Any, n: Any) -> None:
    """Whole vectors of the function `code`. An operand with a step of 0 repeats its first vector."""
    done = builder.append_basic_block()
    switch = builder.switch(code, done)
    for number, formula in enumerate(FORMULAS.values()):
        case = builder.append_basic_block()
        switch.add_case(INTEGER(number), case)
        builder.position_at_end(case)
        with loop(builder, INTEGER(0), n, _WIDTH) as i:
            used = list(zip(operands, steps, strict=True))[: len(inspect.signature(formula).parameters)]
            values = [Lanes.load(builder, builder.gep(x, [builder.mul(i, step)]), _WIDTH) for x, step in used]
            formula(*values).store(builder.gep(out, [i]))
        builder.branch(done)
    builder.position_at_end(done)


@intrinsic
def _evaluate(typing: Any, code: Any, addresses: Any, steps: Any, out: Any, n: Any) -> Any:
    """The function on `n` entries. The last few go through the same code, by way of whole vectors on the stack."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code, n = arguments[0], arguments[4]
        pointer = DOUBLE.as_pointer()
        operands = [builder.inttoptr(x, pointer) for x in cgutils.unpack_tuple(builder, arguments[1])]
        steps, out = cgutils.unpack_tuple(builder, arguments[2]), builder.inttoptr(arguments[3], pointer)
        function = ir.Function(
            builder.module,
            ir.FunctionType(ir.VoidType(), [INTEGER, *[pointer] * 4, *[INTEGER] * 4]),
            "formulas",
        )
        function.linkage = "internal"
        function.attributes.add("noinline")
        inner, given = ir.IRBuilder(function.append_basic_block()), list(function.args)
        _emit_formulas(inner, given[0], given[1:4], given[5:8], given[4], given[8])
        inner.ret_void()

        spares = [cgutils.alloca_once(builder, DOUBLE, _WIDTH) for _ in operands]
        for x, spare in zip(operands, spares, strict=True):
            Lanes.splat(builder, builder.load(x), _WIDTH).store(spare)
        whole = builder.and_(n, INTEGER(-_WIDTH))
        sources = [
            builder.select(cgutils.is_scalar_zero(builder, step), spare, x)
            for x, spare, step in zip(operands, spares, steps, strict=True)
        ]
        builder.call(function, [code, *sources, out, *steps, whole])
        rest = builder.sub(n, whole)
        with builder.if_then(cgutils.is_not_null(builder, rest)):
            with loop(builder, INTEGER(0), rest) as i:
                for x, spare, step in zip(operands, spares, steps, strict=True):
                    entry = builder.gep(x, [builder.mul(builder.add(whole, i), step)])
                    builder.store(builder.load(entry), builder.gep(spare, [i]))
            builder.call(function, [code, *spares, spares[0], *steps, INTEGER(_WIDTH)])
            with loop(builder, INTEGER(0), rest) as i:
                builder.store(
                    builder.load(builder.gep(spares[0], [i])), builder.gep(out, [builder.add(whole, i)])
                )

    return types.void(code, addresses, steps, out, n), generate


_ADDRESSES, _STEPS = types.UniTuple(types.uintp, 3), types.UniTuple(types.int64, 3)
_FLAT = types.Array(types.float64, 1, "C", readonly=True)
_ROWS = types.Array(types.float64, 2, "C", readonly=True)


@out_of_line
@kernel(signature=types.void(types.int64, _ADDRESSES, _STEPS, types.uintp, types.int64), allocates=False)
def _entries(code: int, addresses: Any, steps: Any, out: int, n: int) -> None:
    if n > 0:
        _evaluate(code, addresses, steps, out, n)


@kernel(signature=types.void(types.int64, _FLAT, _FLAT, _FLAT, types.float64[::1]), allocates=False)
def apply(code: int, a: np.ndarray, b: np.ndarray, c: np.ndarray, out: np.ndarray) -> None:
    """out = the function `code` of as many of a, b and c as it takes. `out` may be one of them."""
    b, c = b if code >= _FIRST_BINARY else a, c if code >= _FIRST_TERNARY else a
    if not 0 <= code < _END or not a.size == b.size == c.size == out.size:
        raise ValueError("an entrywise function needs a known code, and operands of one length")
    _entries((code, (a.ctypes.data, b.ctypes.data, c.ctypes.data), (1, 1, 1), out.ctypes.data, out.size))


@kernel(
    signature=types.void(types.int64, _ROWS, _FLAT, types.float64[:, ::1], types.boolean), allocates=False
)
def apply_rows(code: int, a: np.ndarray, b: np.ndarray, out: np.ndarray, swapped: bool) -> None:
    """out[i] = the binary function `code` of a[i] and the number b[i], which comes first if `swapped`.

    A `b` of one entry serves every row. `out` may be `a`.
    """
    if not _FIRST_BINARY <= code < _FIRST_TERNARY or a.shape != out.shape or b.size not in (1, len(a)):
        raise ValueError("a function of rows needs a binary code, and one constant or one for each row")
    n = out.size if b.size == 1 else out.shape[1]
    for i in range(b.size):
        offset = np.uintp(8 * i * n)
        row, constant = a.ctypes.data + offset, b.ctypes.data + np.uintp(8 * i)
        addresses = (constant, row, row) if swapped else (row, constant, row)
        _entries((code, addresses, (1 - swapped, 0 + swapped, 1), out.ctypes.data + offset, n))
