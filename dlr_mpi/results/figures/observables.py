"""Panels for an observable: its mean and spread over time, and its distribution at the end."""

import functools
import math
import textwrap

import numpy as np
from matplotlib.axes import Axes

from dlr_mpi.results import phrases
from dlr_mpi.results.fields import Field, cells_of
from dlr_mpi.results.figures.maps import MAP_CELLS, Plane, colour_bar, colours
from dlr_mpi.results.figures.style import (
    BAND_POINTS,
    COLOURS,
    Panel,
    band,
    evenly_spaced,
    is_flat,
    legend_above,
    literal,
    quantile_band,
    say,
)
from dlr_mpi.results.result import Run

_MAX_CURVES = 6
_MAX_VALUES = 10**6  # the particles in a histogram
_BINS = 50
_ERROR_BARS = 10
_CURVE_PARTS = ("mean", "variance", "corrected", "corrected_stderr")


def observable_panels(result: Run, name: str) -> list[Panel]:
    entries = math.prod(result.observables[name].mean.shape[1:])
    if entries <= _MAX_CURVES:
        return [functools.partial(draw, result, name) for draw in (_over_time, _histogram)]
    cells = cells_of(result, entries)
    if cells and len(cells.extent) > 1:
        return _snapshots(result, name, cells)
    x, label = (
        (cells.positions[:, cells.extent[0]], cells.axes[cells.extent[0]])
        if cells
        else (np.arange(entries), "entry")
    )
    return [functools.partial(draw, result, name, x, label) for draw in (_map, _profile)]


def _parts(result: Run, name: str, *parts: str) -> list[np.ndarray]:
    """Each (t, entry), with NaN for what is not finite."""
    arrays = (getattr(result.observables[name], part).reshape(len(result.t), -1) for part in parts)
    return [np.where(np.isfinite(array), array, np.nan) for array in arrays]


def _is_event(mean: np.ndarray, variance: np.ndarray) -> bool:
    """Whether the values are all 0 or 1. Their spread then says nothing that the mean does not."""
    return bool(variance.any() and np.allclose(variance, mean * (1 - mean), rtol=1e-9, atol=0))


def _curves(axes: Axes, x: np.ndarray, parts: list[np.ndarray]) -> None:
    """Bands for the columns of a mean and a variance, and bars for those of a corrected mean and its error."""
    mean, variance, corrected, stderr = parts
    if np.isnan(mean).all():
        return say(axes, "not finite")
    corrected = np.where(stderr > 0, corrected, np.nan)  # an event that was not seen is not 0 ± 0
    some, several = evenly_spaced(len(x), _ERROR_BARS + 1), mean.shape[1] > 1
    for entry in range(mean.shape[1]):
        label = f"entry {entry}" if several else "mean ± standard deviation"
        deviation = np.sqrt(variance[:, entry])
        if _is_event(mean[:, entry], variance[:, entry]):
            label, deviation = label if several else "probability", 0 * deviation
        colour = band(axes, x, mean[:, entry], deviation, label=label)
        if not np.isnan(corrected[:, entry]).all():
            label = "" if entry else "corrected ± 2 s.e." if several else "corrected mean ± 2 standard errors"
            bars: dict = {"fmt": ".", "elinewidth": 0.8, "capsize": 1.5, "label": label}
            axes.errorbar(
                x[some],
                corrected[some, entry],
                2 * stderr[some, entry],
                color=colour if several else "black",
                **bars,
            )
    return legend_above(axes, 3 if several else 1)


def _over_time(result: Run, name: str, axes: Axes) -> None:
    axes.set(title=literal(name), xlabel="t")
    _curves(axes, result.t, _parts(result, name, *_CURVE_PARTS))


