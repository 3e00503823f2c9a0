"""The one kernel: it runs a table of instructions on each tile of particles.

A tile's values are rows of a work array that stays in cache, and an instruction works on a block of rows. So a
model needs no compiler, and the loops are long enough for the cost of reading an instruction not to count.
"""

import enum
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from dlr_mpi.kernels.calls import MATRIX, address, caller
from dlr_mpi.kernels.compile import kernel
from dlr_mpi.kernels.entrywise import CODES, apply, apply_rows
from dlr_mpi.kernels.products import IN, OUT, add_gramian, add_moments, product, product_plus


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
    if isinstance(function, np.ufunc):
        return CODES.get(function, CODES.get(function.__name__))
    return CODES[np.where] if function is np.where else None


def compiled(f: Any, operands: int, axes: int, pointwise: bool) -> tuple[int, int] | None:
    """The kind and address for `Op.COMPILED`, if `f` is Numba's and has machine code that fits."""
    kind = 0 if pointwise else operands if axes == 1 else 4 if (axes, operands) == (2, 1) else None
    where = None if kind is None else address(f, _SIGNATURES[kind])
    return None if kind is None or where is None else (kind, where)


@intrinsic
def _move(typing: Any, target: Any, source: Any, size: Any) -> Any:
    """`memmove`, between two addresses."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointers = (builder.inttoptr(where, cgutils.voidptr_t) for where in arguments[:2])
        cgutils.raw_memmove(builder, *pointers, arguments[2], 1)

    return types.void(types.uintp, types.uintp, types.int64), generate


@kernel
def _rows(work: np.ndarray, first: int, count: int, width: int) -> np.ndarray:
    return work[first * width : (first + count) * width].reshape(count, width)


@kernel(signature=types.void(IN, OUT), allocates=False)
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    """Rows whose entries are adjacent. Numba's own copy would go entry by entry."""
    for i in range(len(target)):
        _move(target[i].ctypes.data, source[i].ctypes.data, 8 * target.shape[1])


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
    _move(out.ctypes.data, value.ctypes.data, 8 * out.size)


@kernel(allocates=False)
def _sparse(starts: Any, columns: Any, entries: Any, work: Any, out: Any, count: int, width: int) -> None:
    for i in range(count):
        row = work[(out + i) * width : (out + i + 1) * width]
        for n in range(width):
            row[n] = 0.0
        for at in range(starts[i], starts[i + 1]):
            entry, other = entries[at], work[columns[at] * width : (columns[at] + 1) * width]
            for n in range(width):
                row[n] += entry * other[n]


@kernel(
    signature=types.UniTuple(types.int64, 2)(
        *(_TABLE, _NUMBERS, _INDICES, _NUMBERS, types.float64),
        *(IN, IN, IN, IN, OUT, OUT, types.int64, types.int64, types.int64),
    )
)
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

    Returns the same two for an `Op.PYTHON` that it meets, or a line of −1 after the last tile.
    """
    while start < stored.shape[1]:
        width = min(widest, stored.shape[1] - start)
        stop = start + width
        while line < len(table):
            op, first, count = table[line, 0], table[line, 1], table[line, 2]
            a, b, c, d = table[line, 3], table[line, 4], table[line, 5], table[line, 6]
            size = count * width
            if op == Op.ENTRYWISE:
                x, y, z = work[a * width :][:size], work[b * width :][:size], work[c * width :][:size]
                apply(d, x, y, z, work[first * width :][:size])
                line += 1
                continue
            out = _rows(work, first, count, width)
            if op == Op.PRODUCT:
                matrix = numbers[d : d + count * b].reshape(count, b)
                base = _rows(work, max(c, 0), count, width if c >= 0 else 0)
                product_plus(matrix, _rows(work, a, b, width), base, out)
            elif op == Op.WITH_CONSTANT:
                apply_rows(d, _rows(work, a, count, width), numbers[b : b + count], out, c == 1)
            elif op == Op.MOMENTS:
                Z = out[:, :] if d else result[:count, start:stop]
                add_moments(Z, _rows(work, a, b, width), sums[:, c : c + b])
            elif op == Op.GRAMIAN:
                add_gramian(result[:count, start:stop], sums[:, :count])
            elif op == Op.ADVANCE:
                matrix = numbers[d : d + count * b].reshape(count, b)
                product_plus(matrix, _rows(work, a, b, width), out, result[:count, start:stop])
            elif op == Op.LOAD_Y and R.size:
                product(R, stored[:, start:stop], out)
            elif op in (Op.LOAD_Y, Op.LOAD):
                source = stored if op == Op.LOAD_Y else p if b else dW
                _copy(source[a : a + count, start:stop], out)
            elif op == Op.STORE:
                _copy(out, result[a : a + count, start:stop])
            elif op == Op.ONE:
                for n in range(width):
                    out[0, n] = 1.0
            elif op == Op.SPARSE:
                _sparse(indices[a:], indices[b:], numbers[d:], work, first, count, width)
            elif op == Op.COMPILED:
                _call(c, d, t, work, indices[a : a + 2 * b], out)
            else:
                return start, line
            line += 1
        start, line = stop, 0
    return start, -1


@kernel
def aligned(count: int) -> np.ndarray:
    """Zeros that begin a cache line, so that no vector of them straddles two."""
    room = np.zeros(count + 7)
    first = -np.int64(room.ctypes.data) % 64 // 8
    return room[first : first + count]
