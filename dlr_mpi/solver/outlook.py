"""The coming step, tried in full on the scouts, to see what a set of modes would miss of it."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dlr_mpi.problem.noise import Noise
from dlr_mpi.problem.sde import SDE
from dlr_mpi.problem.settings import SolverSettings
from dlr_mpi.solver.full_order import add_drift, add_noise
from dlr_mpi.solver.modes import ZERO_EIGENVALUE, ZERO_MODE, signed


def square(values: np.ndarray) -> float:
    """The sum of squares."""
    return float(np.vdot(values, values))


class Spectrum:
    """The singular values and left vectors of a matrix, from the Gramian of its shorter side."""

    def __init__(self, columns: np.ndarray) -> None:
        self._tall = columns if columns.shape[0] > columns.shape[1] else None
        squares, vectors = np.linalg.eigh(columns @ columns.T if self._tall is None else columns.T @ columns)
        self.squares = np.maximum(squares[::-1], 0.0)  # largest first
        self._vectors = vectors[:, ::-1].T

    def directions(self, count: int) -> np.ndarray:
        """The first left vectors, as rows of any length."""
        rows = self._vectors[:count].copy()
        return signed(rows if self._tall is None else rows @ self._tall.T)


def principal_axes(Y: np.ndarray, gramian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Axes of the scouts' `Y` as rows, and the ensemble's mean square along each, largest first.

    The scouts resolve modes far too small to show in the Gramian, and the Gramian holds the rare particles
    that the scouts lack.
    """
    vectors, singular, _ = np.linalg.svd(Y, full_matrices=False)
    rows = signed(vectors.T)
    rounding = ZERO_EIGENVALUE * (np.abs(rows) @ np.sqrt(np.abs(gramian.diagonal()))) ** 2
    whole = ((rows @ gramian) * rows).sum(axis=1)
    squares = np.where(whole > rounding, whole, singular**2 / Y.shape[1])
    order = np.argsort(-squares, kind="stable")
    return rows[order], squares[order]


def variance(X: np.ndarray) -> float:
    """The squared spread of the columns."""
    return square(X - X.mean(axis=1, keepdims=True)) / X.shape[1]


class Outlook:
    """Matrices whose columns are scaled so that their sum of squares is a mean square over the ensemble."""

    def __init__(
        self,
        sde: SDE,
        noises: Sequence[Noise],
        settings: SolverSettings,
        step: int,
        U: np.ndarray,
        Y: np.ndarray,
        gramian: np.ndarray,
        dW: np.ndarray,
    ) -> None:
        """`Y` and `dW` are the scouts'; `gramian` is the whole ensemble's."""
        self.t, self.dt = t, dt = settings.grid.time(step), settings.grid.dt(step)
        self.U, self.Y, self.dW, self._gramian = U, Y, dW, gramian
        self.count = count = Y.shape[1]
        self._settings = settings
        self.X = U.T @ Y
        self.drift = add_drift(np.zeros_like(self.X), sde, t, dt, self.X)  # a Δt
        self.kick = add_noise(np.zeros_like(self.X), noises, t, self.X, dW)  # b ΔW
        factors: list[Any] = [noise._factor(t, count) for noise in noises]
        self.noise: np.ndarray = self.kick / math.sqrt(count)
        if all(factor is not None for factor in factors):  # b itself has no sampling error
            self.noise = np.sum(factors, axis=0) * math.sqrt(dt)
        self.size = math.sqrt((square(Y) + square(self.drift) + square(self.kick)) / count)
        self._Z = Y if settings.scheme == "em" else Y + U @ (self.drift + self.kick)

    def missed(self, rows: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """What one step loses of the drift and of the noise, with the modes `rows @ U`, or with all."""
        U, Z = (self.U, self._Z) if rows is None else (rows @ self.U, rows @ self._Z)
        residual = self.drift - U.T @ (U @ self.drift)
        fitted = 0
        if len(Z):  # the U update makes up for as much of that as is linear in Z
            _, singular, patterns = np.linalg.svd(Z, full_matrices=False)
            fitted = int((singular > ZERO_MODE * singular[0]).sum())
            squares, patterns = singular[:fitted] ** 2, patterns[:fitted]
            residual -= (residual @ patterns.T * (squares / (squares + self.count * self._alpha))) @ patterns
        # A fit to a sample is closer to that sample than it will be to the rest.
        residual *= (self.count - (fitted if self.count < self._settings.particles else 0)) ** -0.5
        return residual, self.noise - U.T @ (U @ self.noise)

    @functools.cached_property
    def _alpha(self) -> float:
        eta = self._settings.eta
        return (
            self._settings.alpha_value if eta is None or np.linalg.eigvalsh(self._gramian)[0] <= eta else 0.0
        )

    @functools.cached_property
    def axes(self) -> tuple[np.ndarray, np.ndarray]:
        return principal_axes(self.Y, self._gramian)
