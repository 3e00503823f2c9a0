"""Every warning about a run's accuracy: when it is raised, and what it says."""

import math
import sys
from typing import Any

import numpy as np

from dlr_mpi.common.constants import LARGE_ERROR, LARGE_STEP_ERROR
from dlr_mpi.common.flags import Flag
from dlr_mpi.diagnostics.shadows import Measured
from dlr_mpi.diagnostics.statistics import Statistics
from dlr_mpi.ensemble.scaling import MAYBE_ROUNDING
from dlr_mpi.equation import terms
from dlr_mpi.equation.sde import Equation
from dlr_mpi.equation.settings import SolverSettings

_ROUNDING = 2 * sys.float_info.epsilon  # One step rounds a value by about this share of it.
# The rounding of the modes moves all particles alike, by up to this share of their size.
_SHARED_ROUNDING = 1e-13
# Where full order has no spread, errors are measured against the size. A run should then be exact but for rounding,
# and a small component should keep three digits.
_IF_NO_SPREAD, _LOST_WITH_NO_SPREAD = 1e-9, 1e-3
_FIRST_STEPS = 20  # The step error of a rough start passes within so many steps, so those are not judged.
_HARDLY_ANY = 1e-4  # A spread under this share of the step error is no measure for it, and the size is used.

_RANK_AT_MAX = (
    "By t = {t:g} the rank had reached its max, {rank}, with the tolerance unmet. "
    "Raise rank.max, or the tolerance."
)
_FROM_STEPS = {
    Flag.SINGULAR_GRAMIAN: (
        'By t = {t:g} the Gramian was too near singular for scheme "em", whose result may be badly wrong. '
        'Use scheme "ps-sde", a lower rank, or alpha.'
    ),
    Flag.UNSTABLE_STEP: (
        "At t = {t:g} each step enlarges a mode that the equation does not, so it is unstable and the result is "
        "wrong. Use {steadier}."
    ),
    Flag.RANK_AT_MAX: _RANK_AT_MAX,
}


class _Part:
    """Root mean squares over some components."""

    def __init__(self, components: Any, statistics: Statistics, measured: Measured, steps: int) -> None:
        def root(squares: np.ndarray) -> float:
            return math.sqrt(squares[components].sum())

        self.spread, self.true_spread = root(statistics.variance), root(measured.variances)
        self.error, self.step_error, self.size = map(
            root, (measured.errors, measured.step_errors, measured.sizes)
        )
        rounding = _ROUNDING * self.size * math.sqrt(steps + 1)
        self.has_spread = self.true_spread > rounding or self.spread > rounding + MAYBE_ROUNDING * self.size
        # A variance that a noise has fed from the start grows at most as t. One that grows faster than t² began late,
        # or is fed by another field's.
        self.is_forming = measured.next_variances[components].sum() > self.true_spread**2 * (
            1 + 2 / (steps + 1)
        )
        self._shared = min(root(measured.biases), _SHARED_ROUNDING * self.size)
        self.is_rounding = self.size <= root(measured.cancelled) < math.inf

    def exceeds(self, allowed: float) -> bool:
        """Whether the low-rank error does, by more than rounding."""
        floor = (_ROUNDING if self.has_spread else _IF_NO_SPREAD) * self.size
        beyond = self.error > math.hypot(allowed + floor, self._shared)
        return self.error == math.inf or (beyond and not self.is_rounding)

    def step_is_long(self, atol: float) -> bool:
        """Whether the step error is large, by more than rounding."""
        measure = self.spread if self.spread > _HARDLY_ANY * self.step_error else self.size
        large = self.step_error > LARGE_STEP_ERROR * measure + atol + _SHARED_ROUNDING * self.size
        return large and self.has_spread and not self.is_rounding


