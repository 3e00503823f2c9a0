"""Matrix products in which one side is short.

BLAS copies its operands into packed panels first, which costs as much as the arithmetic when a side is as
short as a rank. These kernels hold a block of the result in registers and read the operands where they lie.
The entries of a row must be adjacent in every array but the left factor of a product.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from dlr_mpi.kernels.compile import kernel
from dlr_mpi.kernels.lanes import DOUBLE, INTEGER, Lanes, Matrix, shaped

_WIDTH = 4
_ROWS = 6  # six rows by two vectors, and three operands, fill AVX2's sixteen registers
_DEPTH = 64  # rows of the right factor that are read before moving on

IN = types.Array(types.float64, 2, "A", readonly=True)
OUT = types.Array(types.float64, 2, "A")


class _Sum:
    """A running sum that LLVM keeps in a register."""

    def __init__(self, start: Lanes) -> None:
        self._builder = start.builder
        self._slot = cgutils.alloca_once(start.builder, start.value.type)
        self.set(start)

    def set(self, value: Lanes) -> None:
        self._builder.store(value.value, self._slot)

    def get(self) -> Lanes:
        return Lanes(self._builder, self._builder.load(self._slot))

    def add(self, a: Lanes, b: Lanes) -> None:
        self.set(a.times_plus(b, self.get()))


def _zero(builder: Any, width: int) -> Lanes:
    return Lanes(builder, shaped(DOUBLE, width)(None))


def _following(builder: Any, first: Any, count: int, step: int = 1) -> list[Any]:
    return [builder.add(first, INTEGER(i * step)) for i in range(count)]


@contextlib.contextmanager
def _loop(builder: Any, start: Any, stop: Any, step: int = 1) -> Iterator[Any]:
    with cgutils.for_range_slice(builder, start, stop, INTEGER(step)) as (index, _):
        yield index


def _each_count(builder: Any, count: Any, most: int) -> Iterator[int]:
    """Emit the caller's loop body once for each value, 1 to `most`, that `count` can have."""
    for value in range(1, most + 1):
        with builder.if_then(builder.icmp_signed("==", count, INTEGER(value))):
            yield value


@intrinsic
def _product_rows(
    typing: Any, A: Any, B: Any, base: Any, out: Any, row: Any, count: Any, low: Any, high: Any
) -> Any:
    """out = base + A[:, low:high] B[low:high] in `count` rows from `row`. An empty base is zero."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        A, B, base, out = (Matrix(context, builder, signature.args[i], arguments[i]) for i in range(4))
        row, count, low, high = arguments[4:]
        whole = builder.and_(out.columns, INTEGER(-2 * _WIDTH))
        has_base = builder.icmp_signed(">", base.columns, INTEGER(0))

        def block(rows: list[Any], columns: list[Any], width: int) -> None:
            cells = [(i, j, _Sum(_zero(builder, width))) for i in rows for j in columns]
            with builder.if_then(has_base):
                for i, j, total in cells:
                    total.set(Lanes.load(builder, base.at(i, j), width))
            with _loop(builder, low, high) as inner:
                for i, j, total in cells:
                    a = Lanes.load(builder, A.at(i, inner, packed=False), 1)
                    total.add(
                        Lanes.splat(builder, a.value, width), Lanes.load(builder, B.at(inner, j), width)
                    )
            for i, j, total in cells:
                total.get().store(out.at(i, j))

        for height in _each_count(builder, count, _ROWS):
            rows = _following(builder, row, height)
            done = INTEGER(0)
            if height <= _ROWS // 2:  # few rows leave registers for more columns
                done = builder.and_(out.columns, INTEGER(-4 * _WIDTH))
                with _loop(builder, INTEGER(0), done, 4 * _WIDTH) as column:
                    block(rows, _following(builder, column, 4, _WIDTH), _WIDTH)
            with _loop(builder, done, whole, 2 * _WIDTH) as column:
                block(rows, _following(builder, column, 2, _WIDTH), _WIDTH)
            with _loop(builder, whole, out.columns) as column:
                block(rows, [column], 1)

    return types.void(A, B, base, out, *[types.int64] * 4), generate


@intrinsic
def _moment_block(
    typing: Any, A: Any, B: Any, out: Any, row: Any, count: Any, column: Any, across: Any
) -> Any:
    """out += A Bᵀ in `count` rows from `row` and `across` columns, one or two, from `column`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        A, B, out = (Matrix(context, builder, signature.args[i], arguments[i]) for i in range(3))
        row, count, column, across = arguments[3:]
        whole = builder.and_(A.columns, INTEGER(-_WIDTH))

        def accumulate(cells: list[Any], sums: list[_Sum], start: Any, stop: Any, width: int) -> None:
            with _loop(builder, start, stop, width) as n:
                for (i, j), total in zip(cells, sums, strict=True):
                    total.add(Lanes.load(builder, A.at(i, n), width), Lanes.load(builder, B.at(j, n), width))

        for height in _each_count(builder, count, _ROWS):
            for breadth in _each_count(builder, across, 2):
                columns = _following(builder, column, breadth)
                cells = [(i, j) for i in _following(builder, row, height) for j in columns]
                sums = [_Sum(_zero(builder, _WIDTH)) for _ in cells]
                accumulate(cells, sums, INTEGER(0), whole, _WIDTH)
                sums = [_Sum(total.get().total()) for total in sums]
                accumulate(cells, sums, whole, A.columns, 1)
                for (i, j), total in zip(cells, sums, strict=True):
                    (Lanes.load(builder, out.at(i, j), 1) + total.get()).store(out.at(i, j))

    return types.void(A, B, out, *[types.int64] * 4), generate


