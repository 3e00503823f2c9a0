"""One run of a study: several cases and their reference, stepped side by side on the same paths."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dlr_mpi.equation.sde import SDE
from dlr_mpi.errors import InputError, RunError
from dlr_mpi.estimators.coupling import SharedPaths, is_due
from dlr_mpi.estimators.study.case_errors import CaseErrors
from dlr_mpi.estimators.study.checkpoints import Checkpoints
from dlr_mpi.estimators.study.design import REFERENCE_STREAM, Case, Design
from dlr_mpi.estimators.study.reference import Reference
from dlr_mpi.methods.divergence import Diverged
from dlr_mpi.parallel.team import Team
from dlr_mpi.run.engine import Engine
from dlr_mpi.run.problem import Problem
from dlr_mpi.storage.checkpoint import Snapshot


@dataclass(frozen=True)
class Outcome:
    """One case in one run. Errors are roots of means over the particles, and NaN if it diverged."""

    place: tuple[int, int, int]  # on the axes variant, value and run
    error_sup: float
    error_t: np.ndarray


class _Paths(SharedPaths):
    """The paths and the reference of a range of particles. It serves every case whose share begins there."""

    reference: Reference | None = None
    values = np.empty((0, 0))  # These are the reference's particles at the last measurement.


@dataclass
class _CaseState:
    case: Case
    paths: _Paths
    engine: Engine | None  # It is None once the case has diverged.
    errors: CaseErrors


def _name(case: Case) -> str:
    return "case-{}-{}".format(*case.place)


class Comparison:
    """Cases of run number `run`, with their particles split over `team`. All methods are collective.

    They go on from their checkpoints at step `first`, unless that is 0.
    """

    def __init__(
        self,
        sde: SDE,
        design: Design,
        cases: Sequence[Case],
        run: int,
        team: Team,
        make_reference: Callable[..., Reference],
        checkpoints: Checkpoints,
        first: int,
    ) -> None:
        self._run, self._team, self._grid = run, team, design.reference.grid
        self._stride, self._largest, self._checkpoints = design.stride, design.largest, checkpoints
        self._rows = {step: row for row, step in enumerate(design.stored_steps)}
        self._failure: Exception | None = None
        stream = REFERENCE_STREAM + 1 + run

        # A smaller ensemble is a prefix of a larger one, so a process on its own needs one set of paths.
        shares = [team.share(case.settings.particles) for case in cases]
        by_start = {}
        with team.together():
            reference = Problem.of(sde, design.reference, stream)
            problems = [Problem.of(sde, case.settings, stream) for case in cases]
            for start in {share.start for share in shares}:
                particles = range(start, max(share.stop for share in shares if share.start == start))
                strides = {case.stride for case in cases}
                paths = by_start[start] = _Paths(reference, particles, strides)
                if particles:
                    paths.reference = make_reference(reference.on_paths(paths.increments[1]), particles)
                    if first:
                        held = slice(start, particles.stop)
                        paths.reference.restore(
                            checkpoints.read(Team(), run, first, "reference", held), first
                        )
                for step in range(min(first - first % stride for stride in strides), first):
                    paths.draw(step)  # This sums again the increments of the longer steps under way.
        self._paths = list(by_start.values())
        self._states = []
        for case, problem, share in zip(cases, problems, shares, strict=True):
            paths = by_start[share.start]
            errors, engine, snapshot = CaseErrors(share.stop - share.start, len(self._rows)), None, None
            if first:
                snapshot = errors.take_from(checkpoints.read(team, run, first, _name(case)), team)
            if snapshot or not first:
                engine = Engine(problem.on_paths(paths.increments[case.stride]), team, snapshot)
            self._states.append(_CaseState(case, paths, engine, errors))
        if not first:
            self._locally(self._measure, 0)

    def advance(self, steps: range) -> None:
        """Take these steps of the reference, and those of the cases that end in them."""
        with np.errstate(all="ignore"):
            for step in steps:
                done = step + 1
                self._locally(self._step_references, step)
                for state in self._states:
                    if state.engine is not None and is_due(self._grid, done, state.case.stride):
                        try:
                            state.engine.step()
                        except Diverged:
                            state.engine = None
                if is_due(self._grid, done, self._stride):
                    self._locally(self._measure, done)
        self._locally(self._check_references, steps.stop)
        self._team.raise_first(self._failure)

    def save(self, step: int) -> None:
        """Write the checkpoints. The largest case has every particle of the reference, so its team writes that."""
        team = self._team
        for state in self._states:
            particles, reference = state.case.settings.particles, state.paths.reference
            snapshot = state.errors.added_to(state.engine.snapshot() if state.engine else None, team)
            self._checkpoints.write(team, self._run, step, _name(state.case), snapshot, particles)
            if state.case is self._largest:
                shared, columns, _ = reference.snapshot() if reference else Snapshot({}, {}, {})
                rows = team.broadcast(len(columns.get("Y", ())))  # The root always has particles.
                snapshot = Snapshot(
                    shared | {"step": np.array([step])}, columns or {"Y": np.empty((rows, 0))}, {}
                )
                self._checkpoints.write(team, self._run, step, "reference", snapshot, particles)

    def outcomes(self) -> list[Outcome]:
        """The errors, after the last step."""
        outcomes = []
        for state in self._states:
            errors = np.sqrt(state.errors.totals(self._team) / state.case.settings.particles)
            if state.engine is None or not np.isfinite(errors).all():
                errors[:] = math.nan
            outcomes.append(Outcome((*state.case.place, self._run), errors[-1], errors[:-1]))
        return outcomes

    def _locally(self, work: Callable[[int], Any], step: int) -> None:
        """Do work that may fail on one process. The cases step on, so that none misses a collective."""
        if self._failure is None:
            try:
                work(step)
            except InputError as error:  # Once under way, a wrong value from a model is a failed run.
                self._failure = RunError(f"at t = {self._grid.time(step):g}, {error}")
            except Exception as error:
                self._failure = error

    def _step_references(self, step: int) -> None:
        for paths in self._paths:
            paths.draw(step)
            if paths.reference is not None:
                paths.reference.step(step)

    def _measure(self, done: int) -> None:
        row = self._rows.get(done)
        for paths in self._paths:
            if paths.reference is not None:
                paths.values = paths.reference.values()
        for state in self._states:
            engine, paths = state.engine, state.paths
            if engine is not None and paths.reference is not None:
                total = paths.reference.distances(paths.values, engine.U, engine.Y(), state.errors.largest)
                if row is not None:
                    state.errors.sums[row] = total

    def _check_references(self, done: int) -> None:
        for paths in self._paths:
            if paths.reference is not None and not np.isfinite(paths.reference.values()).all():
                raise RunError(
                    f"the reference of run {self._run} reached NaN or overflow by t = "
                    f"{self._grid.time(done):g}, so no error can be measured; "
                    "try a smaller study.reference.dt"
                )
