"""Norms, sketches and spectra of a panel's columns."""

import functools

import numpy as np
import scipy.sparse

from dlr_mpi.control.panel import blocks
from dlr_mpi.ensemble.modes import signed

_SKETCH = 128  # A sketch of so many rows keeps a norm to about 6%.


def square(values: np.ndarray) -> float:
    """The sum of squares."""
    return float(np.vdot(values, values))


def variance(X: np.ndarray) -> float:
    """The squared spread of the columns."""
    return square(X - X.mean(axis=1, keepdims=True)) / X.shape[1]


@functools.lru_cache(maxsize=8)
def sketching(size: int) -> scipy.sparse.csc_array:
    """A CountSketch matrix: it has few rows, and nearly keeps the norms of vectors of this size."""
    if size <= _SKETCH:
        return scipy.sparse.eye_array(size, format="csc")
    random = np.random.default_rng(0)
    signs, rows = random.choice([-1.0, 1.0], size), random.integers(_SKETCH, size=size)
    return scipy.sparse.csc_array((signs, rows, np.arange(size + 1)), (_SKETCH, size))


@functools.lru_cache(maxsize=8)
def uneven(count: int) -> np.ndarray:
    """Weights near 1 that break the ties of a symmetric model, which rounding would otherwise decide."""
    return np.random.default_rng(0).uniform(0.98, 1.02, count)


class Spectrum:
    """Nearly the singular values and left vectors of a matrix, from the Gramian of its shorter side."""

    def __init__(self, columns: np.ndarray) -> None:
        self._tall = columns if columns.shape[0] > columns.shape[1] else None
        self._weights = uneven(len(columns))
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
