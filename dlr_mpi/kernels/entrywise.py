"""NumPy's entrywise functions as formulas over lanes, and as one routine that picks the function by a number.

NaN, infinities and signed zeros give NumPy's results, and truth is 1.0 or 0.0. Arithmetic is exact to the
bit, and the elementary functions to 4 units in the last place. Lengths that 16 divides are fastest.
"""

import inspect
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from dlr_mpi.kernels import elementary
from dlr_mpi.kernels.flow import Index, cases, each, scratch
from dlr_mpi.kernels.lanes import DOUBLE, INTEGER, Lanes, Sum, loop, shaped
from dlr_mpi.kernels.native import Routine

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
# These take some dozens of instructions, and the others only a few.
LONG = {np.sin, np.cos, np.exp, np.expm1, np.log, np.log1p, np.sinh, np.cosh, np.tanh, "expit", np.power}


def key_of(function: Any) -> Any:
    """The key in `FORMULAS` of a function of NumPy's or SciPy's, or None."""
    if not isinstance(function, np.ufunc):
        return function if function is np.where else None
    key = np.absolute if function is np.fabs else function if function in FORMULAS else function.__name__
    return key if key in FORMULAS else None


@Routine
def entries(code: Index, a: Index, b: Index, c: Index, fixed: Index, out: Index, n: Index) -> None:
    """`n` entries at the address `out` become the function `code` of as many of those at a, b and c as it takes.

    `out` may be one of them. If `fixed` is 0 or 1, that operand is a single number.
    """
    operands, steps, spare = [a, b, c], [n.like(1)] * 3, scratch(n.builder, _WIDTH)
    for place in cases(fixed, (0, 1)):
        spare.store(operands[place].number(_WIDTH))
    for place in (0, 1):
        operands[place] = operands[place].replace(fixed.equals(place), spare)
        steps[place] = steps[place].replace(fixed.equals(place), 0)
    formulas = list(FORMULAS.values())
    for number in cases(code, range(len(formulas))):
        used = list(zip(operands, steps, strict=True))[: len(inspect.signature(formulas[number]).parameters)]
        with each(0, n, _WIDTH) as i:
            values = [(x + i * 8 * step).load_up_to(n - i, _WIDTH) for x, step in used]
            (out + i * 8).store_up_to(n - i, formulas[number](*values))
