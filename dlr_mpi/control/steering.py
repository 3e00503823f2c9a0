"""The steering of a run: try a step, estimate its defect, and then keep the step or take it again.

A full *estimate* takes the whole panel, and may change the modes, the sample rows and the units of fields. In the
steps between two estimates a few particles *check* the defect, and call for an estimate if it has jumped.
"""

import logging
import math
from dataclasses import dataclass, field

import numpy as np

from dlr_mpi.control import law, rank, spare
from dlr_mpi.control.context import Context
from dlr_mpi.control.defect import LOST, MISFIT, Defect
from dlr_mpi.control.growth import growth
from dlr_mpi.control.panel import TRACKED, Held, Panel, panel_size, principal_axes, spread_out
from dlr_mpi.control.sampling import Sampled, Sampling
from dlr_mpi.control.scales import rescale
from dlr_mpi.control.tails import STRIDE, MarginRow, Tails
from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.ensemble.full_order import FullOrder
from dlr_mpi.ensemble.modes import condition, confined
from dlr_mpi.ensemble.records import Record
from dlr_mpi.lowering.lowered import PARTS, Form
from dlr_mpi.methods.exchange import VOTE_BITS
from dlr_mpi.methods.step import Stepper

log = logging.getLogger("dlr_mpi.steering")

ILL_CONDITIONED_VOTE = 1 << (VOTE_BITS - 1)
_CHECKED = 8  # So many particles of the panel check a step.
_ALARM = 8.0  # Checks are noisy, so the excess of their squared ratios must add up to this (a CUSUM test).
_MOST_TRIES = 8  # This is enough for every degree of a fit's effort, and then for a step in full.
_FEWEST_ESTIMATES, _LONGEST_INTERVAL = (
    12,
    128,
)  # A run has so many at least, and so many steps between two at most.
_BEARABLE = 1.5  # The interval is set so that the ratio would grow to this. It doubles at most.
_NOTABLE = 0.5  # A rare defect with this ratio has the tails sampled as densely as they can be.
_LEAST_LEAD = (
    6  # A fit costs as much as several steps, so it is made to last this many where estimates are closer.
)
_PROJECTIONS = 2  # A defect would hardly be orthogonal to so many random directions.


@dataclass
class Decisions(Record):
    """All that the steering remembers. It is the same on every process."""

    tracked: tuple[int, ...]  # the particles that tell the error so far
    ill_conditioned: bool  # whether any process found the Gramian so, in the last step
    last_estimate: int = -1  # the step
    next_estimate: int = 0
    panel: Panel = field(default_factory=Panel)  # of the last estimate
    margin_rows: list[MarginRow] = field(default_factory=list)
    allowed: np.ndarray = field(
        default_factory=lambda: np.full((4, 2), np.inf)
    )  # by part of the defect and stratum
    typical: np.ndarray = field(
        default_factory=lambda: np.zeros(4)
    )  # the tracking particles' squared defects
    draws: int = 1  # how many particles come from each depth of a tail
    excess: float = 0.0  # of the checks' squared ratios since the last estimate
    rare_error: float = 0.0  # the sum of the rare defects, which the tracking particles cannot show
    unmet: bool = False  # whether the error is over the tolerance at the largest rank
    sampled: dict[str, Sampled] = field(default_factory=lambda: {part: Sampled() for part in PARTS})

    spreads_to_come: dict[int, np.ndarray] = field(default_factory=dict)  # See outlook.py.

    @classmethod
    def first(cls, ensemble: Ensemble, particles: int) -> "Decisions":
        return cls(tuple(sorted(spread_out(TRACKED, particles))), _is_ill_conditioned(ensemble))


def _is_ill_conditioned(ensemble: Ensemble) -> bool:
    return condition(ensemble.squares, 0.0) > spare.ILL_CONDITIONED


