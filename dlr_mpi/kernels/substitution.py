"""Substitution with a sparse triangular factor, for a block of columns that stays in registers."""

import math
from typing import NamedTuple

import numpy as np
from numba import types

from dlr_mpi.kernels.compile import kernel
from dlr_mpi.kernels.flow import Index, Matrix, Vector, cases, each, when
from dlr_mpi.kernels.lanes import Lanes, Sum
from dlr_mpi.kernels.native import Routine
from dlr_mpi.kernels.products import IN, OUT

_HEIGHT = 32  # steps that all columns take before the next ones, so that memory is read in order
# A block of columns is taken as the first of these that holds it: (vectors, their width). Four vectors are enough to
# hide the latency of a multiplication. Columns that are not adjacent go as the first.
_BLOCKS = ((4, 1), (2, 4), (2, 8), (4, 8))


class Triangle(NamedTuple):
    """Step i sets out[target] = scale · right[source] + adjacent · (the last step's result) + more.

    `indices` has (source, target, start) for each step, and `numbers` (scale, adjacent). What is more is the sum of
    entries[j] out[others[j]] from the step's start to the next one's, of which a tridiagonal matrix has none. So
    `indices` has a last row for its end. Any permutation is in the indices, and costs no copy.
    """

    indices: np.ndarray
    numbers: np.ndarray
    others: np.ndarray
    entries: np.ndarray


@Routine
def _steps(
    indices: Vector, numbers: Vector, others: Vector, entries: Vector, right: Matrix, out: Matrix
) -> None:
    def sweep(columns: list[Index], width: int) -> None:
        def read(matrix: Matrix, row: Index) -> list[Lanes]:
            return [matrix.at(row, column, width > 1).load(width) for column in columns]

        previous, sums = ([Sum.zero(out.builder, width) for _ in columns] for _ in range(2))
        with when(low > 0):
            for last, value in zip(previous, read(out, indices[low * 3 - 2]), strict=True):
                last.set(value)
        for has_more in cases((indices[high * 3 + 2] - indices[low * 3 + 2]).at_most(1), (0, 1)):
            with each(low, high) as i:
                scale, adjacent = (numbers.at(i * 2 + place).number(width) for place in (0, 1))
                for total, value in zip(sums, read(right, indices[i * 3]), strict=True):
                    total.set(value * scale)
                if has_more:
                    with each(indices[i * 3 + 2], indices[i * 3 + 5]) as j:
                        for total, value in zip(sums, read(out, others[j]), strict=True):
                            total.add(entries.at(j).number(width), value)
                target = indices[i * 3 + 1]
                for column, total, last in zip(columns, sums, previous, strict=True):
                    last.set(adjacent.times_plus(last.get(), total.get()))
                    out.at(target, column, width > 1).store(last.get())

    def spread(count: int, width: int) -> list[Index]:
        """The first columns of so many vectors. Those that would pass the block's end overlap others."""
        return [(start + i * width).at_most(stop - width) for i in range(count)]

    dim, n = out.shape
    scattered = right.is_scattered | out.is_scattered
    height = n.like(_HEIGHT).replace(scattered, 64 * _HEIGHT)
    breadth = n.like(math.prod(_BLOCKS[-1])).replace(scattered, math.prod(_BLOCKS[0]))
    with each(0, dim, height) as low, each(0, n, breadth) as start:
        high, stop = (low + height).at_most(dim), (start + breadth).at_most(n)
        kind = n.like(0)
        for number, (count, width) in enumerate(_BLOCKS[:-1], 1):
            kind = kind.replace(stop - start > count * width, number)
        for number in cases(kind, range(len(_BLOCKS))):
            sweep(spread(*_BLOCKS[number]), _BLOCKS[number][1])


_in_kernels, _TRIANGLE = _steps.in_kernels, [types.int64[::1], types.float64[::1]] * 2


@kernel(signature=types.void(*_TRIANGLE, IN, OUT), allocates=False)
def substitute(
    indices: np.ndarray,
    numbers: np.ndarray,
    others: np.ndarray,
    entries: np.ndarray,
    right: np.ndarray,
    out: np.ndarray,
) -> None:
    """With a `Triangle`, from `right` into `out`, both (d, n). They may be one array if the sources are the targets."""
    _in_kernels((indices, numbers, others, entries, right, out))
