"""Choosing the rows at which a value is sampled, and the lift that gives all of it from them.

The value is regressed on the features that come free, such as 1 and Y, and then on one row after another: each
time the row that explains most of what is left of its effect on the step. So rows go where they matter, and their
number follows from the error that is allowed.
"""

import functools
import math
from collections.abc import Mapping

import numpy as np
import scipy.linalg
import scipy.sparse

from dlr_mpi.lowering.lifts import Monomial, Polynomial

SKETCH = 128  # rows that stand for all of a value, in its norms
SAMPLES_A_FEATURE = 2.0  # at least; with fewer, a fit would be to its samples alone
_SHORTLIST, _ROUND = 256, 12  # candidates that are weighed for the next so many rows
_PROBES = 6
_FAINT = 1e-3  # of the largest squared residual: a row with less is not taken for its pattern alone
_ROUNDING = 1e-11  # of a row's own size


@functools.lru_cache(maxsize=8)
def sketching(size: int) -> scipy.sparse.csc_array:
    """A matrix with few rows that keeps norms, nearly: CountSketch."""
    if size <= SKETCH:
        return scipy.sparse.eye_array(size, format="csc")
    random = np.random.default_rng(0)
    signs, rows = random.choice([-1.0, 1.0], size), random.integers(SKETCH, size=size)
    return scipy.sparse.csc_array((signs, rows, np.arange(size + 1)), (SKETCH, size))


