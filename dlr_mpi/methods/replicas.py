"""Keeping every process's U the same, although MPI does not promise equal bits and nodes may differ."""

import logging

import numpy as np
from numba import types

from dlr_mpi.errors import RunError
from dlr_mpi.kernels.compile import kernel
from dlr_mpi.parallel.team import Team

log = logging.getLogger("dlr_mpi")

_ROUNDING = 1e-8  # The copies of U may give particles that differ by this share of |X|.
CHECKSUM_LENGTH = 4
_ODD = np.uint64(0x9E3779B97F4A7C15)


class Apart(RunError):
    """The processes' copies of U differ by more than rounding."""


@kernel(signature=types.int64(types.Array(types.uint64, 1, "C", readonly=True)), allocates=False)
def _hash(words: np.ndarray) -> np.int64:
    """32 bits. Each word is scrambled with its place, so that differences of rounding do not cancel."""
    total, half = np.uint64(0), np.uint64(32)
    for i in range(len(words)):
        mixed = (words[i] + np.uint64(i)) * _ODD
        total += (mixed ^ mixed >> half) * _ODD
    return np.int64(total >> half)


def checksum(U: np.ndarray) -> tuple[int, int, int, int]:
    """Numbers whose sums over the processes are exact in floating point, for `all_equal`."""
    high, low = divmod(_hash(U.reshape(-1).view(np.uint64)), 2**16)
    return high, high * high, low, low * low


def all_equal(sums: list[float], processes: int) -> bool:
    """Whether the summed checksums had no variance. Every process gets the same answer."""
    high, high_squares, low, low_squares = map(int, sums)
    return high * high == processes * high_squares and low * low == processes * low_squares


def roots_modes(U: np.ndarray, gramian: np.ndarray, t: float, team: Team) -> np.ndarray:
    """The root's U, provided that it gives every process's particles the same X but for rounding. Collective."""
    root = team.broadcast(U)
    gap = U - root
    apart = team.fold(float(np.vdot(gap, gramian @ gap)), max)
    if team.broadcast(not apart <= _ROUNDING**2 * gramian.trace()):
        raise Apart(
            f"U differs between processes at t = {t:g}, by more than rounding; make sure that every process "
            "builds the same model, with no unseeded random numbers, and that the nodes are sound"
        )
    return root


def check(U: np.ndarray, gramian: np.ndarray, t: float, team: Team) -> None:
    """Raise `Apart` if need be, outside a step. Collective."""
    if team.size > 1 and not all_equal(team.sum(np.array(checksum(U), float)).tolist(), team.size):
        roots_modes(U, gramian, t, team)


def announce_leader(team: Team) -> None:
    if team.is_root:
        log.warning(
            "The processes round differently, so from here on the first one sends U to the others each step."
        )
