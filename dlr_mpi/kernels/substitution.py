"""Substitution with a sparse triangular factor, for a block of columns that stays in registers."""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from dlr_mpi.kernels.compile import kernel
from dlr_mpi.kernels.lanes import INTEGER, Lanes, Matrix, Sum, loop

_WIDTH = 8
_HEIGHT = 32  # steps that all columns take before the next ones, so that memory is read in order
_SCALARS = 4  # columns at once where they are not adjacent: enough to hide the latency of a multiplication


class Triangle(NamedTuple):
    """Step i sets out[targets[i]] = scales[i] right[sources[i]] + adjacent[i] (the last step's result) + more.

    That is the sum of entries[j] out[others[j]] for j in starts[i]:starts[i + 1], of which a tridiagonal
    matrix has none. Any permutation is in the indices, so it costs no copy.
    """

    sources: np.ndarray
    targets: np.ndarray
    starts: np.ndarray
    others: np.ndarray
    scales: np.ndarray
    adjacent: np.ndarray
    entries: np.ndarray


def _emit_steps(
    arrays: Triangle, right: Matrix, out: Matrix, steps: Any, columns: list[Any], width: int
) -> None:
    builder, packed = out.builder, width > 1
    low, high = cgutils.unpack_tuple(builder, steps)

    def index(array: Any, at: Any, shift: int = 0) -> Any:
        return builder.load(builder.gep(array, [builder.add(at, INTEGER(shift))]))

    def number(array: Any, at: Any) -> Lanes:
        return Lanes.splat(builder, index(array, at), width)

    def read(matrix: Matrix, row: Any) -> list[Lanes]:
        return [Lanes.load(builder, matrix.at(row, column, packed), width) for column in columns]

    previous, sums = ([Sum.zero(builder, width) for _ in columns] for _ in range(2))
    with builder.if_then(cgutils.is_not_null(builder, low)):
        for last, value in zip(previous, read(out, index(arrays.targets, low, -1)), strict=True):
            last.set(value)
    any_more = builder.icmp_signed("<", index(arrays.starts, low), index(arrays.starts, high))
    with builder.if_else(any_more) as branches:
        for branch, more in zip(branches, (True, False), strict=True):
            with branch, loop(builder, low, high) as i:
                for total, value in zip(sums, read(right, index(arrays.sources, i)), strict=True):
                    total.set(value * number(arrays.scales, i))
                if more:
                    with loop(builder, index(arrays.starts, i), index(arrays.starts, i, 1)) as j:
                        for total, value in zip(sums, read(out, index(arrays.others, j)), strict=True):
                            total.add(number(arrays.entries, j), value)
                adjacent, target = number(arrays.adjacent, i), index(arrays.targets, i)
                for column, total, last in zip(columns, sums, previous, strict=True):
                    last.set(adjacent.times_plus(last.get(), total.get()))
                    last.get().store(out.at(target, column, packed))


@intrinsic
def _steps(
    typing: Any, triangle: Any, right: Any, out: Any, steps: Any, start: Any, stop: Any, packed: Any
) -> Any:
    """A range of `steps`, on the columns from `start` to `stop`. Vectors that would pass `stop` overlap others."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        parts = zip(triangle, cgutils.unpack_tuple(builder, arguments[0]), strict=True)
        arrays = Triangle(*(context.make_array(kind)(context, builder, part).data for kind, part in parts))
        right, out = (Matrix(context, builder, signature.args[i], arguments[i]) for i in (1, 2))
        steps, start, stop, packed = arguments[3:]

        def emit(count: int, width: int) -> None:
            last = builder.sub(stop, INTEGER(width))
            columns = [builder.add(start, INTEGER(i * width)) for i in range(count)]
            columns = [builder.select(builder.icmp_signed("<", j, last), j, last) for j in columns]
            _emit_steps(arrays, right, out, steps, columns, width)

        with builder.if_then(builder.not_(packed)):
            emit(_SCALARS, 1)
        least, columns = 0, builder.sub(stop, start)
        for count, width in ((2, _WIDTH // 2), (2, _WIDTH), (4, _WIDTH)):
            fits = (
                builder.icmp_signed(test, columns, INTEGER(n))
                for test, n in ((">", least), ("<=", count * width))
            )
            with builder.if_then(builder.and_(packed, builder.and_(*fits))):
                emit(count, width)
            least = count * width

    return types.void(triangle, right, out, steps, start, stop, packed), generate


_TRIANGLE = types.NamedTuple([types.int64[::1]] * 4 + [types.float64[::1]] * 3, Triangle)
_IN = types.Array(types.float64, 2, "A", readonly=True)


@kernel(signature=types.void(_TRIANGLE, _IN, types.float64[:, :]), allocates=False)
def substitute(triangle: Triangle, right: np.ndarray, out: np.ndarray) -> None:
    """From `right` into `out`, both (d, n). They may be one array if the sources are the targets."""
    dim, n = out.shape
    packed = n >= _WIDTH // 2 and right.strides[1] == 8 and out.strides[1] == 8
    height = _HEIGHT if packed else 64 * _HEIGHT
    for low in range(0, dim, height):
        start = 0
        while start < n:
            stop = min(start + (4 * _WIDTH if packed else _SCALARS), n)
            if packed and 0 < n - stop < _WIDTH // 2:
                stop -= _WIDTH  # leaves the last block a whole vector
            _steps(triangle, right, out, (low, min(low + height, dim)), start, stop, packed)
            start = stop
