"""Matrix products in which one side is short.

BLAS copies its operands into packed panels first, which costs as much as the arithmetic when a side is as
short as a rank. These kernels hold a block of the result in registers and read the operands where they lie.
The entries of a row must be adjacent in every array but the left factor of a product.

The routines give 1, and change nothing, if the arrays do not fit.
"""

import itertools

import numpy as np
from numba import types

from dlr_mpi.kernels.compile import kernel
from dlr_mpi.kernels.flow import Index, Matrix, cases, each, leave, when
from dlr_mpi.kernels.lanes import Lanes, Sum
from dlr_mpi.kernels.native import Routine, widest

_ROWS = 6  # Six rows by two vectors, and three operands, fill AVX2's sixteen registers. AVX-512 has twice as many.
_DEPTH = 64  # rows of the right factor that are read before moving on
_PANEL = 512  # columns of long operands that are finished before moving on, while they are in cache
_MISFIT = "a product needs shapes that fit, and contiguous rows"

IN = types.Array(types.float64, 2, "A", readonly=True)
OUT = types.Array(types.float64, 2, "A")


def _even_part(total: Index, most: int) -> Index:
    """Parts of nearly equal size: seven rows go as four and three, not as six and one."""
    parts = ((total + most - 1) // most).at_least(1)
    return ((total + parts - 1) // parts).at_least(1)


def _lines(matrix: Matrix, row: Index, count: int, column: Index | int) -> list[Index]:
    """The addresses of a column's entries in `count` rows from `row`."""
    return list(itertools.accumulate([matrix.strides[0]] * (count - 1), initial=matrix.at(row, column)))


def _has_shape(matrix: Matrix, rows: Index, columns: Index) -> Lanes:
    """Whether it has that shape, and contiguous rows."""
    return matrix.rows.equals(rows) & matrix.columns.equals(columns) & ~matrix.is_scattered


@Routine
def multiply(A: Matrix, B: Matrix, base: Matrix, out: Matrix) -> None:
    """out = A B + base, where `base` may be `out`, or have no columns and count as zero."""
    (rows, depth), n, wide = A.shape, out.columns, widest()
    has_base = (base.columns > 0) & (base.rows > 0)
    with when(
        ~(_has_shape(B, depth, n) & _has_shape(out, rows, n) & (~has_base | _has_shape(base, rows, n)))
    ):
        leave(n.like(1))

    def block(height: int, column: Index, vectors: int, mask: Lanes | None = None) -> None:
        cells = {(i, j): Sum.zero(A.builder, wide) for i in range(height) for j in range(vectors)}
        with when(has_base | (low > 0)):
            lines = _lines(added, row, height, column)
            for (i, j), total in cells.items():
                total.set((lines[i] + 8 * wide * j).load(wide, mask))
        with each(low, (low + deep).at_most(depth)) as inner:
            line = B.at(inner, column)
            right = [(line + 8 * wide * j).load(wide, mask) for j in range(vectors)]
            for i in range(height):
                left = (lefts[i] + A.strides[1] * inner).number(wide)
                for j in range(vectors):
                    cells[i, j].add(left, right[j])
        lines = _lines(out, row, height, column)
        for (i, j), total in cells.items():
            (lines[i] + 8 * wide * j).store(total.get(), mask)

    high, deep = _even_part(rows, _ROWS), _even_part(depth, _DEPTH)
    with each(0, n, _PANEL) as start, each(0, depth.at_least(1), deep) as low, each(0, rows, high) as row:
        stop, added = (start + _PANEL).at_most(n), base.replace(low > 0, out)
        for height in cases(high.at_most(rows - row), range(1, _ROWS + 1)):
            lefts = _lines(A, row, height, 0)
            vectors = 4 if wide == 8 or height <= _ROWS // 2 else 2
            with each(start, stop & -vectors * wide, vectors * wide) as column:
                block(height, column, vectors)
            with each(stop & -vectors * wide, stop, wide) as column:
                block(height, column, 1, (stop - column).mask(wide))


@Routine
def moments(A: Matrix, B: Matrix, out: Matrix, lower: Index) -> None:
    """out += A Bᵀ. With `lower`, only in each pair of columns from its diagonal down."""
    (rows, columns), n, wide = out.shape, A.columns, widest()
    with when(~(_has_shape(A, rows, n) & _has_shape(B, columns, n) & ~out.is_scattered)):
        leave(n.like(1))

    def block(height: int, breadth: int) -> None:
        cells = {(i, j): Sum.zero(A.builder, wide) for i in range(height) for j in range(breadth)}
        lefts, rights = _lines(A, row, height, 0), _lines(B, column, breadth, 0)

        def accumulate(offset: Index, mask: Lanes | None = None) -> None:
            right = [(line + offset).load(wide, mask) for line in rights]
            for i, line in enumerate(lefts):
                left = (line + offset).load(wide, mask)
                for j in range(breadth):
                    cells[i, j].add(left, right[j])

        with each(start * 8, whole * 8, wide * 8) as offset:
            # The bound changes nothing. It keeps LLVM from giving each row a pointer of its own to advance.
            accumulate(offset.at_most(whole * 8))
        with when(whole < stop):
            accumulate(whole * 8, (stop - whole).mask(wide))
        for (i, j), total in cells.items():
            entry = out.at(row + i, column + j)
            entry.store(entry.load(1) + total.get().total())

    with each(0, n, _PANEL) as start, each(0, columns, 2) as column:
        stop, first = (start + _PANEL).at_most(n), column * lower
        whole, high = stop & -wide, _even_part(rows - first, _ROWS)
        with each(first, rows, high) as row:
            for height in cases(high.at_most(rows - row), range(1, _ROWS + 1)):
                for breadth in cases((columns - column).at_most(2), (1, 2)):
                    block(height, breadth)


@Routine
def gramian(A: Matrix, out: Matrix) -> None:
    """out += A Aᵀ, with each sum taken once. A symmetric `out` stays so to the bit."""

    def add_mirrored(sign: float) -> None:
        """Add or subtract, above the diagonal's 2 × 2 blocks, the entries below them."""
        with each(0, out.rows * halved) as i, each(0, i & -2) as j:
            out.at(j, i).store(out.at(j, i).load(1) + out.at(i, j).load(1) * sign)

    with when(A.is_scattered | ~_has_shape(out, A.rows, A.rows)):
        leave(A.rows.like(1))
    halved = A.rows.like(0).replace(A.rows > _ROWS, 1)
    add_mirrored(-1.0)
    moments(A, A, out, halved)
    add_mirrored(1.0)


_multiply, _moments, _gramian = multiply.in_kernels, moments.in_kernels, gramian.in_kernels


@kernel(signature=types.void(IN, IN, IN, OUT), allocates=False)
def product_plus(A: np.ndarray, B: np.ndarray, base: np.ndarray, out: np.ndarray) -> None:
    """out = A B + base, where `base` may be `out`, or have no columns and count as zero."""
    if _multiply((A, B, base, out)):
        raise ValueError(_MISFIT)


@kernel(signature=types.void(IN, IN, OUT), allocates=False)
def product(A: np.ndarray, B: np.ndarray, out: np.ndarray) -> None:
    """out = A B."""
    if _multiply((A, B, out[:, :0], out)):
        raise ValueError(_MISFIT)


@kernel(signature=types.void(IN, IN, OUT), allocates=False)
def add_moments(A: np.ndarray, B: np.ndarray, out: np.ndarray) -> None:
    """out += A Bᵀ."""
    if _moments((A, B, out, 0)):
        raise ValueError(_MISFIT)


@kernel(signature=types.void(IN, OUT), allocates=False)
def add_gramian(A: np.ndarray, out: np.ndarray) -> None:
    """out += A Aᵀ. A symmetric `out` stays so to the bit."""
    if _gramian((A, out)):
        raise ValueError(_MISFIT)


@kernel(signature=types.float64[:, ::1](IN, IN))
def multiplied(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """A B, in a new array that is aligned for vectors, which NumPy's are not."""
    out = np.empty((A.shape[0], B.shape[1]))
    product(A, B, out)
    return out
