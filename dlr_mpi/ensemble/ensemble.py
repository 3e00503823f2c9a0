"""One process's particles, in factored form."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np

from dlr_mpi.ensemble.modes import condition, orthonormalise
from dlr_mpi.kernels.products import product
from dlr_mpi.parallel.partition import Particles, slices


def pieces(block: range, width: int) -> Iterator[range]:
    """`block` cut into consecutive ranges of `width` at most."""
    return (block[some] for some in slices(len(block), width))


class Ensemble:
    """X = UᵀY with Y = R Ỹ. The product R Ỹ is left to the next pass, so a step reads the particles once.

    With named fields, U is orthonormal for the components over their `scale`, and X = modesᵀ Y.
    """

    def __init__(
        self,
        U: np.ndarray,
        store: np.ndarray,
        particles: range,
        p: np.ndarray,
        scale: np.ndarray | None = None,
    ) -> None:
        self.U = U  # (k, d)
        self.R = np.eye(len(U))  # (k, rows of Ỹ)
        self.store = store  # (largest rank, n); its first rows are Ỹ
        # This is the store as the last pass left it. It is a copy if a solve for each particle followed.
        self.explicit = store
        self.particles = particles
        self.p = p  # (q, n)
        self.scale = scale  # (d,), or None for ones
        self.note_sums(np.zeros((len(U), len(U) + 1)), 1)

    @property
    def modes(self) -> np.ndarray:
        """U in the user's units."""
        return self.U if self.scale is None else self.U * self.scale

    @property
    def dual(self) -> np.ndarray:
        """What takes X to Y."""
        return self.U if self.scale is None else self.U / self.scale

    @property
    def gramian(self) -> np.ndarray:
        """Ê[Y Yᵀ]"""
        return self.R @ self.squares @ self.R.T

    @property
    def squares(self) -> np.ndarray:
        """Ê[Ỹ Ỹᵀ], over all processes."""
        return self._sums[:, : len(self._sums)] / self._count

    @property
    def conditioning(self) -> float:
        """About the condition number of `squares`."""
        return condition(self._sums[:, : len(self._sums)], 0.0)

    @property
    def centre(self) -> np.ndarray:
        """A typical Ỹ, the same on all processes."""
        return self._sums[:, len(self._sums)]

    def note_sums(self, sums: np.ndarray, count: int) -> None:
        """`sums` begin with Σ Ỹ Ỹᵀ over `count` particles, and then a centre."""
        self._sums, self._count = sums.copy(), count

    def scaled(self, X: np.ndarray) -> np.ndarray:
        """Columns in the user's units, in those of U."""
        return X if self.scale is None else X / self.scale[:, None]

    def unscaled(self, X: np.ndarray) -> np.ndarray:
        return X if self.scale is None else X * self.scale[:, None]

    @property
    def stored(self) -> np.ndarray:
        """Ỹ, as a view."""
        return self.store[: self.R.shape[1]]

    def Y(self, columns: slice = slice(None)) -> np.ndarray:
        """Consecutive columns of Y, as a new array."""
        return self._times_R(self.stored[:, columns])

    def Y_of(self, particles: Particles) -> np.ndarray:
        """Y of particles that this process holds."""
        first = self.particles.start
        if isinstance(particles, range):
            return self.Y(slice(particles.start - first, particles.stop - first) if particles else slice(0))
        return self._times_R(self.stored.take(self.columns_of(particles), axis=1))

    def columns_of(self, particles: Particles) -> np.ndarray:
        """Where particles that this process holds stand in `store` and `p`."""
        return np.array(particles, np.int64) - self.particles.start

    def _times_R(self, stored: np.ndarray) -> np.ndarray:
        Y = np.empty((len(self.R), stored.shape[1]))
        product(self.R, stored, Y)
        return Y

    def frame(self) -> "Ensemble":
        """A copy whose modes can be changed. It shares the particles."""
        return copy.copy(self)

    def become(self, frame: "Ensemble") -> None:
        """Go back to a `frame` of this ensemble."""
        vars(self).update(vars(frame))

    def project(self, U: np.ndarray, scale: np.ndarray | None) -> None:
        """Take other modes, keeping all of X that they can hold."""
        modes = self.modes
        self.U, self.scale = U, scale
        self.R = self.dual @ modes.T @ self.R

    def rescale(self, scale: Any) -> np.ndarray:
        """Count the components in other units, and leave X as it is. Returns what takes the old Y to the new."""
        self.U, turn = orthonormalise(self.U * (self.scale / scale))
        self.R, self.scale = turn @ self.R, scale
        return turn
