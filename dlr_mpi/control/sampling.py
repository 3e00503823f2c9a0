"""Keeping the sampled terms within their share of the error.

A fit is made on one panel, and its misfit is measured on another. It is made again when that nears its allowance, and
with more effort when it has passed it. A part that no fit will do for is taken in full, which is slow and right.
"""

import numpy as np

from dlr_mpi.common.constants import GOLDEN
from dlr_mpi.control import law
from dlr_mpi.control.context import Attempt, Context
from dlr_mpi.control.decisions import Decisions, Sampled
from dlr_mpi.control.defect import LOST, MISFIT
from dlr_mpi.control.panel import Panel, spread_out
from dlr_mpi.control.tails import Panels
from dlr_mpi.control.training import Training
from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.equation import terms
from dlr_mpi.equation.settings import SolverSettings
from dlr_mpi.lowering.fusion import Fused
from dlr_mpi.lowering.lifts import Closed, count
from dlr_mpi.lowering.lowered import PARTS, Form

# Below any of these sizes, fitting costs more than it saves.
_LEAST_DIM, _LEAST_PARTICLES, _LEAST_ENTRIES = 48, 600, 200_000
# A fit aims at the first part of its allowance, so that it can age, and is made again past the second.
_AIM, _AGED = 0.3, 0.8
_MOST_EFFORT = 3  # Each degree halves the aim, brings more particles to fit on, and looks less far ahead.
_A_FEATURE, _FEWEST = 3, 64  # A fit takes so many particles for each feature, and so many at least.
_PROBATION = 2  # A fit that fails on rare particles within so many steps has failed from the start.
_FIRST_ROWS = 8  # A first fit is expected to take so many.
# A fit costs as much as several steps, so it is made to last so many at least. It looks this part of that time ahead.
_SHORTEST_LIFE, _LEAD = 6, 0.75
_FITS = 30  # A run makes about so many, which tells whether compiling their values pays.
_LIFETIME = 0.3  # After this part of a run, fewer rows may do.
# In a run that allows no other sampling, a term with `points` takes them all, and is fitted again past this error.
_FOR_POINTS = 1e-6
# Where its points are too few, it may miss this part of what the modes lose, within these multiples of a fresh misfit.
_OF_THE_LOST, _OF_EXPECTED = 0.25, np.array([3.0, 100.0])


def may_sample(settings: SolverSettings, dim: int) -> bool:
    """Whether a run allows sampling, and is large enough to gain by it."""
    large = dim >= _LEAST_DIM and settings.particles >= max(_LEAST_PARTICLES, _LEAST_ENTRIES / dim)
    return any(settings.sample_error) and large


