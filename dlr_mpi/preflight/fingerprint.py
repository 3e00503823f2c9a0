"""A few numbers by which a model is recognised again, on another process or in a resume.

Components are summed with irregular weights, each among those of about its own size, so that large ones hide no
change in small ones. Beside each sum stands what rounding may add to it, since another node may round otherwise.
"""

import contextlib
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dlr_mpi.diagnostics.magnitudes import GRID_FROM
from dlr_mpi.ensemble.ensemble import pieces
from dlr_mpi.equation import terms, values
from dlr_mpi.equation.initial import Samples
from dlr_mpi.equation.values import nudged
from dlr_mpi.preflight.probe import PARAMETER_SAMPLES, Point, Probe, samples_of

# Files hold fingerprints that were made with these constants, so none of them may change.
TOLERANCE = 1e-9  # A component may change by this share of its size, or of the terms that cancel in it.
# A function is tried at so many groups of times. A group has at most so many times, and fewer where all the groups
# would pass so many components.
_TIMES, _IN_A_GROUP, _MOST_COMPONENTS = 8, 16, 200_000
_AT_ONCE = 20_000  # So many components, of several times, are summed at once.
_NUDGE = 1e-11  # A relative change of the state by this shows how large the terms are that cancel.
_AT_A_NODE = 1e-13  # A value that should be zero may be this share of its neighbours on a grid.
# A class of sizes spans so many decades. The first begins at this power of ten, and so many cover all doubles.
_DECADES, _LEAST, _CLASSES = 3, -300, 206
_ROOTS = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19])

Print = dict[str, list[float]]  # for each class of sizes in use: two sums, and their tolerance


class _Sums:
    """Of the rows of any number of arrays."""

    def __init__(self) -> None:
        self._totals = np.zeros((3, _CLASSES))
        self._random = np.random.default_rng(0)

    def add(self, array: np.ndarray, rounding: Any = 0.0) -> None:
        entries = array.shape[-2]
        array = np.where(np.abs(array) < 1e150, array, 0.0).reshape(-1, array.shape[-1])
        size = np.abs(array).max(axis=1)
        allowed = TOLERANCE * size + rounding
        if entries >= GRID_FROM:
            allowed += _AT_A_NODE * _lesser_neighbour(size.reshape(-1, entries).T).T.ravel()
        sums = (1 + self._random.random((2, array.shape[1]))) @ array.T
        sums *= (1 + self._random.random(sums.shape)) / (4 * array.shape[1] ** 0.5)
        # A row is shared between two classes, so that the sums don't jump with its size.
        place = (np.log10(np.maximum(size, 10.0**_LEAST)) - _LEAST) / _DECADES
        below = place.astype(np.intp)
        for classes, share in ((below, 1 + below - place), (below + 1, place - below)):
            for total, weights in zip(self._totals, (*(sums * share), allowed**2), strict=True):
                total += np.bincount(classes, weights, _CLASSES)

    @np.errstate(all="ignore")
    def add_values(self, value: np.ndarray, near: np.ndarray) -> None:
        """Of a function, with those at a nudged point, which tell how large the terms are that cancel in it."""
        is_defined = near.any(axis=(-2, -1), keepdims=True)
        moved = np.minimum(values.row_sizes(near - value) * is_defined, 1e140)
        self.add(value, TOLERANCE / _NUDGE * moved.ravel())

    def print(self) -> Print:
        first, second, squares = self._totals.tolist()
        return {str(i): [first[i], second[i], squares[i] ** 0.5] for i in np.flatnonzero(squares).tolist()}


def _lesser_neighbour(sizes: np.ndarray) -> np.ndarray:
    """The smaller of the two nearest to each, along the first axis."""
    padded = np.concatenate([sizes[2:3], sizes, sizes[-3:-2]])
    return np.minimum(padded[:-2], padded[2:])


def alike(one: Mapping[str, list[float]], other: Mapping[str, list[float]], slack: float = 1.0) -> bool:
    """Whether two prints of a part differ by no more than `slack` times their tolerance."""
    pairs = ((one.get(key, [0.0] * 3), other.get(key, [0.0] * 3)) for key in {*one, *other})
    return all(max(abs(a[0] - b[0]), abs(a[1] - b[1])) <= slack * (a[2] + b[2]) for a, b in pairs)


def _times(probe: Probe) -> tuple[list[float], int]:
    """Spread over the grid, and how many make a group."""
    grid = probe.settings.grid
    in_a_group = min(max(_MOST_COMPONENTS // (_TIMES * probe.equation.dim), 1), _IN_A_GROUP)
    return [grid.time(step) for step in grid.some_steps(_TIMES * in_a_group)], in_a_group


def _batches(times: list[float], probe: Probe) -> list[list[float]]:
    count = max(_AT_ONCE // probe.equation.dim, 1)
    return [times[first : first + count] for first in range(0, len(times), count)]


def fingerprint(probe: Probe, whole: bool = True) -> dict[str, Print]:
    """By part. If not `whole`, it has the first time and the first particles alone."""
    settings, point = probe.settings, probe.point
    times = _times(probe)[0] if whole else [settings.grid.time(0)]
    prints = {"initial": print_of_samples(probe.initial, len(probe.particles))}
    if source := probe.parameters:
        count = (
            settings.particles if whole and source.available else min(settings.particles, PARAMETER_SAMPLES)
        )
        prints["parameters"] = print_of_samples(source, count)
    near = Point(*(nudged(array, _NUDGE) for array in point))
    for name, part in probe.parts().items():
        sums = _Sums()
        for some in _batches(times, probe):
            sums.add_values(part.over(some, point), part.over(some, near))
        prints[name] = sums.print()
    for name, term in probe.equation.drift.items():
        if isinstance(term, terms.Linear) and term.implicit and term.solve:
            sums, dt = _Sums(), term.theta * settings.grid.dt(0)
            sums.add_values(*(_solved(term.solve, dt, at.x) for at in (point, near)))
            prints[f"{name}.solve"] = sums.print()
    return prints


def _solved(solve: Callable[..., Any], dt: float, x: np.ndarray) -> np.ndarray:
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        return values.real_array(solve(dt, x.copy()), x.shape, "solve").copy()
    return np.zeros(x.shape)


def print_of_samples(source: Samples, count: int) -> Print:
    """Of the first `count` samples, drawn with seed 0."""
    sums = _Sums()
    for piece in pieces(range(count), 2**14):
        sums.add(samples_of(source, piece))
    return sums.print()


def first_fingerprint(probe: Probe) -> dict[str, list[float]]:
    """As the files of version 0.1.0 hold it: sums over all components, whatever their sizes."""

    @functools.lru_cache(maxsize=1)
    def weights(size: int) -> np.ndarray:
        phases = np.outer(_ROOTS, np.arange(1.0, size + 1))
        for row in phases:
            row[:] = (row - np.floor(row)) ** 2 - 0.25
        return phases

    def sketch(array: np.ndarray) -> np.ndarray:
        return weights(array.size) @ np.where(np.isfinite(array), array, 0.0).ravel()

    times, in_a_group = _times(probe)
    prints = {"initial": sketch(samples_of(probe.initial, probe.particles))}
    for name, part in probe.parts().items():
        sketches = [
            sketch(value) for some in _batches(times, probe) for value in part.over(some, probe.point)
        ]
        rows = np.sqrt(np.arange(1, len(times) + 1))[:, None] * sketches
        prints[name] = np.add.reduceat(rows, np.arange(0, len(rows), in_a_group))
    return {name: sums.ravel().tolist() for name, sums in prints.items()}
