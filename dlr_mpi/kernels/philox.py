"""Counter-based random numbers: Philox4x32-10, and the Box–Muller transform.

Philox is from Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3" (SC 2011).
The counter is (particle's low word, its high word, draw, pair), and its 128 bits give two numbers: rows
2·pair and 2·pair + 1. This mapping is part of the file format.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from dlr_mpi.kernels import elementary
from dlr_mpi.kernels.compile import kernel
from dlr_mpi.kernels.lanes import INTEGER, Lanes, Matrix

_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
_KEY_STEPS = (0x9E3779B9, 0xBB67AE85)
_WORD = 2**32 - 1
# Lanes at once: several vectors, whose chains of dependent instructions overlap.
_WIDTH = 16
_NORMAL_WIDTH = 16
_CHUNK = 512  # particles between the two loops of `normals`, so that they meet in the first-level cache


def _rounds(counter: list[Lanes], key: Lanes) -> list[Lanes]:
    """Philox on 32-bit words, each in the low half of a lane. The high halves hold junk."""
    a, b, c, d = counter
    keys = [key, key >> 32]
    for _ in range(10):
        first, second = (a & _WORD) * _MULTIPLIERS[0], (c & _WORD) * _MULTIPLIERS[1]
        low, high = (Lanes.splat(a.builder, word.value, a.width) for word in keys)
        a, b, c, d = (second >> 32) ^ (b ^ low), second, (first >> 32) ^ (d ^ high), first
        keys = [word + step for word, step in zip(keys, _KEY_STEPS, strict=True)]
    return [a, b, c, d]


def _uniform(high: Lanes, low: Lanes) -> Lanes:
    """(j + ½)/2⁵², where j is the top 52 bits of the two words: never 0 or 1."""
    mantissa = ((high << 32) | (low & _WORD)) >> 12
    return (mantissa | 0x3FF0000000000000).real() - (1 - 2.0**-53)


@intrinsic
def _draw(typing: Any, out: Any, numbers: Any, column: Any, key: Any, draw: Any, pair: Any) -> Any:
    """Write uniforms to both rows of `out`, in `_WIDTH` columns from `column`, for those of `numbers`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target = Matrix(context, builder, out, arguments[0])
        source = builder.gep(context.make_array(numbers)(context, builder, arguments[1]).data, [arguments[2]])
        particles = Lanes.load(builder, source, _WIDTH).bits()
        words = [Lanes.splat(builder, value, _WIDTH) for value in arguments[4:]]
        a, b, c, d = _rounds([particles, particles >> 32, *words], Lanes(builder, arguments[3]))
        _uniform(a, b).store(target.at(INTEGER(0), arguments[2]))
        _uniform(c, d).store(target.at(INTEGER(1), arguments[2]))

    return types.void(out, numbers, *[types.int64] * 4), generate


@intrinsic(prefer_literal=True)
def _box_muller(
    typing: Any, width: Any, rows: Any, source: Any, at: Any, variance: Any, out: Any, row: Any, column: Any
) -> Any:
    """Turn `width` pairs of uniforms into one or two `rows` of normals."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        lanes = width.literal_value
        pairs, target = (Matrix(context, builder, signature.args[i], arguments[i]) for i in (2, 5))
        u, v = (Lanes.load(builder, pairs.at(INTEGER(i), arguments[3]), lanes) for i in (0, 1))
        factor = Lanes.splat(builder, arguments[4], lanes) * -2.0
        radius = (elementary.log_of_normal(u) * factor).call("sqrt")
        for i, normal in enumerate(elementary.circle(radius, v)[: rows.literal_value]):
            normal.store(target.at(builder.add(arguments[6], INTEGER(i)), arguments[7]))

    return types.void(
        width, rows, source, types.int64, types.float64, out, types.int64, types.int64
    ), generate


@kernel
def _numbers(first: int, listed: np.ndarray, start: int, n: int) -> np.ndarray:
    """The particles of `n` columns from `start`, with room for whole vectors."""
    numbers = np.empty(n + _WIDTH, np.int64)
    for j in range(len(numbers)):
        numbers[j] = first + start + j
    for j, number in enumerate(listed[start : start + n]):
        numbers[j] = number
    return numbers


@kernel
def _fill_pairs(pairs: np.ndarray, numbers: np.ndarray, key: int, draw: int, pair: int) -> None:
    for j in range(0, len(numbers) - _WIDTH, _WIDTH):
        _draw(pairs, numbers, j, key, draw, pair)


@kernel
def uniforms(out: np.ndarray, key: int, first: int, listed: np.ndarray, draw: int) -> None:
    """Fill `out` (rows, n) with uniforms on (0, 1).

    Column j is particle listed[j], or first + j if `listed` is empty.
    """
    rows, n = out.shape
    pairs, numbers = np.empty((2, n + _WIDTH)), _numbers(first, listed, 0, n)
    for row in range(rows):
        if row % 2 == 0:
            _fill_pairs(pairs, numbers, key, draw, row // 2)
        for j in range(n):
            out[row, j] = pairs[row % 2, j]


@kernel(
    signature=types.void(
        types.float64[:, ::1], types.int64, types.int64, types.int64[::1], types.int64, types.float64
    )
)
def normals(out: np.ndarray, key: int, first: int, listed: np.ndarray, draw: int, variance: float) -> None:
    """As `uniforms`, with normals of that `variance`."""
    rows, columns = out.shape
    pairs = np.empty((2, _CHUNK + _WIDTH))
    for start in range(0, columns, _CHUNK):
        n = min(_CHUNK, columns - start)
        whole, numbers = n - n % _NORMAL_WIDTH, _numbers(first, listed, start, n)
        for row in range(0, rows, 2):
            _fill_pairs(pairs, numbers, key, draw, row // 2)
            if row + 1 < rows:
                for j in range(0, whole, _NORMAL_WIDTH):
                    _box_muller(_NORMAL_WIDTH, 2, pairs, j, variance, out, row, start + j)
                for j in range(whole, n):
                    _box_muller(1, 2, pairs, j, variance, out, row, start + j)
            else:
                for j in range(0, whole, _NORMAL_WIDTH):
                    _box_muller(_NORMAL_WIDTH, 1, pairs, j, variance, out, row, start + j)
                for j in range(whole, n):
                    _box_muller(1, 1, pairs, j, variance, out, row, start + j)
