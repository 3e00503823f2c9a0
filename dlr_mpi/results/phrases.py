"""The words for errors and means that a run's summary, `info` and the figure share."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dlr_mpi.storage.run_file import OBSERVABLE_PARTS

_CONFIDENCE = 0.95
_SHOWN_ENTRIES = 4


def error_text(error: float, spread: float) -> str:
    if math.isnan(error):
        return "not measured"
    return f"{error:.3g}" + (f", {percent(error / spread)} of the spread" if spread > 1e-6 * error else "")


def field_text(spread: float, error: float, step_error: float) -> str:
    errors = f"; low-rank error {error_text(error, spread)}; step error {error_text(step_error, spread)}"
    return f"spread {spread:.3g}" + ("" if math.isnan(error) else errors)


def aligned(rows: Sequence[Sequence[str]], pad: Callable[[str, int], str] = str.rjust) -> list[str]:
    """The lines of a table, each of whose columns is as wide as its widest cell."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(pad, row, widths)).rstrip() for row in rows]


def percent(share: float) -> str:
    return f"{100 * share:,.0f}%" if 0.1 <= share < 1e4 else f"{100 * share:.2g}%"


def chance_of_unseen(particles: int) -> float:
    """The largest probability at which so many particles may well all miss an event; about 3/M."""
    return -math.expm1(math.log(1 - _CONFIDENCE) / particles)


def alike(mean: Any, variance: Any, corrected: Any, value: float) -> Any:
    """Whether every particle gives `value`, and the shadows do not say otherwise."""
    return (mean == value) & (variance == 0) & ((corrected == value) | np.isnan(corrected))


def observable_texts(statistics: Any, particles: int, row: Any = ...) -> list[str]:
    """The mean and the corrected mean in `statistics`, or in one `row` of it, for the first few entries."""
    parts = [
        np.ravel(np.asarray(getattr(statistics, part))[row])[:_SHOWN_ENTRIES] for part in OBSERVABLE_PARTS
    ]
    return [_entry_text(particles, *entry) for entry in np.array(parts).T.tolist()]


def observable_lines(name: str, statistics: Any, particles: int, row: Any = ...) -> list[str]:
    """The `observable_texts`, each after the name of its entry."""
    texts, shape = observable_texts(statistics, particles, row), np.asarray(statistics.mean)[row].shape
    lines = [f"{name}{f'[{entry}]' * len(shape)} = {text}" for entry, text in enumerate(texts)]
    return lines + [f"{name} has {math.prod(shape):,} entries in all"] * (math.prod(shape) > len(texts))


def _entry_text(
    particles: int, mean: float, stderr: float, variance: float, corrected: float, corrected_stderr: float
) -> str:
    for value, event in ((0, "as an event, it has"), (1, "as an event, its opposite has")):
        if alike(mean, variance, corrected, value):
            return (
                f"{value} on all {particles:,} particles ({event} a probability under "
                f"{chance_of_unseen(particles):.2g}, at {_CONFIDENCE:.0%} confidence)"
            )
    text = f"{mean:.6g} on all particles" if variance == 0 else f"{mean:.6g} +/- {stderr:.2g}"
    if math.isnan(corrected):
        return text
    return f"{text}, corrected {corrected:.6g}" + (f" +/- {corrected_stderr:.2g}" if corrected_stderr else "")
