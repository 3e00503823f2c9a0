"""From a weighted sample of the observable to the sums of a batch. Means, chances and quantiles differ only here."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from dlr_mpi.estimators.answer.state import Tally, norm

_SEARCHED = 15  # The median of so many values is the commonest one, if most share it.
_FLAT = 0.1  # An observable counts as flat where this share of the particles has one value.


class Piece(NamedTuple):
    """Some particles of a batch. Weights may be negative, and a group's weights add up to its size on average."""

    values: np.ndarray  # (runs, series, n), with the run in shorter steps first
    weights: np.ndarray
    groups: np.ndarray


class Sample:
    """Σ weight · g(value) over a group estimates its size times the mean of g, for any g. Groups are independent."""

    def __init__(self, pieces: Sequence[Piece], sizes: np.ndarray) -> None:
        self._pieces, self._sizes, self.count = pieces, sizes, int(sizes.sum())
        self._weights = np.concatenate([piece.weights for piece in pieces])
        groups = np.concatenate([piece.groups for piece in pieces])
        # A run of particles of one group is summed at once, and the runs are then added up by their groups.
        self._starts = np.flatnonzero(np.diff(groups, prepend=-1))
        self._groups, self._is_weighted = groups[self._starts], bool((self._weights != 1).any())

    def tally(self, kind: str, points: np.ndarray, reach: np.ndarray, unseen: np.ndarray) -> Tally:
        """`reach` and `unseen` are (series, points). For a quantile, `unseen` is a number of particles."""
        runs, series, _ = self._pieces[0].values.shape
        names = ("mean", "squares", "fourths", "unseen", "jump", "exceptions", "near", "correction")
        sums = {name: np.zeros((series, len(points))) for name in names}
        correction = np.sqrt(len(self._sizes) / (len(self._sizes) - 1))  # Bessel's
        for at in range(series):
            values = np.hstack([piece.values[:, at] for piece in self._pieces])
            sums["exceptions"][at], jump = _exceptions(values[0])
            sums["jump"][at] = jump * (kind == "mean")
            mean, residuals, slope = self._estimate(kind, points, values[0])
            if runs == 2:
                coarse = self._estimate(kind, points, values[1])
                mean, residuals = mean - coarse[0], residuals - coarse[1]
            sums["mean"][at], sums["unseen"][at] = mean, unseen[at] * slope
            sums["squares"][at], sums["fourths"][at] = (correction * norm(residuals, p) for p in (2, 4))
            for point in np.flatnonzero(reach[at] * (kind == "above")):
                is_near = np.abs(values[0] - points[point]) <= reach[at, point]
                sums["near"][at, point] = self._weights @ is_near / self.count
        flat: dict = {name: each.ravel() for name, each in sums.items()}
        return Tally(self.count, **flat)

    def _estimate(
        self, kind: str, points: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | float]:
        """The estimates, each group's residual (groups, points), and what one more particle beyond would add."""
        if kind == "mean":  # Sums about one of the values lose no digits to a large offset.
            mean, residuals = self._average([values - values[0]])
            return values[0] + mean, residuals, 1.0
        if kind == "above":
            return *self._average(values > point for point in points), 1.0
        found = [self._quantile(values, level) for level in points]
        quantiles, residuals, slopes = map(np.array, zip(*found, strict=True))
        return quantiles, residuals.T, slopes

    def _average(self, rows: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        weighted = (self._weights * row if self._is_weighted else row for row in rows)
        runs = (np.add.reduceat(row, self._starts, dtype=float) for row in weighted)
        totals = np.column_stack([np.bincount(self._groups, each, len(self._sizes)) for each in runs])
        mean = totals.sum(axis=0) / self.count
        return mean, totals - np.outer(self._sizes, mean)

    def _quantile(self, values: np.ndarray, level: float) -> tuple[float, np.ndarray, float]:
        """To first order, a quantile's error is that of the chance beyond it, over the density there.

        The density is a difference quotient over two standard errors of that chance.
        """
        sign, tail = (1, 1 - level) if level >= 0.5 else (-1, level)
        order = np.argsort(-sign * values)
        ranked, weights = sign * values[order], self._weights[order]
        beyond = (np.cumsum(weights) - weights / 2) / self.count
        # Negative weights leave dents, which the mean of the two monotone envelopes fills without bias.
        beyond = (np.maximum.accumulate(beyond) + np.minimum.accumulate(beyond[::-1])[::-1]) / 2
        quantile = np.interp(tail, beyond, ranked)
        residuals = self._average([sign * values > quantile])[1][:, 0]
        width = min(2 * max(float(norm(residuals)) / self.count, tail / self.count), tail / 2)
        high, low = np.interp([tail - width, tail + width], beyond, ranked)
        slope = (high - low) / (2 * width)
        return sign * quantile, sign * slope * residuals, slope


def _exceptions(values: np.ndarray) -> tuple[int, float]:
    """How many values differ from the commonest, and their root mean square distance from it if that one is common."""
    common = np.sort(values[:_SEARCHED])[min(len(values), _SEARCHED) // 2]
    differs = values != common
    count = int(np.count_nonzero(differs))
    if not 0 < count <= (1 - _FLAT) * len(values) - 1:
        return count, 0.0
    return count, float(norm(values[differs] - common) / np.sqrt(count))
