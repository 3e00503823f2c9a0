"""What an estimator's batches cost, how large they may be, and whether they run at low rank."""

import dataclasses
import math

import numpy as np

from dlr_mpi.equation.integrators import INTEGRATORS
from dlr_mpi.errors import InputError
from dlr_mpi.estimators.answer import counting, probe, subsets
from dlr_mpi.estimators.answer.allocation import allocate
from dlr_mpi.estimators.answer.interval import Interval
from dlr_mpi.estimators.answer.paths import FIRST_TOLERANCE, GAIN
from dlr_mpi.estimators.answer.question import Question
from dlr_mpi.estimators.answer.state import Estimator, Route
from dlr_mpi.estimators.answer.work import Work
from dlr_mpi.estimators.times import MOST_STEPS

SECOND = 1e9  # in units of work
ENDLESS = 100 * 365 * 86400 * SECOND  # A century of one core is a year on a hundred.
_FIRST_WORK = 0.01 * SECOND
# These are the fewest and the most particles of a first batch, on level 0 and on the others.
_FIRST_PARTICLES = {True: (200, 4000), False: (32, 1000)}
# These are a particle's work in the sums, its further work for each number, and the factor of a sort.
_SUMMING, _SUMMING_EACH, _SORTING = 15, 4, 20
_FEWEST = 32  # A batch needs so many particles to give a variance.
_FEWEST_AT_LOW_RANK = 1024  # An engine neither traces nor samples for fewer.
# With so many particles of a batch beyond a quantile, its bias is negligible beside its scatter.
_BEYOND = 20
# Subset simulation takes so many groups in its first batch, and at least so many in the later ones.
_FIRST_GROUPS, _LATER_GROUPS = 48, 12
# Subset simulation of a chance P takes this times (ln P)² paths, over the relative variance. It was measured.
_RARE_PATHS = 7.0
# A batch bounds the memory, and the work that a kill can lose. At low rank it may take so many times its steering.
_MOST_PARTICLES, _MOST_NUMBERS, _BATCH_WORK, _BATCH_STEERINGS = 2**20, 2**26, 10 * SECOND, 12