@kernel(signature=types.boolean(IN), allocates=False)
def _scattered(A: np.ndarray) -> bool:
    return A.shape[0] > 0 and A.shape[1] > 1 and A.strides[1] != 8


@kernel(signature=types.int64(types.int64), allocates=False)
def _block_height(rows: int) -> int:
    """Blocks of nearly equal height: seven rows go as four and three, not as six and one."""
    blocks = max(1, -(-rows // _ROWS))
    return max(1, -(-rows // blocks))


@kernel(signature=types.void(IN, IN, IN, OUT), allocates=False)
def product_plus(A: np.ndarray, B: np.ndarray, base: np.ndarray, out: np.ndarray) -> None:
    """out = A B + base, where `base` may be `out`, or have no columns and count as zero."""
    rows, depth = A.shape
    if B.shape != (depth, out.shape[1]) or out.shape[0] != rows or (base.size and base.shape != out.shape):
        raise ValueError("the shapes of a product do not fit")
    if _scattered(B) or _scattered(base) or _scattered(out):
        raise ValueError("a product needs contiguous rows")
    height = _block_height(rows)
    for low in range(0, max(depth, 1), _DEPTH):
        for row in range(0, rows, height):
            count = min(height, rows - row)
            _product_rows(A, B, out if low else base, out, row, count, low, min(low + _DEPTH, depth))


@kernel(signature=types.void(IN, IN, OUT), allocates=False)
def product(A: np.ndarray, B: np.ndarray, out: np.ndarray) -> None:
    """out = A B."""
    product_plus(A, B, out[:, :0], out)


@kernel(signature=types.void(IN, IN, OUT), allocates=False)
def add_moments(A: np.ndarray, B: np.ndarray, out: np.ndarray) -> None:
    """out += A Bᵀ."""
    rows, columns = out.shape
    if A.shape[0] != rows or B.shape != (columns, A.shape[1]):
        raise ValueError("the shapes of a product do not fit")
    if _scattered(A) or _scattered(B) or _scattered(out):
        raise ValueError("a product needs contiguous rows")
    height = _block_height(rows)
    for column in range(0, columns, 2):
        for row in range(0, rows, height):
            _moment_block(A, B, out, row, min(height, rows - row), column, min(2, columns - column))


@kernel(signature=types.float64[:, ::1](IN, IN))
def multiplied(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """A B, in a new array that is aligned for vectors, which NumPy's are not."""
    out = np.empty((A.shape[0], B.shape[1]))
    product(A, B, out)
    return out


@kernel
def expand(U: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """X = UᵀY, in a new array: a user's function may change it or return it."""
    return multiplied(U.T, Y)
