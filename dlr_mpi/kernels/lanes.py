"""Arithmetic on LLVM vectors, for writing one formula that serves any number of lanes.

This code runs while a kernel is compiled: each operation on `Lanes` emits an instruction. A width of 1 is a
scalar. Every width makes the same IEEE operations, so a result does not depend on where in a loop it fell.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

from llvmlite import ir

DOUBLE = ir.DoubleType()
INTEGER = ir.IntType(64)
# Adding this rounds a double of modest size to a whole number, which is then the low bits of the sum.
ROUNDER = 1.5 * 2.0**52
_ALIGNMENT = ir.IntType(32)(8)


def shaped(element: Any, width: int) -> Any:
    """The LLVM type of `width` elements."""
    return element if width == 1 else ir.VectorType(element, width)


def declared(module: Any, name: str, kind: Any) -> Any:
    """The function of that name, which is declared in `module` if it is not there yet."""
    return module.globals.get(name) or ir.Function(module, kind, name)


class Lanes:
    """Doubles, unsigned 64-bit integers or truth values, one a lane. Python numbers mix in as constants."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder = builder
        self.value = value
        self.width: int = getattr(value.type, "count", 1)
        self.is_real = getattr(value.type, "element", value.type) == DOUBLE

    @classmethod
    def splat(cls, builder: Any, scalar: Any, width: int) -> "Lanes":
        """`scalar` in every lane."""
        if width == 1:
            return cls(builder, scalar)
        blank = shaped(scalar.type, width)(ir.Undefined)
        first = builder.insert_element(blank, scalar, ir.IntType(32)(0))
        return cls(builder, builder.shuffle_vector(first, blank, shaped(ir.IntType(32), width)(None)))

    @classmethod
    def load(
        cls, builder: Any, pointer: Any, width: int, mask: "Lanes | None" = None, fill: float = 0.0
    ) -> "Lanes":
        """With a `mask`, the other lanes get `fill`, and their memory is not touched."""
        kind = shaped(DOUBLE, width)
        pointer = builder.bitcast(pointer, kind.as_pointer())
        if mask is None:
            return cls(builder, builder.load(pointer, align=8))
        return cls(
            builder, _masked(builder, "load", kind, pointer, _ALIGNMENT, mask.value, kind([fill] * width))
        )

    def store(self, pointer: Any, mask: "Lanes | None" = None) -> None:
        pointer = self.builder.bitcast(pointer, self.value.type.as_pointer())
        if mask is None:
            self.builder.store(self.value, pointer, align=8)
        else:
            _masked(self.builder, "store", self.value.type, self.value, pointer, _ALIGNMENT, mask.value)

    def like(self, other: "Lanes | float") -> "Lanes":
        """`other`, as lanes of this type."""
        return other if isinstance(other, Lanes) else self._new(self.value.type(self._repeat(other)))

    def _repeat(self, number: float) -> Any:
        return number if self.width == 1 else [number] * self.width

    def _new(self, value: Any) -> "Lanes":
        return Lanes(self.builder, value)

    def _binary(self, name: str, other: "Lanes | float") -> "Lanes":
        emit = getattr(self.builder, "f" + name if self.is_real else name)
        return self._new(emit(self.value, self.like(other).value))

    def __add__(self, other: "Lanes | float") -> "Lanes":
        return self._binary("add", other)

    def __sub__(self, other: "Lanes | float") -> "Lanes":
        return self._binary("sub", other)

    def __mul__(self, other: "Lanes | float") -> "Lanes":
        return self._binary("mul", other)

    def __truediv__(self, other: "Lanes | float") -> "Lanes":
        return self._binary("div", other)

    def __and__(self, other: "Lanes | int") -> "Lanes":
        return self._binary("and_", other)

    def __or__(self, other: "Lanes | int") -> "Lanes":
        return self._binary("or_", other)

    def __xor__(self, other: "Lanes | int") -> "Lanes":
        return self._binary("xor", other)

    def __lshift__(self, count: int) -> "Lanes":
        return self._binary("shl", count)

    def __rshift__(self, count: int) -> "Lanes":
        return self._binary("lshr", count)

    def test(self, relation: str, other: "Lanes | float") -> "Lanes":
        """Compare doubles; false where either is NaN."""
        return self._new(self.builder.fcmp_ordered(relation, self.value, self.like(other).value))

    def differs(self, other: "Lanes | float") -> "Lanes":
        """Compare doubles; true where either is NaN."""
        return self._new(self.builder.fcmp_unordered("!=", self.value, self.like(other).value))

    def __invert__(self) -> "Lanes":
        return self._new(self.builder.not_(self.value))

    def any(self) -> Any:
        """Whether any lane is true, as a scalar."""
        mask = self.builder.bitcast(self.value, ir.IntType(self.width))
        return self.builder.icmp_unsigned("!=", mask, mask.type(0))

    def replace(self, where: "Lanes", by: "Lanes | float") -> "Lanes":
        return self._new(self.builder.select(where.value, self.like(by).value, self.value))

    def bits(self) -> "Lanes":
        return self._new(self.builder.bitcast(self.value, shaped(INTEGER, self.width)))

    def real(self) -> "Lanes":
        """The doubles that have these bits."""
        return self._new(self.builder.bitcast(self.value, shaped(DOUBLE, self.width)))

    def flip(self, sign_bit: "Lanes") -> "Lanes":
        """Negated where `sign_bit` is set."""
        return (self.bits() ^ sign_bit).real()

    def call(self, name: str, *others: "Lanes | float") -> "Lanes":
        """An LLVM intrinsic on doubles, such as ``sqrt`` or ``fma``."""
        arguments = [self.value, *(self.like(other).value for other in others)]
        kind = ir.FunctionType(self.value.type, [self.value.type] * len(arguments))
        suffix = "f64" if self.width == 1 else f"v{self.width}f64"
        function = declared(self.builder.module, f"llvm.{name}.{suffix}", kind)
        return self._new(self.builder.call(function, arguments))

    def times_plus(self, factor: "Lanes | float", addend: "Lanes | float") -> "Lanes":
        """One fused instruction where the processor has it."""
        return self.call("fmuladd", factor, addend)

    def polynomial(self, coefficients: Sequence[float]) -> "Lanes":
        """Lowest power first."""
        total = self.like(coefficients[-1])
        for coefficient in reversed(coefficients[:-1]):
            total = total.times_plus(self, coefficient)
        return total

    def total(self) -> "Lanes":
        """The sum over the lanes, as a scalar."""
        if self.width == 1:
            return self
        half = self.width // 2
        if half == 1:
            low, high = (self.builder.extract_element(self.value, INTEGER(i)) for i in (0, 1))
        else:
            picks = shaped(ir.IntType(32), half)
            low, high = (
                self.builder.shuffle_vector(self.value, self.value, picks(list(range(i, i + half))))
                for i in (0, half)
            )
        return (self._new(low) + self._new(high)).total()


