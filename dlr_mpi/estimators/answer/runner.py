"""An estimate's work in order: plan a round, run its batches side by side, add them up, and plan again."""

import collections
import contextlib
import dataclasses
import functools
import logging
import math
import operator
from time import monotonic
from typing import Any, NamedTuple

import numpy as np

from dlr_mpi.common.durations import duration
from dlr_mpi.errors import InputError, RunError
from dlr_mpi.estimators.answer import counting, probe, subsets, verdict
from dlr_mpi.estimators.answer.costs import SECOND, Costs
from dlr_mpi.estimators.answer.paths import Paths
from dlr_mpi.estimators.answer.plan import Planner
from dlr_mpi.estimators.answer.question import Question
from dlr_mpi.estimators.answer.state import Estimator, Order, Reach, Route, State, Tally
from dlr_mpi.estimators.answer.work import Work
from dlr_mpi.estimators.batches import Interrupted
from dlr_mpi.estimators.subteams import run_wave
from dlr_mpi.estimators.whole_file import WholeFile
from dlr_mpi.methods.divergence import Diverged
from dlr_mpi.parallel.team import Team
from dlr_mpi.results.answer import Answer
from dlr_mpi.run.driver import SIGNALLED, STOP, Driver

log = logging.getLogger("dlr_mpi")

MOST_HALVINGS = 10  # An unstable dt is halved so many times at most.
_STREAMS = 2**61  # They lie far from those of runs and of studies.
# After a signal, a job's first batch gets so long to finish, so that a chain of jobs ends.
_GRACE_SECONDS = 5.0
_TELLING_WORK = 0.1 * SECOND  # Less says little about the pace.
_LONG_SECONDS = 3600.0  # A longer wait is told early.
# If a halving changes a rare chance by more than this factor, the longer step is no guide.
_RARE_CHANGE = 2.0


class Wave(NamedTuple):
    """Equal orders that run side by side, each on its own processes."""

    order: Order
    batches: int
    estimator: Estimator
    seconds: float  # After so long they are given up.


class Outcome(NamedTuple):
    found: Any  # It is what the order's task gives, or the `Diverged` that it raised.
    pace: float | None


