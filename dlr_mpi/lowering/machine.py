"""The one kernel: it runs a table of instructions on each tile of particles.

A tile's values are rows of a work array that stays in cache, and an instruction works on a block of rows. So a
model needs no compiler, and the loops are long enough for the cost of reading an instruction not to count.
"""

import enum
import functools
from typing import Any

import numpy as np
from numba import types

from dlr_mpi.kernels import native
from dlr_mpi.kernels.calls import MATRIX, address, caller
from dlr_mpi.kernels.compile import kernel
from dlr_mpi.kernels.entrywise import CODES, entries, key_of
from dlr_mpi.kernels.flow import Index, Matrix, Vector, cases, each, leave, scratch, when
from dlr_mpi.kernels.lanes import Sum
from dlr_mpi.kernels.products import IN, OUT, gramian, moments, multiply

_WIDTH = 32  # columns of a sparse product at once
_FINISHED, _MISFIT = -1, -2
_COPY, _entries = CODES[np.positive], entries.in_kernels


class Op(enum.IntEnum):
    """An instruction is (op, out, count, a, b, c, d). It writes `count` rows from `out`, unless it says otherwise."""

    ONE = 0  # the number 1
    LOAD_Y = 1  # R times the stored particles; or those themselves, if R is empty
    LOAD = 2  # rows from a of ΔW if b is 0, and of the parameters if it is 1
    PRODUCT = 3  # the matrix at d in `numbers` times b rows from a, plus the rows from c unless that is −1
    SPARSE = 4  # a CSR matrix with its starts at a and its columns at b in `indices`, and entries at d in `numbers`
    ENTRYWISE = 5  # the function d of the rows from a, b and c
    WITH_CONSTANT = 6  # the function d of the rows from a and the numbers at b, which come first if c is 1
    COMPILED = 7  # the user's function at the address d, of kind c, on the b arrays listed at a in `indices`
    PYTHON = 8  # leaves the kernel, so that the caller can do step a of its own
    STORE = 9  # rows from `out` go to the rows from a of the result
    ADVANCE = 10  # the result begins with Ỹ: the rows from `out` plus the matrix at d times b rows from a
    GRAMIAN = 11  # the first columns of the sums gain Ỹ Ỹᵀ
    MOMENTS = 12  # their columns from c gain Ỹ, or if d is 1 the rows from `out`, times b rows from a


_TENSOR = types.float64[:, :, ::1]
_SIGNATURES = (
    MATRIX(MATRIX),
    MATRIX(types.float64, MATRIX),
    MATRIX(types.float64, MATRIX, MATRIX),
    MATRIX(types.float64, MATRIX, MATRIX, MATRIX),
    _TENSOR(types.float64, MATRIX),
)
_pointwise, _of_one, _of_two, _of_three, _tensor = map(caller, _SIGNATURES)
_TABLE, _NUMBERS, _INDICES = types.int64[:, ::1], types.float64[::1], types.int64[::1]


def code_of(function: Any) -> int | None:
    """For `Op.ENTRYWISE`, if the kernel has this function of NumPy's or SciPy's."""
    return CODES.get(key_of(function))


def compiled(f: Any, operands: int, axes: int, pointwise: bool) -> tuple[int, int] | None:
    """The kind and address for `Op.COMPILED`, if `f` is Numba's and has machine code that fits."""
    kind = 0 if pointwise else operands if axes == 1 else 4 if (axes, operands) == (2, 1) else None
    where = None if kind is None else address(f, _SIGNATURES[kind])
    return None if kind is None or where is None else (kind, where)


@native.Routine
def _execute(
    table: Matrix,
    numbers: Vector,
    indices: Vector,
    work: Vector,
    R: Matrix,
    stored: Matrix,
    dW: Matrix,
    p: Matrix,
    result: Matrix,
    sums: Matrix,
    widest: Index,
    first_column: Index,
    first_line: Index,
) -> None:
    """Leaves with start · lines + line at an instruction that is the caller's."""

    def rows(first: Index, count: Index) -> Matrix:
        return Matrix.packed(work.at(first * width), count, width)

    def tile(matrix: Matrix, first: Index | int = 0) -> Matrix:
        return matrix.block(first, count, start, width)

    def copy(source: Matrix, target: Matrix) -> None:
        with each(0, count) as i:
            entries(_COPY, *[source.at(i, 0)] * 3, -1, target.at(i, 0), width)

    def check(status: Index) -> None:
        with when(status > 0):
            leave(status.like(_MISFIT))

    with each(first_column, stored.columns, widest) as start:
        width = (stored.columns - start).at_most(widest)
        with each(first_line.replace(start > first_column, 0), table.rows) as line:
            code, first, count, a, b, c, d = (table.at(line, i).integer() for i in range(7))
            out, matrix = rows(first, count), Matrix.packed(numbers.at(d), count, b)
            nothing = out.block(0, count, 0, count.like(0))
            for op in cases(code, Op):
                if op is Op.ENTRYWISE:
                    entries(d, *(work.at(row * width) for row in (a, b, c)), -1, out.data, count * width)
                elif op is Op.WITH_CONSTANT:
                    with each(0, count) as i:
                        row, number = work.at((a + i) * width), numbers.at(b + i)
                        x, y = row.replace(c > 0, number), number.replace(c > 0, row)
                        entries(d, x, y, x, c.like(1) - c, out.at(i, 0), width)
                elif op is Op.PRODUCT:
                    check(multiply(matrix, rows(a, b), rows(c, count).replace(c < 0, nothing), out))
                elif op is Op.ADVANCE:
                    check(multiply(matrix, rows(a, b), out, tile(result)))
                elif op is Op.MOMENTS:
                    check(
                        moments(
                            tile(result).replace(d > 0, out), rows(a, b), sums.block(0, sums.rows, c, b), 0
                        )
                    )
                elif op is Op.GRAMIAN:
                    check(gramian(tile(result), sums.block(0, sums.rows, 0, count)))
                elif op is Op.LOAD_Y:
                    with when(R.rows * R.columns > 0):
                        check(multiply(R, stored.block(0, stored.rows, start, width), nothing, out))
                    with when((R.rows * R.columns).equals(0)):
                        copy(tile(stored, a), out)
                elif op is Op.LOAD:
                    copy(tile(dW.replace(b > 0, p), a), out)
                elif op is Op.STORE:
                    copy(out, tile(result, a))
                elif op is Op.ONE:
                    one = scratch(work.builder, 1)
                    one.store(Sum.zero(work.builder, 1).get() + 1.0)
                    entries(_COPY, one, one, one, 0, out.data, width)
                elif op is Op.SPARSE:
                    with each(0, count) as i, each(0, width, _WIDTH) as j:
                        total, mask = Sum.zero(work.builder, _WIDTH), (width - j).mask(_WIDTH)
                        with each(indices[a + i], indices[a + i + 1]) as at:
                            other = work.at(indices[b + at] * width + j).load(_WIDTH, mask)
                            total.set(total.get() + numbers.at(d + at).number(_WIDTH) * other)
                        out.at(i, j).store_up_to(width - j, total.get())
                else:
                    leave(start * table.rows + line)
    leave(widest.like(_FINISHED))