class Costs:
    """All is in units of counted work, and nothing is collective."""

    def __init__(self, question: Question, work: Work, estimator: Estimator) -> None:
        self._question, self._estimator = question, estimator
        work = work.in_stages(len(INTEGRATORS[estimator.integrator].weights))
        numbers = (
            len(estimator.series) * (_SORTING if question.kind == "quantile" else 1) * len(estimator.points)
        )
        summing = (_SUMMING + _SUMMING_EACH * numbers) / question.times.count(estimator.halvings)
        self.work, self._summing = dataclasses.replace(work, full=work.full + summing), summing

    def steps(self, level: int) -> float:
        """The steps that a particle of a level takes in all its runs."""
        estimator = self._estimator
        if estimator.rare:  # Each stage is a run on level 0, and a level's pairs take as much again.
            first = estimator.levels[0] if estimator.levels else None
            stages = (first.low_rank or first.full_order) / first.particles if first else 30.0
            return self._question.times.count(estimator.halvings) * stages * (2 if level else 1)
        return self._question.times.count(estimator.halvings + level) * (1.5 if level else 1)

    def route(self, level: int) -> Route:
        """The level's, or else that of the nearest below, or else the best that can be hoped for."""
        known = [each.route for each in self._estimator.levels[: level + 1] if each.route]
        return self._estimator.route or (known[-1] if known else Route(FIRST_TOLERANCE, self.work.least, 1))

    def _low_rank(self, level: int) -> float:
        return (self.route(level).work + self._summing) * (2 if self._estimator.rare else 1)

    def even(self, level: int) -> float:
        """The number of particles that take as much work as the fixed part of a low-rank batch."""
        return (self.work.steering + counting.FIRST_REPLAYS * self.work.full) / self._low_rank(level)

    def tolerance(self, level: int, particles: float) -> float:
        """A batch's tolerance at low rank, or 0 if it is to run at full order. The user's own rank gets a trial."""
        levels, route = self._estimator.levels, self.route(level)
        if particles < _FEWEST_AT_LOW_RANK or math.isinf(route.work):
            return 0.0
        is_trial = self._question.rank is not None and level == 0 and bool(levels) and not levels[0].route
        pays = GAIN * (particles + self.even(level)) * self._low_rank(level) < particles * self.work.full
        return route.tolerance * (pays or is_trial)

    def batch(self, level: int, particles: float, tolerance: float) -> float:
        if tolerance:
            return self.steps(level) * (particles + self.even(level)) * self._low_rank(level)
        return self.steps(level) * (particles * self.work.full + self.work.tile)

    def particle(self, level: int, particles: float = 1e30) -> float:
        """The work of one more particle in a batch of so many."""
        return self.steps(level) * (
            self._low_rank(level) if self.tolerance(level, particles) else self.work.full
        )

    def opening(self, level: int) -> float:
        """The work of a level's probe and first batch."""
        particles = self.first_particles(level)
        steps = self._question.times.count(self._estimator.halvings + level)
        probing = steps * (probe.PATHS * self.work.full + probe.RUNS * self.work.tile) * bool(level)
        return probing + self.batch(level, particles, self.tolerance(level, particles))

    def may_open(self, level: int) -> bool:
        return self._question.times.count(self._estimator.halvings + level) <= 4 * MOST_STEPS

    def allocate(self, interval: Interval, aims: np.ndarray) -> np.ndarray:
        """The particles to add to each level. One that needs too few for low rank pays the price of full order."""
        more = allocate(interval, aims, self.particle, self.opening).particles
        counts = dict(enumerate(more.tolist()))
        return allocate(
            interval, aims, lambda level: self.particle(level, counts.get(level, 0)), self.opening
        ).particles

    @np.errstate(all="ignore")
    def needs(self, interval: Interval) -> np.ndarray:
        """For each number by itself, about the least work that its tolerance needs in all."""
        question, levels, tolerance = self._question, len(interval.means), interval.widest_tolerance
        costs, spreads = np.array([self.particle(level) for level in range(levels)]), interval.spreads.copy()
        if question.kind == "above":  # One that can't be told from zero has the chance `half` at best.
            is_unseen = (interval.value <= interval.half) & (tolerance > 2 * question.atol)
            spreads[0] = np.maximum(spreads[0], np.sqrt(interval.half) * is_unseen)
        sampling = (question.z * np.sqrt(costs) @ (spreads / tolerance)) ** 2 + costs @ (
            interval.unseen / tolerance
        )
        ratio = question.ratio(self._estimator.integrator)
        more_levels = np.log(interval.clear_bias / tolerance) / -np.log(ratio)
        refining = np.where(
            interval.settled & (more_levels > 0), self.opening(levels - 1) * 2**more_levels, 0.0
        )
        return np.nan_to_num(sampling + refining, posinf=math.inf) * (tolerance > 0)

    def is_endless(self, interval: Interval) -> np.ndarray:
        return self.needs(interval) > ENDLESS

    def first_particles(self, level: int) -> int:
        """The particles of a level's first batch."""
        if self._estimator.rare:
            groups = _LATER_GROUPS if level else _FIRST_GROUPS
            # At low rank the steering is most of the work, so more particles cost little and may spare a batch.
            groups *= 2 if self.tolerance(level, groups * subsets.GROUP) else 1
            return min(groups, self._most_groups()) * subsets.GROUP
        fewest, most = _FIRST_PARTICLES[level == 0]
        count = min(max(int(_FIRST_WORK / (self.steps(level) * self.work.full)), fewest), most)
        return min(max(count, self.fewest()), self._question.available, self.most_held(level))

    def fewest(self) -> int:
        """The particles that a batch must have."""
        if self._estimator.rare:
            return min(_LATER_GROUPS, self._most_groups()) * subsets.GROUP
        if self._question.kind != "quantile":
            return _FEWEST
        levels = self._question.points[self._estimator.points]
        return int(self.fewest_for(np.minimum(levels, 1 - levels)).max())

    def fewest_for(self, tails: np.ndarray) -> np.ndarray:
        return np.ceil(_BEYOND / tails)

    def most(self, level: int, tolerance: float) -> float:
        """The particles that a batch may have."""
        by_work = _BATCH_WORK / (self.steps(level) * (self._low_rank(level) if tolerance else self.work.full))
        most = (
            max(by_work, _BATCH_STEERINGS * self.even(level), 2 * _FEWEST_AT_LOW_RANK)
            if tolerance
            else by_work
        )
        most = min(most, _MOST_PARTICLES, _MOST_NUMBERS / max(self.route(level).rank, 1))
        held = self._most_groups() * subsets.GROUP if self._estimator.rare else self.most_held(level)
        return min(max(most, 2 * self.fewest()), held)

    def most_held(self, level: int) -> int:
        return _MOST_NUMBERS // (len(self._estimator.series) * (2 if level and self._question.refine else 1))

    def check_quantiles(self, levels: np.ndarray) -> None:
        """Refuse those that counting can't give."""
        most = min(self.most_held(1), self._question.available)
        for level in levels.tolist():
            if (needed := int(self.fewest_for(np.array(min(level, 1 - level))))) > most:
                limit = (
                    "the arrays of samples have" if most == self._question.available else "a batch can hold"
                )
                raise InputError(
                    f"estimate.quantile has the level {level!r}, which needs {needed:,} particles at once, and {limit} "
                    f"only {most:,}; ask for a level nearer 0.5 or for fewer numbers, or draw samples by a function"
                )

    def _most_groups(self) -> int:
        steps = self._question.times.solver.grid.span / self._question.times.dt(self._estimator.halvings)
        normals = self.work.static + self.work.motions * max(
            steps, self._question.times.count(self._estimator.halvings)
        )
        return int(subsets.MOST_NORMALS / (subsets.GROUP * normals))

    def no_subsets(self) -> str:
        """Why subset simulation can't be used, or nothing."""
        if self._question.arrays:
            return "samples from an array can't be moved"
        if self._most_groups() < subsets.FEWEST_GROUPS:
            most = subsets.MOST_NORMALS // (subsets.GROUP * subsets.FEWEST_GROUPS)
            return f"a particle has more than the {most:,} random numbers, in all its steps, that it can keep"
        return ""

    def rare_paths(self, chances: np.ndarray, relative: np.ndarray | float) -> np.ndarray:
        """The paths of level 0 that subset simulation takes for such chances, to that relative half-width."""
        depths = -np.log(np.clip(chances, subsets.RAREST, 0.5))
        least = depths / -math.log(subsets.KEPT) * _FIRST_GROUPS * subsets.GROUP
        return np.maximum(_RARE_PATHS * (depths * self._question.z / relative) ** 2, least)

    def rare_work(self, chances: np.ndarray, relative: np.ndarray) -> np.ndarray:
        """The work of the `rare_paths`, which are run in stages."""
        particles = _FIRST_GROUPS * subsets.GROUP
        each = min(
            self.batch(0, particles, 0), self.batch(0, 2 * particles, self.tolerance(0, 2 * particles))
        )
        return self.rare_paths(chances, relative) * each / particles
