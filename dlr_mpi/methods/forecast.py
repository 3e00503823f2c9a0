"""The passes over the particles w = [Ỹ; p] before an update: their moments, and those of what they predict."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.kernels.products import add_gramian
from dlr_mpi.methods.kalman import Errors, Forecast, square_root
from dlr_mpi.methods.sensors import Affine, Prediction
from dlr_mpi.parallel.partition import slices
from dlr_mpi.parallel.team import Team

_TILE = 2**15  # So many numbers stay in the second-level cache.
_NARROWEST = 64  # A tile of fewer particles would spend its time in Python.
# A nonlinear operator with more values than this is reduced to their principal components among this many particles.
MOST_FEATURES = 256
# A component with less variance than this share of the readings' own has no gain to speak of.
_NEGLIGIBLE = 1e-6


def tiles(ensemble: Ensemble, height: int) -> Iterator[slice]:
    """This process's columns, in pieces for which `height` rows fit in cache."""
    return slices(len(ensemble.particles), max(_TILE // height, _NARROWEST))


def particles_at(ensemble: Ensemble, columns: slice) -> np.ndarray:
    """w, as a new array."""
    return np.concatenate([ensemble.stored[:, columns], ensemble.p[:, columns]])


@dataclass(frozen=True, eq=False)
class Inflation:
    """Widening about a mean."""

    factor: float
    mean: np.ndarray

    def __call__(self, columns: np.ndarray) -> np.ndarray:
        return columns if self.factor == 1 else columns + (self.factor - 1) * (columns - self.mean[:, None])


def first_particles(ensemble: Ensemble, count: int, team: Team) -> np.ndarray:
    """w of the first particles of the whole ensemble. Collective."""
    mine = particles_at(ensemble, slice(max(count - ensemble.particles.start, 0)))
    w = np.zeros((len(mine), count))
    w[:, ensemble.particles.start :][:, : mine.shape[1]] = mine
    return team.sum(w)


def moments(ensemble: Ensemble, particles: int, team: Team) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the covariance of w over all particles. Collective."""
    # Sums are taken about one particle, so that a large mean costs no digits.
    centre, k = first_particles(ensemble, 1, team), len(ensemble.stored)
    sums, room = np.zeros((len(centre) + 1,) * 2), np.ones((0, 0))
    for columns in tiles(ensemble, len(sums)):
        if room.shape[1] != columns.stop - columns.start:
            room = np.ones((len(sums), columns.stop - columns.start))
        np.subtract(ensemble.stored[:, columns], centre[:k], out=room[:k])
        np.subtract(ensemble.p[:, columns], centre[k:], out=room[k:-1])
        add_gramian(room, sums)
    mean, covariance = _centred(team.sum(sums), particles)
    return centre[:, 0] + mean, covariance


def _centred(sums: np.ndarray, particles: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the unbiased covariance of rows v, from Σ [v; 1] [v; 1]ᵀ."""
    mean = sums[-1, :-1] / particles
    return mean, (sums[:-1, :-1] - particles * np.outer(mean, mean)) / max(particles - 1, 1)


def forecast(
    ensemble: Ensemble, predict: Prediction, errors: Errors, factor: float, particles: int, team: Team
) -> tuple[Forecast, Inflation]:
    """The ensemble as it will be once it is inflated by `factor`. Collective."""
    mean, covariance = moments(ensemble, particles, team)
    inflation = Inflation(factor, mean)
    if isinstance(predict, Affine):
        root = factor * square_root(covariance)
        sensed, predicted = map(errors.whitened, (predict.lift @ root, predict(mean[:, None])))
        return Forecast(root, sensed, predicted[:, 0]), inflation

    sample = first_particles(ensemble, min(MOST_FEATURES, particles), team)
    typical, V = team.on_root(lambda: _principal(errors.whitened(predict(inflation(sample)))))
    n, total = len(mean), np.zeros(len(typical))
    sums = np.zeros((n + (len(typical) if V is None else V.shape[1]) + 1,) * 2)
    with team.together():
        for columns in tiles(ensemble, n + len(typical)):
            w = inflation(particles_at(ensemble, columns))
            Z = errors.whitened(predict(w)) - typical[:, None]
            total += Z.sum(axis=1)
            features = Z if V is None else V.T @ Z
            add_gramian(np.vstack([w - mean[:, None], features, np.ones(w.shape[1])]), sums)
    both = team.sum(np.concatenate([sums.ravel(), total]))
    covariance = _centred(both[: sums.size].reshape(sums.shape), particles)[1]
    root = square_root(covariance) if np.isfinite(covariance).all() else covariance
    sensed = root[n:] if V is None else V @ root[n:]
    return Forecast(root[:n], sensed, typical + both[sums.size :] / particles), inflation


def _principal(Z: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The mean of whitened values, and the directions in which they vary, or None to take them all."""
    mean = Z.mean(axis=1)
    if len(Z) <= MOST_FEATURES or not np.isfinite(mean).all():
        return mean, None if len(Z) <= MOST_FEATURES else np.eye(len(Z), 1)
    V, sizes, _ = np.linalg.svd(Z - mean[:, None], full_matrices=False)
    return mean, V[:, : max(np.count_nonzero(sizes**2 > _NEGLIGIBLE * Z.shape[1]), 1)]
