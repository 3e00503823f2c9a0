"""The style that all figures share."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator, Sequence, Sized
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from dlr_mpi.results.stored import StoredFile
from dlr_mpi.results.table import printable

Panel = Callable[[Axes], Any]

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "0.45"
BAND_POINTS = 400  # A panel is about as many pixels wide.

_COLUMNS = 4  # of a page
_PANEL_INCHES = (3.3, 2.5)
_LINE_INCHES = 0.16
_STYLE = {
    "font.size": 8.5,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.use_mathtext": True,
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "legend.fontsize": 7.5,
    "legend.edgecolor": "none",
    "legend.framealpha": 0.7,
    "figure.titlesize": 10,
    "savefig.dpi": 160,
    "pdf.fonttype": 42,
    "ps.fonttype": 42,
}


@contextlib.contextmanager
def paper_style() -> Iterator[None]:
    """Make and save figures within this block. It sets aside the user's own settings, LaTeX among them."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def literal(text: str, most: int = 40) -> str:
    """A user's text, which Matplotlib is to show as it is and not read as mathematics or as hidden."""
    text = printable(text)
    text = text if len(text) <= most else f"{text[: most - 1]}…"
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def sheet(panels: Sequence[Panel], columns: int) -> Figure:
    """A figure with the panels in rows. The last is twice as wide if there is room."""
    rows = math.ceil(len(panels) / columns)
    figure = Figure((columns * _PANEL_INCHES[0], rows * _PANEL_INCHES[1] + 0.3), layout="constrained")
    for place, panel in enumerate(panels, start=1):
        last = place if place < len(panels) else min(place + 1, rows * columns)
        panel(figure.add_subplot(rows, columns, (place, last)))
    return figure


class Section(NamedTuple):
    """Panels under a heading, and lines of text below them."""

    heading: str
    panels: Sequence[Panel]
    notes: Sequence[str] = ()
    columns: int = _COLUMNS


def page(sections: Sequence[Section], heading: str) -> Figure:
    """A figure with one section under another."""
    counts = [math.ceil(len(section.panels) / section.columns) for section in sections]
    notes = [_LINE_INCHES * len(section.notes) for section in sections]
    heights = [count * _PANEL_INCHES[1] + 0.3 + note for count, note in zip(counts, notes, strict=True)]
    figure = Figure((_COLUMNS * _PANEL_INCHES[0], sum(heights) + 0.35), layout="constrained")
    figure.suptitle(heading, size=12)
    parts = figure.subfigures(len(sections), height_ratios=heights, squeeze=False)[:, 0]
    for part, section, rows in zip(parts, sections, counts, strict=True):
        part.suptitle(section.heading, x=0.005, ha="left", weight="bold")
        columns = max(min(len(section.panels), section.columns), 2)
        for place, panel in enumerate(section.panels, start=1):
            panel(part.add_subplot(rows, columns, place))
        if section.notes:
            part.supxlabel("\n".join(section.notes), x=0.005, ha="left", size=9, color=COLOURS[1])
    return figure


def band(axes: Axes, x: np.ndarray, mean: np.ndarray, deviation: np.ndarray, label: str) -> Any:
    """Draw a curve within its spread, and return its colour."""
    (curve,) = axes.plot(x, mean, label=label, marker=marker(x))
    axes.fill_between(x, mean - deviation, mean + deviation, color=curve.get_color(), alpha=0.18, lw=0)
    return curve.get_color()


def quantile_band(axes: Axes, x: np.ndarray, values: np.ndarray) -> None:
    """Draw the median of `values`, (x, particles), within the bands that hold 50% and 90% of the particles."""
    values.sort(axis=1)  # It makes the quantiles several times faster.
    low, lower, median, upper, high = np.quantile(
        values, [0.05, 0.25, 0.5, 0.75, 0.95], axis=1, overwrite_input=True
    )
    axes.fill_between(x, low, high, color=COLOURS[0], alpha=0.18, lw=0, label="5 to 95%")
    axes.fill_between(x, lower, upper, color=COLOURS[0], alpha=0.35, lw=0, label="25 to 75%")
    axes.plot(x, median, color=COLOURS[0], label="median")


def evenly_spaced(count: int, most: int) -> np.ndarray:
    """At most so many evenly spaced indices, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def is_flat(values: np.ndarray) -> bool:
    """Whether finite values are all the same, but for rounding."""
    return not np.ptp(values) > 1e-12 * np.abs(values).max()


def marker(times: Sized) -> str:
    """Dots for a curve over so few times that it might not show."""
    return "." if len(times) <= 3 else ""


def legend_above(axes: Axes, columns: int, **options: Any) -> None:
    """A legend at the top of a panel, in room that is made for it."""
    rows = math.ceil(len(axes.get_legend_handles_labels()[1]) / columns) + ("title" in options)
    if rows:
        scale = axes.yaxis.get_transform()
        low, high = scale.transform(axes.get_ylim())
        axes.set_ylim(*scale.inverted().transform([low, high + (0.04 + 0.11 * rows) * (high - low)]))
        spacing = {"columnspacing": 1, "handlelength": 1.3, "handletextpad": 0.5, "borderaxespad": 0}
        axes.legend(ncols=columns, loc="upper center", **spacing, **options)


def say(axes: Axes, text: str) -> None:
    """Put a note in a panel that has nothing to draw."""
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", color=GREY)
    axes.set_yticks([])


def title(file: StoredFile, facts: Sequence[str]) -> str:
    """The file's name, the model's if the job has one, some facts, and the status unless that is finished."""
    name = file.job.get("model", {}).get("name")
    text = f"{literal(file.path.name, 60)}: " + ", ".join([literal(str(name)), *facts] if name else facts)
    return text if file.status == "finished" else f"{text} ({literal(file.status)})"
