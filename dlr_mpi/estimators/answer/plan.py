"""What to run next. A plan depends on the sums so far alone: not on the clock, nor on the processes."""

import math

import numpy as np

from dlr_mpi.estimators.answer import obstacles, subsets
from dlr_mpi.estimators.answer.allocation import allocate
from dlr_mpi.estimators.answer.costs import Costs
from dlr_mpi.estimators.answer.interval import Interval, fewest_levels
from dlr_mpi.estimators.answer.question import Question
from dlr_mpi.estimators.answer.state import Estimator, Order, State
from dlr_mpi.estimators.answer.work import Work

# A round narrows an interval so many times at most, as what it has shown is not trusted further.
_NARROWING = 4.0
# A round aims a little inside the tolerance, so that it is the last. From afar it first aims a little outside,
# since the variance is then known better for the last round.
_INSIDE, _OUTSIDE, _AFAR = 0.97, 1.15, 1.5
_RARE = 0.01  # No likelier event goes to subset simulation.
_RARE_GAIN = 1.5  # Subset simulation must be so many times cheaper than counting at best, which assumes less.
_WORTH_A_RIVAL = 8.0  # Another integrator is tried if so many times its trial's work is still to be done.
_MOST_BATCHES = 1024  # A round orders at most so many batches of one level.


def first_state(question: Question, work: Work, integrators: list[str], halvings: int) -> State:
    """All is counted, but for quantiles that lie so far out that subset simulation of each series is cheaper."""
    series, points = list(range(question.series)), np.arange(len(question.points))
    state = State([], untried=integrators[1:])
    is_rare = np.zeros(len(points), bool)
    if question.kind == "quantile":
        tails = np.minimum(question.points, 1 - question.points)
        costs = Costs(question, work, Estimator(series, [0], integrators[0], halvings))
        counted = costs.fewest_for(tails)
        is_rare = (counted > len(series) * costs.rare_paths(tails, 1.0)) | (counted > costs.most_held(1))
        is_rare &= not costs.no_subsets()
        costs.check_quantiles(question.points[~is_rare])
    if is_rare.all():
        state.untried, state.rivals = [], 0
    else:
        state.estimators.append(Estimator(series, points[~is_rare].tolist(), integrators[0], halvings))
    for side in (is_rare & (question.points < 0.5), is_rare & (question.points > 0.5)):
        integrator = _for_rare(question, integrators)
        state.estimators += [
            Estimator([one], points[side].tolist(), integrator, halvings, rare=True)
            for one in series * int(side.any())
        ]
    return state


def _for_rare(question: Question, integrators: list[str]) -> str:
    """The first of the highest order, since a far tail feels the step's bias most."""
    return min(integrators, key=question.ratio)


