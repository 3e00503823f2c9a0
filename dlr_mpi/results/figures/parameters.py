"""Panels that show how the observables depend on the random parameters."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from dlr_mpi.results.fields import Field
from dlr_mpi.results.figures.style import (
    COLOURS,
    Panel,
    Section,
    evenly_spaced,
    is_flat,
    legend_above,
    literal,
)
from dlr_mpi.results.result import Run
from dlr_mpi.results.stored_run import by_part
from dlr_mpi.storage.run_file import PARAMETERS

_MAX_OBSERVABLES, _MAX_PARAMETERS = 4, 4  # the section's rows and columns
_DOTS = 1500  # More would merge into a blot.
_MAX_BINS = 20


class Trend(NamedTuple):
    """The mean of some values in bins of a parameter, and the share of their variance that the bins explain."""

    centres: np.ndarray
    means: np.ndarray
    share: float


def trend(parameter: np.ndarray, values: np.ndarray) -> Trend:
    """The bins hold about equally many particles. A parameter with only a few values has a bin for each.

    The share is 1 − (variance within the bins) / (variance), each with its degrees of freedom, so that it is near 0
    for values that do not depend on the parameter. It estimates Var(E[values | parameter]) / Var(values).
    """
    count, keys = len(values), parameter
    if len(np.unique(parameter)) > min(_MAX_BINS, count // 4):
        levels = np.linspace(0, 1, min(_MAX_BINS, math.isqrt(count) // 2) + 1)[1:-1]
        keys = np.searchsorted(np.quantile(parameter, levels), parameter)
    _, bins, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    means = np.bincount(bins, values) / sizes
    within = np.square(values - means[bins]).sum() / max(count - len(sizes), 1)
    return Trend(np.bincount(bins, parameter) / sizes, means, max(1 - within / values.var(ddof=1), 0.0))


def parameter_sections(result: Run, names: Sequence[str], fields: Sequence[Field]) -> list[Section]:
    """At the last kept time, each observable against the parameters that explain most of it.

    One with several entries is represented by the entry of largest variance. If no observable varies, the
    fields stand in, each with its component of largest variance.
    """
    file = result.file
    if not (file.holds(PARAMETERS) and len(file.kept_times)):
        return []
    t, labels = file.kept_times[-1], result.parameter_names
    row, particles = file.row_at(t), file.some_particles(len(labels))
    outcomes = {}
    for name in names:
        series = result.observables[name]
        if len(file.entries(name)) and (variance := np.nan_to_num(series.variance[row])).any():
            entry = int(variance.argmax())
            label = literal(name, 24) + f"[{entry}]" * variance.ndim
            outcomes[label] = file.observed(name, t, particles, slice(entry, entry + 1))[0]
    for field in () if outcomes else fields:
        component = int(result.variance[row, field.components].argmax())
        label = f"{literal(field.name or 'X', 24)}[{component}]"
        outcomes.update(by_part(label, result.samples(t, particles, field.components.start + component)))

    parameters, panels = result.parameters(particles=particles), list[Panel]()
    for label, values in list(outcomes.items())[:_MAX_OBSERVABLES]:
        finite = np.isfinite(values)
        values, inputs = values[finite], parameters[:, finite]
        if len(values) > 1 and not is_flat(values):
            trends = [trend(parameter, values) for parameter in inputs]
            strongest = sorted(range(len(trends)), key=lambda i: -trends[i].share)[:_MAX_PARAMETERS]
            panels += [
                functools.partial(_scatter, label, values, literal(labels[i], 24), inputs[i], trends[i])
                for i in strongest
            ]
    heading = f"Against the parameters, at t = {t:.4g}"
    if len(labels) > _MAX_PARAMETERS:
        heading += f": the {_MAX_PARAMETERS} of {len(labels):,} that explain most"
    if len(outcomes) > _MAX_OBSERVABLES:
        heading += f" (the first {_MAX_OBSERVABLES} of {len(outcomes)}; --only picks others)"
    return [Section(heading, panels, columns=3 if len(labels) == 3 else 4)] if panels else []


def _scatter(
    label: str, values: np.ndarray, name: str, parameter: np.ndarray, fit: Trend, axes: Axes
) -> None:
    is_event = np.isin(values, (0, 1)).all()  # Its dots would only draw two lines.
    if is_event:
        axes.update_datalim([(fit.centres[0], 0), (fit.centres[0], 2 * min(values.mean(), 0.5))])
    else:
        some = evenly_spaced(len(values), _DOTS)
        axes.scatter(parameter[some], values[some], 3, alpha=0.35, lw=0, rasterized=True)
    axes.plot(fit.centres, fit.means, ".-", color=COLOURS[1], label="probability" if is_event else "mean")
    axes.set(title=f"{name} explains {fit.share:.0%} of the variance", xlabel=name, ylabel=label)
    legend_above(axes, 1)