class Steering:
    """Every method is collective."""

    def __init__(self, context: Context, stepper: Stepper, decisions: Decisions) -> None:
        self._context, self._stepper, self._decisions = context, stepper, decisions
        settings, model = context.settings, context.dynamics.model
        self._sampling, self._tails = Sampling(context, decisions.sampled), Tails(context)
        self._is_on = bool(settings.adaptive or self._sampling.is_on or len(model.equation.fields) > 1)
        self._longest = min(max(settings.grid.steps // _FEWEST_ESTIMATES, 1), _LONGEST_INTERVAL)
        self._other_store = np.empty((0, 0))  # A tried step writes here, so that the old particles remain.
        if settings.adaptive:
            context.sweep.directions = np.random.default_rng(0).normal(size=(_PROJECTIONS, model.dim))
        tracked, share = (
            decisions.tracked if settings.adaptive else (),
            context.team.share(settings.particles),
        )
        with context.team.together():
            self.tracked = FullOrder(
                context.dynamics, context.sources, tracked, share, beta=settings.beta_value, running=False
            )

    def step(self, ensemble: Ensemble, n: int, votes: int) -> None:
        """Take step `n`. The processes' `votes` travel with it."""
        decisions, exchange = self._decisions, self._context.exchange
        votes |= ILL_CONDITIONED_VOTE * _is_ill_conditioned(ensemble)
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

    def _may_have_spare(self, ensemble: Ensemble, n: int) -> bool:
        return (self._decisions.ill_conditioned or n == 0) and len(ensemble.U) < ensemble.U.shape[1]

    def _controlled(self, ensemble: Ensemble, n: int, votes: int) -> None:
        shape = (self._context.settings.max_rank + _PROJECTIONS, len(ensemble.particles))
        if self._other_store.shape != shape:
            self._other_store = np.zeros(shape)
        estimating = n >= self._decisions.next_estimate
        for tries_left in reversed(range(_MOST_TRIES)):
            form, rescaled = self._prepare(ensemble, n, estimating)
            before, self._context.exchange.votes = ensemble.frame(), votes
            self._stepper.step(ensemble, n, self._other_store)
            if not estimating and self._check(n, before, ensemble):
                break
            # Units and spare modes are chosen before a step, so a step that went without them is taken again.
            prepared = estimating or (self._context.settings.adaptive and ensemble.scale is None)
            if prepared and self._estimate(n, form, before, ensemble, rescaled, may_redo=tries_left > 0):
                break
            ensemble.become(before)
            estimating = True
        self._other_store = before.store

    def _prepare(self, ensemble: Ensemble, n: int, estimating: bool) -> tuple[Form, float]:
        """Settle what must stand before the pass. Returns the equation, and how much the fields' units changed."""
        context, decisions, rescaled = self._context, self._decisions, 0.0
        if estimating and ensemble.scale is not None:
            rescaled = rescale(context, n, ensemble, self._bulk(ensemble) + self._old_tails())
        may_have_spare = self._may_have_spare(ensemble, n)
        if estimating and may_have_spare and not context.settings.adaptive:
            spare.refill(context, n, ensemble, decisions.ill_conditioned, at_once=True)
        unfitted, sizes = [], [0] * 4
        with context.exchange:
            form = self._sampling.form(n, len(ensemble.U))
            self._tails.read(form)
            unfitted = self._sampling.unfitted(form)
            sizes = [len(unfitted), len(form.to_fit()), len(self._tails.short), len(self._tails.margins)]
        if context.exchange.require_alike(sizes, vote=may_have_spare and spare.is_dependent(ensemble)):
            Y = self._gathered(self._bulk(ensemble), ensemble)
            spare.take_modes(context, ensemble, lambda: principal_axes(Y, ensemble.gramian)[0] @ ensemble.U)
        if unfitted:
            axes, decisions.margin_rows = self._tails.survey(n, ensemble, self._bulk(ensemble))
            draws = range(1, 1 + max(decisions.draws, *(decisions.sampled[part].effort for part in unfitted)))
            tails = self._tails.find(n, ensemble, decisions.margin_rows, axes, draws=draws)
            lead = (
                min(max(decisions.next_estimate - decisions.last_estimate, _LEAST_LEAD), self._longest)
                * 3
                / 4
            )
            for part in unfitted:
                self._sampling.fit(n, ensemble, form, part, tails + self._old_tails(), lead)
            self._sampling.form(n, len(ensemble.U))
        return form, rescaled

    def _bulk(self, ensemble: Ensemble) -> Panel:
        others = spread_out(panel_size(len(ensemble.U)), self._context.settings.particles)
        return Panel.of(tuple(dict.fromkeys(self._decisions.tracked + others)))

    def _old_tails(self) -> Panel:
        panel = self._decisions.panel
        return Panel(panel.particles[panel.bulk :], panel.weights[panel.bulk :])

    def _gathered(self, panel: Panel, ensemble: Ensemble) -> np.ndarray:
        held = Held(panel, ensemble, self._context.team)
        return held.gathered(held.Y)

    def _tails_of_step(
        self, n: int, before: Ensemble, after: Ensemble, axes: np.ndarray | None = None
    ) -> Panel:
        defects = self._context.sweep.projected_defects(before.U, self._stepper.turned, after.store)
        return self._tails.find(
            n, before, self._decisions.margin_rows, axes, defects, range(self._decisions.draws)
        )

    def _check(self, n: int, before: Ensemble, after: Ensemble) -> bool:
        """Whether a few particles, and those that take rare branches, find the step's defect as it was."""
        decisions = self._decisions
        panel = decisions.panel.part(n, _CHECKED) + self._tails_of_step(n, before, after)
        whole, typical = panel.means(
            Defect(self._context, n, before, self._stepper.turned, after, panel).squares()
        )
        shares = law.split(whole, np.maximum(typical, decisions.typical))
        ratio = _largest_ratio(shares, decisions.allowed)
        decisions.excess = max(decisions.excess + ratio**2 - _BEARABLE, 0.0)
        if decisions.excess > _ALARM:
            self._say("step %d: a check finds the ratio %.2g, and calls for an estimate", n, ratio)
            return False
        self._add_rare_error(shares)
        return True

    def _add_rare_error(self, shares: np.ndarray, dropped: float = 0.0) -> None:
        """Nothing measures the error from rare defects, so it is added up as if they all lined up."""
        decisions = self._decisions
        drift, noise = shares[:, 1].reshape(-1, 2).sum(axis=0)
        decisions.rare_error = math.sqrt((decisions.rare_error + math.sqrt(drift)) ** 2 + noise + dropped)

    def _estimate(
        self, n: int, form: Form, before: Ensemble, after: Ensemble, rescaled: float, may_redo: bool
    ) -> bool:
        """Whether to keep the step. Changes the modes of `after` if so, and otherwise those of `before`."""
        context, decisions, settings = self._context, self._decisions, self._context.settings
        bulk, age = self._bulk(before), max(n - decisions.last_estimate, 1)
        axes, decisions.margin_rows = self._tails.survey(n, before, bulk)
        decisions.panel = panel = bulk + self._tails_of_step(n, before, after, axes)
        defect = Defect(context, n, before, self._stepper.turned, after, panel, keep=bool(settings.adaptive))
        squares, grown = (
            defect.squares(),
            growth(context, n, before, self.tracked, defect, self._least_spread(n, before)),
        )
        whole, decisions.typical = panel.means(squares)
        shares = law.split(whole, decisions.typical)
        sizes = np.sqrt(shares.sum(axis=1))
        change = max(_largest_ratio(shares, decisions.allowed), rescaled)
        rare_error = decisions.rare_error * law.growth(grown.rare_rate, age)
        budget = rank.Budget.of(settings, grown, rare_error, self._longest, settings.grid.steps - n)

        decisions.allowed[MISFIT], redo = self._sampling.judge(n, form, shares, grown.after, budget.rates[0])
        redo &= may_redo
        rows = [len(fit.rows) for fit in context.sweep.fits.values()]
        self._say(
            "step %d: with the rows %s, the misfits have the ratios %s",
            n,
            rows,
            (sizes[MISFIT] / decisions.allowed[MISFIT, 0]).round(2),
        )
        if (
            not settings.adaptive
        ):  # Nothing bounds the loss at a fixed rank, but a jump in it may call for spare modes.
            least = context.team.broadcast(math.sqrt(max(after.gramian.diagonal().min(), 0.0)))
            decisions.allowed[LOST] = np.maximum(2 * sizes[LOST], max(least, budget.rounding))[:, None]
        elif not redo:
            redo = self._adapt(n, before, after, defect, squares[LOST], budget, grown.margin, may_redo)
        decisions.draws = (
            STRIDE
            if (shares[:, 1] > (_NOTABLE * decisions.allowed[:, 1]) ** 2).any()
            else max(decisions.draws - 1, 1)
        )
        if not redo:
            interval = age * min(_BEARABLE / change, 2.0) if change > 0 else 2 * age
            decisions.excess = 0.0
            decisions.last_estimate, decisions.next_estimate = (
                n,
                min(n + min(int(interval), self._longest), settings.grid.steps - 1),
            )
        return not redo

    def _adapt(
        self,
        n: int,
        before: Ensemble,
        after: Ensemble,
        defect: Defect,
        lost: np.ndarray,
        budget: rank.Budget,
        margin: float,
        may_redo: bool,
    ) -> bool:
        """Add or drop modes. Returns whether the step must be taken again."""
        context, decisions, held, panel = self._context, self._decisions, defect.held, defect.panel
        k, allowed = len(before.U), budget.allowances()
        room, redo, dropped = context.settings.max_rank - k, False, np.zeros(2)
        shares = law.split(*panel.means(lost))
        ratio = left = law.ratio(shares, allowed)
        if ratio > 1 and room:
            sketches = held.gathered(defect.sketches[LOST])
            mixtures, left = context.team.on_root(lambda: rank.to_add(sketches, panel, allowed, room))
            directions = defect.directions(mixtures)
            redo = may_redo and law.is_too_much(ratio, math.sqrt(shares.sum()), budget.goal)
            widened = before if redo else after
            spare.take_modes(
                context, widened, lambda: _orthonormal(np.vstack([widened.U, directions]), after, directions)
            )
        elif ratio < 1 and k > 1:
            Y, increments = held.gathered(after.Y_of(held.particles)), held.gathered(defect.along_modes)

            def kept() -> tuple[np.ndarray, np.ndarray]:
                damped = context.effect(n, after, np.array(after.modes.T, order="C"))
                return rank.to_keep(Y, after.gramian, increments, damped, lost, panel, budget)

            axes, dropped = context.team.on_root(kept)
            if len(axes) < k:
                spare.take_modes(context, after, lambda: _orthonormal(axes @ after.U, after, after.U[:0]))
        self._say(
            "step %d: the rank goes from %d to %d%s; the ratios are %s, and the errors %s of the goal",
            *(n, k, len((before if redo else after).U), ", and the step is taken again" * redo),
            *((np.sqrt(shares) / allowed).round(2).tolist(), (budget.errors / budget.goal).round(2)),
        )
        if not redo:
            decisions.allowed[LOST], decisions.rare_error = (
                budget.allowances(dropped) * max(left, 1.0),
                budget.errors[1],
            )
            self._add_rare_error(shares, dropped[1])
            decisions.unmet = bool(
                not room and k < before.U.shape[1] and budget.errors[0] > margin * budget.goal / rank.SAFETY
            )
        return redo

    def _say(self, message: str, *values: object) -> None:
        if self._context.team.is_root:
            log.debug(message, *values)


def _largest_ratio(shares: np.ndarray, allowed: np.ndarray) -> float:
    """Of what the modes lose, and of each misfit."""
    return max(law.ratio(shares[part], allowed[part]) for part in (LOST, [2], [3]))


def _orthonormal(rows: np.ndarray, ensemble: Ensemble, new: np.ndarray) -> np.ndarray:
    """Modes that span `rows`, in the components that the ensemble or the `new` rows use.

    A component that is zero in every particle gets no part in any mode, so that rounding cannot seed it.
    """
    sizes = np.linalg.norm(rows, axis=1)
    present = ensemble.U[ensemble.gramian.diagonal() > 0].any(axis=0) | new.any(axis=0)
    return confined(rows[sizes > 0] / sizes[sizes > 0, None], present)
