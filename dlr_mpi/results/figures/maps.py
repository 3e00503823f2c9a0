"""Values over a plane, in colour."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dlr_mpi.results.fields import Field, lattice, triangles
from dlr_mpi.results.figures.style import is_flat, say

MAP_CELLS = (400, 1000)  # the most that a map over time has, in time and in space


class Plane:
    """A field in a plane, on a grid or scattered. Of a field in space it is the slice through `point`.

    `points` are those of the field that lie in it, and `note` says where a slice lies.
    """

    def __init__(self, field: Field, point: int) -> None:
        self.points, self.across, self.note = np.arange(field.size), field.extent, ""
        if len(self.across) == 3:
            normal = min(self.across[::-1], key=lambda axis: len(np.unique(field.positions[:, axis])))
            self.across.remove(normal)
            distance = np.abs(field.positions[:, normal] - field.positions[point, normal])
            # A grid has this many points in the plane itself. Scattered points come from a slab round it.
            count = math.floor(field.size ** (2 / 3) - 1e-6)
            self.points = np.flatnonzero(distance <= np.partition(distance, count)[count])
            self.note = (
                f"{'near' if distance[self.points].any() else 'on'} the slice {field.where(point, [normal])}"
            )
        self._positions = field.positions[self.points][:, self.across]
        self._labels = [field.axes[axis] for axis in self.across]
        self._grid = lattice(self._positions, fill=0.5)
        self._triangles = None if self._grid else triangles(self._positions)

    def draw(self, axes: Axes, title: str, values: np.ndarray) -> None:
        x, y = self._positions.T
        if not len(finite := values[np.isfinite(values)]):
            axes.set_title(title)
            return say(axes, "not finite")
        style = colours(finite)
        picture: Any
        if self._grid:
            picture = axes.pcolormesh(*self._grid.ticks, self._grid.arrange(values).T, **style)
        elif self._triangles is not None:
            picture = axes.tripcolor(x, y, values, triangles=self._triangles, shading="gouraud", **style)
            axes.margins(0)
        else:
            picture = axes.scatter(x, y, np.clip(2e4 / len(values), 1, 30), values, **style)
        width, height = np.ptp(self._positions, axis=0)
        aspect: Any = "equal" if width / 4 < height < 2 * width else "auto"
        axes.set(title=title, xlabel=self._labels[0], ylabel=self._labels[1], aspect=aspect)
        axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        return colour_bar(axes, picture, finite)


def colours(values: np.ndarray) -> dict[str, Any]:
    """A scale that is white at zero if the values have both signs."""
    low, high = values.min(), values.max()
    reach = max(-low, high)
    if min(-low, high) > 0.1 * reach:
        return {"rasterized": True, "cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    if is_flat(values):
        return {
            "rasterized": True,
            "cmap": "Greys",
            "vmin": low - (reach or 1),
            "vmax": low + 5 * (reach or 1),
        }
    return {"rasterized": True, "cmap": "viridis"}


def colour_bar(axes: Axes, picture: Any, values: np.ndarray) -> None:
    """A bar as tall as the map, over the values that occur in it."""
    if is_flat(values):
        axes.text(0.5, 0.5, f"{values.max():.4g} everywhere", transform=axes.transAxes, ha="center")
        return
    bar = axes.figure.colorbar(picture, cax=axes.inset_axes((1.03, 0, 0.05, 1)))
    bar.ax.set_ylim(values.min(), values.max())
    bar.ax.yaxis.set_offset_position("left")
