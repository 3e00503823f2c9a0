"""Integers, arrays, loops and branches for code that is written as LLVM instructions, beside `lanes`.

This code runs while a kernel is compiled: each operation emits an instruction.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

from llvmlite import ir

from dlr_mpi.kernels.lanes import INTEGER, Lanes, loop, shaped


class Index:
    """A signed 64-bit integer, or an address. Python's integers mix in, and a comparison gives truth `Lanes`."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, INTEGER(int(value)) if isinstance(value, int) else value

    def like(self, other: "Index | int") -> "Index":
        return other if isinstance(other, Index) else Index(self.builder, other)

    def _binary(self, name: str, other: "Index | int") -> "Index":
        return Index(self.builder, getattr(self.builder, name)(self.value, self.like(other).value))

    def _test(self, relation: str, other: "Index | int") -> Lanes:
        return Lanes(self.builder, self.builder.icmp_signed(relation, self.value, self.like(other).value))

    def __add__(self, other: "Index | int") -> "Index":
        return self if isinstance(other, int) and not other else self._binary("add", other)

    def __sub__(self, other: "Index | int") -> "Index":
        return self._binary("sub", other)

    def __mul__(self, other: "Index | int") -> "Index":
        return self._binary("mul", other)

    def __floordiv__(self, other: "Index | int") -> "Index":
        """For numbers that are not negative."""
        return self._binary("udiv", other)

    def __and__(self, other: "Index | int") -> "Index":
        return self._binary("and_", other)

    def __lt__(self, other: "Index | int") -> Lanes:
        return self._test("<", other)

    def __gt__(self, other: "Index | int") -> Lanes:
        return self._test(">", other)

    def equals(self, other: "Index | int") -> Lanes:
        return self._test("==", other)

    def replace(self, where: Lanes, by: "Index | int") -> "Index":
        return Index(self.builder, self.builder.select(where.value, self.like(by).value, self.value))

    def at_most(self, other: "Index | int") -> "Index":
        return self.replace(self > other, other)

    def at_least(self, other: "Index | int") -> "Index":
        return self.replace(self < other, other)

    def splat(self, width: int) -> Lanes:
        return Lanes.splat(self.builder, self.value, width)

    def mask(self, width: int) -> Lanes:
        """True in so many of the first lanes."""
        numbers = shaped(INTEGER, width)(list(range(width)))
        return Lanes(self.builder, self.builder.icmp_signed("<", numbers, self.splat(width).value))

    # The methods below take it as an address.

    @property
    def pointer(self) -> Any:
        return self.builder.inttoptr(self.value, INTEGER.as_pointer())

    def integer(self) -> "Index":
        return Index(self.builder, self.builder.load(self.pointer))

    def number(self, width: int) -> Lanes:
        """The double that is here, in every lane."""
        return Lanes.splat(self.builder, Lanes.load(self.builder, self.pointer, 1).value, width)

    def load(self, width: int, mask: Lanes | None = None) -> Lanes:
        return Lanes.load(self.builder, self.pointer, width, mask)

    def store(self, value: Lanes, mask: Lanes | None = None) -> None:
        value.store(self.pointer, mask)

    def load_up_to(self, count: "Index", width: int) -> Lanes:
        """Reads `count` doubles at most, and gives 1 in the other lanes. A mask is slow on some processors."""
        found = []
        with self.builder.if_else((count < width).value, likely=False) as branches:
            for branch, is_partial in zip(branches, (True, False), strict=True):
                with branch:
                    value = Lanes.load(
                        self.builder, self.pointer, width, count.mask(width) if is_partial else None, 1.0
                    )
                    found.append((value.value, self.builder.block))
        joined = self.builder.phi(value.value.type)
        for incoming in found:
            joined.add_incoming(*incoming)
        return Lanes(self.builder, joined)

    def store_up_to(self, count: "Index", value: Lanes) -> None:
        with self.builder.if_else((count < value.width).value, likely=False) as (partial, whole):
            with partial:
                self.store(value, count.mask(value.width))
            with whole:
                self.store(value)


class Array:
    """An array of 8-byte numbers: the address of its first, its shape, and its strides in bytes."""

    def __init__(self, data: Index, shape: Sequence[Index | int], strides: Sequence[Index | int]) -> None:
        self.builder, self.data = data.builder, data
        self.shape, self.strides = list(map(data.like, shape)), list(map(data.like, strides))

    @property
    def parts(self) -> list[Index]:
        return [self.data, *self.shape, *self.strides]


class Vector(Array):
    """Its entries are adjacent."""

    def at(self, i: Index | int) -> Index:
        return self.data + i * 8

    def __getitem__(self, i: Index | int) -> Index:
        return self.at(i).integer()


class Matrix(Array):
    @classmethod
    def packed(cls, data: Index, rows: Index, columns: Index) -> "Matrix":
        return cls(data, (rows, columns), (columns * 8, 8))

    @property
    def rows(self) -> Index:
        return self.shape[0]

    @property
    def columns(self) -> Index:
        return self.shape[1]

    @property
    def is_scattered(self) -> Lanes:
        """Whether the entries of a row are not adjacent."""
        return (self.rows > 0) & (self.columns > 1) & ~self.strides[1].equals(8)

    def at(self, row: Index | int, column: Index | int, packed: bool = True) -> Index:
        """An entry's address. `packed` promises that the entries of a row are adjacent."""
        return self.data + self.strides[0] * row + (column * 8 if packed else self.strides[1] * column)

    def block(self, row: Index | int, rows: Index, column: Index | int, columns: Index) -> "Matrix":
        return Matrix(self.at(row, column, packed=False), (rows, columns), self.strides)

    def replace(self, where: Lanes, by: "Matrix") -> "Matrix":
        data, *sizes = (a.replace(where, b) for a, b in zip(self.parts, by.parts, strict=True))
        return Matrix(data, sizes[:2], sizes[2:])


@contextlib.contextmanager
def each(start: Index | int, stop: Index, step: Index | int = 1) -> Iterator[Index]:
    """As a loop over `range`, for a positive step."""
    with loop(stop.builder, stop.like(start).value, stop.value, stop.like(step).value) as index:
        yield Index(stop.builder, index)


def when(condition: Lanes) -> contextlib.AbstractContextManager[Any]:
    return condition.builder.if_then(condition.value)


def cases(value: Index, options: Any) -> Iterator[Any]:
    """Emits the body of the caller's loop once for each option, to run if `value` is that integer."""
    builder = value.builder
    done = builder.append_basic_block()
    switch = builder.switch(value.value, done)
    for option in options:
        switch.add_case(INTEGER(int(option)), block := builder.append_basic_block())
        builder.position_at_end(block)
        yield option
        if not builder.block.is_terminated:
            builder.branch(done)
    builder.position_at_end(done)


def leave(result: Index) -> None:
    """Return from the function that is being written."""
    result.builder.ret(result.value)


def scratch(builder: Any, count: int) -> Index:
    """The address of room for `count` numbers on the stack, aligned for vectors."""
    with builder.goto_entry_block():
        room = builder.alloca(ir.ArrayType(INTEGER, count))
        room.align = 64
    return Index(builder, builder.ptrtoint(room, INTEGER))
