"""A run as the command line makes it: it is planned and can be timed before it starts, and is summed up after."""

import dataclasses
import time
import timeit
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dlr_mpi.diagnostics.statistics import Statistics
from dlr_mpi.equation.sde import SDE
from dlr_mpi.equation.settings import SolverSettings
from dlr_mpi.run.driver import Driver
from dlr_mpi.run.engine import Engine
from dlr_mpi.run.explain import explain
from dlr_mpi.run.loop import Runner
from dlr_mpi.run.output import Output, options_for
from dlr_mpi.run.recorder import Recorder
from dlr_mpi.run.resources import memory_needed
from dlr_mpi.run.setup import Setup

_TRIAL_PARTICLES = 512  # A trial gives each process so many, which is several tiles.
_LEAST_TRIAL = 4096  # With so many particles in all, terms are sampled as they will be in the run.
# A trial ends after a second, or after ten if it has taken only a few steps, since the first of them may compile.
_TRIAL_STEPS, _FEW_STEPS, _TRIAL_SECONDS = 200, 20, 1.0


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
    first_step: int
    finished: bool


@dataclass(frozen=True)
class Summary:
    """How a run ended."""

    t: float
    steps: int  # of this job, without those before a resume
    seconds: float
    rank: int
    regularised_steps: int
    last_row: Statistics
    updates: np.ndarray  # a `RECORD` for each


class PlannedRun:
    """A run with an output. Making one does every quick check and changes no file. All is collective."""

    def __init__(self, sde: SDE, solver: Mapping[str, Any], output: Output, **options: Any) -> None:
        """`solver` holds the arguments of `Simulation`, and `options` those of the driver's `Options`."""
        self._trial: Engine | None = None
        how = options_for(output, **options)  # The time limit counts from here.
        self._setup = setup = Setup(sde, solver)
        self._driver = Driver(setup.team, "run", how)
        self._recorder = recorder = Recorder(setup, output, self._driver)
        settings, plan = setup.settings, recorder.plan
        self.plan = Plan(
            settings=settings,
            dim=sde.dim,
            processes=setup.team.size,
            file=recorder.path,
            rows=len(plan.steps),
            kept_rows=len(plan.kept),
            file_bytes=plan.file_bytes,
            checkpoint_bytes=recorder.checkpoint_bytes,
            memory_bytes=memory_needed(settings, setup.equation.dim, setup.team.size),
            first_step=settings.grid.steps if plan.finished else plan.checkpoint_step or 0,
            finished=plan.finished,
        )

    def seconds_a_step(self) -> float:
        """Time the first steps of a small ensemble, and add the time of a pass over the other particles."""
        settings, team = self._setup.settings, self._setup.team
        particles = min(
            max(_TRIAL_PARTICLES * team.size, _LEAST_TRIAL, 4 * settings.max_rank), settings.particles
        )
        # The problem keeps the full size, which settles whether its functions are traced.
        with team.together():
            small = dataclasses.replace(
                self._setup.problem(), settings=dataclasses.replace(settings, particles=particles)
            )
        engine = self._trial = Engine(small, team)
        per_step = _time_a_step(engine, settings.grid.steps)
        further = (settings.particles - particles) // team.size
        return team.on_root(lambda: per_step + _time_a_pass(engine, further))

    def explain(self) -> str:
        """As `Simulation.explain`. Not collective."""
        return explain(self._setup.problem(), self._trial)

    def run(self) -> Summary | None:
        """Step to the end or to the time limit, but take one step at least. It gives None if it was finished."""
        runner = Runner(self._setup)
        for _ in runner.steps(self._driver, self._recorder):
            pass
        if runner.last_row is None:
            return None
        engine, seconds = runner.engine(), runner.team.broadcast(time.monotonic() - runner.began)
        steps = engine.steps_done - (self._recorder.plan.checkpoint_step or 0)
        return Summary(
            engine.t, steps, seconds, engine.rank, engine.regularised_steps, runner.last_row, runner.record()
        )


def _time_a_step(engine: Engine, steps: int) -> float:
    """The mean of the later half of a few steps, since the earlier may compile or still add modes. Collective."""
    seconds: list[float] = []
    enough = 0
    while not enough and len(seconds) < min(_TRIAL_STEPS, steps):
        began, spent = time.perf_counter(), sum(seconds[1:])
        enough = engine.step(int(spent > _TRIAL_SECONDS * (1 if len(seconds) > _FEW_STEPS else 10)))
        seconds.append(time.perf_counter() - began)
    return float(np.mean(seconds[len(seconds) // 2 :]))


def _time_a_pass(engine: Engine, particles: int) -> float:
    """The seconds of a pass over so many particles. It times as few as stand out from the work on the modes."""

    def seconds(count: int) -> float:
        return min(timeit.repeat(lambda: engine.try_pass(count), number=1, repeat=3))

    bare, count = seconds(0), min(_TRIAL_PARTICLES, particles)
    while (taken := seconds(count)) < 2 * bare + 0.02 and count < particles:
        count = min(4 * count, particles)
    return max(taken - bare, 0.0) * particles / max(count, 1)