class Planner:
    """Nothing here is collective. `integrators` are those that may be used, the cheapest first."""

    def __init__(self, question: Question, work: Work, integrators: list[str], state: State) -> None:
        self.question, self._work, self._integrators, self.state = question, work, integrators, state
        self.costs = [Costs(question, work, estimator) for estimator in state.estimators]
        self.intervals = {
            at: Interval(question, estimator, state.varies)
            for at, estimator in enumerate(state.estimators)
            if not estimator.failure
            and len(estimator.reaches) + 1 >= len(estimator.levels) >= fewest_levels(question)
        }
        self.owners = np.full(question.size, -1)  # Each number is answered by this estimator.
        self.failures = np.full(question.size, "", object)
        for at, estimator in enumerate(state.estimators):
            numbers = estimator.numbers(len(question.points))
            if at in self.intervals and not 0 < at < state.rivals:
                self.owners[numbers] = at
            elif estimator.rare:
                self.failures[numbers] = estimator.failure

    def owned(self, at: int) -> np.ndarray:
        return self.owners[self.state.estimators[at].numbers(len(self.question.points))] == at

    def obstacles(self, at: int) -> list[obstacles.Obstacle]:
        failures = self.failures[self.state.estimators[at].numbers(len(self.question.points))]
        return obstacles.find(self.intervals[at], self.costs[at], self.owned(at), failures)

    def pursued(self, at: int) -> np.ndarray:
        """Which numbers of an estimator still count for its plan, met or not."""
        pursued = self.owned(at)
        for obstacle in self.obstacles(at):
            pursued &= ~obstacle.numbers
        return pursued

    def orders(self) -> list[Order] | None:
        """The next round, which is empty at the end. None says that the estimators have changed, so plan anew."""
        state = self.state
        for at, estimator in enumerate(state.estimators):
            if not estimator.failure and at not in self.intervals:
                return [self._opening(at, max(len(estimator.levels), fewest_levels(self.question)))]
        if state.varies is None and state.rivals and (self.intervals[0].exceptions == 0).any():
            return [Order("survey", 0, 0)]
        if self._choose_integrator() or self._turn_to_subsets():
            return None
        return [order for at in self.intervals for order in self._round(at)]

    def remaining(self) -> float:
        """The least work that the tolerance still needs."""
        total = 0.0
        for at, interval in self.intervals.items():
            needs = self.costs[at].needs(interval)[self.pursued(at) & ~interval.met].max(initial=0)
            total += max(needs - sum(level.work for level in interval.estimator.levels), 0)
        return total

    def _forecast(self, at: int, pursued: np.ndarray) -> float:
        interval, costs = self.intervals[at], self.costs[at]
        aims = np.where(pursued, interval.widest_tolerance, np.inf)
        return allocate(interval, aims, costs.particle, costs.opening).work

    def _opening(self, at: int, levels: int) -> Order:
        """The next step towards so many levels. The probes come first, since they find an unstable step cheaply."""
        estimator = self.state.estimators[at]
        if len(estimator.reaches) + 1 < levels:
            return Order("probe", at, len(estimator.reaches) + 1)
        level = len(estimator.levels)
        return self._batches(at, level, self.costs[at].first_particles(level), 0)[0]

    def _choose_integrator(self) -> bool:
        """Give another integrator its first levels if it might pay, or else keep the one with the least forecast."""
        state = self.state
        if state.rivals <= 1 and not state.untried:
            return False
        pursued = self.pursued(0) | self.costs[0].is_endless(self.intervals[0])
        forecasts = {at: self._forecast(at, pursued) for at in range(state.rivals) if at in self.intervals}
        best = min(forecasts, key=forecasts.__getitem__)
        first, interval = state.estimators[0], self.intervals[best]
        while state.untried:
            rival = Estimator(first.series, first.points, state.untried.pop(0))
            costs = Costs(self.question, self._work, rival)
            trial = sum(map(costs.opening, range(fewest_levels(self.question))))
            # With no bias at all, the rival would still need the particles of level 0.
            particles = np.nan_to_num(
                (self.question.z * interval.spreads[0] / interval.widest_tolerance)[pursued] ** 2
            )
            least = _WORTH_A_RIVAL * trial + particles.max(initial=0) * costs.particle(0)
            if forecasts[best] > least or not interval.settled[pursued].all():
                state.estimators.insert(state.rivals, rival)
                state.rivals += 1
                return True
        state.estimators[: state.rivals], state.rivals = [state.estimators[best]], 1
        return True

    def _turn_to_subsets(self) -> bool:
        """Give a series an estimator of its own for those of its events that are too rare to count."""
        question, state = self.question, self.state
        if question.kind != "above" or question.arrays:
            return False
        counting, interval, costs = state.estimators[0], self.intervals[0], self.costs[0]
        high, count = interval.value + interval.half, len(question.points)
        is_open = self.owned(0) & ~interval.met & ~interval.constant & (high < _RARE) & (self.failures == "")
        needs = np.where(is_open, costs.needs(interval), 0.0)
        # Counting serves all series at once, and subset simulation one.
        by_series = np.sort(needs.reshape(-1, count).max(axis=1))
        served = len(by_series) - np.searchsorted(by_series, needs)
        pays = is_open & (
            needs > _RARE_GAIN * served * costs.rare_work(high, question.tolerance(high) / high)
        )
        integrator = _for_rare(question, [counting.integrator, *self._integrators])
        for series in np.flatnonzero(pays.reshape(-1, count).any(axis=1)).tolist():
            points = np.flatnonzero(is_open.reshape(-1, count)[series]).tolist()
            state.estimators.append(
                Estimator(
                    [series], points, integrator, counting.halvings, rare=True, failure=costs.no_subsets()
                )
            )
        return bool(pays.any())

    def _round(self, at: int) -> list[Order]:
        interval, costs, pursued = self.intervals[at], self.costs[at], self.pursued(at)
        estimator, levels = interval.estimator, len(interval.means)
        if interval.met[pursued].all():
            return []
        half, tolerance = interval.half, interval.tolerance
        aims = np.where(
            half < _AFAR * tolerance, _INSIDE * tolerance, np.maximum(half / _NARROWING, _OUTSIDE * tolerance)
        )
        estimator.aims = aims = np.where(pursued & (aims > 0), aims, np.inf)
        more = costs.allocate(interval, aims)
        if len(more) > levels or not interval.settled[pursued].all():
            return [self._opening(at, levels + 1)] if costs.may_open(levels) else []
        if not interval.grounded[pursued].all():
            more[0] = max(more[0], (_NARROWING - 1) * estimator.levels[0].particles)
        if not more.any():  # Student's t is larger than the plan allows for, so the noisiest level grows.
            noisiest = interval.errors[:, np.argmax(half / aims)].argmax()
            more[noisiest] = estimator.levels[noisiest].particles / 2
        in_all = costs.allocate(
            interval, np.minimum(aims, np.where(pursued, interval.widest_tolerance, np.inf))
        )
        return [
            order
            for level in np.flatnonzero(more).tolist()
            for order in self._batches(at, level, more[level], in_all[level])
        ]

    def _batches(self, at: int, level: int, more: float, in_all: float) -> list[Order]:
        """Equal ones, which processes can take side by side. The level is sure to need `in_all` more by the end."""
        estimator, costs = self.state.estimators[at], self.costs[at]
        done = estimator.levels[level].particles if level < len(estimator.levels) else 0
        room, fewest = self.question.available - done, costs.fewest()
        # Fewer than a 20th more would hardly change the interval.
        more = min(max(more, done / 20, fewest), room)
        # A low-rank batch pays for its steering anyway, so it takes at least the particles that cost as much.
        wider = min(max(more, min(in_all, costs.even(level))), room)
        if tolerance := costs.tolerance(level, wider):
            more = wider
        if more < fewest:
            return []
        count = math.ceil(more / costs.most(level, tolerance))
        unit = subsets.GROUP if estimator.rare else 1
        particles = unit * min(math.ceil(more / count / unit), room // count)
        return [Order("batch", at, level, particles, tolerance)] * min(count, _MOST_BATCHES)
