"""The steering of a run: try a step, estimate its defect, and then keep the step or take it again.

A full *estimate* takes the whole panel, and may change the modes, the sample rows and the units of fields. In the
steps between two estimates a few particles *check* the defect, and call for an estimate if it has grown.
"""

import math

import numpy as np

from dlr_mpi.control import law, spare
from dlr_mpi.control.context import Attempt, Context
from dlr_mpi.control.decisions import Decisions
from dlr_mpi.control.defect import LOST, Defect
from dlr_mpi.control.growth import growth
from dlr_mpi.control.panel import TRACKED, spread_out
from dlr_mpi.control.rank import Budget, adapt
from dlr_mpi.control.sampling import Sampling
from dlr_mpi.control.scales import rescale
from dlr_mpi.control.tails import Panels
from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.ensemble.full_order import FullOrder
from dlr_mpi.methods.exchange import VOTE_BITS
from dlr_mpi.methods.step import Stepper

ILL_CONDITIONED_VOTE = 1 << (VOTE_BITS - 1)
_ALARM = 8.0  # Checks are noisy, so the excess of their squared ratios must add up to this (a CUSUM test).
_BEARABLE = 1.5  # The interval is set so that the ratio would grow to this. It doubles at most.
# A run has so many estimates at least, and so many steps between two at most, so that modes get dropped in time.
_FEWEST_ESTIMATES, _LONGEST_INTERVAL = 12, 128
_MOST_TRIES = 8  # This is enough for every degree of a fit's effort, and then for a step in full.
_PROJECTIONS = 2  # A defect would hardly be orthogonal to so many random directions.


def first_decisions(ensemble: Ensemble, particles: int) -> Decisions:
    return Decisions(tuple(sorted(spread_out(TRACKED, particles))), spare.is_ill_conditioned(ensemble))


