"""The figure of an answer: its numbers in their intervals, how the levels build one up, and what they cost."""

import functools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dlr_mpi.common.durations import duration
from dlr_mpi.results.answer import Answer, axes_of, headline, subject
from dlr_mpi.results.figures.style import (
    COLOURS,
    GREY,
    evenly_spaced,
    legend_above,
    literal,
    say,
    sheet,
    title,
)
from dlr_mpi.results.stored import StoredFile

_CURVES = 6  # More would share colours.
_DOTS = 25  # A curve with no more points shows them.
_LABELS = {"t": "t = {:g}", "entry": "entry {}", "above": "above {:g}", "quantile": "level {:.12g}"}


def answer_figure(file: StoredFile, answer: Answer) -> Figure:
    panels = (
        [_build_up, _particles, _times] if answer.levels else [lambda _, axes: say(axes, "no answer yet")]
    )
    if answer.levels and np.ndim(answer.value):
        figure = Figure((10, 6.3), layout="constrained")
        grid = figure.add_gridspec(2, 3, height_ratios=(3, 2))
        _curves(answer, figure.add_subplot(grid[0, :]))
        for place, panel in enumerate(panels):
            panel(answer, figure.add_subplot(grid[1, place]))
    else:
        figure = sheet([functools.partial(panel, answer) for panel in panels], columns=3)
    figure.suptitle(f"{title(file, [])}\n{literal(headline(answer), 150)}".replace(": \n", "\n"))
    return figure


def _curves(answer: Answer, axes: Axes) -> None:
    """The numbers along their longest axis, with a curve and a band for some places on the others."""
    others = axes_of(answer)
    along = max(reversed(others), key=lambda name: len(others[name]))
    place, x = list(others).index(along), others.pop(along)
    order = np.argsort(x)
    x, arrays = x[order], (answer.value, answer.low, answer.high, answer.each_met)
    value, low, high, met = (np.moveaxis(each, place, -1).reshape(-1, len(x))[:, order] for each in arrays)
    seen = np.concatenate([value[value > 0], high[high > 0]])
    if (
        is_log := answer.above is not None
        and len(seen) > 0
        and (along == "above" or seen.max() > 30 * seen.min())
    ):
        axes.set(yscale="log", ylim=(seen.min() / 3, min(3 * seen.max(), 1.5)))
        low = np.maximum(low, seen.min() / 10)
    for curve in evenly_spaced(len(value), _CURVES):
        at = np.unravel_index(curve, [len(axis) for axis in others.values()]) if others else ()
        label = ", ".join(
            _LABELS[name].format(axis[i]) for (name, axis), i in zip(others.items(), at, strict=True)
        )
        is_bound = (value[curve] == 0) & is_log
        shown = np.where(is_bound, np.nan, value[curve])
        colour = axes.plot(x, shown, marker="o" * (len(x) <= _DOTS), ms=3, label=label or None)[0].get_color()
        if len(x) <= _DOTS:
            axes.vlines(x, low[curve], high[curve], color=colour, lw=0.8)
        axes.fill_between(x, low[curve], high[curve], ~is_bound, color=colour, alpha=0.2, lw=0)
        axes.plot(x[is_bound], high[curve][is_bound], "v", color=colour, mfc="none")
        axes.plot(x[~met[curve]], shown[~met[curve]], "x", color="black")
    if is_log and (value == 0).any():
        axes.plot([], [], "v", color=GREY, mfc="none", label="only a bound")
    if not met.all():
        axes.plot([], [], "x", color="black", label="tolerance not met")
    if along == "quantile":
        axes.set_xscale("logit")
    axes.set_xlabel({"above": "threshold", "quantile": "level"}.get(along, along))
    axes.set_title(literal(f"{subject(answer)}, with {100 * answer.confidence:g}% intervals", 100))
    if axes.get_legend_handles_labels()[1]:
        axes.legend()


def _levels_on_x(answer: Answer, axes: Axes) -> np.ndarray:
    places = np.arange(len(answer.levels))
    axes.set_xticks(places, [f"{level.dt:.3g}" for level in answer.levels], rotation=45 * (len(places) > 4))
    axes.set(xlabel="dt", xlim=(-0.7, len(places) - 0.3))
    return places


def _build_up(answer: Answer, axes: Axes) -> None:
    places = _levels_on_x(answer, axes)
    sums = np.cumsum([level.mean for level in answer.levels])
    errors = np.hypot.accumulate([level.stderr for level in answer.levels])
    if np.ndim(answer.value) == 0 and np.isfinite(answer.high):
        axes.axhspan(answer.low, answer.high, color=COLOURS[2], alpha=0.2, lw=0, label="interval")
    axes.errorbar(places, sums, errors, marker="o", capsize=2, label="levels so far, ± stderr")
    axes.set_title("the hardest number" if np.ndim(answer.value) else literal(subject(answer)))
    legend_above(axes, 2)


def _particles(answer: Answer, axes: Axes) -> None:
    places = _levels_on_x(answer, axes)
    axes.bar(places - 0.2, [level.low_rank for level in answer.levels], 0.4, label="low-rank")
    axes.bar(places + 0.2, [level.full_order for level in answer.levels], 0.4, label="full-order")
    axes.set(yscale="log", title="particles")
    axes.set_ylim(bottom=1)
    legend_above(axes, 2)


def _times(answer: Answer, axes: Axes) -> None:
    names = [*(f"dt = {level.dt:.3g}" for level in answer.levels), "in all", "plain Monte Carlo"]
    seconds = [*(level.seconds for level in answer.levels), answer.seconds, answer.plain_seconds]
    colours = [*[COLOURS[5]] * len(answer.levels), COLOURS[0], GREY]
    bars = axes.barh(range(len(names)), seconds, color=colours, tick_label=names, log=True)
    axes.bar_label(bars, list(map(duration, seconds)), padding=2)
    axes.set(title="time", xlabel="seconds", xlim=(min(seconds) / 3, max(seconds) * 8))
    axes.invert_yaxis()