def _profile(result: Run, name: str, x: np.ndarray, label: str, axes: Axes) -> None:
    """The last row's quantiles if it kept the values, and else its mean and standard deviation."""
    file, t, order = result.file, result.t[-1], np.argsort(x)
    axes.set(title=f"{literal(name, 28)} at t = {t:.4g}", xlabel=label)
    last = [part[-1:, order].T for part in _parts(result, name, *_CURVE_PARTS)]
    if (
        t not in file.kept_times
        or not len(file.entries(name))
        or np.isnan(last[0]).any()
        or _is_event(*last[:2])
    ):
        return _curves(axes, x[order], last)
    shown = order[evenly_spaced(len(order), BAND_POINTS)]
    quantile_band(axes, x[shown], file.observed(name, t, file.some_particles(len(x)))[shown])
    axes.plot(x[order], last[0], "--", color=COLOURS[1], label="mean")
    return legend_above(axes, 2)


def _map(result: Run, name: str, x: np.ndarray, label: str, axes: Axes) -> None:
    (mean,) = _parts(result, name, "mean")
    rows, columns = map(evenly_spaced, mean.shape, MAP_CELLS)
    entries = np.argsort(x)[columns]
    mean = mean[np.ix_(rows, entries)]
    axes.set(title=f"{literal(name, 28)}: mean", xlabel=label, ylabel="t")
    if not len(finite := mean[~np.isnan(mean)]):
        return say(axes, "not finite")
    return colour_bar(axes, axes.pcolormesh(x[entries], result.t[rows], mean, **colours(finite)), finite)


def _snapshots(result: Run, name: str, cells: Field) -> list[Panel]:
    """Maps of the last row. A slice goes through the cell of largest variance."""
    mean, variance = (part[-1] for part in _parts(result, name, "mean", "variance"))
    plane = Plane(cells, int(np.nan_to_num(variance).argmax()))

    def snapshot(what: str, values: np.ndarray, axes: Axes) -> None:
        title = f"{literal(name, 20)}: {what}, t = {result.t[-1]:.4g}\n{plane.note}".strip()
        plane.draw(axes, title, values[plane.points])

    first = "probability" if _is_event(mean, variance) else "mean"
    return [
        functools.partial(snapshot, first, mean),
        functools.partial(snapshot, "std. dev.", np.sqrt(variance)),
    ]


def _histogram(result: Run, name: str, axes: Axes) -> None:
    """At the last time at which the particles were kept."""
    series, times = result.observables[name], result.file.kept_times
    t = times[-1] if len(times) else result.t[-1]
    row = result.file.row_at(t)
    axes.set(title=f"{literal(name, 28)} at t = {t:.4g}")
    texts = [
        text.replace("+/-", "±") for text in phrases.observable_texts(series, result.file.particles, row)
    ]
    caption = texts[0].replace(", corrected", "\ncorrected") if len(texts) == 1 else ""
    caption = f"mean {caption}" if "±" in caption else caption
    if not (len(times) and len(result.file.entries(name))):
        return _words(axes, f"{caption}\n\nNo histogram, as no particle's value was kept.")
    values = np.atleast_2d(series.values(t, slice(_MAX_VALUES)))
    finite = values[np.isfinite(values)]
    if not finite.size or is_flat(finite):
        return _words(axes, caption or "\n".join(texts))
    low, high = finite.min(), finite.max()
    counts = (finite == finite.round()).all() and high - low <= _BINS and high < 2**50
    edges = np.arange(low - 0.5, high + 1) if counts else np.linspace(low, high, _BINS + 1)
    for entry in values:
        shares = np.histogram(entry[np.isfinite(entry)], edges)[0] / len(entry)
        axes.stairs(shares, edges, fill=len(values) == 1, alpha=0.6 if len(values) == 1 else 1)
        if shares.max() > 0.5 and shares[shares > 0].min() < 0.01:
            axes.set_yscale("log")  # or a long tail, or a rare event, would not show
    axes.locator_params(axis="x", nbins=4, integer=counts, min_n_ticks=2 if counts else 3)
    axes.set(ylabel="share of the particles", xlabel=_wrapped(caption))
    return None


def _words(axes: Axes, text: str) -> None:
    say(axes, _wrapped(text.strip()))
    axes.set_axis_off()


def _wrapped(text: str) -> str:
    return "\n".join(textwrap.fill(line, 46) for line in text.splitlines())
