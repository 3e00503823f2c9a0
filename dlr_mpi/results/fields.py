"""Where a result's components lie, field by field, for pictures and for export."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dlr_mpi.results.result import Run

# A mesh generator's coordinates may differ by this share of the domain along one grid line.
_ROUNDING = 1e-12


class Lattice(NamedTuple):
    """The rectangular grid that some points lie on, in any order and perhaps with gaps."""

    ticks: tuple[np.ndarray, ...]  # along each axis
    places: tuple[np.ndarray, ...]  # of each point, along each axis

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.ticks))

    def arrange(self, values: np.ndarray) -> np.ndarray:
        """The points' values on the grid, with NaN in its gaps."""
        grid = np.full(self.shape, np.nan)
        grid[self.places] = values
        return grid


@dataclass(frozen=True)
class Field:
    """A run of components with a position each. All of X is one, with no name, if the model names none."""

    name: str | None
    components: slice
    positions: np.ndarray  # (point, axis)
    axes: tuple[str, ...]

    @property
    def size(self) -> int:
        return len(self.positions)

    @property
    def extent(self) -> list[int]:
        """The axes along which the points differ."""
        return np.flatnonzero(np.ptp(self.positions, axis=0)).tolist()

    def where(self, point: int, axes: Sequence[int]) -> str:
        """A point's position, to a thousandth of the field's extent."""
        words = []
        for axis in axes:
            name, x = self.axes[axis], self.positions[:, axis]
            digits = 3 + max(0, math.ceil(math.log10(np.abs(x).max() / np.ptp(x)) - 0.5))
            value = f"{x[point]:.{digits}g}" if name in "xyz" else f"{x[point]:.0f}"
            words.append(f"{name} {value}" if name == "component" else f"{name} = {value}")
        return ", ".join(words)

    def line(self, point: int, axis: int) -> np.ndarray:
        """The points on the line through `point` along `axis`, in order."""
        offsets = np.abs(np.delete(self.positions - self.positions[point], axis, axis=1))
        on_line = np.flatnonzero((offsets <= _ROUNDING * np.ptp(self.positions)).all(axis=1))
        return on_line[np.argsort(self.positions[on_line, axis])]


def fields_of(result: Run) -> list[Field]:
    return fields_at(result.file.dim, result.file.shapes, result.coords)


def fields_at(dim: int, shapes: Mapping[str, tuple[int, ...]], coords: np.ndarray | None) -> list[Field]:
    """Each field at its `coords`. Where they are missing or repeat, its shape's indices stand in."""
    parts: dict = dict(shapes) or {None: (dim,)}
    found, end = [], 0
    for name, shape in parts.items():
        components = slice(end, end := end + math.prod(shape))
        field = _by_index(name, components, shape)
        if (positions := _positions(dim, coords, components)).size and _distinct(positions):
            field = dataclasses.replace(field, positions=positions, axes=tuple("xyz"[: positions.shape[1]]))
        found.append(field)
    return found


def cells_of(result: Run, entries: int) -> Field | None:
    """The field with a cell for each of an observable's entries, unless fields of that size lie at different places."""
    fields = [field for field in fields_of(result) if field.size == entries and field.axes != ("component",)]
    alike = all(np.array_equal(field.positions, fields[0].positions) for field in fields)
    return fields[0] if fields and alike else None


def positions_of(result: Run, components: slice) -> np.ndarray:
    """The `coords` of one field, (point, axis). There is no axis if the model has none."""
    return _positions(result.file.dim, result.coords, components)


def _positions(dim: int, coords: np.ndarray | None, components: slice) -> np.ndarray:
    if coords is None:
        return np.empty((components.stop - components.start, 0))
    coords = coords[components] if len(coords) == dim else coords
    return coords.reshape(len(coords), -1)


def _by_index(name: str | None, components: slice, shape: tuple[int, ...]) -> Field:
    if not 2 <= len(shape) <= 3:
        shape = (components.stop - components.start,)
    axes = tuple("ijk"[: len(shape)]) if name is not None else ("component",)
    return Field(name, components, np.indices(shape, float).reshape(len(shape), -1).T, axes)


def _distinct(positions: np.ndarray) -> bool:
    return bool(np.diff(positions[np.lexsort(positions.T)], axis=0).any(axis=1).all())


def lattice(positions: np.ndarray, fill: float = 1.0) -> Lattice | None:
    """The grid of the points, if they are distinct on it and take up the part `fill` of it at least."""
    ticks, index = [], []
    for position in positions.T:
        values, inverse = np.unique(position, return_inverse=True)
        first = np.append(True, np.diff(values) > _ROUNDING * np.ptp(values))
        ticks.append(values[first])
        index.append((np.cumsum(first) - 1)[inverse])
    grid = Lattice(tuple(ticks), tuple(index))
    return grid if fill * math.prod(grid.shape) <= len(positions) and _distinct(np.array(index).T) else None


def triangles(positions: np.ndarray) -> np.ndarray | None:
    """Delaunay's triangles, less those that span a hole or a bay of the domain. None for points on a line."""
    from scipy.spatial import Delaunay, KDTree, QhullError

    points = (positions - positions.min(axis=0)) / (np.ptp(positions, axis=0) + np.finfo(float).tiny)
    try:
        found = Delaunay(points).simplices
    except QhullError:
        return None
    longest = np.linalg.norm(points[found] - points[np.roll(found, 1, axis=1)], axis=2).max(axis=1)
    spacing = np.full(len(points), np.inf)  # of the finest triangle at each point
    np.minimum.at(spacing, found, longest[:, None])
    spacing = np.maximum(spacing, KDTree(points).query(points, [7])[0][:, 0])  # random points come in clumps
    return found[longest <= 3 * spacing[found].max(axis=1)]
