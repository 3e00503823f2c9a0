"""Means and variances of the whole ensemble, from centred sums."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dlr_mpi.common.flags import Flag
from dlr_mpi.ensemble.ensemble import Ensemble, pieces
from dlr_mpi.kernels.products import add_moments
from dlr_mpi.parallel.partition import slices


@dataclasses.dataclass(frozen=True)
class Observed:
    """An observable over all particles. Each is a number, or has one for each of its entries.

    Attributes
    ----------
    mean, stderr, variance
        The mean, its standard error, and the variance as NumPy's with ``ddof=0``.
    corrected, corrected_stderr
        The mean less the low-rank bias that the shadows measure, and its standard error; NaN without shadows.
    """

    mean: Any
    stderr: Any
    variance: Any
    corrected: Any
    corrected_stderr: Any


@dataclasses.dataclass(frozen=True)
class Statistics:
    mean: np.ndarray  # (d,)
    variance: np.ndarray  # (d,)
    gramian: np.ndarray  # (k, k)
    y_covariance: np.ndarray  # (k, k)
    spread: float
    error: float
    step_error: float
    field_spread: dict[str, float]
    field_error: dict[str, float]
    field_step_error: dict[str, float]
    observables: dict[str, Observed]
    warnings: dict[Flag, str]


@dataclasses.dataclass(frozen=True)
class Moments:
    """A count, a mean, and sums of products about it: a matrix, or only its diagonal."""

    count: int
    mean: np.ndarray
    squares: np.ndarray

    def merge(self, other: "Moments") -> "Moments":
        if not (self.count and other.count):
            return self if self.count else other
        count, gap = self.count + other.count, other.mean - self.mean
        between = np.outer(gap, gap) if self.squares.ndim == 2 else gap * gap
        squares = self.squares + other.squares + between * (self.count * other.count / count)
        return Moments(count, self.mean + gap * (other.count / count), squares)


_NOTHING = Moments(0, np.zeros(0), np.zeros(0))


def moments_of_Y(ensemble: Ensemble) -> Moments:
    """Over this process's particles."""
    total, rank = _NOTHING, len(ensemble.R)
    for piece in pieces(ensemble.particles, max(2**16 // rank, 256)):
        Y, squares = ensemble.Y_of(piece), np.zeros((rank, rank))
        mean = Y.mean(axis=1)
        Y -= mean[:, None]
        add_moments(Y, Y, squares)
        total = total.merge(Moments(len(piece), mean, squares))
    return total


def moments_of(values: np.ndarray) -> Moments:
    """Of each row of (entries, n)."""
    if not values.size:
        return _NOTHING
    mean = values.mean(axis=1)
    return Moments(values.shape[1], mean, np.square(values - mean[:, None]).sum(axis=1))


def moments_of_observable(read: Callable[[slice], np.ndarray], entries: int, count: int) -> Moments:
    """Over this process's `count` particles."""
    tiles = map(read, slices(count, max(2**17 // entries, 56)))
    return functools.reduce(Moments.merge, map(moments_of, tiles), _NOTHING)


def observed(values: Moments, differences: Moments, shape: tuple[int, ...]) -> Observed:
    """From the moments of an observable, and of what full order adds to it on the shadows."""

    def squared_stderr(of: Moments) -> np.ndarray:
        return of.squares / (of.count * (of.count - 1) or math.nan)

    corrected = corrected_square = np.full(len(values.mean), math.nan)
    if differences.count:
        corrected = values.mean + differences.mean
        corrected_square = squared_stderr(values) + squared_stderr(differences)
    variance = values.squares / values.count
    parts = (values.mean, np.sqrt(squared_stderr(values)), variance, corrected, np.sqrt(corrected_square))
    return Observed(*(part.reshape(shape)[()] for part in parts))


def summarise(
    modes: np.ndarray,
    Y: Moments,
    observables: dict[str, Observed],
    squared_errors: np.ndarray,
    squared_step_errors: np.ndarray,
    fields: Mapping[str, slice],
) -> Statistics:
    """The statistics from moments over all particles, with no warnings yet."""

    def by_field(squares: np.ndarray) -> dict[str, float]:
        return {name: math.sqrt(squares[part].sum()) for name, part in fields.items()}

    covariance = Y.squares / Y.count
    variance = np.maximum(((covariance @ modes) * modes).sum(axis=0), 0.0)
    return Statistics(
        mean=Y.mean @ modes,
        variance=variance,
        gramian=covariance + np.outer(Y.mean, Y.mean),
        y_covariance=covariance,
        spread=math.sqrt(variance.sum()),
        error=math.sqrt(squared_errors.sum()),
        step_error=math.sqrt(squared_step_errors.sum()),
        field_spread=by_field(variance),
        field_error=by_field(squared_errors),
        field_step_error=by_field(squared_step_errors),
        observables=observables,
        warnings={},
    )
