"""Quantities over time that a run's file implies, and that summaries, plots and tables share."""

import numpy as np

from dlr_mpi.common.flags import Flag
from dlr_mpi.results.result import Result, Run

# What each bit of `flags` says, and what to try.
_FLAGS = {
    Flag.ERROR_LARGE: "the measured error was above 5% of the spread; raise the rank, or make it adaptive",
    Flag.RANK_AT_MAX: "the rank was at its maximum with the tolerance unmet; raise solver.rank.max",
    Flag.SINGULAR_GRAMIAN: 'em met a nearly singular Gramian; use "ps-sde", or set solver.alpha',
    Flag.TOLERANCE_MISSED: "the measured error was above the tolerance; lower solver.rank.tolerance",
    Flag.UNSTABLE_STEP: "the step was unstable; lower solver.dt",
    Flag.OBSERVABLE_NOT_FINITE: "an observable was NaN or infinite on some particles; check its function",
    Flag.STEP_ERROR_LARGE: "the time step's error was above 10% of the spread; lower solver.dt",
    Flag.COMPONENT_LOST: "small components were lost beside large ones; make them fields of their own",
    Flag.INNOVATION_LARGE: (
        "the innovations stayed too large, so the bands are too narrow; raise the rank, the readings' std, "
        "or the model's noise"
    ),
}


def warnings(result: Run) -> list[str]:
    """A sentence for each kind of warning that any row carries."""
    flags, words = result.file.rows("flags"), dict(_FLAGS)
    if (result.rank[flags & int(Flag.ERROR_LARGE) > 0] == result.file.dim).all():  # no rank is higher
        words[Flag.ERROR_LARGE] = (
            "the measured error was above 5% of the spread; lower solver.dt, or solver.beta"
        )
    return [
        f"In {len(rows):,} of {len(flags):,} rows, first at t = {result.t[rows[0]]:g}, {advice}."
        for flag, advice in words.items()
        if len(rows := np.flatnonzero(flags & int(flag)))
    ]


def spread(result: Result, components: slice = slice(None), rows: slice = slice(None)) -> np.ndarray:
    """The root mean square distance of the particles from their mean, (t,)."""
    return np.sqrt(result.variance[rows, components].sum(axis=1))


def eigenvalues(result: Result) -> np.ndarray:
    """The Gramian's, largest first, (t, mode). They are NaN for a mode that is not in use or is rounding."""
    values = np.linalg.eigvalsh(np.nan_to_num(result.gramian, posinf=0, neginf=0))[:, ::-1]
    in_use = np.arange(values.shape[1]) < result.rank[:, None]
    return np.where(in_use & (values > 1e-15 * values[:, :1]), values, np.nan)
