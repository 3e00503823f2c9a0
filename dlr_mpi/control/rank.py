"""Choosing the modes of an adaptive run: the fewest whose defect the control law allows.

As in the rank-adaptive integrator of Ceruti, Kusch and Lubich (arXiv 2104.05247), the basis is first widened by what
a step brings, and then cut back by the singular values.
"""

import math
from dataclasses import dataclass

import numpy as np

from dlr_mpi.control import law
from dlr_mpi.control.algebra import Spectrum
from dlr_mpi.control.context import Attempt, Context
from dlr_mpi.control.decisions import Decisions
from dlr_mpi.control.defect import LOST, Defect
from dlr_mpi.control.growth import Growth
from dlr_mpi.control.panel import Panel, principal_axes
from dlr_mpi.control.spare import take_modes
from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.ensemble.modes import confined
from dlr_mpi.equation.settings import SolverSettings

# The goal is this part of the tolerance. The rest covers the sampling error of the panel.
_SAFETY = 0.6
# Modes are added over a ratio of 1, and added or dropped to reach this one, so that a mode does not come straight back.
_TARGET = 0.8
_LEAST_FREEDOM = 1e-3  # This keeps a particle that a fit meets exactly from counting without bound.


@dataclass(frozen=True)
class Budget:
    """The error so far and its goal. Each pair is for the ordinary share and for the rare one."""

    goal: float
    rounding: float
    errors: np.ndarray
    rates: list[float]  # the logarithms of r
    horizons: list[float]
    cosines: list[float]
    tolerance: float  # the error at which the user's tolerance is unmet

    @classmethod
    def of(
        cls, settings: SolverSettings, grown: Growth, rare_error: float, least: int, remaining: int
    ) -> "Budget":
        """A horizon has `least` steps or more, and `remaining` steps are left of the run."""
        adaptive = settings.adaptive
        tolerance = (adaptive.tolerance, adaptive.atol) if adaptive else settings.sample_error
        last, goal = (_SAFETY * each.goal(*tolerance) + each.rounding for each in (grown.before, grown.after))
        rates = [math.log(last / goal) + rate for rate in (grown.rate, grown.rare_rate)]
        horizons = [law.horizon(rate, least, remaining) for rate in rates]
        errors, cosines = np.array([grown.error, rare_error]), [grown.cosine, 1.0]
        return cls(
            goal, grown.after.rounding, errors, rates, horizons, cosines, grown.margin * goal / _SAFETY
        )

    def allowances(self, dropped: np.ndarray | float = 0.0) -> np.ndarray:
        """For the drift and the noise, (2, 2), if mean squares are `dropped` from the ensemble now."""
        factors = np.array(list(map(law.growth, self.rates, self.horizons)))
        carried = math.sqrt((self.errors**2 + dropped) @ factors**2)
        shares = zip(self.rates, self.horizons, self.cosines, strict=True)
        return np.maximum(
            np.transpose([law.allowances(self.goal, carried, *of) for of in shares]), self.rounding
        )


def adapt(
    context: Context, decisions: Decisions, attempt: Attempt, defect: Defect, lost: np.ndarray, budget: Budget
) -> bool:
    """Add or drop modes, given the squares that the panel has `lost`. Returns whether to redo the step. Collective."""
    held, panel, after, rank = defect.held, defect.panel, attempt.after, len(attempt.before.U)
    shares, allowed = law.split(*panel.means(lost)), budget.allowances()
    ratio = left = law.ratio(shares, allowed)
    room, changed, dropped = context.settings.max_rank - rank, after, np.zeros(2)
    if ratio > 1 and room:
        sketches = held.gathered(defect.sketches[LOST])
        mixtures, left = context.team.on_root(lambda: _to_add(sketches, panel, allowed, room))
        new = defect.directions(mixtures)
        if attempt.may_redo and law.is_too_much(ratio, math.sqrt(shares.sum()), budget.goal):
            changed = attempt.before
        take_modes(context, changed, lambda: _orthonormal(np.vstack([changed.U, new]), after, new))
    elif ratio < 1 and rank > 1:
        Y, increments = held.gathered(after.Y_of(held.particles)), held.gathered(defect.along_modes)

        def kept() -> tuple[np.ndarray, np.ndarray]:
            damped = context.effect(attempt.step, after, np.array(after.modes.T, order="C"))
            return _to_keep(Y, after.gramian, increments, damped, lost, panel, budget)

        axes, dropped = context.team.on_root(kept)
        if len(axes) < rank:
            take_modes(context, after, lambda: _orthonormal(axes @ after.U, after, after.U[:0]))
    context.say(
        attempt.step,
        "the rank goes from %d to %d, at the ratio %.2g: %.2g and %.2g of the drift, %.2g and %.2g of the noise "
        "(ordinary and rare); the errors are %.2g and %.2g of the goal%s",
        *(rank, len(changed.U), ratio, *(np.sqrt(shares) / allowed).flat, *(budget.errors / budget.goal)),
        "; the step is taken again" * (changed is not after),
    )
    if changed is after:
        # At the largest rank the checks must bear what is left, or each would call for an estimate.
        decisions.allowed[LOST] = budget.allowances(dropped) * max(1.0, left)
        decisions.rare_error = budget.errors[1]
        decisions.add_rare_error(shares, dropped[1])
        decisions.unmet = bool(not room and rank < after.U.shape[1] and budget.errors[0] > budget.tolerance)
    return changed is not after


