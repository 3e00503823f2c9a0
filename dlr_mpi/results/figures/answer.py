"""The figure of an answer: how the levels build it up, what each gave, and what they cost."""

import functools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dlr_mpi.common.durations import duration
from dlr_mpi.results.answer import Answer, headline, subject
from dlr_mpi.results.figures.style import COLOURS, GREY, legend_above, literal, say, sheet, title
from dlr_mpi.results.stored import StoredFile


def answer_figure(file: StoredFile, answer: Answer) -> Figure:
    panels = (
        [_build_up, _particles, _times] if answer.levels else [lambda _, axes: say(axes, "no answer yet")]
    )
    figure = sheet([functools.partial(panel, answer) for panel in panels], columns=3)
    figure.suptitle(f"{title(file, [])}\n{literal(headline(answer), 150)}".replace(": \n", "\n"))
    return figure


def _levels_on_x(answer: Answer, axes: Axes) -> np.ndarray:
    places = np.arange(len(answer.levels))
    axes.set_xticks(places, [f"{level.dt:.3g}" for level in answer.levels], rotation=45 * (len(places) > 4))
    axes.set(xlabel="dt", xlim=(-0.7, len(places) - 0.3))
    return places


def _build_up(answer: Answer, axes: Axes) -> None:
    places = _levels_on_x(answer, axes)
    sums = np.cumsum([level.mean for level in answer.levels])
    errors = np.sqrt(np.cumsum([level.stderr**2 for level in answer.levels]))
    axes.axhspan(answer.low, answer.high, color=COLOURS[2], alpha=0.2, lw=0, label="interval")
    axes.errorbar(places, sums, errors, marker="o", capsize=2, label="levels so far, ± stderr")
    axes.set_title(literal(subject(answer)))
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
