"""From the sums of a batch's groups to indices and their intervals.

A batch runs n rows at low rank, and replays the first m at full order. For each product h, a group estimates E h by

    mean of h at full order over its replays + (mean of h at low rank over all its rows − that over its replays).

The bracket has mean zero, so the estimate is unbiased whatever the low rank does, and the scatter among the groups
holds the errors of both sampling and rank. If the low rank leaves the share ρ of the variance of h unexplained, the
batch is worth w = 1 / ((1 − ρ)/n + ρ/m) rows at full order. Where ρ ≥ 1, the bracket is left out. Batches are
averaged with the weights w, number by number.

An index is a ratio S = ĥ / v̂, where v is the variance's product. Half its interval is

    t √Var(ĥ − S v̂) / v̂  +  ln(1 / (1 − confidence)) Var(v̂) / v̂².

The first term is the delta method's, with Student's t. The second is the rule of three: v̂² / Var(v̂) counts the rows
that carry the variance, and a kind of row that is rarer than a few in so many may not have been seen.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from dlr_mpi.estimators.sensitivity.design import GROUPS

_ROUNDING = 1e-12  # A spread under this share of the largest value of its field is no variance.
_LOW_RANK_ROUNDING = 1e-6  # The same holds at low rank, where the squares are summed before they are lifted.
# If all rows show so many times the variance of the replayed ones, the replays have missed those that matter.
_MISSED = 16.0


class Bounds(NamedTuple):
    """Each is (product − 1, time, entry), and NaN where the variance is zero."""

    value: np.ndarray
    scatter: np.ndarray  # the first term of half the interval
    unseen: np.ndarray  # and the second

    @property
    def half(self) -> np.ndarray:
        return self.scatter + self.unseen


@dataclasses.dataclass
class Tally:
    """Weighted sums over batches. Arrays are (time, entry), or (product, time, entry) and in the `unit`."""

    unit: np.ndarray  # It keeps fourth powers from underflow, and is 0 until a variance is seen.
    weight: np.ndarray  # Σ w
    sums: np.ndarray  # Σ w ĥ
    variances: np.ndarray  # Σ w² Var(ĥ)
    covariances: np.ndarray  # Σ w² Cov(ĥ, v̂)
    unexplained: np.ndarray  # ρ in the last batch at low rank
    # This is 1 where the last batch's replays missed the rows that matter, so that it did not count.
    missed: np.ndarray

    @classmethod
    def empty(cls, products: int, times: int, entries: int) -> "Tally":
        plain, each = (times, entries), (products, times, entries)
        return cls(*map(np.zeros, (plain, plain, each, each, each, plain, plain)))

    @np.errstate(all="ignore")
    def put(
        self,
        where: tuple[int, slice],
        true: np.ndarray,
        low: tuple[np.ndarray, np.ndarray] | None,
        counts: tuple[int, int],
        size: np.ndarray,
    ) -> None:
        """Enter one batch's means (group, product, entry) for some entries at one time.

        `true` are over the replays, and `low` over all rows and over the replays. `counts` are n and m, and `size` is
        the largest value of each entry's field.
        """
        (n, m), each = counts, (slice(None), *where)
        unit = np.abs(true).max(axis=(0, 1))
        varies = np.sqrt(true[:, 0].mean(axis=0)) > _ROUNDING * size
        unit = np.where(varies, unit, 1.0)
        means, weight, missed = true / unit * varies, np.full(len(unit), float(m)), np.zeros(len(unit), bool)
        if low:
            everywhere, replayed = (part / unit for part in low)
            variance, seen = (part[:, 0].mean(axis=0) for part in low)
            missed = (variance > _MISSED * seen) & (np.sqrt(variance) > _LOW_RANK_ROUNDING * size)
            rho = (means - replayed).var(axis=0).sum(axis=0) / means.var(axis=0).sum(axis=0)
            rho = np.where(np.isfinite(rho + everywhere.sum(axis=(0, 1))), rho, math.inf)
            helps = rho < 1
            means += np.where(helps, everywhere - replayed, 0.0)
            weight = np.where(missed, 0.0, np.where(helps, 1 / ((1 - rho) / n + rho / m), m))
            self.unexplained[where] = np.where(varies & ~missed, rho, 0.0)
        mean = means.mean(axis=0)
        means -= mean
        scale = weight**2 / (GROUPS * (GROUPS - 1))
        self.unit[where], self.weight[where], self.missed[where] = unit * (varies & ~missed), weight, missed
        self.sums[each] = weight * mean
        self.variances[each] = scale * np.einsum("ghe,ghe->he", means, means)
        self.covariances[each] = scale * np.einsum("ghe,ge->he", means, means[:, 0])

    def __add__(self, later: "Tally") -> "Tally":
        unit = np.maximum(self.unit, later.unit)
        a, b = (part.unit / np.where(unit > 0, unit, 1.0) for part in (self, later))
        return Tally(
            unit,
            self.weight + later.weight,
            a * self.sums + b * later.sums,
            a * a * self.variances + b * b * later.variances,
            a * a * self.covariances + b * b * later.covariances,
            later.unexplained,
            later.missed,
        )

    @property
    def varies(self) -> np.ndarray:
        return (self.unit > 0) | (self.missed > 0)

    @np.errstate(all="ignore")
    def variance(self) -> np.ndarray:
        return np.maximum(self.unit * self.sums[0] / self.weight, 0.0)

    @np.errstate(all="ignore")
    def bounds(self, confidence: float) -> Bounds:
        v, known = self.sums[0], (self.sums[0] > 0) & (self.missed == 0)
        S = self.sums[1:] / v
        squares = self.variances[1:] - 2 * S * self.covariances[1:] + S * S * self.variances[0]
        scatter = special.stdtrit(GROUPS - 1, (1 + confidence) / 2) * np.sqrt(np.maximum(squares, 0.0)) / v
        unseen = np.broadcast_to(-math.log(1 - confidence) * self.variances[0] / v**2, S.shape)
        # Where there is a variance but no estimate of it yet, the interval is all of [0, 1].
        parts = (
            np.where(known, part, otherwise) for part, otherwise in ((S, 0.5), (scatter, 0.5), (unseen, 0.0))
        )
        return Bounds(*(np.where(self.varies, part, math.nan) for part in parts))