class Steering:
    """Every method is collective."""

    def __init__(self, context: Context, stepper: Stepper, decisions: Decisions) -> None:
        self._context, self._stepper, self._decisions = context, stepper, decisions
        settings, model = context.settings, context.dynamics.model
        self._sampling, self._panels = Sampling(context, decisions), Panels(context, decisions)
        self._is_on = bool(settings.adaptive or self._sampling.is_on or len(model.equation.fields) > 1)
        self._longest = min(max(settings.grid.steps // _FEWEST_ESTIMATES, 1), _LONGEST_INTERVAL)
        self._other_store = np.empty((0, 0))  # A tried step writes here, so that the old particles remain.
        share = context.team.share(settings.particles)
        if settings.adaptive:
            context.sweep.directions = np.random.default_rng(0).normal(size=(_PROJECTIONS, model.dim))
        with context.team.together():
            self.tracked = FullOrder(
                context.dynamics,
                context.sources,
                decisions.tracked if settings.adaptive else (),
                share,
                beta=settings.beta_value,
                running=False,
            )

    def step(self, ensemble: Ensemble, n: int, votes: int) -> None:
        """Take step `n`. The processes' `votes` travel with it."""
        decisions, exchange = self._decisions, self._context.exchange
        votes |= ILL_CONDITIONED_VOTE * spare.is_ill_conditioned(ensemble)
        if self._is_on:
            self._controlled(ensemble, n, votes)
            with exchange:
                self.tracked.step()
        else:
            if self._may_have_spare(ensemble, n):
                spare.refill(self._context, n, ensemble, decisions.ill_conditioned)
            exchange.votes = votes
            self._stepper.step(ensemble, n)
        decisions.ill_conditioned = bool(exchange.votes & ILL_CONDITIONED_VOTE)

    def _controlled(self, ensemble: Ensemble, n: int, votes: int) -> None:
        context = self._context
        shape = (context.settings.max_rank + _PROJECTIONS, len(ensemble.particles))
        if self._other_store.shape != shape:
            self._other_store = np.zeros(shape)
        estimating = n >= self._decisions.next_estimate
        for tries_left in reversed(range(_MOST_TRIES)):
            rescaled = self._prepare(ensemble, n, estimating)
            before, context.exchange.votes = ensemble.frame(), votes
            self._stepper.step(ensemble, n, self._other_store)
            attempt = Attempt(n, before, self._stepper.turned, ensemble, may_redo=tries_left > 0)
            if not estimating and self._check(attempt):
                break
            # Units and spare modes are chosen before a step, so a step that went without them is taken again.
            prepared = estimating or (context.settings.adaptive and ensemble.scale is None)
            if prepared and self._estimate(attempt, rescaled):
                break
            ensemble.become(before)
            estimating = True
        self._other_store = before.store

    def _may_have_spare(self, ensemble: Ensemble, n: int) -> bool:
        return (self._decisions.ill_conditioned or n == 0) and len(ensemble.U) < ensemble.U.shape[1]

    def _prepare(self, ensemble: Ensemble, n: int, estimating: bool) -> float:
        """Settle what must stand before the pass. Returns how much the fields' units have changed."""
        context, panels, rescaled = self._context, self._panels, 0.0
        if estimating and ensemble.scale is not None:
            rescaled = rescale(context, n, ensemble, panels.bulk(ensemble) + self._decisions.panel.tails)
        may_have_spare = self._may_have_spare(ensemble, n)
        if estimating and may_have_spare and not context.settings.adaptive:
            spare.refill(context, n, ensemble, self._decisions.ill_conditioned, at_once=True)
        unfitted, sizes = [], [0] * 5
        with context.exchange:
            form = self._sampling.form(n, len(ensemble.U))
            unfitted = self._sampling.unfitted(form)
            sizes = [len(unfitted), len(form.to_fit()), *panels.read(form)]
        if context.exchange.require_alike(sizes, vote=may_have_spare and spare.is_dependent(ensemble)):
            spare.to_principal_axes(context, ensemble, panels.bulk(ensemble))
        if unfitted:
            self._sampling.fit(n, ensemble, unfitted, panels, self._longest)
        return rescaled

    def _check(self, attempt: Attempt) -> bool:
        """Whether a few particles, and those that take rare branches, find the defect as it was."""
        decisions, panel = self._decisions, self._panels.for_a_check(attempt)
        whole, typical = panel.means(Defect(self._context, attempt, panel).squares())
        shares = law.split(whole, np.maximum(typical, decisions.typical))
        ratio = _largest_ratio(shares, decisions.allowed)
        decisions.excess = max(decisions.excess + ratio**2 - _BEARABLE, 0.0)
        if decisions.excess > _ALARM:
            self._context.say(attempt.step, "a check finds the ratio %.2g, and calls for an estimate", ratio)
            return False
        decisions.add_rare_error(shares)
        return True

    def _estimate(self, attempt: Attempt, rescaled: float) -> bool:
        """Whether to keep the step. It may change the modes: those after the step if so, and else those before."""
        context, decisions, settings, n = self._context, self._decisions, self._context.settings, attempt.step
        age = max(n - decisions.last_estimate, 1)
        defect = Defect(context, attempt, self._panels.for_an_estimate(attempt), keep=bool(settings.adaptive))
        squares = defect.squares()
        whole, decisions.typical = defect.panel.means(squares)
        shares = law.split(whole, decisions.typical)
        change = max(_largest_ratio(shares, decisions.allowed), rescaled)

        grown = growth(context, attempt, defect, self.tracked, self._least_spread(n, attempt.before))
        rare_error = decisions.rare_error * law.growth(grown.rare_rate, age)
        budget = Budget.of(settings, grown, rare_error, self._longest, settings.grid.steps - n)
        redo = self._sampling.judge(attempt, shares, grown.after, budget.rates[0])
        if not settings.adaptive:
            # Nothing bounds the loss at a fixed rank, but a jump in it may call for spare modes.
            least = context.team.broadcast(
                math.sqrt(max(attempt.after.gramian.diagonal().min(), budget.rounding**2))
            )
            decisions.allowed[LOST] = np.maximum(2 * np.sqrt(shares[LOST].sum(axis=1, keepdims=True)), least)
        elif not redo:
            redo = adapt(context, decisions, attempt, defect, squares[LOST], budget)
        self._panels.note_rare(shares)
        if not redo:
            interval = min(round(age * _BEARABLE / max(change, _BEARABLE / 2)), self._longest)
            decisions.last_estimate, decisions.excess = n, 0.0
            decisions.next_estimate = min(n + interval, settings.grid.steps - 1)
        return not redo

    def expect(self, n: int, source: int, spreads: np.ndarray | None) -> None:
        """Measure errors against these spreads too, from step `n` on. A sharp fall calls for an estimate."""
        decisions = self._decisions
        earlier = decisions.spreads_to_come.pop(source, np.inf)
        if spreads is not None:
            decisions.spreads_to_come[source] = spreads
            if (_BEARABLE * spreads < earlier).any():
                decisions.next_estimate = n

    def _least_spread(self, n: int, ensemble: Ensemble) -> float:
        """The least that updates will leave of any field, in the units of U. Fields with none count in step 0 alone."""
        starts = [part.start for part in self._context.dynamics.model.equation.fields.values()]
        units = 1.0 if ensemble.scale is None else ensemble.scale[starts]
        spreads = [spread for each in self._decisions.spreads_to_come.values() for spread in each / units]
        return min((spread for spread in spreads if spread or n == 0), default=math.inf)


def _largest_ratio(shares: np.ndarray, allowed: np.ndarray) -> float:
    """Of what the modes lose, and of each misfit. It is infinite if full order has failed."""
    ratios = [law.ratio(shares[part], allowed[part]) for part in (LOST, 2, 3)]
    return math.inf if math.isnan(sum(ratios)) else max(ratios)