def warnings_for(
    statistics: Statistics,
    measured: Measured,
    equation: Equation,
    raised: Flag,
    settings: SolverSettings,
    steps: int,
    updated: bool = False,
) -> dict[Flag, str]:
    """Those that the `steps` have `raised`, and those that the shadows give for each field, or else for all of X.

    An ensemble that measurements have `updated` regains spread between any two of them, so its spread is not forming.
    """
    rank, t, adaptive = len(statistics.gramian), settings.grid.time(steps), settings.adaptive
    is_full = rank >= min(len(statistics.mean), settings.particles)
    unstable, atol = Flag.UNSTABLE_STEP in raised, adaptive.atol if adaptive else 0.0
    warnings = {
        flag: _FROM_STEPS[flag].format(
            t=t, rank=settings.max_rank, steadier=steadier_step(equation, settings)
        )
        for flag in raised
        if not (flag is Flag.RANK_AT_MAX and (is_full or unstable))
    }
    for name, components in (equation.fields or {"": slice(None)}).items():
        part = _Part(components, statistics, measured, steps)
        whose = f"the spread of {name!r}" if name else "the ensemble's spread"
        what = f"the low-rank error of {name!r}" if name else "the low-rank error"
        said = f"At t = {t:g} {what} is {_share(part.error, part.spread, whose)}"
        if part.error == math.inf:
            said = f"By t = {t:g} the shadows, stepped at full order, had blown up"
        remedy = "a smaller dt" if unstable or part.error == math.inf else _more_accuracy(settings, is_full)
        if part.exceeds(LARGE_ERROR * part.spread + atol):
            warnings.setdefault(Flag.ERROR_LARGE, f"{said}. Try {remedy}.")
        if adaptive and part.exceeds(adaptive.tolerance * part.spread + atol):
            if rank == adaptive.max and not (is_full or unstable):
                warnings[Flag.RANK_AT_MAX] = _RANK_AT_MAX.format(t=t, rank=rank)
            else:
                warnings.setdefault(
                    Flag.TOLERANCE_MISSED, f"{said}, which is over the tolerance. Try {remedy}."
                )
        # A spread that is still forming may yet outgrow the step error, so it is judged later, or at the end.
        is_due = steps == settings.grid.steps or (steps >= _FIRST_STEPS and (updated or not part.is_forming))
        if is_due and not unstable and part.step_is_long(atol):
            moved = _share(part.step_error, part.spread, whose)
            higher = ', or integrator="heun" or "rk4"' * (
                settings.integrator == "euler" and not _has_map(equation)
            )
            warnings.setdefault(
                Flag.STEP_ERROR_LARGE,
                f"At t = {t:g} halving the time step moves the paths by {moved}. Use a smaller dt{higher}.",
            )
    if not unstable and (lost := _lost(statistics, measured, equation, steps, atol)):
        warnings[Flag.COMPONENT_LOST] = f"At t = {t:g} {lost}"
    if spoilt := [
        repr(name) for name, of in statistics.observables.items() if not np.isfinite(of.mean).all()
    ]:
        warnings[Flag.OBSERVABLE_NOT_FINITE] = (
            f"At t = {t:g} these observables are NaN or infinite on some particles, and so are their means: "
            f"{', '.join(spoilt)}. Look for a division by zero, or a log or root of a negative number."
        )
    return warnings


def _share(error: float, spread: float, whose: str) -> str:
    return f"{error:.3g}, " + (
        f"{100 * error / spread:.3g}% of {whose}" if spread > 1e-6 * error else "with no spread"
    )


def _lost(
    statistics: Statistics, measured: Measured, equation: Equation, steps: int, atol: float
) -> str | None:
    """Names the small groups whose error is large against their own spread."""
    lost, first = [], None
    for group in measured.small:
        part = _Part(group, statistics, measured, steps)
        has_spread = part.true_spread > _IF_NO_SPREAD * part.size
        allowed = LARGE_ERROR * part.true_spread if has_spread else _LOST_WITH_NO_SPREAD * part.size
        if part.error < math.inf and part.exceeds(allowed + atol):
            lost.append(group)
            first = first or part
    if first is None:
        return None
    # The user numbers complex components, and not their parts.
    components = np.unique(np.concatenate(lost) // (2 if equation.is_complex else 1))
    return (
        f"{_named(components)} lost beside far larger ones: the low-rank error there is "
        f"{_share(first.error, first.true_spread, 'the spread there')}. Give quantities of unlike size their own "
        "fields, as in SDE(..., fields={'u': n, 'v': n}), so that each counts alike."
    )


def _named(group: np.ndarray) -> str:
    if len(group) == 1:
        return f"component {group[0]} is"
    if group[-1] - group[0] + 1 == len(group) > 4:
        return f"components {group[0]} to {group[-1]} are"
    return (
        f"components {', '.join(map(str, group[:4]))}{f' and {len(group) - 4:,} more' * (len(group) > 4)} are"
    )


def _more_accuracy(settings: SolverSettings, is_full_rank: bool) -> str:
    """The ways to a smaller low-rank error that are open to this run."""
    remedies = {
        "a smaller tolerance": settings.adaptive,
        "a higher rank, or an adaptive one": not (settings.adaptive or is_full_rank),
        "a smaller sample": settings.sample,
        "less regularisation": settings.beta_value or (settings.alpha_value and not is_full_rank),
    }
    return (
        ", or ".join(remedy for remedy, helps in remedies.items() if helps) or "more points, or a smaller dt"
    )


def steadier_step(equation: Equation, settings: SolverSettings) -> str:
    """The ways to a stable step that this run has not taken yet."""
    implicit = list(filter(terms.is_implicit, equation.drift.values()))
    has_map = _has_map(equation)
    ways = {
        "a smaller dt": True,
        "an implicit step on the stiff part, by SemiImplicit(f) or Linear(A, implicit=True), with theta=0.5 for a "
        "wave": not (implicit or has_map),
        "more of the stiff part in the implicit terms, which hold only what is linear in x": implicit,
        "theta=1, which damps stiff modes": any(term.theta < 1 for term in implicit),  # type: ignore[attr-defined]
        'integrator="rk4" if the mode is an oscillation': not (settings.integrator == "rk4" or has_map),
    }
    return "; or ".join(way for way, is_open in ways.items() if is_open)


def _has_map(equation: Equation) -> bool:
    return any(isinstance(term, terms.FlowMap) for term in equation.drift.values())