class Sampling:
    """Decides when and how the sampled terms are fitted. Only `fit` is collective."""

    def __init__(self, context: Context, decisions: Decisions) -> None:
        self._context, self._decisions, self.parts = context, decisions, decisions.sampled
        model = context.dynamics.model
        self._allowed = may_sample(context.settings, model.dim)
        capped = any(
            isinstance(term, terms.Pointwise) and term.points for term in model.equation.drift.values()
        )
        self.is_on = self._allowed or capped
        self._fused = {part: Fused(_FITS) for part in PARTS}

    def form(self, step: int, rank: int) -> Form:
        """Tell the pass what is sampled in this step, and give the equation as it will take it."""
        sweep, fits = self._context.sweep, self.parts["drift"].fits | self.parts["noise"].fits
        sweep.sampled = tuple(
            part for part in PARTS if self._allowed and step >= self.parts[part].in_full_until
        )
        if fits != sweep.fits:
            sweep.fits = fits
        return sweep.form(step, rank)

    def unfitted(self, form: Form) -> list[str]:
        """The parts that need new fits before the next pass."""

        def has_fit(part: Sampled, node: Closed) -> bool:
            fit = part.fits.get(node.group)
            return (
                fit is not None
                and not part.stale
                and fit.lifts.keys() == {*node.regressors, (node.group,)}
                and len(fit.lifts[node.group,]) == node.size
                and fit.rows.max(initial=0) < node.candidates.size
            )

        return [
            name for name, part in self.parts.items() if not all(has_fit(part, n) for n in form.to_fit(name))
        ]

    def fit(self, step: int, ensemble: Ensemble, names: list[str], panels: Panels, longest: int) -> None:
        """Fit some parts anew, so that they hold until the next estimate, `longest` steps away at most."""
        context, decisions, form = self._context, self._decisions, self.form(step, len(ensemble.U))
        tails = panels.for_a_fit(step, ensemble, max(self.parts[name].effort for name in names))
        lead = _LEAD * min(max(decisions.next_estimate - decisions.last_estimate, _SHORTEST_LIFE), longest)
        for name in names:
            part = self.parts[name]
            features = max(
                (len(part.fits[node.group].rows) if node.group in part.fits else node.points or _FIRST_ROWS)
                + sum(count(monomial, form.sizes) for monomial in node.regressors)
                for node in form.to_fit(name)
            )
            size = int(max(_A_FEATURE * features, _FEWEST) * 2 ** (part.effort / 2))
            panel = Panel.of(spread_out(size, context.settings.particles, shift=0.5)) + tails
            # Each particle looks ahead by its own number of steps. The last estimate's tails stay where they are.
            leads = np.zeros(len(panel.particles) + len(decisions.panel.tails.particles))
            leads[: len(panel.particles)] = np.arange(len(panel.particles)) * GOLDEN % 1
            leads *= lead * (1 - part.effort / _MOST_EFFORT) * self._allowed
            training = Training(
                context, self._fused[name], step, ensemble, name, panel + decisions.panel.tails, leads
            )
            part.fits, part.expected = training.fit(_AIM / 2**part.effort * part.wanted * self._allowed)
            part.fitted_at, part.stale = step, False
        self.form(step, len(ensemble.U))

    def judge(self, attempt: Attempt, shares: np.ndarray, yardstick: law.Yardstick, rate: float) -> bool:
        """Set the allowances of the misfits. Returns whether a step whose defect has these `shares` must be redone.

        Nothing measures the error that sampling has made so far, so the horizon is the whole run.
        """
        step, form = attempt.step, self._context.sweep.form(attempt.step, len(attempt.before.U))
        settings, sizes, redo = self._context.settings, np.sqrt(shares.sum(axis=1)), False
        steps, goal = (
            settings.grid.steps,
            yardstick.goal(*(settings.sample_error if self._allowed else (_FOR_POINTS, 0.0))),
        )
        allowed = np.maximum(law.allowances(goal, 0.0, min(rate, 0.0), steps), yardstick.rounding)
        for at, (name, part) in enumerate(self.parts.items()):
            misfit, age, part.wanted = sizes[MISFIT][at], step - part.fitted_at, allowed[at]
            if capped := any(node.points for node in form.to_fit(name)):
                lost = sizes[LOST] @ [1.0, steps**-0.5]
                allowed[at] = max(part.wanted, np.clip(_OF_THE_LOST * lost, *_OF_EXPECTED * part.expected))
            part.stale = bool(misfit > allowed[at] * (_AGED if age else 1.0) or age > _LIFETIME * steps)
            too_much = law.is_too_much(misfit / allowed[at], misfit, goal * allowed[at] / part.wanted)
            # A fit to a few rare particles may only have learnt them by heart, which the next steps show.
            is_young = age <= (_PROBATION if shares[MISFIT][at].argmax() else 0)
            if not (is_young and misfit > allowed[at]):
                part.effort -= part.effort > 0 and age > _PROBATION
            elif part.effort < _MOST_EFFORT:
                part.effort += 1
            elif capped and not age:
                part.stale, part.expected, allowed[at] = False, misfit, _OF_EXPECTED[0] * misfit
                too_much = False
            elif not capped and (too_much or not age):
                part.in_full_until, part.wait = step + part.wait, 2 * part.wait
            redo |= too_much
            if form.to_fit(name):
                rows = sum(len(fit.rows) for fit in part.fits.values())
                self._context.say(
                    step,
                    "the %s at %d rows has a misfit with the ratio %.2g",
                    name,
                    rows,
                    misfit / allowed[at],
                )
        self._decisions.allowed[MISFIT] = allowed[:, None]
        return redo and attempt.may_redo