def _orthonormal(rows: np.ndarray, ensemble: Ensemble, new: np.ndarray) -> np.ndarray:
    """Modes that span `rows`, in the components that the ensemble or the `new` rows use.

    A component that is zero in every particle gets no part in any mode, so that rounding cannot seed it.
    """
    sizes = np.linalg.norm(rows, axis=1)
    present = ensemble.U[ensemble.gramian.diagonal() > 0].any(axis=0) | new.any(axis=0)
    return confined(rows[sizes > 0] / sizes[sizes > 0, None], present)


def _to_add(lost: np.ndarray, panel: Panel, allowed: np.ndarray, most: int) -> tuple[np.ndarray, float]:
    """The combinations of the panel's `lost` sketches, (2, rows, n), that make new modes, and the ratio that is left.

    Each column is weighted by what it adds to the squared ratio, and the leading singular vectors are taken.
    """
    squares = np.einsum("psn,psn->pn", lost, lost)
    whole, typical = panel.means(squares)
    costs = (law.split(whole, typical) / allowed**2).sum(axis=1)
    weights = np.sqrt(np.outer(np.divide(costs, whole, out=np.zeros(2), where=whole > 0), panel.weights))
    columns = np.hstack(list(lost * weights[:, None]))
    spectrum = Spectrum(columns)
    left = np.append(np.cumsum(spectrum.squares[::-1])[::-1], 0.0)
    count = min(int((left > _TARGET**2).sum()), most)
    mixtures = (spectrum.directions(count) @ columns).reshape(count, *weights.shape) * weights
    return mixtures, math.sqrt(left[count])


def _to_keep(
    Y: np.ndarray,
    gramian: np.ndarray,
    increments: np.ndarray,
    damped: np.ndarray,
    squares: np.ndarray,
    panel: Panel,
    budget: Budget,
) -> tuple[np.ndarray, np.ndarray]:
    """The principal axes that must stay, as rows, and the mean square that is lost with the others, ordinary and rare.

    `increments` are those of the drift and the noise along the modes, and `squares` what the step lost. `damped` is a
    sketch of the modes after the implicit solve. Without a mode, a step also loses the noise along it, and as much of
    the drift along it as is not linear in the coordinates that stay.
    """
    roots = np.sqrt(panel.weights)
    axes, held = principal_axes(Y * roots * math.sqrt(len(roots)), gramian)
    Z, (drift, noise) = axes @ Y, axes @ increments
    held = law.split(held, panel.means(Z**2)[1])
    patterns, damping = np.linalg.qr((Z * roots).T)[0], np.square(damped @ axes.T).sum(axis=0)
    kept = len(axes)
    while kept > 1:
        fewer = kept - 1
        dropped, fitted = held[fewer:].sum(axis=0), patterns[:, :fewer]
        unexplained = drift[fewer:] - (drift[fewer:] * roots) @ fitted @ fitted.T / roots
        # Each particle is judged by a fit to the others, since a mode of a few particles would fit those exactly.
        unexplained /= np.maximum(1 - np.square(fitted).sum(axis=1), _LEAST_FREEDOM)
        more = damping[fewer:] @ np.array([unexplained, noise[fewer:]]) ** 2
        affordable = budget.errors @ budget.errors + dropped.sum() <= budget.goal**2
        if not (
            affordable
            and law.ratio(law.split(*panel.means(squares + more)), budget.allowances(dropped)) <= _TARGET
        ):
            break
        kept = fewer
    return axes[:kept], held[kept:].sum(axis=0)
