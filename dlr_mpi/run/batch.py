"""A run as the command line makes it: planned, estimated, timed and summed up."""

import dataclasses
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from dlr_mpi.problem import checks
from dlr_mpi.problem.sde import SDE
from dlr_mpi.problem.settings import SolverSettings
from dlr_mpi.run.loop import Progress, Runner
from dlr_mpi.run.output import Output
from dlr_mpi.run.recorder import Recorder
from dlr_mpi.run.resources import memory_needed
from dlr_mpi.run.setup import Setup
from dlr_mpi.storage.writers import writer_name

_TRIAL_ENTRIES = 2e7  # of X on each process
_TRIAL_PARTICLES = (1024, 32768)
_TRIAL_STEPS, _TRIAL_SECONDS = 200, 1.0


@dataclass(frozen=True)
class Plan:
    """What a run is about to do."""

    settings: SolverSettings
    dim: int
    processes: int
    file: Path
    rows: int
    kept_rows: int
    file_bytes: int
    checkpoint_bytes: int
    memory_bytes: int  # of one process
    writer: str
    first_step: int
    finished: bool


@dataclass(frozen=True)
class Estimate:
    """The time for the steps still to take, without the start and the saving."""

    seconds_per_step: float
    seconds: float


@dataclass(frozen=True)
class Summary:
    """How a run ended. If it had finished before, `steps` is 0 and the fields after `error` say nothing."""

    file: Path
    t: float
    steps: int
    seconds: float
    rank: int
    error: float
    spread: float = math.nan
    regularised_steps: int = 0
    observables: Mapping[str, Any] = field(default_factory=dict)


class Batch:
    """A run with an output. Making one does every quick check and changes no file. All is collective."""

    def __init__(
        self,
        sde: SDE,
        solver: Mapping[str, Any],
        output: Output,
        *,
        resume: bool = False,
        model: Mapping[str, Any] | None = None,
        source: str | None = None,
    ) -> None:
        """`solver` holds the arguments of `Simulation`; `model` and `source` are recorded in the file."""
        self._made = time.monotonic()
        self._setup = setup = Setup(sde, solver)
        self._recorder = recorder = Recorder(setup, output, resume, model=model, source=source)
        settings, survey = setup.settings, recorder.survey
        self.plan = Plan(
            settings=settings,
            dim=sde.dim,
            processes=setup.team.size,
            file=recorder.path,
            rows=len(survey.steps),
            kept_rows=len(survey.kept),
            file_bytes=survey.file_bytes,
            checkpoint_bytes=recorder.checkpoint_bytes,
            memory_bytes=memory_needed(settings, sde.dim, setup.team.size),
            writer=writer_name(setup.team, recorder.path),
            first_step=settings.grid.steps if survey.finished else survey.checkpoint_step or 0,
            finished=survey.finished,
        )

    def estimate(self) -> Estimate:
        """Time the first steps of two small ensembles, and extend the line through them to the real one."""
        settings = self._setup.settings
        each = int(np.clip(_TRIAL_ENTRIES / self.plan.dim, *_TRIAL_PARTICLES))
        large = min(max(each * self.plan.processes, 4 * settings.max_rank), settings.particles)
        per_step = self._time_a_step(large)
        if large < settings.particles:
            small = large // 4
            slope = (per_step - self._time_a_step(small)) / (large - small)
            # Where the fixed cost rules, the difference is mostly noise, and may even be negative.
            per_step += max(slope, 0.05 * per_step / large) * (settings.particles - large)
        return Estimate(per_step, per_step * (settings.grid.steps - self.plan.first_step))

    def run(self, stop_after: float | None = None, progress: Progress | None = None) -> Summary:
        """Step to the end, or until `stop_after` minutes after this batch was made; but one step at least."""
        minutes = math.inf if stop_after is None else checks.number("--stop-after", stop_after, least=0)
        runner = Runner(self._setup)
        began: list[tuple[int, float]] = []

        def report(done: int, steps: int, t: float) -> None:
            if not began:
                began.append((done, time.monotonic()))
            if progress:
                progress(done, steps, t)

        for _ in runner.steps(self._recorder, self._made + 60 * minutes, report):
            pass
        if end := runner.finished:
            return Summary(self.plan.file, end.t, 0, 0.0, end.rank, end.error)
        first, seconds = runner.team.on_root(lambda: (began[0][0], time.monotonic() - began[0][1]))
        engine, row = runner.engine(), runner.last_row
        assert row
        return Summary(
            file=self.plan.file,
            t=engine.t,
            steps=engine.steps_done - first,
            seconds=seconds,
            rank=engine.rank,
            error=row.error,
            spread=row.spread,
            regularised_steps=engine.regularised_steps,
            observables=row.observables,
        )

    def _time_a_step(self, particles: int) -> float:
        settings = dataclasses.replace(self._setup.settings, particles=particles)
        engine = self._setup.engine(settings=settings)
        seconds: list[float] = []
        enough = 0
        while not enough and len(seconds) < min(_TRIAL_STEPS, settings.grid.steps):
            began = time.perf_counter()
            enough = engine.step(int(sum(seconds[1:]) > _TRIAL_SECONDS))
            seconds.append(time.perf_counter() - began)
        return self._setup.team.broadcast(float(np.mean(seconds[1:] or seconds)))  # the first may compile
