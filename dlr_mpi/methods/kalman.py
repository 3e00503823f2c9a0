"""The ensemble Kalman update with perturbed observations, inside the modes.

A particle is w = [Ỹ; p], and Z = h(w) are the values that it predicts. With the readings y, their errors' covariance
R, and Cov over all particles:

    S = Cov(Z) + R,   K = Cov(w, Z) S⁻¹,   w ← w + K (y + ε − Z),   ε ~ N(0, R).

K has no more independent rows than w has entries, so it is kept as K = G W with r rows in W and W R Wᵀ = I. Then
K ε = G ξ with r standard normals ξ, and nothing here grows with o² or with o M.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from dlr_mpi.equation.brownian import Brownian


class Errors:
    """The errors of some readings, as the map R^(-1/2) that makes them independent with variance 1."""

    def __init__(self, error: np.ndarray) -> None:
        """`error` holds standard deviations, (o,), or is a covariance, (o, o)."""
        self._root = error if error.ndim == 1 else np.linalg.cholesky(error)
        self.log_determinant = 2 * np.log(error if error.ndim == 1 else self._root.diagonal()).sum()

    def whitened(self, columns: np.ndarray, transposed: bool = False) -> np.ndarray:
        if self._root.ndim == 1:
            return columns / self._root[:, None]
        return scipy.linalg.solve_triangular(
            self._root, columns, int(transposed), lower=True, check_finite=False
        )


@dataclass(frozen=True, eq=False)
class Forecast:
    """The moments of the ensemble before an update. Its Z is whitened by the readings' `Errors`."""

    root: np.ndarray  # (entries of w, f): Cov(w) = root rootᵀ
    sensed: np.ndarray  # (o, f): Cov(Z) = sensed sensedᵀ and Cov(w, Z) = root sensedᵀ
    predicted: np.ndarray  # (o,): ÊZ


@dataclass(frozen=True, eq=False)
class Analysis:
    G: np.ndarray  # (entries of w, r)
    W: np.ndarray  # (r, o)
    innovation: float  # (y − ÊZ)ᵀ S⁻¹ (y − ÊZ) / o
    log_likelihood: float  # of y, if it is normal with the mean ÊZ and the covariance S


def analyse(forecast: Forecast, y: np.ndarray, errors: Errors, rank: int) -> Analysis:
    """The gain and the innovation. The first `rank` entries of w share one unit, and the others have their own."""
    # With sensed = V diag(σ) Qᵀ, the whitened S is I + V diag(σ²) Vᵀ.
    V, sigma, Qt = np.linalg.svd(forecast.sensed, full_matrices=False)
    K = (forecast.root @ Qt.T * (sigma / (1 + sigma**2))) @ V.T
    surprise = errors.whitened(y[:, None])[:, 0] - forecast.predicted
    inside = V.T @ surprise
    square = np.sum(inside**2 / (1 + sigma**2)) + np.sum((surprise - V @ inside) ** 2)
    log_determinant = errors.log_determinant + np.log1p(sigma**2).sum()
    spreads = np.linalg.norm(forecast.root, axis=1, keepdims=True)
    spreads[:rank] = np.linalg.norm(spreads[:rank])
    N = _row_basis(K / np.where(spreads > 0, spreads, 1.0))
    log_likelihood = -(square + log_determinant + len(y) * math.log(2 * math.pi)) / 2
    return Analysis(K @ N, errors.whitened(N, transposed=True).T, square / len(y), log_likelihood)


def square_root(covariance: np.ndarray) -> np.ndarray:
    """F with F Fᵀ = `covariance`, accurate in each row whatever its unit."""
    spreads = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    units = np.where(spreads > 0, spreads, 1.0)
    variances, directions = np.linalg.eigh(covariance / np.outer(units, units))
    return spreads[:, None] * directions * np.sqrt(np.maximum(variances, 0.0))


def _row_basis(K: np.ndarray) -> np.ndarray:
    """Orthonormal columns N with K N Nᵀ = K.

    The basis decides which perturbation a particle gets. Singular vectors alone would not do, since rounding can flip
    or mix them, so they are turned to lie nearest to fixed directions (the orthogonal Procrustes problem).
    """
    entries, sensors = K.shape
    if sensors <= entries:
        return np.eye(sensors)
    _, sizes, basis = np.linalg.svd(K, full_matrices=False)
    fixed = np.empty((entries, sensors))
    Brownian(0, 0, "directions").fill(fixed, 0, 1.0, range(sensors))
    left, _, right = np.linalg.svd(sizes[:, None] * basis @ fixed.T)
    return basis.T @ (left @ right)