@functools.lru_cache(maxsize=8)
def _lots(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Random priorities; and slightly uneven weights, so that no rounding chooses among the rows of a symmetry."""
    random = np.random.default_rng(1)
    return 1 / random.uniform(size=size), random.uniform(1.0, 1.01, size)


class Regression:
    """Least squares over some particles, each of which stands for a share of the ensemble."""

    def __init__(self, shares: np.ndarray, regressors: Mapping[Monomial, np.ndarray]) -> None:
        """`regressors` are the free features, each (·, n). The empty monomial among them allows a constant."""
        self._root_shares = np.sqrt(shares / shares.sum())
        self._regressors, self._affine = {m: rows for m, rows in regressors.items() if m}, () in regressors
        self._whitened = [self._whiten(monomial, rows) for monomial, rows in self._regressors.items()]
        free = [np.ones((int(self._affine), len(shares)))]
        free += [
            W @ self._centred(rows) for W, rows in zip(self._whitened, self._regressors.values(), strict=True)
        ]
        self._free = np.vstack(free)
        # Y may be a function of the parameters alone, so the groups together need not be independent.
        _, triangle, order = scipy.linalg.qr(self._weighted(self._free).T, mode="economic", pivoting=True)
        self._kept = np.sort(order[: int((np.abs(triangle.diagonal()) > 1e-6).sum())])

    def _weighted(self, rows: np.ndarray) -> np.ndarray:
        return rows * self._root_shares

    def _mean(self, rows: np.ndarray) -> np.ndarray:
        return rows @ self._root_shares**2 if self._affine else np.zeros(len(rows))

    def _centred(self, rows: np.ndarray) -> np.ndarray:
        return rows - self._mean(rows)[:, None]

    def _whiten(self, monomial: Monomial, rows: np.ndarray) -> np.ndarray:
        """To the combinations of `rows` that vary by more than rounding, each of unit size."""
        sizes = np.linalg.norm(self._weighted(rows), axis=1)
        units = np.full(len(rows), sizes.max()) if monomial == ("Y",) else sizes
        units = np.where(units > 0, units, 1.0)
        vectors, singular, _ = np.linalg.svd(self._weighted(self._centred(rows)) / units[:, None], False)
        kept = singular > max(1e-7 * singular[0], 1e-14)
        return (vectors[:, kept] / singular[kept]).T / units

    def spread(self, rows: np.ndarray) -> float:
        return float(np.linalg.norm(self._weighted(self._centred(rows))))

    def choose(
        self, effect: np.ndarray, candidates: np.ndarray, units: np.ndarray, aim: float, most: int
    ) -> np.ndarray:
        """Rows of `candidates`, which count in `units`, that explain `effect` but for `aim` on other particles too."""
        count = len(self._root_shares)
        Q = np.linalg.qr(self._weighted(self._free[self._kept]).T)[0].T
        left = _outside(self._weighted(effect), Q)
        aim = max(aim, _ROUNDING * float(np.linalg.norm(self._weighted(effect))))
        most = min(most, int(count / SAMPLES_A_FEATURE) - len(Q))
        rows: list[int] = []

        def is_enough() -> bool:  # by generalised cross-validation
            return bool(np.linalg.norm(left) * count <= aim * (count - len(Q)))

        while not is_enough() and len(rows) < most:
            listed, before = self._shortlist(candidates, units, Q), len(rows)
            weighted = self._weighted(candidates[listed]) / units[listed, None]
            residuals = _outside(weighted, Q)
            squares, cross = np.square(residuals).sum(axis=1), left @ residuals.T
            least = np.maximum(_ROUNDING**2 * np.square(weighted).sum(axis=1), 1e-10 * squares)
            while (
                not is_enough()
                and len(rows) < min(most, before + _ROUND)
                and (usable := squares > least).any()
            ):
                gains = np.einsum("ij,ij->j", cross, cross) / (squares + _FAINT * squares[usable].max())
                best = int(np.where(usable, gains * _lots(len(candidates))[1][listed], -1.0).argmax())
                q = _outside(residuals[best : best + 1], Q)[0]
                q /= math.sqrt(q @ q)
                along, explained = residuals @ q, left @ q
                left -= explained[:, None] * q
                cross -= explained[:, None] * along
                squares -= along * along
                Q = np.vstack([Q, q])
                rows.append(int(listed[best]))
            if len(rows) == before:
                break
        return np.array(sorted(rows), np.int64)

    def _shortlist(self, candidates: np.ndarray, units: np.ndarray, Q: np.ndarray) -> np.ndarray:
        """A sample of the rows, each as likely as it has much that `Q` does not explain."""
        if len(candidates) <= _SHORTLIST:
            return np.arange(len(candidates))
        probes = self._weighted(_outside(np.random.default_rng(2).normal(size=(_PROBES, Q.shape[1])), Q))
        priority = np.linalg.norm(candidates @ probes.T, axis=1) / units * _lots(len(candidates))[0]
        return np.sort(np.argpartition(-priority, _SHORTLIST)[:_SHORTLIST])

    def lifts(self, value: np.ndarray, group: str, sampled: np.ndarray) -> Polynomial:
        """The best fit of `value` by the free features, and by the rows `sampled`, which are those of `group`."""
        features = np.vstack([self._free[self._kept], self._centred(sampled)])
        Q, triangle = np.linalg.qr(self._weighted(features).T)
        inverse = scipy.linalg.solve_triangular(triangle, np.eye(len(triangle)), check_finite=False).T
        # From the features above to those that a pass has: 1, each group of regressors, and the rows.
        given = [*self._regressors.values(), sampled]
        to_given = scipy.linalg.block_diag(
            np.ones((int(self._affine), 1)), *self._whitened, np.eye(len(sampled))
        )
        to_given = to_given[[*self._kept, *range(len(self._free), len(to_given))]]
        to_given[:, 0] -= to_given[:, 1:] @ self._mean(np.vstack(given))
        lift = (value @ self._weighted(Q.T).T) @ (inverse @ to_given)
        blocks = np.split(lift, np.cumsum([1, *map(len, given)])[:-1], axis=1)
        lifts = dict(zip([(), *self._regressors, (group,)], map(np.ascontiguousarray, blocks), strict=True))
        return {monomial: block for monomial, block in sorted(lifts.items()) if monomial or self._affine}


def _outside(rows: np.ndarray, Q: np.ndarray) -> np.ndarray:
    """What the orthonormal rows of `Q` leave of `rows`. Twice, since little may be left."""
    for _ in range(2):
        rows = rows - (rows @ Q.T) @ Q
    return rows
