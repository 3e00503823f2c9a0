"""Running the particles of a level, at full order or at low rank, to the observable's values."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dlr_mpi.ensemble.full_order import FullOrder
from dlr_mpi.equation.settings import SolverSettings
from dlr_mpi.errors import InputError, RunError
from dlr_mpi.estimators.answer.question import Question
from dlr_mpi.estimators.answer.state import Estimator, Route
from dlr_mpi.estimators.answer.work import Work
from dlr_mpi.estimators.batches import LARGEST, MOST_RANK, Interrupted, batch_settings
from dlr_mpi.estimators.coupling import SharedPaths, Summed, is_due, shuffled
from dlr_mpi.methods.divergence import Diverged
from dlr_mpi.methods.dynamics import tile_columns
from dlr_mpi.parallel.partition import Particles, slices
from dlr_mpi.parallel.team import Team
from dlr_mpi.run.engine import Engine
from dlr_mpi.run.problem import Problem

GAIN = 2.0  # Low rank must be so many times cheaper, since its replays add variance and its work is only counted.
# An adaptive rank begins at the first of these tolerances, and tightens it by the factor as far as the second.
FIRST_TOLERANCE, _TIGHTEST, _TIGHTER = 3e-2, 1e-3, 3.0
_AXES = 8  # The particles at both ends of so many principal axes, and of so many parameters, are replayed.
_OUTERMOST = 32  # The ends share so many replays, since an axis need not point at what the model reacts to.
_PIECE = 2**20  # So many numbers of X, of Y or of the observable are formed at a time.


class LowRankRun(NamedTuple):
    values: np.ndarray  # (runs, series, n); they may be NaN
    # These particles lie farthest out, where the model may do what the modes never saw.
    outermost: np.ndarray
    work: float  # for one step of one particle
    rank: int


class Paths:
    """The runs of one batch. `tick(work)` is called in every step, and says whether to give up.

    The methods that give values are collective, and give every process the very same numbers.
    """

    def __init__(
        self, question: Question, estimator: Estimator, work: Work, team: Team, tick: Callable[[float], bool]
    ) -> None:
        self.question, self.estimator, self.work = question, estimator, work
        self.team, self._tick = team, tick
        self.points = question.points[estimator.points]
        self.full_work = self.full_seconds = self.low_work = 0.0

    def settings(self, level: int, particles: int, tolerance: float = 0.0) -> SolverSettings:
        """For a run at low rank, or with no `tolerance` at full order."""
        question, estimator = self.question, self.estimator
        halvings, integrator = estimator.halvings + level, estimator.integrator
        return batch_settings(
            question.times, halvings, question.rank, particles, tolerance, integrator=integrator
        ).for_dim(question.equation.dim)

    def problems(self, level: int, particles: range, stream: int, tolerance: float = 0.0) -> list[Problem]:
        """A level's run, and above level 0 the same in steps twice as long. `particles` pick the columns of arrays."""
        question, available = self.question, self.question.available
        # Levels are to be independent, so each begins at another place in the arrays.
        first = particles.start - bool(level) * (available >> (self.estimator.halvings + level))
        with self.team.together():
            fine, *coarse = (
                shuffled(
                    Problem.of(question.sde, self.settings(each, len(particles), tolerance), stream),
                    available,
                    first,
                )
                for each in (level, level - 1)[: 1 + bool(level)]
            )
        return [fine, *(problem.on_paths(Summed(fine, 2)) for problem in coarse)]

    def steps(self, problems: Sequence[Problem]) -> int:
        return sum(max(self.question.times.steps(problem.settings.grid)) for problem in problems) or 1

    def at_full_order(
        self, problems: Sequence[Problem], particles: Particles, strict: bool = True
    ) -> np.ndarray:
        """The values (runs, series, n). Unless `strict`, they may be NaN."""
        team, began = self.team, time.perf_counter()
        values = np.zeros((len(problems), len(self.estimator.series), len(particles)))
        mine = team.share(len(particles))
        width = tile_columns(self.question.equation.dim)
        tiles = [slice(first, min(first + width, mine.stop)) for first in range(mine.start, mine.stop, width)]
        together = max(_PIECE // (width * self.question.equation.dim), 1)
        with team.together():
            for group in (tiles[first : first + together] for first in range(0, len(tiles), together)):
                # The tiles take each step in turn, so that a model which reads t is traced once for all.
                stepping = (self.side_by_side(problems, particles[tile], strict) for tile in group)
                for states in zip(*stepping, strict=True):
                    for tile, (runs, rows, entries) in zip(group, states, strict=True):
                        if len(rows):
                            values[:, rows, tile] = [
                                run.observed(self.question.name)[entries] for run in runs
                            ]
            if strict and not np.isfinite(values).all():
                raise RunError(
                    f"{self.question.name} is {values[~np.isfinite(values)][0]:g} for a particle whose state is "
                    "finite, so it has no mean or probability; look for a division by zero, or a log or root of a "
                    "negative number"
                )
        self.full_work += self.steps(problems) * (len(particles) * self.work.full + self.work.tile)
        self.full_seconds += time.perf_counter() - began
        return team.sum(values)

    def side_by_side(
        self, problems: Sequence[Problem], particles: Particles, strict: bool = True
    ) -> Iterator[tuple[list[FullOrder], np.ndarray, np.ndarray]]:
        """Step a tile in each run. Whenever all are at one time, yield them and what `due` gives. Not collective."""
        grid, strides = problems[0].settings.grid, (1, 2)[: len(problems)]
        shared, (last, due), done = SharedPaths(problems[0], particles, strides), self.due(problems[0]), 0
        runs = [
            FullOrder(problem.dynamics, problem.on_paths(shared.increments[stride]).sources, particles)
            for stride, problem in zip(strides, problems, strict=True)
        ]
        try:
            yield runs, *due(0)
            for done in range(last):
                if self._tick(self.work.full * len(particles) * self.team.size * (1 + len(runs)) / 2):
                    raise Interrupted
                shared.draw(done)
                for stride, run in zip(strides, runs, strict=True):
                    if is_due(grid, done + 1, stride):
                        run.step()
                if is_due(grid, done + 1, strides[-1]):
                    yield runs, *due(done + 1)
        except InputError as error:  # Once under way, a wrong value from a model is a failed run.
            raise RunError(f"at t = {grid.time(done):g}, {error}") from None
        for run, problem in zip(runs, problems, strict=True):
            if strict and not np.abs(run.X).max() < LARGEST:
                raise Diverged(
                    f"a particle became NaN or overflowed in steps of {problem.settings.grid.dt(0):g}"
                )

    def due(self, problem: Problem) -> tuple[int, Callable[[int], tuple[np.ndarray, np.ndarray]]]:
        """The last step that is needed, and a function of the steps done: the series then due, and their entries."""
        times, entries = np.divmod(self.estimator.series, self.question.entries)
        steps = np.array(self.question.times.steps(problem.settings.grid))[times]
        rows = {step: np.flatnonzero(steps == step) for step in np.unique(steps).tolist()}
        found, nothing = {step: (each, entries[each]) for step, each in rows.items()}, (steps[:0], steps[:0])
        return max(rows), lambda done: found.get(done, nothing)

    def at_low_rank(self, problems: Sequence[Problem]) -> LowRankRun | None:
        """It gives None if the runs diverge, or if a rank that is left to us costs too much."""
        count, name = problems[0].settings.particles, self.question.name
        values = np.zeros((len(problems), len(self.estimator.series), count))
        outermost, spent, rank, each = [np.empty(0, int)], 0.0, 0, self.work.least
        width = max(_PIECE // self.question.entries, 1)
        try:
            for problem, of_run in zip(problems, values, strict=True):
                engine, (last, due) = Engine(problem, self.team), self.due(problem)
                local = of_run[:, engine.local]
                for done in range(last + 1):
                    if done:
                        if engine.step(int(self._tick(each * count + self.work.steering))):
                            raise Interrupted
                        each = self.work.low_rank(engine.sweep.program)
                        rank, spent = max(rank, engine.rank), spent + each
                        self.low_work += each * count + self.work.steering
                    if self.question.rank is None and spent * GAIN > self.work.full * self.steps(problems):
                        return None
                    if done == last or (done == last // 2 and not self.estimator.rare):
                        outermost.append(_outermost(engine, self.team))  # This also raises a pending failure.
                    rows, entries = due(done)
                    if len(rows):
                        with self.team.together():
                            for columns in slices(local.shape[1], width):
                                local[rows, columns] = np.atleast_2d(engine.observed(name, columns))[entries]
        except Diverged:  # If full order diverges too, its own batches will tell.
            return None
        return LowRankRun(
            self.team.sum(values), np.concatenate(outermost), spent / self.steps(problems), rank
        )

    def route(self, run: LowRankRun | None, tolerance: float, replayed: float) -> Route:
        """The route after a batch with that share `replayed`. Replays that outweigh the pass ask for more modes."""
        if run is None:
            return Route(tolerance, math.inf, 0)
        may_tighten = (
            self.question.rank is None and tolerance / _TIGHTER >= _TIGHTEST and run.rank < MOST_RANK
        )
        if may_tighten and replayed * self.work.full > _TIGHTER * run.work:
            return Route(tolerance / _TIGHTER, run.work, run.rank)
        return Route(tolerance, run.work + replayed * self.work.full, run.rank)


def _outermost(engine: Engine, team: Team) -> np.ndarray:
    """The particles at both ends of the leading principal axes of the states, and of the parameters. Collective."""
    covariance = engine.statistics(observables=False).y_covariance
    variances, axes = np.linalg.eigh(covariance)
    # Along an axis that only rounding spreads, the ends would depend on the number of processes.
    axes = team.broadcast(axes.T[variances > 1e-10 * variances[-1]][-_AXES:])
    ends, width = [], _PIECE // len(covariance)
    for columns in slices(engine.local.stop - engine.local.start, width):
        out = np.vstack([axes @ engine.Y(columns), engine.parameters(columns)[:_AXES]])
        out = np.vstack([out, -out])
        each = max(_OUTERMOST // max(len(out), 1), 1)
        best = np.argpartition(-out, min(each, out.shape[1]) - 1)[:, :each]
        ends.append((np.take_along_axis(out, best, 1), engine.local.start + columns.start + best))
    out, particles = map(np.hstack, zip(*team.fold(ends, list.__add__), strict=True))
    each = max(_OUTERMOST // max(len(out), 1), 1)
    return np.take_along_axis(particles, np.argsort(-out, kind="stable")[:, :each], 1).ravel()
