"""One process's particles, in factored form."""

from collections.abc import Iterator

import numpy as np

from dlr_mpi.kernels.products import product


def pieces(block: range, width: int) -> Iterator[range]:
    """`block` cut into consecutive ranges of `width` at most."""
    return (block[at : at + width] for at in range(0, len(block), width))


class Ensemble:
    """X = UᵀY with Y = R Ỹ. The product R Ỹ is left to the next pass, so a step reads the particles once."""

    def __init__(
        self, U: np.ndarray, store: np.ndarray, particles: range, R: np.ndarray | None = None
    ) -> None:
        self.U = U  # (k, d)
        self.R = np.eye(len(U)) if R is None else R  # (k, rows of Ỹ)
        self.store = store  # (largest rank, n); its first rows are Ỹ
        self.particles = particles

    @property
    def stored(self) -> np.ndarray:
        """Ỹ, as a view."""
        return self.store[: self.R.shape[1]]

    def Y(self, columns: slice = slice(None)) -> np.ndarray:
        """Columns of Y, as a new array."""
        stored = self.store[: self.R.shape[1], columns]
        if columns.step not in (None, 1):
            stored = stored.copy()
        Y = np.empty((len(self.R), stored.shape[1]))
        product(self.R, stored, Y)
        return Y

    def Y_of(self, particles: range) -> np.ndarray:
        """Y of particles that this process holds."""
        first = particles.start - self.particles.start if particles else 0
        return self.Y(slice(first, first + len(particles) * particles.step, particles.step))

    def project(self, U: np.ndarray) -> None:
        """Take other modes, keeping all of X that they can hold."""
        self.U, self.R = U, U @ self.U.T @ self.R
