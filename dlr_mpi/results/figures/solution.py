"""Panels that show each field of X, in the way that suits its size and its positions."""

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from dlr_mpi.common import checks
from dlr_mpi.results.fields import Field
from dlr_mpi.results.figures.maps import MAP_CELLS, Plane, colour_bar, colours
from dlr_mpi.results.figures.style import (
    BAND_POINTS,
    Panel,
    Section,
    band,
    evenly_spaced,
    legend_above,
    literal,
    marker,
    quantile_band,
)
from dlr_mpi.results.result import Run

_FEW = 6  # components that can share a panel as curves over time
_CURVE_TIMES, _MAP_TIMES = 5, 3
_MAX_PATHS = 16
_PARTS = {"real": np.real, "imaginary": np.imag}
_NOISE = 5  # standard errors


def check_place(at: Sequence[float] | None, fields: Sequence[Field]) -> np.ndarray | None:
    """The option ``--at``, which must lie in one of the fields at least."""
    if at is None:
        return None
    place = checks.numbers("--at", at)
    if not any(_holds(field, place) for field in fields):
        ranges = (
            ", ".join(
                f"{axis} from {x.min():g} to {x.max():g}"
                for axis, x in zip(f.axes, f.positions.T, strict=True)
            )
            for f in fields
        )
        way_out = f"give a number for each axis: {'; or '.join(dict.fromkeys(ranges))}"
        raise checks.refuse(
            "--at", place.tolist(), way_out if fields else "leave it out, or draw a field too"
        )
    return place


def _holds(field: Field, place: np.ndarray) -> bool:
    """Whether `place` is within about a cell of the box round the field's points."""
    low, high = field.positions.min(axis=0), field.positions.max(axis=0)
    cell = (high - low) / field.size ** (1 / len(low)) + 1e-6 * np.abs(high)
    return len(place) == len(low) and bool(((low - cell <= place) & (place <= high + cell)).all())


def solution_sections(result: Run, fields: Sequence[Field], place: np.ndarray | None) -> list[Section]:
    """A section for each field, and one for all those of only a few components."""
    sections: list[Section] = []
    small: list[Panel] = []
    for field, part in itertools.product(fields, _PARTS if result.file.dtype.kind == "c" else [""]):
        view = _View(result, field, place, part)
        if field.size <= _FEW:
            small += [view.bands, *view.paths]
        else:
            sections.append(view.on_line() if len(view.axes) == 1 else view.on_plane())
    heading = "Fields of few components" if sections else "The solution"
    return [*sections, Section(heading, small)] if small else sections


