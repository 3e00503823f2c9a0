"""Panels for a filtered run: each sensor with its readings, the innovations, and the parameters that were learned."""

import functools

import numpy as np
import scipy.special
from matplotlib.axes import Axes

from dlr_mpi.results.figures.style import (
    COLOURS,
    GREY,
    Panel,
    Section,
    band,
    evenly_spaced,
    legend_above,
    literal,
    say,
)
from dlr_mpi.results.result import Run
from dlr_mpi.results.updates import SensorSet, record_of, sensor_sets, updates_text
from dlr_mpi.storage.filter_file import BY_HAND

_MAX_SENSORS, _MAX_PARAMETERS = 11, 12  # With the innovations, these fill three lines of a page each.
_MAX_DOTS = 2000
_BAND = "mean ± 2 standard deviations"


def filter_sections(result: Run) -> list[Section]:
    """There are none for a run without updates."""
    if not len(record := record_of(result.file)):
        return []
    sets = list(sensor_sets(result.file))
    share = max(_MAX_SENSORS // max(len(sets), 1), 1)
    chosen = [(each, sensor) for each in sets for sensor in evenly_spaced(len(each.names), share)]
    panels: list[Panel] = [functools.partial(_sensor, result.t, *which) for which in chosen]
    count = sum(len(each.names) for each in sets)
    heading = "Readings" + f" ({len(chosen)} of {count:,} sensors)" * (len(chosen) < count)
    sections = [
        Section(
            f"{heading}. Updates: {updates_text(record)}", [*panels, functools.partial(_innovations, record)]
        )
    ]
    if names := result.parameter_names:
        heading = "Parameters" + f" (the first {_MAX_PARAMETERS} of {len(names):,})" * (
            len(names) > _MAX_PARAMETERS
        )
        shown = range(len(names))[:_MAX_PARAMETERS]
        sections.append(Section(heading, [functools.partial(_parameter, result, i) for i in shown]))
    return sections


def _sensor(t: np.ndarray, of: SensorSet, sensor: int, axes: Axes) -> None:
    axes.set(title=literal(of.names[sensor]), xlabel="t")
    band(axes, t, of.mean[:, sensor], 2 * np.sqrt(of.variance[:, sensor]), _BAND)
    some = evenly_spaced(len(of.t), _MAX_DOTS)
    axes.plot(of.t[some], of.values[some, sensor], ".", color=COLOURS[1], markersize=3, label="readings")
    legend_above(axes, 2)


def _innovations(record: np.ndarray, axes: Axes) -> None:
    """With the range that holds 95% of them if all is well, by the χ² law."""
    axes.set(title="Innovations", xlabel="t")
    record = record[evenly_spaced(len(record), _MAX_DOTS)]
    if not (record["innovation"] > 0).any():
        return say(axes, "all zero")
    axes.set_yscale("log")
    low, high = (scipy.special.chdtri(record["count"], tail) / record["count"] for tail in (0.975, 0.025))
    axes.vlines(record["t"], low, high, color="0.85", label="95% range")
    axes.axhline(1, color=GREY, linewidth=0.8)
    numbers = np.unique(record["set"])
    for number in numbers:
        own, label = record[record["set"] == number], "by hand" if number == BY_HAND else f"set {number}"
        axes.plot(own["t"], own["innovation"], ".", markersize=3, label=label * (len(numbers) > 1))
    return legend_above(axes, 3)


def _parameter(result: Run, index: int, axes: Axes) -> None:
    mean = result.parameter_mean[:, index]
    std = np.sqrt(result.parameter_variance[:, index])
    axes.set(
        title=f"{literal(result.parameter_names[index], 20)} = {mean[-1]:.4g} ± {std[-1]:.2g}", xlabel="t"
    )
    band(axes, result.t, mean, 2 * std, _BAND)
    legend_above(axes, 1)
