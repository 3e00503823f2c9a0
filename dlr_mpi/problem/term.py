"""What the solver asks of a drift term or a noise."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from dlr_mpi.kernels.products import product

ALIGNMENT = 64  # bytes in a cache line; a vector that straddles two costs twice as much to load


def aligned(rows: int, columns: int) -> np.ndarray:
    """An empty (rows, columns) array that starts on a cache line."""
    raw = np.empty(rows * columns + ALIGNMENT // 8)
    skip = -raw.ctypes.data % ALIGNMENT // 8
    return raw[skip : skip + rows * columns].reshape(rows, columns)


class Tile:
    """The particles that are being stepped: few enough for their work arrays to stay in cache."""

    def __init__(self, rank: int, noises: int, width: int) -> None:
        self.width = width
        self.Y = aligned(rank, width)
        self.dW = aligned(noises, width)
        self.ones = np.ones((1, width))
        self._scratch: dict[Any, np.ndarray] = {}

    def scratch(self, owner: Any, rows: int) -> np.ndarray:
        """A (rows, n) work array that only `owner` gets."""
        array = self._scratch.get(owner)
        if array is None or len(array) != rows:
            array = self._scratch[owner] = aligned(rows, self.width)
        return array

    def X(self, owner: Any, modes: np.ndarray) -> np.ndarray:
        """modes @ Y. Each owner has its own, since a user's function may change it or return it."""
        X = self.scratch(owner, len(modes))
        product(modes, self.Y, X)
        return X


# A term's share of one step is (features, lift): on a tile, the term's value is lift @ features(tile).
# The features are (r, n) and the lift is (d, r), or None for the identity. The solver never forms that
# product, so a term with few features costs nothing in d for each particle.
Share = tuple[Callable[[Tile], np.ndarray], Any]


class Term:
    """A drift term or a noise. An `SDE` holds bound copies, which know its dimension and their own name."""

    _dim: int
    _name: str

    def _bound(self, dim: int, name: str) -> Self:
        bound = copy.copy(self)
        bound._dim, bound._name = dim, name
        bound._prepare()
        return bound

    def _prepare(self) -> None:
        """Check what the user gave, now that the dimension is known."""

    def _share(self, t: float, U: np.ndarray) -> Share:
        raise NotImplementedError

    def _features(self, rank: int) -> int:
        """r, the number of features in the share."""
        return self._dim

    def _tile_rows(self, rank: int) -> int:
        """About how many numbers the share holds for each particle of a tile."""
        return 2 * self._features(rank)
