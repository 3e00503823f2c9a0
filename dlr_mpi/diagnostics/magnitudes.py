"""Telling components that are small in their own right from the small values of a function on a grid.

A second quantity of another size shows as a jump in the components' sizes. A function also has small values, at its
nodes and in its tails, but it comes down to them by degrees.
"""

import math

import numpy as np

GRID_FROM = 9  # Fewer components than this are taken to be separate quantities.
FAR = 100.0  # A tolerance of 1% can hide all of a component that is so many times smaller than the largest.
_FEW = 4  # Fewer components than this may be a node. So many steps down in a row are a tail.
# A function's zeros, such as sin π on a boundary, come out below this share of its largest value.
_ROUNDING = 1e-14


def small_groups(sizes: np.ndarray) -> list[np.ndarray]:
    """Groups of components that are far smaller than others, and are no node or tail of those.

    `sizes` are root mean squares. A group is a run of components between two jumps. All short runs form one group,
    since they may be a species that alternates with another.
    """
    count, largest = len(sizes), sizes.max()
    if count < GRID_FROM:
        return list(np.flatnonzero((sizes > 0) & (FAR * sizes <= largest))[:, None])
    starts = np.r_[0, _jumps(sizes) + 1]
    lengths, tops = np.diff(starts, append=count), np.maximum.reduceat(sizes, starts)
    small = (tops > 0) & (FAR * tops <= largest) & ~_on_stairs(tops)
    if not small.any():
        return []
    short = lengths < _FEW
    zeros = tops <= _ROUNDING * largest
    zeros[[0, -1]] &= ~short[[0, -1]]  # A few unknowns before or after a field are no part of it.
    if _FEW * lengths[zeros].sum() < count:  # They are too few to be a species.
        small &= ~zeros
    small &= ~(short & _at_nodes(sizes, starts, starts + lengths - 1))
    # The order of a mesh's points may mean nothing. So a run counts only if the components are laid out as species
    # are, in blocks or in turns, or if the jump to it is still there once the sizes are sorted.
    is_block = (len(starts) < GRID_FROM) | ((count % lengths == 0) & (GRID_FROM * lengths > count))
    periods = np.diff(starts[small & short])
    is_periodic = np.bincount(periods, minlength=1).max() >= max(GRID_FROM, 0.75 * len(periods))
    small &= np.where(short, is_periodic, is_block) | (tops <= _below_the_gap(sizes))
    together = np.flatnonzero(np.repeat(small & short, lengths))
    apart = map(np.arange, starts[small & ~short], (starts + lengths)[small & ~short])
    return [*[together] * bool(len(together)), *apart]


def _jumps(sizes: np.ndarray) -> np.ndarray:
    """Where the next size is far from this one. A steep slope has no jumps: the steps beside each are steep too."""
    rises = np.diff(np.log(np.maximum(sizes, 1e-300)))
    beside = np.r_[0.0, rises, 0.0]
    slope = np.maximum(beside[:-2] * np.sign(rises), beside[2:] * np.sign(rises)) > math.log(FAR) / 2
    return np.flatnonzero((np.abs(rises) >= math.log(FAR)) & ~slope)


def _on_stairs(tops: np.ndarray) -> np.ndarray:
    """Which runs are among several that fall, or rise, in a row, as a grid's rows do in the tail of a front."""
    if len(tops) < _FEW:
        return np.zeros(len(tops), bool)
    turns = np.lib.stride_tricks.sliding_window_view(np.sign(np.diff(tops)), _FEW - 1)
    return np.convolve(np.abs(turns.sum(axis=1)) == _FEW - 1, np.ones(_FEW)) > 0


def _at_nodes(sizes: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Whether the sizes fall towards each run from every side.

    The second point from a zero is about twice as large as the first, and so more than 1.3 times.
    """
    padded = np.pad(sizes, 2, constant_values=np.nan)
    return ~((padded[first] <= 1.3 * padded[first + 1]) | (padded[last + 4] <= 1.3 * padded[last + 3]))


def _below_the_gap(sizes: np.ndarray) -> float:
    """The largest small size under a gap in the sorted sizes that spans half as many decades as all above it do."""
    falling = np.sort(sizes[sizes > 0])[::-1]
    logs = np.log(falling)
    gaps = (FAR * falling[1:] <= falling[0]) & (-np.diff(logs) >= (logs[0] - logs[:-1]) / 2)
    return float(falling[1:][gaps].max(initial=0.0))
