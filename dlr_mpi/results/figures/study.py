"""The figure of a study."""

import functools
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dlr_mpi.errors import InputError
from dlr_mpi.results import slopes
from dlr_mpi.results.figures.style import COLOURS, GREY, literal, say, sheet, title
from dlr_mpi.results.reader import StudyResult
from dlr_mpi.results.stored import StoredFile
from dlr_mpi.results.table import Convergence, convergence, slope_text

_GUIDES = {
    "particles": {"$M^{-1/2}$": -1 / 2, "$M^{-1/3}$": -1 / 3},
    "dt": {r"$\Delta t$": 1.0, r"$\Delta t^{1/2}$": 1 / 2},
    "rank": {"$k^{-4}$": -4.0, "$k^{-2}$": -2.0},
}
_HIGHER_ORDERS = (2, 4)  # Each gets a guide if a slope is near it, as Heun's and RK4's are with little noise.
_LABELS = {"particles": "particles, M", "dt": r"step, $\Delta t$", "rank": "rank, k"}
_MARKERS = "os^Dv"
_DASHES = ("-", "--", "-.")


def study_figure(file: StoredFile, study: StudyResult) -> Figure:
    """Both errors against the value, and the error over time. Call it within `paper_style`."""
    if (study.state == "pending").all():
        raise InputError(f"{file.path} has no finished run yet; plot it once its job has got that far")
    kinds = convergence(study)
    everyone = dict(enumerate(study.variants))
    titles = {"sup": "largest error over time", "final": f"error at t = {study.t[-1]:g}"}
    panels = [
        functools.partial(draw_convergence, study, kinds[kind], everyone, titles[kind]) for kind in kinds
    ]
    figure = sheet([*panels, functools.partial(_over_time, study)], columns=3)

    columns = min(len(everyone), 3)
    figure.set_figheight(figure.get_figheight() + 0.45 + 0.17 * len(everyone) / columns)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    heading = "variants, with the slopes of the largest error"
    figure.legend(
        handles, labels, loc="outside lower center", ncols=columns, title=heading, title_fontsize="small"
    )
    reference = file.job["study"]["reference"]
    against = "full order" if reference.get("full") else f"{reference['particles']:,} particles"
    facts = [
        f"against {against}",
        f"root mean square of {(study.state != 'pending').all(axis=(0, 1)).sum()} runs",
    ]
    figure.suptitle(title(file, facts))
    return figure


def draw_convergence(
    study: StudyResult, kind: Convergence, variants: Mapping[int, str], heading: str, axes: Axes
) -> None:
    """Log-log errors of some variants, given as place and label, with guide slopes under them."""
    order = np.argsort(study.values)
    values = study.values[order]
    errors = np.where(kind.errors > 0, kind.errors, np.nan)[list(variants)][:, order]
    for place, (variant, name) in enumerate(variants.items()):
        label = f"{literal(name)}: slope {slope_text(kind.lines[variant], '±')}"
        label += ", some runs diverged" if (study.state[variant] == "diverged").any() else ""
        marker = _MARKERS[place % len(_MARKERS)]
        axes.plot(values, errors[place], marker=marker, mfc="none", label=label, **_stroke(place))
    axes.set(title=heading, xlabel=_LABELS[study.vary], xscale="log")
    ticks = values[:: -(-len(values) // 6)].tolist()
    axes.set_xticks(ticks, [f"{tick:.3g}" if study.vary == "dt" else f"{tick:,}" for tick in ticks])
    axes.set_xticks([], minor=True)
    if np.isnan(errors).all():
        return say(axes, "no error above zero")
    axes.set_yscale("log")
    if len(values) > 1:
        guides = dict(_GUIDES[study.vary])
        for power in _HIGHER_ORDERS if study.vary == "dt" else ():
            if any(abs(kind.lines[variant].slope - power) < power / 4 for variant in variants):
                guides[rf"$\Delta t^{power}$"] = power
                guides.pop(r"$\Delta t^{1/2}$", None)  # Its label would run into the next.
        _guides(axes, guides, values, errors)
    return None


def _guides(axes: Axes, guides: Mapping[str, float], values: np.ndarray, errors: np.ndarray) -> None:
    """Lines that fan out from one point under the coarsest value's errors."""
    falling = next(iter(guides.values())) < 0
    measured = values[~np.isnan(errors).all(axis=0)]
    ends = np.array([measured[0], values[-1]] if falling else [measured[-1], values[0]], float)
    start = 0.6 * np.nanmin(errors[:, values == ends[0]])
    for label, slope in guides.items():
        heights = start * (ends / ends[0]) ** slope
        axes.plot(ends, heights, ":", color=GREY, lw=0.9, zorder=1)
        offset, side = ((3, 0), "left") if falling else ((-3, 0), "right")
        place = (ends[1], heights[1])
        axes.annotate(
            label, place, offset, textcoords="offset points", ha=side, va="center", color=GREY, size=7.5
        )
    room = (values[-1] / values[0]) ** np.array([-0.05, 0.2] if falling else [-0.2, 0.05])
    axes.set_xlim(*(values[[0, -1]] * room))


def _over_time(study: StudyResult, axes: Axes) -> None:
    finest = int(study.values.argmin() if study.vary == "dt" else study.values.argmax())
    each = study.error_t[:, finest].transpose(0, 2, 1)  # (variant, t, run)
    errors = slopes.over_runs(each, np.broadcast_to(study.state[:, finest, None], each.shape))
    axes.set(title=f"error over time, at {study.vary} = {study.values[finest]}", xlabel="t")
    if not (errors[:, 1:] > 0).any():
        return say(axes, "no error above zero")
    for place, curve in enumerate(errors):
        # The start is often exact, which a logarithmic axis cannot show.
        visible = curve > 1e-6 * np.nanmax(np.append(curve, 0.0))
        marker = "." if visible.sum() <= 2 else ""
        axes.semilogy(study.t[visible], curve[visible], marker=marker, **_stroke(place))
    return None


def _stroke(place: int) -> dict:
    return {"color": COLOURS[place % len(COLOURS)], "ls": _DASHES[place // len(COLOURS) % len(_DASHES)]}
