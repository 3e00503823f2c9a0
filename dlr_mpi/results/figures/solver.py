"""Panels on how far a run can be trusted."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from dlr_mpi.common.constants import LARGE_ERROR, LARGE_STEP_ERROR
from dlr_mpi.results import phrases, series
from dlr_mpi.results.figures.style import COLOURS, GREY, Panel, Section, legend_above, literal, marker, say
from dlr_mpi.results.result import Result, Run
from dlr_mpi.storage.run_file import FIELD_ERRORS


def solver_section(result: Run) -> Section:
    """The two errors, of each field if the model has any, then the modes and the warnings."""
    rank, spread = result.file.job.get("solver", {}).get("rank"), _spread(result, slice(None))
    spreads = {name: _spread(result, part) for name, part in result.fields.items()}
    errors, step_errors = (
        {name: (error, spreads[name]) for name, error in result.file.by_field(kind).items()}
        for kind in FIELD_ERRORS
    )
    limit: tuple[str, Any] = (f"warning level, {LARGE_ERROR:.0%}", LARGE_ERROR)
    if isinstance(rank, dict):
        limit = ("tolerance", rank["tolerance"] + (0 if errors else rank["atol"] / spread))
    step_limit = (f"warning level, {LARGE_STEP_ERROR:.0%}", LARGE_STEP_ERROR)
    panels: list[Panel] = [
        functools.partial(_errors, result, "low-rank error", errors or {"": (result.error, spread)}, limit),
        functools.partial(
            _errors, result, "time-step error", step_errors or {"": (result.step_error, spread)}, step_limit
        ),
        functools.partial(draw_eigenvalues, result),
    ]
    if isinstance(rank, dict):
        panels.append(functools.partial(_rank, result))
    warnings = [f"Warning: i{warning[1:]}" for warning in series.warnings(result)]
    if result.status == "failed":
        warnings.append(f"The run failed: {literal(' '.join(result.file.message.split()), 150)}")
    sound = not warnings and not np.isnan(result.error[-1])
    return Section("How far to trust it" + ": the run gave no warning" * sound, panels, warnings)


def draw_eigenvalues(result: Result, axes: Axes) -> None:
    values = series.eigenvalues(result)[:, : result.rank.max()]
    axes.set(title="how much each mode holds", xlabel="t", ylabel="eigenvalues of the Gramian")
    if np.isnan(values).all():
        return say(axes, "all zero")
    for curve, shade in zip(values.T, np.linspace(0, 0.85, values.shape[1]), strict=True):
        axes.semilogy(result.t, curve, color=colormaps["viridis"](shade), marker=marker(result.t))
    return None


def _spread(result: Run, components: slice) -> np.ndarray:
    """NaN where it has overflowed, or is no more than the rounding of the mean."""
    spread, mean = series.spread(result, components), result.mean[:, components]
    rounding = 1e-13 * np.sqrt(np.einsum("ij,ij->i", mean, mean.conj()).real)
    return np.where((rounding < spread) & (spread < np.inf), spread, np.nan)


def _errors(
    result: Run,
    title: str,
    errors: Mapping[str, tuple[np.ndarray, np.ndarray]],
    limit: tuple[str, Any],
    axes: Axes,
) -> None:
    """Each error over its spread, beside the `limit`. If nothing has a spread, the errors as they are."""
    axes.set(title=title, xlabel="t")
    if all(np.isnan(error).all() for error, _ in errors.values()):
        axes.set_xticks([])
        return say(axes, "not measured")
    relative = not all(np.isnan(spread).all() for _, spread in errors.values())
    curves = {name: error / spread if relative else error for name, (error, spread) in errors.items()}
    every = np.array(list(curves.values()))
    if not np.isnan(every[:, -1]).all():
        last = np.nanmax(every[:, -1])
        size = "infinite" if np.isinf(last) else phrases.percent(last) if relative else f"{last:.2g}"
        axes.set_title(f"{title}: {'up to ' * (len(curves) > 1)}{size} at the end")
    if not (shown := every[np.isfinite(every) & (every > 0)]).size:
        return say(axes, "infinite" if np.isinf(every).any() else "zero throughout")
    worst = sorted(curves, key=lambda name: -np.nanmax(np.append(curves[name], 0.0)))[: len(COLOURS)]
    for name in filter(worst.__contains__, curves):
        # A start that is fitted to rounding would stretch the axis over sixteen decades.
        visible = np.isfinite(curves[name]) & (curves[name] > 1e-7 * shown.max())
        values = np.where(visible, curves[name], np.nan)
        axes.semilogy(result.t, values, label=literal(name, 12), marker=marker(values[visible]))
    axes.update_datalim([(result.t[0], shown.max() / 3), (result.t[-1], shown.max())])
    if relative:
        axes.plot(result.t, np.broadcast_to(limit[1], result.t.shape), "--", color=GREY, label=limit[0])
        axes.set(ylabel="share of the spread")
        axes.yaxis.set_major_formatter(FuncFormatter(lambda share, _: phrases.percent(share)))
        axes.yaxis.set_minor_formatter(NullFormatter())
        if np.ptp(np.log10(axes.get_ylim())) < 2:
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    return legend_above(axes, 2 if len(worst) < 4 else 3)


def _rank(result: Run, axes: Axes) -> None:
    axes.step(result.t, result.rank, where="post", marker=marker(result.t), zorder=3)
    if result.file.modes <= 2 * result.rank.max():
        axes.axhline(result.file.modes, color=GREY, ls="--", label="maximum")
        axes.legend(loc="lower right")
    axes.set(title="modes in use", xlabel="t", ylabel="rank", ylim=(0, 1.05 * axes.get_ylim()[1]))
    axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