class Sum:
    """A running sum that LLVM keeps in a register."""

    def __init__(self, start: Lanes) -> None:
        self._builder = start.builder
        entry = ir.IRBuilder()
        entry.position_at_start(start.builder.function.entry_basic_block)
        self._slot = entry.alloca(start.value.type)
        start.builder.position_at_end(start.builder.block)
        self.set(start)

    @classmethod
    def zero(cls, builder: Any, width: int) -> "Sum":
        return cls(Lanes(builder, shaped(DOUBLE, width)(None)))

    def set(self, value: Lanes) -> None:
        self._builder.store(value.value, self._slot)

    def get(self) -> Lanes:
        return Lanes(self._builder, self._builder.load(self._slot))

    def add(self, a: Lanes, b: Lanes) -> None:
        self.set(a.times_plus(b, self.get()))


@contextlib.contextmanager
def loop(builder: Any, start: Any, stop: Any, step: Any = 1) -> Iterator[Any]:
    """As a loop over `range`, for a positive step."""
    before, body, done = builder.block, builder.append_basic_block(), builder.append_basic_block()
    builder.cbranch(builder.icmp_signed("<", start, stop), body, done)
    builder.position_at_end(body)
    index = builder.phi(INTEGER)
    index.add_incoming(start, before)
    yield index
    following = builder.add(index, INTEGER(step) if isinstance(step, int) else step, flags=["nsw"])
    index.add_incoming(following, builder.block)
    builder.cbranch(builder.icmp_signed("<", following, stop), body, done)
    builder.position_at_end(done)


def _masked(builder: Any, action: str, vector: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(vector if action == "load" else ir.VoidType(), [value.type for value in arguments])
    return builder.call(
        declared(builder.module, f"llvm.masked.{action}.v{vector.count}f64.p0", kind), arguments
    )
