"""Choosing the rows at which a value is sampled, and the lift that gives all of it from them.

The value is regressed on the features that come free, such as 1 and Y, and then on one row after another: each
time the row that explains most of what is left of its effect on the step. This is forward selection, a relative of
discrete empirical interpolation. The number of rows follows from the error that is allowed.
"""

import math
from collections.abc import Mapping

import numpy as np
import scipy.linalg

from dlr_mpi.control.algebra import square, uneven
from dlr_mpi.lowering.lifts import Monomial, Polynomial

_SAMPLES_A_FEATURE = 2  # With fewer, a fit would hold for its own samples alone.
_ROUND = 16  # So many rows are chosen from one shortlist.
# A row with less than this part of the largest squared residual is not taken for its pattern alone.
_FAINT = 1e-3
_ROUNDING = 1e-11  # What is left of a row is rounding if it is under this part of the row.


class Regression:
    """Weighted least squares over some particles. Its basis Q grows by a row for each feature."""

    def __init__(
        self, weights: np.ndarray, regressors: Mapping[Monomial, np.ndarray], effect: np.ndarray
    ) -> None:
        """`regressors` are the free features, each (·, n); the empty monomial allows a constant.

        `effect` is a sketch of what the value does to the step.
        """
        self._roots = np.sqrt(weights / weights.sum())
        self._regressors, self._affine = {m: rows for m, rows in regressors.items() if m}, () in regressors
        self._whitened = [self._whiten(monomial, rows) for monomial, rows in self._regressors.items()]
        free = [
            W @ self._centred(rows) for W, rows in zip(self._whitened, self._regressors.values(), strict=True)
        ]
        self._free = np.vstack([np.ones((int(self._affine), len(weights))), *free])
        # Y may be a function of the parameters alone, so the groups together need not be independent.
        Q, triangle, order = scipy.linalg.qr((self._free * self._roots).T, mode="economic", pivoting=True)
        independent = int((np.abs(triangle.diagonal()) > 1e-6).sum())
        self._kept, self._Q = np.sort(order[:independent]), Q[:, :independent].T
        self.spread = math.sqrt(square(self._centred(effect) * self._roots))
        self._rounding = _ROUNDING * math.sqrt(square(effect * self._roots))
        self._left = _outside(effect * self._roots, self._Q)
        self._chosen: dict[int, np.ndarray] = {}
        self._exhausted = False

    def _mean(self, rows: np.ndarray) -> np.ndarray:
        return rows @ self._roots**2 if self._affine else np.zeros(len(rows))

    def _centred(self, rows: np.ndarray) -> np.ndarray:
        return rows - self._mean(rows)[:, None]

    def _whiten(self, monomial: Monomial, rows: np.ndarray) -> np.ndarray:
        """The matrix that gives the combinations of `rows` that vary by more than rounding, each of unit size."""
        sizes = np.linalg.norm(rows * self._roots, axis=1)
        units = np.full(len(rows), sizes.max()) if monomial == ("Y",) else sizes
        units = np.where(units > 0, units, 1.0)
        vectors, singular, _ = np.linalg.svd(self._centred(rows) * self._roots / units[:, None], False)
        kept = singular > max(1e-7 * singular[0], 1e-14)
        return (vectors[:, kept] / singular[kept]).T / units

    @property
    def rows(self) -> np.ndarray:
        return np.array(sorted(self._chosen), np.int64)

    @property
    def misfit(self) -> float:
        """What the fit is expected to miss on other particles, by generalised cross-validation."""
        count = len(self._roots)
        return math.sqrt(square(self._left)) * count / max(count - len(self._Q), 1)

    def needs_rows(self, aim: float, most: int) -> bool:
        has_room = len(self._chosen) < most and _SAMPLES_A_FEATURE * (len(self._Q) + 1) <= len(self._roots)
        return has_room and not self._exhausted and self.misfit > max(aim, self._rounding)

    def unexplained(self, probes: np.ndarray) -> np.ndarray:
        """Turns random rows into ones whose products with a row of samples tell how much of it is not explained."""
        return _outside(probes, self._Q) * self._roots

    def choose(self, listed: np.ndarray, samples: np.ndarray, aim: float, most: int) -> None:
        """Take a round of rows from those `listed`, whose `samples` count alike."""
        weighted, before = samples * self._roots, len(self._chosen)
        residuals = _outside(weighted, self._Q)
        squares, cross = np.square(residuals).sum(axis=1), self._left @ residuals.T
        least = np.maximum(_ROUNDING**2 * np.square(weighted).sum(axis=1), 1e-10 * squares)
        most, ties = min(most, before + _ROUND), uneven(len(listed))
        while self.needs_rows(aim, most) and (usable := squares > least).any():
            gains = np.einsum("ij,ij->j", cross, cross) / (squares + _FAINT * squares[usable].max())
            best = int(np.where(usable, gains * ties, -1.0).argmax())
            q = _outside(residuals[best], self._Q)
            q /= math.sqrt(q @ q)
            along, explained = residuals @ q, self._left @ q
            self._left = scipy.linalg.blas.dger(-1.0, q, explained, a=self._left.T, overwrite_a=True).T
            cross = scipy.linalg.blas.dger(-1.0, along, explained, a=cross.T, overwrite_a=True).T
            squares -= along * along
            self._Q = np.vstack([self._Q, q])
            self._chosen[int(listed[best])] = samples[best]
        self._exhausted = len(self._chosen) == before

    def solution(self, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Two factors, such that the lift is the value's samples times both. The rows were shown in `units`."""
        sampled = np.reshape([self._chosen[row] * units[row] for row in self.rows], (-1, len(self._roots)))
        Q, triangle = np.linalg.qr(
            (np.vstack([self._free[self._kept], self._centred(sampled)]) * self._roots).T
        )
        inverse = scipy.linalg.solve_triangular(triangle, np.eye(len(triangle)), check_finite=False).T
        # This matrix leads from the features above to those of a pass: 1, each group of regressors, and the rows.
        to_pass = scipy.linalg.block_diag(
            np.ones((int(self._affine), 1)), *self._whitened, np.eye(len(sampled))
        )
        to_pass = to_pass[[*self._kept, *range(len(self._free), len(to_pass))]]
        to_pass[:, 0] -= to_pass[:, 1:] @ self._mean(np.vstack([*self._regressors.values(), sampled]))
        return Q * self._roots[:, None], inverse @ to_pass

    def lifts(self, lift: np.ndarray, group: str) -> Polynomial:
        """The columns of the whole `lift` by their monomials. The sampled rows are those of `group`."""
        blocks = np.split(lift, np.cumsum([1, *map(len, self._regressors.values())]), axis=1)
        lifts = dict(zip([(), *self._regressors, (group,)], map(np.ascontiguousarray, blocks), strict=True))
        return {monomial: block for monomial, block in sorted(lifts.items()) if monomial or self._affine}


def _outside(rows: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """What the orthonormal rows of `Q` leave of `rows`. It projects twice, since little may be left."""
    for _ in range(2):
        rows = rows - (rows @ Q.T) @ Q
    return rows
