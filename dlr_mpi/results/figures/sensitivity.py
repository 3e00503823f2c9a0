"""The figure of Sobol indices: bars for one number, stacked shares along a field or over time, and maps in a plane."""

import functools
from collections.abc import Iterator

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dlr_mpi.results.fields import fields_at
from dlr_mpi.results.figures.maps import Plane
from dlr_mpi.results.figures.style import (
    COLOURS,
    GREY,
    Panel,
    evenly_spaced,
    legend_above,
    literal,
    say,
    sheet,
    title,
)
from dlr_mpi.results.sensitivity import Sensitivity, headline, unfolded
from dlr_mpi.results.stored import StoredFile

_TIMES = 3  # A field is drawn at so many of the times.
_FEW = 4  # So many entries, or fewer, get panels of their own.
_MOST_INPUTS = 11  # More could not be told apart, so the least of them are drawn as one.
_MOST_FIELDS = 4


def sensitivity_figure(file: StoredFile, result: Sensitivity) -> Figure:
    panels = list(_panels(result)) if result.rows else [lambda axes: say(axes, "no answer yet")]
    figure = sheet(panels, columns=2 if len(panels) <= 2 * _TIMES else 4)
    figure.suptitle(f"{title(file, [])}\n{literal(headline(result), 150)}".replace(": \n", "\n"))
    return figure


def _panels(result: Sensitivity) -> Iterator[Panel]:
    first, total = (unfolded(result, indices.value) for indices in (result.first, result.total))
    entries, order = first.shape[2], np.argsort(result.t)
    names = [literal(name, 20) for name in result.inputs]
    shown = np.sort(np.argsort(-np.nan_to_num(total).mean(axis=(1, 2)), kind="stable")[:_MOST_INPUTS])

    def pair(x: np.ndarray, label: str, where: str, pick: tuple) -> Iterator[Panel]:
        yield functools.partial(_stacked, x, label, where, names, shown, first[:, *pick])
        yield functools.partial(_totals, x, label, where, names, shown, total[:, *pick])

    if entries <= _FEW:
        for entry in range(entries):
            where = f", {result.axes[-1]} {entry}" * (entries > 1)
            if len(order) > 1:
                yield from pair(result.t[order], "t", where, (order, entry))
            else:
                yield functools.partial(_bars, result, entry, 0, where, names, shown)
        return
    for field in fields_at(entries, result.fields or {}, result.coords)[:_MOST_FIELDS]:
        components = np.arange(entries)[field.components]
        of = f" of {literal(field.name, 20)}" if field.name else ""
        if len(field.extent) > 1:
            centre = np.linalg.norm(field.positions - field.positions.mean(axis=0), axis=1).argmin()
            plane, time = Plane(field, int(centre)), order[-1]
            for i in shown:
                heading = f"{names[i]}: total{of}, t = {result.t[time]:g}\n{plane.note}".strip()
                yield functools.partial(
                    plane.draw, title=heading, values=total[i, time, components[plane.points]]
                )
            continue
        if field.size == 1:
            yield functools.partial(_bars, result, components[0], order[-1], of, names, shown)
            continue
        x = field.positions[:, field.extent[0]]
        label = field.axes[field.extent[0]].replace("component", result.axes[-1])
        along = np.argsort(x)
        for time in order[::-1][evenly_spaced(len(order), _TIMES)][::-1]:
            yield from pair(x[along], label, f"{of}, t = {result.t[time]:g}", (time, components[along]))


def _colours(shown: np.ndarray) -> list:
    return [*COLOURS[:6], *matplotlib.colormaps["Dark2"]([2, 4, 6, 3]), COLOURS[6]][: len(shown)]


def _stacked(
    x: np.ndarray, label: str, where: str, names: list[str], shown: np.ndarray, first: np.ndarray, axes: Axes
) -> None:
    """What the first-order shares leave of 1 is due to interactions, and to any inputs that are not shown."""
    rest = "interactions" + " and others" * (len(shown) < len(names))
    layers = [*first[shown], np.maximum(1 - first[shown].sum(axis=0), 0)]
    labels = [*(names[i] for i in shown), rest]
    axes.stackplot(x, layers, labels=labels, colors=[*_colours(shown), "0.85"], lw=0, rasterized=len(x) > 500)
    _finish(axes, label, f"first-order shares{where}")


def _totals(
    x: np.ndarray, label: str, where: str, names: list[str], shown: np.ndarray, total: np.ndarray, axes: Axes
) -> None:
    for i, colour in zip(shown, _colours(shown), strict=True):
        axes.plot(x, total[i], color=colour, label=names[i])
    _finish(axes, label, f"total indices{where}")


def _finish(axes: Axes, label: str, heading: str) -> None:
    axes.set(title=heading, xlabel=label, ylim=(0, 1.05), yticks=np.linspace(0, 1, 5))
    axes.margins(x=0)
    legend_above(axes, 3)


def _bars(
    result: Sensitivity, entry: int, time: int, where: str, names: list[str], shown: np.ndarray, axes: Axes
) -> None:
    places = np.arange(len(shown))
    for shift, label, indices, colour in (
        (-0.2, "first-order", result.first, COLOURS[0]),
        (0.2, "total", result.total, COLOURS[4]),
    ):
        value, low, high = (unfolded(result, part)[shown, time, entry] for part in indices)
        axes.barh(
            places + shift,
            value,
            0.4,
            xerr=[value - low, high - value],
            color=colour,
            ecolor=GREY,
            label=label,
        )
    axes.set_yticks(places, [names[i] for i in shown])
    axes.set_title(f"indices{where}, t = {result.t[time]:g}")
    axes.set(xlabel="share of the variance", xlim=(0, 1), ylim=(len(shown) - 0.5, -0.5))
    legend_above(axes, 2)