_in_kernels = _execute.in_kernels
_RUN = types.UniTuple(types.int64, 2)(
    *(_TABLE, _NUMBERS, _INDICES, _NUMBERS, types.float64),
    *(IN, IN, IN, IN, OUT, OUT, types.int64, types.int64, types.int64),
)


@kernel(signature=_RUN, allocates=False)
def run(
    table: np.ndarray,
    numbers: np.ndarray,
    indices: np.ndarray,
    work: np.ndarray,
    t: float,
    R: np.ndarray,
    stored: np.ndarray,
    dW: np.ndarray,
    p: np.ndarray,
    result: np.ndarray,
    sums: np.ndarray,
    widest: int,
    start: int,
    line: int,
) -> tuple[int, int]:
    """Go on from `line` of the tile that begins at column `start`.

    Returns the same two for an `Op.PYTHON` or `Op.COMPILED` that it meets, or a line of −1 after the last tile.
    """
    place = _in_kernels((table, numbers, indices, work, R, stored, dW, p, result, sums, widest, start, line))
    if place == _MISFIT:
        raise ValueError("a product needs shapes that fit, and contiguous rows")
    return (0, -1) if place == _FINISHED else divmod(place, len(table))


@functools.cache
def run_with_calls() -> Any:
    """As `run`, and it does each `Op.COMPILED` itself. Only a model that has one pays for compiling this."""
    return kernel(_run_with_calls, signature=_RUN)


def _run_with_calls(
    table: Any,
    numbers: Any,
    indices: Any,
    work: Any,
    t: float,
    R: Any,
    stored: Any,
    dW: Any,
    p: Any,
    result: Any,
    sums: Any,
    widest: int,
    start: int,
    line: int,
) -> tuple[int, int]:
    while True:
        start, line = run(
            table, numbers, indices, work, t, R, stored, dW, p, result, sums, widest, start, line
        )
        if line < 0 or table[line, 0] != Op.COMPILED:
            return start, line
        out = _rows(work, table[line, 1], table[line, 2], min(widest, stored.shape[1] - start))
        _call(table[line, 5], table[line, 6], t, work, indices[table[line, 3] :], out)
        line += 1


@kernel
def _rows(work: np.ndarray, first: int, count: int, width: int) -> np.ndarray:
    return work[first * width : (first + count) * width].reshape(count, width)


@kernel
def _call(kind: int, where: int, t: float, work: np.ndarray, listed: np.ndarray, out: np.ndarray) -> None:
    """`listed` has the first row and the number of rows of each operand."""
    width = out.shape[1]
    x = _rows(work, listed[0], listed[1], width)
    if kind == 0:
        value = _pointwise(where, (x,))
    elif kind == 1:
        value = _of_one(where, (t, x))
    elif kind == 2:
        value = _of_two(where, (t, x, _rows(work, listed[2], listed[3], width)))
    elif kind == 3:
        second, third = _rows(work, listed[2], listed[3], width), _rows(work, listed[4], listed[5], width)
        value = _of_three(where, (t, x, second, third))
    else:
        tensor = _tensor(where, (t, x))
        fits = len(tensor) == len(x)
        value = tensor.reshape(len(tensor) * tensor.shape[1], tensor.shape[2]) if fits else x[:0]
    if value.shape != out.shape:
        raise ValueError("a compiled function of the model returned an array of the wrong shape")
    source = value.ctypes.data
    _entries((_COPY, source, source, source, -1, out.ctypes.data, out.size))


def aligned(count: int) -> np.ndarray:
    """Zeros that begin a cache line, so that no vector of them straddles two."""
    room = native.empty(count)
    room.fill(0.0)
    return room