class _View:
    """One field, and the point of it whose paths are shown: by default, that of the largest final variance.

    Of a complex field it shows one `part`.
    """

    def __init__(self, result: Run, field: Field, place: np.ndarray | None, part: str) -> None:
        self._result, self._field = result, field
        self._part: Callable = _PARTS.get(part, np.real)
        self._mean = self._part(result.mean[:, field.components])
        self._variance = result.variance[:, field.components]
        self._name = "X" if field.name is None else literal(field.name, 24)
        self._heading = "The solution" if field.name is None else f"Field {literal(field.name)}"
        if part:
            self._name, self._heading = f"{part[:2].title()} {self._name}", f"{self._heading}, {part} part"
            modes = (self._part(U[:, field.components]) for U in result.U)
            pairs = zip(modes, result.file.rows("y_covariance"), strict=True)
            self._variance = np.array([(U * (C @ U)).sum(axis=0).clip(0) for U, C in pairs])
        rows = evenly_spaced(len(result.t), _CURVE_TIMES)
        if (np.abs(self._mean[rows]) <= _NOISE * np.sqrt(self._variance[rows] / result.file.particles)).all():
            self._heading += " (its mean is zero, to within the sampling noise)"
        self.axes = field.extent
        if place is not None and _holds(field, place):
            self._point = int(np.square(field.positions - place).sum(axis=1).argmin())
        else:
            self._point = int(self._variance[-1].argmax())
        self.paths: list[Panel] = [self._paths] if result.file.paths else []

    def bands(self, axes: Axes) -> None:
        for point, (mean, variance) in enumerate(zip(self._mean.T, self._variance.T, strict=True)):
            band(axes, self._result.t, mean, np.sqrt(variance), label=self._field.where(point, self.axes))
        axes.set(title=f"{self._name}: mean ± standard deviation", xlabel="t")
        if self._field.size > 1:
            legend_above(axes, 3 if len(self.axes) == 1 else 2)

    def on_line(self) -> Section:
        order = np.argsort(self._field.positions[:, self.axes[0]])
        x, label = self._field.positions[order, self.axes[0]], self._field.axes[self.axes[0]]

        def curves(title: str, axes: Axes) -> None:
            rows = evenly_spaced(len(self._mean), _CURVE_TIMES)
            for row, shade in zip(rows[::-1], np.linspace(0, 0.85, len(rows)), strict=True):
                style: dict = {"color": colormaps["viridis"](shade), "zorder": 3 - shade}
                axes.plot(x, self._values(title, row)[order], label=f"t = {self._result.t[row]:.4g}", **style)
            axes.set(title=title, xlabel=label)
            legend_above(axes, 2, reverse=True)

        def history(axes: Axes) -> None:
            rows, columns = map(evenly_spaced, self._mean.shape, MAP_CELLS)
            values = np.array([self._particle(row, order[columns]) for row in rows])
            mesh = axes.pcolormesh(x[columns], self._result.t[rows], values, **colours(values))
            axes.axvline(self._field.positions[self._point, self.axes[0]], color="black", ls=":", lw=0.8)
            axes.set(title="one particle over time", xlabel=label, ylabel="t")
            colour_bar(axes, mesh, values)

        panels: list[Panel] = [functools.partial(curves, title) for title in ("mean", "standard deviation")]
        panels = [*self._bands_along(self.axes), *panels, *[history] * len(self.paths), *self.paths]
        return Section(self._heading, panels, columns=len(panels))

    def on_plane(self) -> Section:
        field, plane = self._field, Plane(self._field, self._point)
        points, across = plane.points, plane.across

        def snapshot(title: str, row: int, axes: Axes) -> None:
            plane.draw(axes, f"{title}, t = {self._result.t[row]:.4g}", self._values(title, row)[points])

        def particle(axes: Axes) -> None:
            plane.draw(axes, f"one particle, t = {self._result.t[-1]:.4g}", self._particle(-1, points))
            axes.plot(*field.positions[self._point, across], "o", mfc="white", mec="black", clip_on=False)

        # A start that is certain has no spread to show.
        count = _MAP_TIMES + (not self.paths)
        certain = self._variance[0].max() <= 1e-20 * self._variance[-1].max()
        rows = evenly_spaced(len(self._mean), count + certain)[-count:]
        means, deviations = (
            [functools.partial(snapshot, title, row) for row in rows] for title in ("mean", "std. dev.")
        )
        cuts = self._bands_along(across)
        panels: list[Panel] = [
            *means,
            *[particle] * len(self.paths),
            *cuts[:1],
            *deviations,
            *self.paths,
            *cuts[1:],
        ]
        heading = f"{self._heading}, {plane.note}" if plane.note else self._heading
        return Section(heading, panels, columns=len(panels) // 2 if len(panels) > 4 else 4)

    def _bands_along(self, directions: Sequence[int]) -> list[Panel]:
        """For each axis, the quantiles on the line through the chosen point. Scattered points have no such lines."""
        result, field, times = self._result, self._field, self._result.file.kept_times
        lines = {axis: field.line(self._point, axis) for axis in directions}

        def along(axis: int, axes: Axes) -> None:
            points = lines[axis][evenly_spaced(len(lines[axis]), BAND_POINTS)]
            values = result.samples(
                times[-1], result.file.some_particles(len(points)), field.components.start + points
            )
            quantile_band(axes, field.positions[points, axis], self._part(values))
            place = field.where(self._point, [other for other in self.axes if other != axis])
            axes.set(title=f"{place or 'quantiles'}, t = {times[-1]:.4g}", xlabel=field.axes[axis])
            legend_above(axes, 2)

        drawn = len(times) and all(len(line) > 2 for line in lines.values())
        return [functools.partial(along, axis) for axis in directions] if drawn else []

    def _paths(self, axes: Axes) -> None:
        t, paths = self._result.t, self._result.paths(self._field.components.start + self._point)
        axes.plot(t, self._part(paths[:, :_MAX_PATHS]), lw=0.8, marker=marker(t))
        where = f" at {self._field.where(self._point, self.axes)}" if self.axes else ""
        owner = f"{self._name}: " if self._field.size <= _FEW else ""
        axes.set(title=f"{owner}{'sample ' * (len(where) < 28)}paths{where}", xlabel="t")

    def _values(self, title: str, row: int) -> np.ndarray:
        return self._mean[row] if title == "mean" else np.sqrt(self._variance[row])

    def _particle(self, row: int, points: np.ndarray) -> np.ndarray:
        """The first particle."""
        row %= len(self._mean)
        return self._part(
            self._result.file.row("paths", row)[:, 0]
            @ self._result.U[row][:, self._field.components.start + points]
        )
