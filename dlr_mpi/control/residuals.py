"""What a set of modes would miss of the coming step."""

import functools
import math

import numpy as np

from dlr_mpi.control.fitting import sketching
from dlr_mpi.control.scouts import principal_axes
from dlr_mpi.control.trial import Trial, blocks
from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.ensemble.modes import ZERO_MODE, regularisation, signed
from dlr_mpi.equation.schemes import SCHEMES
from dlr_mpi.equation.settings import SolverSettings
from dlr_mpi.methods.implicit import Implicit

_LEAST_FREEDOM = 1e-3


def square(values: np.ndarray) -> float:
    """The sum of squares."""
    return float(np.vdot(values, values))


@functools.cache
def _uneven(count: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(0.98, 1.02, count)


class Spectrum:
    """Nearly the singular values and left vectors of a matrix, from the Gramian of its shorter side.

    A symmetric model has singular values that tie, and rounding would choose among their vectors differently
    on another number of processes. Slightly uneven weights on the rows choose instead.
    """

    def __init__(self, columns: np.ndarray) -> None:
        self._tall = columns if columns.shape[0] > columns.shape[1] else None
        self._weights = _uneven(len(columns))
        if self._tall is None:
            gramian = columns @ columns.T * np.outer(self._weights, self._weights)
        else:
            parts = (columns[some] * self._weights[some, None] for some in blocks(*columns.shape))
            gramian = sum(part.T @ part for part in parts)
        squares, vectors = np.linalg.eigh(gramian)
        self.squares = np.maximum(squares[::-1], 0.0)  # largest first
        self._vectors = vectors[:, ::-1].T

    def directions(self, count: int) -> np.ndarray:
        """The first left vectors, as rows of any length."""
        rows = self._vectors[:count].copy()
        return signed(rows / self._weights if self._tall is None else rows @ self._tall.T)


def variance(X: np.ndarray) -> float:
    """The squared spread of the columns."""
    return square(X - X.mean(axis=1, keepdims=True)) / X.shape[1]


class Residuals:
    """What a set of modes would miss of a trial. Its matrices are in the ensemble's scaled components.

    Those that `missed` returns have columns whose sum of squares is a mean square over the ensemble.
    """

    def __init__(
        self, settings: SolverSettings, frame: Ensemble, trial: Trial, noise_factor: np.ndarray | None
    ) -> None:
        """`noise_factor` is b itself, if that is the same for all particles: it has no sampling error."""
        sample, self.dt, self.frame = trial.sample, trial.dt, frame
        self.count = count = sample.scouts
        self.U, self.Y, self._gramian = frame.U, sample.Y[:, :count], frame.gramian
        self._fields = list(trial.fields.values())
        self.fields = max(len(self._fields), 1)
        self._settings = settings
        self.weights = weights = np.sqrt(count * sample.shares)
        weights[:count] = 1.0
        self.drift, self.kick = frame.scaled(trial.drift), frame.scaled(trial.kick)  # without the weights
        self.noise, self.noise_weights = self.kick, weights / math.sqrt(count)
        if noise_factor is not None:
            self.noise = frame.scaled(noise_factor)
            self.noise_weights = np.full(noise_factor.shape[1], math.sqrt(trial.dt))
        Y = self._weighted = sample.Y * weights
        self.held_drift, self.held_noise = self.U @ self.drift, self.U @ self.noise
        moves = sum(np.einsum("in,in->n", part, part) for part in (self.drift, self.kick))
        self.size = math.sqrt((square(Y) + moves @ weights**2) / count)
        self._Z = Y
        if SCHEMES[settings.scheme].after_step:
            held_kick = self.held_noise if noise_factor is None else self.U @ self.kick
            self._Z = Y + (self.held_drift + held_kick) * weights
        self._alpha = regularisation(settings, self._gramian, 1)

    def left_by(
        self, back: np.ndarray, drift: np.ndarray, noise: np.ndarray, unfitted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The residuals of the drift and the noise, in some rows or a sketch; `back` has the modes in the same."""
        return (
            (drift - back @ self.held_drift) @ unfitted,
            (noise - back @ self.held_noise) * self.noise_weights,
        )

    def sketch_of_missed(self) -> np.ndarray:
        """As `missed` with all the modes, in few rows that keep its norms."""
        sketch = sketching(len(self.drift))
        modes, drift, noise = (sketch @ part for part in (self.U.T, self.drift, self.noise))
        return np.hstack(self.left_by(modes, drift, noise, self.unfitted()))

    def missed(self, rows: np.ndarray, weight: float, spare: int) -> np.ndarray:
        """What one step loses with the modes `rows @ U`: of the drift, times `weight`, and of the noise.

        They stand side by side, and before some `spare` columns.
        """
        back = (rows @ self.U).T @ rows
        unfitted, count = weight * self.unfitted(rows), self.drift.shape[1]
        missed = np.empty((len(back), count + self.noise.shape[1] + spare))
        for some in blocks(*missed.shape):
            drift, leak = self.left_by(back[some], self.drift[some], self.noise[some], unfitted)
            missed[some, :count] = drift
            missed[some, count : count + leak.shape[1]] = leak
        return missed

    def unfitted(self, rows: np.ndarray | None = None) -> np.ndarray:
        """The matrix that leaves, of the drift's columns, what is not linear in Z. The U update makes up the rest."""
        Z = self._Z if rows is None else rows @ self._Z
        left, fitted = np.eye(Z.shape[1]), 0
        if len(Z):
            _, singular, patterns = np.linalg.svd(Z, full_matrices=False)
            fitted = int((singular > ZERO_MODE * singular[0]).sum())
            squares, patterns = singular[:fitted] ** 2, patterns[:fitted]
            left -= patterns.T * (squares / (squares + self.count * self._alpha)) @ patterns
            # A mode of rare particles would fit its few outliers exactly, so each is judged by a fit to the rest.
            left[:, self.count :] /= np.maximum(left.diagonal()[self.count :], _LEAST_FREEDOM)
        # A fit to a sample is closer to that sample than it will be to the rest.
        freedom = self.count - (fitted if self.count < self._settings.particles else 0)
        return left * (self.weights[:, None] / math.sqrt(freedom))

    def least_variance(self) -> float:
        """The squared spread; with fields, the least of theirs. One that has next to none is about to get some."""
        whole = variance(self.Y)
        if len(self._fields) < 2:
            return whole
        centred = self.Y - self.Y.mean(axis=1, keepdims=True)
        each = [square(self.U[:, field].T @ centred) / self.count for field in self._fields]
        return min(own if own > 0.01 * whole / self.fields else 0.5 * whole / self.fields for own in each)

    @functools.cached_property
    def axes(self) -> tuple[np.ndarray, np.ndarray]:
        return principal_axes(self._weighted, self._gramian)


class LocalErrors:
    """What is left of the residuals after the implicit terms, in a sketch of few rows that keeps their norms."""

    def __init__(self, residuals: Residuals, implicit: Implicit) -> None:
        """`implicit` must be prepared for the step."""
        self.residuals, self._implicit = residuals, implicit
        self._sketching = sketching(residuals.U.shape[1])
        self._modes, self._drift, self._noise = map(
            self._seen, (residuals.U.T, residuals.drift, residuals.noise)
        )
        self._unfitted = residuals.unfitted()
        self.noise_square = square(self._noise * residuals.noise_weights)
        before = self.sketch(residuals.drift) - self.sketch(residuals.U.T) @ residuals.held_drift
        before_square, after_square = square(before @ self._unfitted), square(self.missed()[0])
        # The factor by which the implicit terms shrink the squared residual of the drift.
        self.damping = after_square / before_square if before_square > (1e-13 * residuals.size) ** 2 else 1.0

    def missed(self, axes: np.ndarray | None = None, kept: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The two parts of `Residuals.missed`, with the first `kept` of `axes`, or with all the modes."""
        residuals, back, unfitted = self.residuals, self._modes, self._unfitted
        if axes is not None:
            back, unfitted = back @ axes[:kept].T @ axes[:kept], residuals.unfitted(axes[:kept])
        return residuals.left_by(back, self._drift, self._noise, unfitted)

    def before_solve(self, mixtures: np.ndarray, weights: tuple[float, float]) -> np.ndarray:
        """Each row of `mixtures` combines the columns of the two parts of `missed`. Gives those in full, as rows."""
        residuals = self.residuals
        of_drift, of_noise = np.hsplit(mixtures, [len(self._unfitted)])
        rows = weights[0] * of_drift @ self._unfitted.T @ residuals.drift.T
        rows += weights[1] * (of_noise * residuals.noise_weights) @ residuals.noise.T
        rows -= rows @ residuals.U.T @ residuals.U
        sizes = np.linalg.norm(rows, axis=1, keepdims=True)
        return rows[sizes[:, 0] > 0] / sizes[sizes[:, 0] > 0]

    def solved(self, columns: np.ndarray) -> np.ndarray:
        frame = self.residuals.frame
        return frame.scaled(self._implicit(frame.unscaled(columns))) if self._implicit else columns

    def sketch(self, columns: np.ndarray) -> np.ndarray:
        return self._sketching @ columns

    def _seen(self, columns: np.ndarray) -> np.ndarray:
        if not (self._implicit and columns.size):
            return self.sketch(columns)
        return np.hstack(
            [self.sketch(self.solved(columns[:, some])) for some in blocks(*columns.shape[::-1])]
        )
