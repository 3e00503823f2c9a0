"""A run's loop over its steps."""

import contextlib
import dataclasses
import logging
import sys
import time
from collections.abc import Generator, Iterator, Mapping

import numpy as np

from dlr_mpi.common.flags import Flag
from dlr_mpi.diagnostics.statistics import Statistics
from dlr_mpi.equation.observations import Observations
from dlr_mpi.errors import InputError, RunError, Stopped
from dlr_mpi.methods.update import Update
from dlr_mpi.parallel.collective import require_all
from dlr_mpi.run import failing, origin
from dlr_mpi.run.continuation import Kept
from dlr_mpi.run.driver import DISK_FAILED, Driver
from dlr_mpi.run.engine import Engine
from dlr_mpi.run.explain import slow_functions
from dlr_mpi.run.filtering import Filter
from dlr_mpi.run.finished import Finished
from dlr_mpi.run.recorder import Recorder
from dlr_mpi.run.setup import Setup
from dlr_mpi.storage.filter_file import RECORD

log = logging.getLogger("dlr_mpi")


class Runner:
    """Carries an engine from its start, or a checkpoint, to the end. Methods are collective."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.team = setup.team
        self.finished: Finished | None = None
        self._warned = setup.warned
        self._warnings: dict[int, str] = {}  # the first message of each kind
        self.last_row: Statistics | None = None
        self.began = 0.0  # the clock at the loop's first step
        self._engine: Engine | None = None
        self._filter: Filter  # It is made with the engine.
        self._recorder: Recorder | None = None  # while a loop that saves is open
        self._unsaved = False  # whether `assimilate` was called outside such a loop, since the last step
        self._failure: str | None = None

    @property
    def steps_done(self) -> int:
        """Not collective."""
        state = self.finished or self._engine
        return state.steps_done if state else 0

    @property
    def started(self) -> Engine | None:
        return self._engine

    def engine(self) -> Engine:
        """The engine, started if need be. It is collective only then."""
        if self._failure:
            raise RunError(f"make a new simulation, or resume, because a step failed: {self._failure}")
        if self._engine is None:
            engine = self._take(self.setup.engine())
            self._say(
                "The start, at rank %d, leaves out a part of size %.3g (root mean square) of each initial sample.",
                engine.rank,
                engine.left_out,
            )
            if self.team.is_root:
                for advice in slow_functions(engine):
                    log.warning("%s", advice)
            with self._failing():
                self._filter.assimilate_due()
        assert self._engine
        return self._engine

    def _take(self, engine: Engine) -> Engine:
        self._filter = Filter(engine, self.setup.schedule, self.team)
        self._engine = engine
        return engine

    @contextlib.contextmanager
    def _failing(self) -> Iterator[None]:
        """Around work that leaves the engine unusable if it is cut short."""
        try:
            yield
        except BaseException as error:
            self._failure = str(error) or type(error).__name__
            raise

    def record(self) -> np.ndarray:
        """A `RECORD` for each update so far. Not collective."""
        if self.finished:
            return self.finished.record
        if self._engine is None and 0 in self.setup.schedule.due:
            self.engine()
        return self._filter.record() if self._engine else np.zeros(0, RECORD)

    def by_hand(self) -> int:
        """The calls of `assimilate` so far. Not collective."""
        return self._filter.by_hand if self._engine else 0

    def changes(self) -> list[Update]:
        """The updates that a replay must repeat."""
        if self.finished and len(self.finished.record):
            raise InputError(
                "replay() needs the gains of all updates, and a finished file does not hold them; run again "
                "without resume"
            )
        return self._filter.to_replay() if len(self.record()) else []

    def assimilate(self, readings: Observations) -> Update:
        """Take in one row now. A row of the open file at this time is saved again."""
        if self.finished:
            raise InputError(
                "assimilate() needs the particles, but the run had finished before it was resumed; go on from its "
                "file with start="
            )
        self.engine()
        recorder = self._recorder
        update = self._filter.analysed(readings)
        if recorder:
            self._make_room(recorder, self.by_hand() + 1)
        with self._failing():
            self._filter.apply(update)
        self._unsaved = recorder is None
        self._warn(self._filter.warnings())
        if recorder:
            self._amend(recorder)
        return update

    def _amend(self, recorder: Recorder) -> None:
        """Bring the open file up to date with the calls of `assimilate`."""
        if recorder.take_back(self.steps_done):
            self._save(recorder)

    def _make_room(self, recorder: Recorder, by_hand: int) -> None:
        plan = recorder.plan
        recorder.make_room(by_hand)
        if recorder.plan is not plan:
            failing.on_script_failure(recorder.failure_marker())

    def reread(self) -> None:
        """Call this after the user's own code has run, which may have changed what the model's functions return."""
        if self._engine:
            self._engine.problem.model.forget()

    def step(self, votes: int = 0) -> int:
        engine = self.engine()
        with self._failing():
            votes, self._unsaved = engine.step(votes), False
            if self.setup.schedule.sets:
                self._filter.assimilate_due()
                self._warn(self._filter.warnings(engine.steps_done - 1))
        if engine.steps_done == self.setup.settings.grid.steps and self.team.is_root:
            origin.note_end(self.setup.sde, self.setup.settings, engine.U.T @ engine.Y(slice(0, 1))[:, 0])
        return votes

    def kept(self) -> Kept:
        """The particles as they stand, as the start of another run."""
        require_all(self.team, "Simulation(start=...)")
        if self.finished:
            return self.team.on_root(self.finished.kept)
        setup, now = self.setup, self.statistics()
        history = origin.History.of(setup.sde, setup.stream, setup.origin, now, self._warnings.values())
        until = self.record()["t"].max(initial=setup.settings.grid.time(0))
        return Kept.of(self.engine(), self.team, history, until)

    def statistics(self, observables: bool = False) -> Statistics:
        """The engine's statistics. Each kind of warning among them is logged the first time."""
        statistics = self.engine().statistics(observables)
        if more := self._filter.warnings(self._recorder.last_step if self._recorder else -1):
            statistics = dataclasses.replace(statistics, warnings=statistics.warnings | more)
        self._warn(statistics.warnings)
        return statistics

    def _warn(self, warnings: Mapping[Flag, str]) -> None:
        for flag, message in warnings.items():
            if flag not in self._warned and self.team.is_root:
                log.warning("%s", message)
            self._warned |= flag
            self._warnings.setdefault(flag, message)

    def steps(
        self, driver: Driver, recorder: Recorder | None, barrier: failing.TimedBarrier | None = None
    ) -> Generator[float, None, None]:
        """Yield the time after each step. A loop that may be left early needs a `barrier`."""
        failing.on_script_failure(None)
        with driver:
            if recorder:
                self._prepare(recorder)
            if self.finished or (recorder and recorder.plan.finished):
                return
            self.engine()
            try:
                if recorder:
                    recorder.begin()
                    failing.on_script_failure(recorder.failure_marker())
                    self._recorder = recorder
                    self._make_room(recorder, self.by_hand())
                    if self._unsaved and recorder.plan.checkpoint_step is not None:
                        self._amend(recorder)
                        recorder.save_checkpoint(self.engine())
                    self._unsaved = False
                yield from self._advance(driver, recorder)
            except GeneratorExit:
                self._leave(driver, recorder, barrier)
                raise
            except (InputError, RunError, Stopped):  # The driver records these.
                failing.on_script_failure(None)
                raise
            finally:
                self._recorder = None

    def _advance(self, driver: Driver, recorder: Recorder | None) -> Generator[float, None, None]:
        engine, last = self.engine(), self.setup.settings.grid.steps
        checkpoint = (lambda: recorder.save_checkpoint(engine)) if recorder else None
        next_row = recorder.next_step if recorder else last
        if engine.steps_done == next_row:
            next_row = self._save(recorder)
        self.began = time.monotonic()
        while engine.steps_done < last:
            votes = self.step(driver.votes(engine.steps_done, last, engine.t))
            if votes & DISK_FAILED:
                driver.checkpoint_if_asked(votes, None)  # This raises the error before a row is written.
            if engine.steps_done == next_row:
                next_row = self._save(recorder)
            if engine.steps_done == last:
                driver.report(last, last, engine.t)
                votes = 0
            yield engine.t
            # A resume does not repeat the body of the user's loop, so the checkpoint must hold what that did.
            driver.checkpoint_if_asked(votes, checkpoint)
            if votes:
                driver.stop_if_asked(
                    votes, f"at t = {engine.t:g}, after {engine.steps_done:,} of {last:,} steps"
                )

    def _save(self, recorder: Recorder | None) -> int:
        """Save a row, and return the step of the next. A run with no file still gets its warnings."""
        self.last_row = self.statistics(observables=recorder is not None)
        if recorder is None:
            return -1
        recorder.save_row(self.engine(), self.last_row, self._filter)
        if recorder.next_step < 0:
            recorder.finish()
            failing.on_script_failure(None)
        return recorder.next_step

    def _prepare(self, recorder: Recorder) -> None:
        """Bring the engine to where the file goes on from."""
        self.finished = None
        recorder.claim(self.steps_done)
        plan, settings = recorder.plan, self.setup.settings
        if plan.finished:
            self._say("%s is finished already, so there is nothing to do.", recorder.path)
            if self._failure or self.steps_done < settings.grid.steps:
                self._engine = self._failure = None
                self.finished = Finished(recorder.path, self.team, settings.particles)
        elif plan.checkpoint_step is not None:
            t = settings.grid.time(plan.checkpoint_step)
            self._say("Resuming %s from its checkpoint at t = %g.", recorder.path, t)
            if self._unsaved and not self._failure and self.steps_done == plan.checkpoint_step:
                recorder.restore()  # The engine is the checkpoint's, with updates that must not be lost.
                return
            self._engine = self._failure = None  # frees Y before it is read again
            self._unsaved = False
            self._take(self.setup.engine(recorder.restore()))
        elif plan.resumes:
            self._say("%s has no checkpoint, so its run begins again.", recorder.path)
            if self._failure or recorder.regridded or self.steps_done > plan.steps[0]:
                self._engine = self._failure = None

    def _leave(self, driver: Driver, recorder: Recorder | None, barrier: failing.TimedBarrier | None) -> None:
        """The user left the loop, maybe on this process alone: no collective is safe until all have come."""
        if self.steps_done == self.setup.settings.grid.steps:
            return
        if self._failure:  # An update in the loop's body was cut short.
            driver.leave("failed", self._failure)
            return
        together = barrier is not None and not sys.is_finalizing() and barrier.all_here()
        if recorder is None:
            return
        try:
            if together:
                recorder.save_checkpoint(self.engine())
        except RunError as error:  # Python would drop it: nothing can be raised from a loop that was left
            driver.leave("failed", str(error))
            if self.team.is_root:
                log.warning("No checkpoint was written on leaving steps(): %s", error)
        driver.leave("stopped", f"the loop over steps() was left at t = {self.engine().t:g}")
        if together:
            self.team.barrier()

    def _say(self, message: str, *values: object) -> None:
        if self.team.is_root:
            log.info(message, *values)
