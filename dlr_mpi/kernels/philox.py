"""Counter-based random numbers: Philox4x32-10, and the Box–Muller transform.

Philox is from Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3" (SC 2011).
The counter is (particle's low word, its high word, draw, pair), and its 128 bits give two numbers: rows
2·pair and 2·pair + 1. This mapping is part of the file format.
"""

import numpy as np
from numba import types

from dlr_mpi.kernels import elementary
from dlr_mpi.kernels.compile import kernel
from dlr_mpi.kernels.flow import Index, Matrix, Vector, cases, each, scratch, when
from dlr_mpi.kernels.lanes import INTEGER, Lanes, shaped
from dlr_mpi.kernels.native import Routine

_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
_KEY_STEPS = (0x9E3779B9, 0xBB67AE85)
_WORD = 2**32 - 1
# Lanes at once: several vectors, whose chains of dependent instructions overlap.
_WIDTH = 16
_CHUNK = 256  # particles in each loop of `_fill`, so that they meet in the first-level cache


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


def _draw(particles: Lanes, key: Index, draw: Index, pair: Index) -> tuple[Lanes, Lanes]:
    """Two uniforms for each particle."""
    words = [word.splat(particles.width) for word in (draw, pair)]
    a, b, c, d = _rounds([particles, particles >> 32, *words], key.splat(1))
    return _uniform(a, b), _uniform(c, d)


@Routine
def _fill(
    out: Matrix, key: Index, first: Index, listed: Vector, draw: Index, variance: Lanes, normal: Index
) -> None:
    """Three short loops, each of which keeps its numbers in registers, are faster than one long one."""
    builder, (rows, columns) = out.builder, out.shape
    numbers, radii, angles = (scratch(builder, _CHUNK) for _ in range(3))
    with each(0, columns, _CHUNK) as start:
        n = (columns - start).at_most(_CHUNK)
        with each(0, n, _WIDTH) as j:
            counted = (first + start + j).splat(_WIDTH) + Lanes(
                builder, shaped(INTEGER, _WIDTH)([*range(_WIDTH)])
            )
            is_listed = (listed.shape[0] - start - j).mask(_WIDTH)
            (numbers + j * 8).store(
                counted.real().replace(is_listed, listed.at(start + j).load(_WIDTH, is_listed))
            )
        with each(0, rows, 2) as row:
            with each(0, n * 8, _WIDTH * 8) as at:
                pair = _draw((numbers + at).load(_WIDTH).bits(), key, draw, row // 2)
                for room, uniform in zip((radii, angles), pair, strict=True):
                    (room + at).store(uniform)
            with each(0, n * 8 * normal, _WIDTH * 8) as at:
                factor = Lanes.splat(builder, variance.value, _WIDTH) * -2.0
                (radii + at).store(
                    (elementary.log_of_normal((radii + at).load(_WIDTH)) * factor).call("sqrt")
                )
            for is_normal in cases(normal, (0, 1)):
                with each(0, n, _WIDTH) as j:
                    pair = (radii + j * 8).load(_WIDTH), (angles + j * 8).load(_WIDTH)
                    for i, value in enumerate(elementary.circle(*pair) if is_normal else pair):
                        with when(row + i < rows):
                            out.at(row + i, start + j).store_up_to(n - j, value)


_ARGUMENTS = (types.float64[:, ::1], types.int64, types.int64, types.int64[::1], types.int64)
_in_kernels = _fill.in_kernels


@kernel(signature=types.void(*_ARGUMENTS), allocates=False)
def uniforms(out: np.ndarray, key: int, first: int, listed: np.ndarray, draw: int) -> None:
    """Fill `out` (rows, n) with uniforms on (0, 1).

    Column j is particle listed[j], or first + j if `listed` is empty.
    """
    _in_kernels((out, key, first, listed, draw, 0.0, False))


@kernel(signature=types.void(*_ARGUMENTS, types.float64), allocates=False)
def normals(out: np.ndarray, key: int, first: int, listed: np.ndarray, draw: int, variance: float) -> None:
    """As `uniforms`, with normals of that `variance`."""
    _in_kernels((out, key, first, listed, draw, variance, True))