class Runner:
    """Only the root plans, and has the `file` and the true `state`."""

    def __init__(
        self,
        question: Question,
        work: Work,
        integrators: list[str],
        state: State,
        driver: Driver,
        file: WholeFile | None,
    ) -> None:
        self._question, self._work, self._integrators, self.state = question, work, integrators, state
        self._driver, self._team, self._file = driver, driver.team, file
        self._shortfall, self._must_advance = "", driver.path is not None
        self._mark, self._give_up_at = monotonic(), math.inf
        self._deadline, self._batches = math.inf, 1  # They are those of the present wave.
        self._done = self._total = 0.0  # work
        self._pace = _TELLING_WORK, 1 / SECOND / driver.team.size  # The largest wave took so long for a unit.
        self._told = _LONG_SECONDS / 10

    def run(self) -> bool:
        """Work until the end, and return whether there was anything to do. Collective."""
        team, has_worked = self._team, False
        while wave := team.on_root(self._next_wave):
            if not self._must_advance:
                self._meet()
            self._deadline, self._batches = monotonic() + wave.seconds, wave.batches
            outcomes = run_wave(team, wave.batches, functools.partial(self._run, wave))
            team.on_root(functools.partial(self._take_in, wave, outcomes))
            has_worked, self._must_advance = True, self._must_advance and wave.order.task != "batch"
            if self._must_advance and team.broadcast(not all(outcomes)):
                self._must_advance = False
        return has_worked

    def _meet(self) -> None:
        votes = self._team.fold(self._driver.votes(), operator.or_)
        self._driver.checkpoint_if_asked(votes, lambda: self._team.on_root(lambda: self._save(votes & STOP)))
        self._driver.stop_if_asked(votes)

    def answer(self) -> Answer:
        return verdict.answer(self._planner(), self._shortfall)

    def _planner(self) -> Planner:
        return Planner(self._question, self._work, self._integrators, self.state)

    def _save(self, is_stopping: int) -> None:
        """Until the estimate is known not to be refused, only a stop writes the file."""
        if self._file and (self.state.accepted or is_stopping):
            self._driver.file = self._file
            self._file.set_status("running")

    @np.errstate(all="ignore")
    def _next_wave(self) -> Wave | None:
        question, state = self._question, self.state
        while not state.orders:
            planner = self._planner()
            orders = planner.orders()
            if orders is None:
                continue
            if len(planner.intervals) and not any(order.task == "survey" for order in orders):
                self._check_plan(planner, orders)
            if not orders:
                self._shortfall = _out_of_room(question)
                return None
            state.orders = orders
        seconds, order, waiting = math.inf, state.orders[0], collections.Counter(state.orders)
        if question.minutes and (planner := self._planner()).intervals:
            if (seconds := 60 * question.minutes - state.seconds) <= 0:
                needs = min(planner.remaining() * self._pace[1], 1e300)
                more = f" It needs at least {duration(needs)} more." * bool(needs >= 1)
                self._shortfall = f"The time ran out, at minutes = {question.minutes:g}.{more}"
                return None
            # The levels advance together.
            order = max(waiting, key=lambda each: self._lag(each) * waiting[each])
        return Wave(order, min(waiting[order], self._team.size), state.estimators[order.estimator], seconds)

    def _lag(self, order: Order) -> float:
        levels = self.state.estimators[order.estimator].levels
        return order.particles / levels[order.level].particles if order.level < len(levels) else math.inf

    def _check_plan(self, planner: Planner, orders: list[Order]) -> None:
        """Refuse what can't be done, before the file is touched if possible, and tell a long wait early."""
        question, state = self._question, self.state
        if state.untried or state.rivals > 1:
            return
        for obstacle in (each for at in planner.intervals for each in planner.obstacles(at)):
            if obstacle.numbers.sum() == question.size:
                reason = obstacle.reason[0].lower() + obstacle.reason[1:-1]
                if obstacle.kind == "diverging":
                    raise RunError(reason)
                if obstacle.kind == "endless" and not state.accepted:
                    raise InputError(reason)
        if orders and not self._driver.file:
            state.accepted = True
            self._save(False)
        ordered = sum(planner.costs[o.estimator].batch(o.level, o.particles, o.tolerance) for o in orders)
        remaining = min(planner.remaining(), 1e300)
        self._total = self._done + max(remaining, ordered)
        if (seconds := remaining * self._pace[1]) > 10 * self._told:
            self._told, minutes = seconds, question.minutes
            way_out = f"It stops at minutes = {minutes:g}" if minutes else "`minutes` would set a limit"
            log.warning(
                "The tolerance needs about %s more on these processes, and twice the tolerance a quarter of that. %s.",
                *(duration(seconds), way_out),
            )

    def _tick(self, work: float) -> bool:
        """Note a step of a batch, and say whether to give that up."""
        self._done += work * self._batches
        progress = (int(min(self._done, 0.99 * self._total)), int(self._total)) if self._total else ()
        votes, now = self._driver.votes(*progress), monotonic()
        if self._must_advance:
            self._give_up_at = min(self._give_up_at, now + _GRACE_SECONDS if votes & SIGNALLED else math.inf)
            return now >= min(self._give_up_at, self._deadline)
        return bool(votes & STOP) or now >= self._deadline

    @np.errstate(all="ignore")
    def _run(self, wave: Wave, place: int, team: Team) -> Outcome | None:
        """One order of a wave, or None if it was given up. Collective."""
        order, estimator, began = wave.order, wave.estimator, monotonic()
        work = Costs(self._question, self._work, estimator).work
        paths = Paths(self._question, estimator, work, team, self._tick)
        before = estimator.levels[order.level] if order.level < len(estimator.levels) else None
        # Each estimator, level and batch has a stream of its own. Rival integrators share theirs.
        stream = _STREAMS + (estimator.halvings << 52) + (order.level << 44)
        stream += (1 + int(estimator.numbers(len(self._question.points))[0]) << 24) * estimator.rare
        reach = np.zeros((len(estimator.series), len(estimator.points)))
        if order.task == "batch":
            stream += place + (before.batches if before else 0)
            reach += (
                2 * estimator.reaches[order.level - 1].distance.reshape(reach.shape) if order.level else 0
            )
        with contextlib.suppress(Interrupted):
            try:
                found: Any
                if order.task == "probe":
                    found = probe.probe(paths, order.level, stream + 2**43)
                elif order.task == "survey":
                    found = probe.survey(paths, stream + 2**43)
                elif estimator.rare:
                    found = subsets.batch(paths, order, stream, reach)
                else:
                    first = place * order.particles + (before.particles if before else 0)
                    found = counting.batch(paths, order, first, stream, reach)
            except Diverged as error:
                found = error
            if isinstance(found, Tally):
                seconds = (monotonic() - began) / wave.batches
                found = dataclasses.replace(found, work=paths.low_work + paths.full_work, seconds=seconds)
            return Outcome(
                found, paths.full_seconds / paths.full_work / wave.batches if paths.full_work else None
            )
        return None

    def _take_in(self, wave: Wave, outcomes: list[Outcome | None]) -> None:
        """In order, and only as far as one process would have come by itself."""
        state, order, estimator = self.state, wave.order, self.state.estimators[wave.order.estimator]
        seconds, self._mark = monotonic() - self._mark, monotonic()
        state.seconds += seconds
        work = sum(each.found.work for each in outcomes if each and isinstance(each.found, Tally))
        if work > self._pace[0] and all(outcomes):
            self._pace = work, seconds / work
        for outcome in outcomes:
            if outcome is None or order not in state.orders:
                return
            state.orders.remove(order)
            state.pace = min(filter(None, (state.pace, outcome.pace)), default=None)
            if not self._has_taken(estimator, order, outcome.found):
                state.orders = [each for each in state.orders if each.estimator != order.estimator]

    def _has_taken(self, estimator: Estimator, order: Order, found: Any) -> bool:
        """Add what an order found. It returns False if that overturns the estimator's other orders."""
        if isinstance(found, Diverged):
            self._begin_again(estimator, order, str(found))
        elif isinstance(found, str):
            estimator.failure = found
        elif isinstance(found, Route):
            estimator.route = found
        elif isinstance(found, Reach):
            estimator.reaches.append(found)
        elif order.task == "survey":
            self.state.varies = found
        elif order.level < len(estimator.levels):
            estimator.levels[order.level] += found
        else:
            estimator.levels.append(found)
            if estimator.rare and order.level == 1 and self._question.kind == "above":
                coarse, fine = estimator.levels[0].mean, estimator.levels[0].mean + found.mean
                doubt = 2 * found.squares / found.particles
                is_off = (fine - doubt > _RARE_CHANGE * coarse) | (fine + doubt < coarse / _RARE_CHANGE)
                if is_off.any() and estimator.halvings < MOST_HALVINGS:
                    self._begin_again(estimator, order, "")
                    return False
        if isinstance(found, Tally) and found.route:
            estimator.route = None
        return not isinstance(found, Diverged | str | Route)

    def _begin_again(self, estimator: Estimator, order: Order, cause: str) -> None:
        """With a shorter first step."""
        estimator.halvings += max(order.level, 1)
        estimator.levels, estimator.reaches, estimator.aims = [], [], None
        if not self._question.refine or estimator.halvings > MOST_HALVINGS:
            if 0 < order.estimator < self.state.rivals:
                estimator.failure = cause
                return
            raise RunError(
                f"{cause}; try a smaller dt, or an implicit term, and check that the model's functions "
                "are defined wherever a particle can go, as with sqrt(maximum(x, 0))"
            )
        if estimator.rare:
            estimator.failure = Costs(self._question, self._work, estimator).no_subsets()


def _out_of_room(question: Question) -> str:
    """Why a plan has no orders for numbers that it still pursues."""
    if not question.arrays:
        return "It needs shorter steps or more particles than a level can have."
    return (
        f"It needs more particles than the {question.available:,} that "
        f"{' and '.join(samples.name for samples in question.arrays)} can give. "
        "Give more samples, or a function that draws them."
    )
