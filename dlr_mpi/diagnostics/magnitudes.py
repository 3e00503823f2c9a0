"""Telling components that are small in their own right from the small values of a function on a grid."""

import numpy as np

GRID_FROM = 9  # fewer components are taken to be separate quantities
FAR = 100.0  # times larger
_STEEP = 10.0  # times from one component to the next
_STAIRS = 4  # so many groups, each far below the last, are the tail of a front across a grid's rows
_SHORT = 4  # components; shorter groups are judged together, as species that alternate
_ROUNDING = 1e-14  # of the largest: a line of zeros in a function's values


def lesser_neighbour(sizes: np.ndarray) -> np.ndarray:
    """The smaller of the two nearest to each, along the first axis."""
    padded = np.concatenate([sizes[2:3], sizes, sizes[-3:-2]])
    return np.minimum(padded[:-2], padded[2:])


def small_groups(sizes: np.ndarray) -> list[np.ndarray]:
    """Groups of components that are far smaller than others, and are no node or tail of those.

    `sizes` are root mean squares. A group ends where they jump.
    """
    largest = sizes.max()
    if len(sizes) < GRID_FROM:
        return list(np.flatnonzero((sizes > 0) & (FAR * sizes <= largest))[:, None])
    starts = np.r_[0, _jumps(sizes) + 1]
    lengths, tops = np.diff(starts, append=len(sizes)), np.maximum.reduceat(sizes, starts)
    small = (tops > 0) & (FAR * tops <= largest) & ~_on_stairs(tops)
    if not small.any():
        return []
    at_an_end = np.isin(np.arange(len(starts)), (0, len(starts) - 1)) & (lengths < _SHORT)
    lines = (tops <= _ROUNDING * largest) & ~at_an_end
    if 4 * lengths[lines].sum() < len(sizes):
        small &= ~lines
    small &= ~((lengths < _SHORT) & _at_nodes(sizes, starts, starts + lengths - 1))
    short = np.flatnonzero(np.repeat(small & (lengths < _SHORT), lengths))
    long = small & (lengths >= _SHORT)
    return [short] * bool(len(short)) + list(map(np.arange, starts[long], (starts + lengths)[long]))


def _jumps(sizes: np.ndarray) -> np.ndarray:
    """Where the next size is far from this one, and that is no part of a steep slope."""
    rises = np.diff(np.log(np.maximum(sizes, 1e-300)))
    beside = np.r_[0.0, rises, 0.0]
    slope = np.maximum(beside[:-2] * np.sign(rises), beside[2:] * np.sign(rises)) > np.log(_STEEP)
    return np.flatnonzero((np.abs(rises) >= np.log(FAR)) & ~slope)


def _on_stairs(tops: np.ndarray) -> np.ndarray:
    on_stairs = np.zeros(len(tops), bool)
    if len(tops) >= _STAIRS:
        turns = np.lib.stride_tricks.sliding_window_view(np.sign(np.diff(tops)), _STAIRS - 1)
        on_stairs = np.convolve(np.abs(turns.sum(axis=1)) == _STAIRS - 1, np.ones(_STAIRS)) > 0
    return on_stairs


def _at_nodes(sizes: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Whether the sizes fall towards each group from every side, as those of a smooth function do towards a zero."""
    padded = np.pad(sizes, 2, constant_values=np.nan)
    return ~((padded[first] <= 1.3 * padded[first + 1]) | (padded[last + 4] <= 1.3 * padded[last + 3]))
