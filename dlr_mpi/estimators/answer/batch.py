"""Running one batch of a level, on some of the processes."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dlr_mpi.ensemble.full_order import FullOrder
from dlr_mpi.errors import InputError, RunError
from dlr_mpi.estimators.answer import replays
from dlr_mpi.estimators.answer.question import Question
from dlr_mpi.estimators.answer.tally import Fidelity, Order, Tally
from dlr_mpi.estimators.answer.work import Work
from dlr_mpi.estimators.coupling import SharedPaths, is_due
from dlr_mpi.lowering.program import tile_width
from dlr_mpi.methods.divergence import Diverged
from dlr_mpi.parallel.partition import Particles
from dlr_mpi.parallel.team import Team
from dlr_mpi.run.engine import Engine
from dlr_mpi.run.problem import Problem

_TILE_ENTRIES = 16_000  # of the state, where the dim is small
_LARGEST = 1e140  # squares, summed over particles, must not overflow
_NO_GAIN = 0.8  # of the work at full order
_UNSTABLE = 3.0  # times the spread in short steps, by which long ones scatter about them
_BY_CHANCE = 8.0  # standard errors of the difference, by which a tail three spreads out may move
_ROUNDING = 1e-9
_ROWS, _SPANNING, _TRIED = 1024, 96, 32  # components and particles by which a pilot judges the rank
_HIGH_RANK = 0.5  # of the spread
_ATOM, _LOOKED_AT = 0.1, 4096  # the share of so many particles that must have one value


class Interrupted(RunError):
    """The batch was given up for a signal or the clock."""


class Outcome(NamedTuple):
    tally: Tally
    jump: float | None = None  # as `State` has it; None if all particles are alike
    pace: float | None = None
    unstable: str = ""  # why the level's longer step is of no use


class Batch:
    """Its methods are collective. `tick(work)` is called in every step, and says whether to give up."""

    def __init__(
        self, question: Question, work: Work, order: Order, team: Team, tick: Callable[[float], bool]
    ) -> None:
        self._question, self._work, self._order, self._team, self._tick = question, work, order, team, tick
        self._full_work = self._full_seconds = self._low_work = 0.0
        self._replayed: list[np.ndarray] = []
        self._rows = slice(None, None, math.ceil(question.sde.dim / _ROWS))
        self._states = np.zeros((len(range(question.sde.dim)[self._rows]), _SPANNING + _TRIED))

    def run(self, halvings: int, particles: range, stream: int) -> Outcome:
        """`halvings` are those of level 0, and `particles` the batch's place in its level."""
        question, order, began = self._question, self._order, time.perf_counter()
        with self._team.together():
            self._runs = question.runs(
                halvings + order.level, order.level > 0, particles, stream, order.tolerance
            )
        try:
            with np.errstate(all="ignore"):
                outcome = self._at_low_rank(stream) if order.tolerance else self._at_full_order()
                if order.level == particles.start == 0 and question.rank is None and self._is_high_rank():
                    outcome = outcome._replace(tally=dataclasses.replace(outcome.tally, no_gain=True))
        except Diverged as error:
            outcome = Outcome(Tally(), unstable=str(error))
        work, seconds = self._low_work + self._full_work, time.perf_counter() - began
        return outcome._replace(
            tally=dataclasses.replace(outcome.tally, batches=1, work=work, seconds=seconds),
            pace=self._full_seconds / self._full_work if self._full_work else None,
        )

    def _at_full_order(self) -> Outcome:
        values = self._replay(range(self._order.particles))
        tally = replays.at_full_order(values, self._question.above)
        if len(values) == 1:
            return Outcome(tally, _jump(values[0]))
        fine, coarse = values
        spread, before, scatter = float(fine.std()), float(coarse.std()), float((fine - coarse).std())
        if min(spread, before) <= _ROUNDING * np.abs(values).max() >= scatter:
            return Outcome(tally, _jump(fine))
        moved = abs(float(fine.mean() - coarse.mean())) + 3 * abs(spread - before)
        shift = (moved - _BY_CHANCE * scatter / math.sqrt(len(fine))) / max(spread, scatter)
        tally = dataclasses.replace(tally, shift=shift, widening=(spread / before) ** 2 if before else 1.0)
        if scatter > _UNSTABLE * spread > 0 and not _jump(fine):
            return Outcome(tally, unstable=f"steps of {self._runs[1].settings.dt:g} scatter the paths")
        return Outcome(tally, _jump(fine))

    def _is_high_rank(self) -> bool:
        """Whether the first particles' last states tell so little about those of the next that no rank will pay."""
        states = self._team.sum(self._states)
        spanning, tried = np.hsplit(states - states.mean(axis=1, keepdims=True), [_SPANNING])
        basis = np.linalg.qr(spanning)[0]
        return bool(np.linalg.norm(tried - basis @ (basis.T @ tried)) > _HIGH_RANK * np.linalg.norm(tried))

    def _at_low_rank(self, stream: int) -> Outcome:
        question, order = self._question, self._order
        assert order.tolerance
        rows, rank = [], 0
        for problem in self._runs:
            try:
                found = self._low_rank_run(problem)
            except Diverged:  # if full order does too, its own batches will tell
                found = None
            if found is None:
                return Outcome(Tally(no_gain=True))
            rows.append(found[0])
            rank, outermost = max(rank, found[1]), found[2]
        values, each = np.array(rows), self._low_work / order.particles
        values[~(np.abs(values) < _LARGEST)] = math.nan
        cheapness = each / (self._work.full * sum(problem.settings.grid.steps for problem in self._runs))
        jump = _jump(values[0][np.isfinite(values[0])])

        def replay(particles: np.ndarray) -> np.ndarray:
            self._replayed.append(self._replay(tuple(particles.tolist())))
            return self._replayed[-1]

        # Every process chooses the same replays, since all hold the very same numbers: sums with zeros are exact.
        random = np.random.default_rng([question.solver.seed, stream])
        tally, doubtful, missed = replays.corrected(
            values, outermost, replay, question.above, order, cheapness, random
        )
        at_max = question.rank is not None or rank == self._runs[0].settings.max_rank
        fidelity = Fidelity(order.tolerance, rank, at_max, each, doubtful, missed)
        self._low_work += self._work.review * sum(problem.settings.grid.steps for problem in self._runs)
        jumps = [j for j in (jump, _jump(np.hstack(self._replayed)[0])) if j is not None]
        return Outcome(dataclasses.replace(tally, fidelity=fidelity), max(jumps, default=None))

    def _low_rank_run(self, problem: Problem) -> tuple[np.ndarray, int, np.ndarray] | None:
        """The observable of all particles, the largest rank and the outliers, or None if full order costs no more."""
        team, work, count = self._team, self._work, self._order.particles
        engine = Engine(problem, team)
        each, rank, spent, steps, outermost = 0.0, 0, 0.0, problem.settings.grid.steps, []
        for step in range(steps):
            if engine.step(int(self._tick(each * count + work.review))):
                raise Interrupted
            if step + 1 in (steps // 2, steps):  # this also raises what the last step has left pending
                outermost.append(replays.outliers(engine, team))
            each = work.low_rank(engine.sweep.lay_out(step, engine.rank).program)
            rank, spent = max(rank, engine.rank), spent + each
            self._low_work += each * count
            if self._question.rank is None and step > 1 and spent > _NO_GAIN * work.full * (step + 1):
                return None
        values = np.zeros(count)
        with team.together():
            values[engine.local] = engine.observed(self._question.name).ravel()
        return team.sum(values), rank, np.concatenate(outermost)

    def _replay(self, particles: Particles) -> np.ndarray:
        """The observable at full order in each run, (runs, n)."""
        team, dim, began = self._team, self._question.sde.dim, time.perf_counter()
        values, mine = np.zeros((len(self._runs), len(particles))), team.share(len(particles))
        width = max(tile_width(4 * dim), _TILE_ENTRIES // dim // 16 * 16 + 8)
        with team.together():
            for first in range(mine.start, mine.stop, width):
                columns = slice(first, min(first + width, mine.stop))
                values[:, columns] = self._tile(particles[columns])
        steps = sum(problem.settings.grid.steps for problem in self._runs)
        self._full_work += steps * (len(particles) * self._work.full + self._work.tile)
        self._full_seconds += time.perf_counter() - began
        return team.sum(values)

    def _tile(self, particles: Particles) -> np.ndarray:
        """As `_replay`, but not collective."""
        name, grid, strides = self._question.name, self._runs[0].settings.grid, (1, 2)[: len(self._runs)]
        shared, done = SharedPaths(self._runs[0], particles, strides), 0
        runs = {
            stride: FullOrder(
                problem.dynamics, problem.on_paths(shared.increments[stride]).sources, particles
            )
            for stride, problem in zip(strides, self._runs, strict=True)
        }
        try:
            for done in range(grid.steps):
                shared.draw(done)
                for stride, run in runs.items():
                    if is_due(grid, done + 1, stride):
                        if self._tick(self._work.full * len(particles) * self._team.size):
                            raise Interrupted
                        run.step()
            values = np.array([run.observed(name)[0] for run in runs.values()])
        except InputError as error:  # once under way, a wrong value from a model is a failed run
            raise RunError(f"at t = {grid.time(done):g}, {error}") from None
        for run, problem in zip(runs.values(), self._runs, strict=True):
            if not np.abs(run.X).max() < _LARGEST:
                raise Diverged(f"a particle became NaN or overflowed in steps of {problem.settings.dt:g}")
        if type(particles) is range:
            kept = self._states[:, particles.start : particles.stop]
            kept[...] = runs[1].X[self._rows, : kept.shape[1]]
        if not np.abs(values).max() < _LARGEST:
            raise RunError(
                f"{name} is {values[~(np.abs(values) < _LARGEST)][0]:g} for a particle whose state is finite, so it "
                "has no mean or probability; look for a division by zero, or a log or root of a negative number"
            )
        return values


def _jump(values: np.ndarray) -> float | None:
    """How far the others lie from a value that many share: 0 if there is no such value, None if no others."""
    if not len(values) or (values == values[0]).all():
        return None
    distinct, counts = np.unique(values[:_LOOKED_AT], return_counts=True)
    if counts.max() < max(2, _ATOM * counts.sum()):
        return 0.0
    gaps = values - distinct[counts.argmax()]
    return math.sqrt(float(gaps @ gaps) / np.count_nonzero(gaps))
