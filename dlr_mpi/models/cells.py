"""Centred differences on equal cells of the unit interval."""

import numpy as np
import scipy.sparse

MAX_CELLS = 10_000_000
MAX_NOISES = 1000


def centres(cells: int) -> np.ndarray:
    return (np.arange(cells) + 0.5) / cells


def cosines(cells: int, waves: np.ndarray) -> np.ndarray:
    """cos(iπx) at the centres, a column for each i in `waves`."""
    return np.cos(np.pi * np.outer(centres(cells), waves))


def first_difference(cells: int) -> scipy.sparse.csr_array:
    """u_x, with zero slope at both ends."""
    return (_neighbour(cells, 1, False) - _neighbour(cells, -1, False)) * (cells / 2)


def second_difference(cells: int, periodic: bool = False) -> scipy.sparse.csr_array:
    """u_xx, with zero slope at both ends unless `periodic`."""
    left, own, right = (_neighbour(cells, offset, periodic) for offset in (-1, 0, 1))
    return (left - 2 * own + right) * float(cells) ** 2


def _neighbour(cells: int, offset: int, periodic: bool) -> scipy.sparse.csr_array:
    """The matrix that takes u_j to u_(j + offset). A mirrored ghost cell equals the cell at the end."""
    rows = np.arange(cells)
    columns = (rows + offset) % cells if periodic else np.clip(rows + offset, 0, cells - 1)
    return scipy.sparse.csr_array((np.ones(cells), (rows, columns)), shape=(cells, cells))
