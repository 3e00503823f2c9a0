"""Saving a run: its rows, its checkpoints, and how it ended."""

import contextlib
import logging
from collections.abc import Callable

import numpy as np

from dlr_mpi.common import checks
from dlr_mpi.diagnostics.statistics import Statistics
from dlr_mpi.errors import InputError, RunError
from dlr_mpi.run.destination import Destination, OutputPlan, settings_to_resume
from dlr_mpi.run.driver import Driver
from dlr_mpi.run.engine import Engine
from dlr_mpi.run.filtering import Filter
from dlr_mpi.run.output import Output
from dlr_mpi.run.setup import Setup
from dlr_mpi.storage.checkpoint import Checkpoint, Label, Snapshot
from dlr_mpi.storage.disk import free_bytes
from dlr_mpi.storage.filter_file import UPDATED_PARAMETERS, write_record
from dlr_mpi.storage.raw import RawFile
from dlr_mpi.storage.relayout import lay_out_anew
from dlr_mpi.storage.run_file import (
    CHECKPOINT_STEP,
    NO_CHECKPOINT,
    OBSERVABLE_PARTS,
    OBSERVED,
    PARAMETERS,
    PARTICLES,
    RunFile,
)
from dlr_mpi.storage.writers import Target, write_columns

log = logging.getLogger("dlr_mpi")

_COUNTED = "regularised_steps_in_rows"


class Recorder:
    """One run's result file and checkpoint. Methods are collective unless they say otherwise.

    Making one checks the output and changes nothing. Within the driver's block there follow `claim`,
    `restore` if there is a checkpoint, `begin`, the rows, and `finish`. It is the driver's `JobFile`.
    """

    def __init__(
        self, setup: Setup, output: Output, driver: Driver, steps_done: int = 0, by_hand: int = 0
    ) -> None:
        self.output = output
        self._setup, self._team, self._driver = setup, setup.team, driver
        self._destination: Destination  # Only the root has this and the file.
        self._file: RunFile | None = None
        self._row = 0
        self._counted = 0
        self._checkpointed: int | None = None
        self._updates = 0  # in the file
        self._last_row = (0, 0)  # its flags and its regularised steps
        self._carried = (0, 0)  # the same, from a row that was taken back

        def make_plan() -> OutputPlan:
            self._destination = Destination(setup, output, driver, by_hand)
            return self._destination.plan(steps_done)

        assert driver.path
        self.path, resume = driver.path, driver.options.resume
        given = setup.settings
        stored = self._team.on_root(lambda: settings_to_resume(given, output)) if resume else None
        self.regridded = stored is not None  # if so, an engine that was made before is of no use
        setup.settings = stored or given
        try:
            self.plan = self._team.on_root(make_plan)
        except InputError:
            setup.settings = given
            raise
        self._checkpoint = Checkpoint(self.path)

    @property
    def next_step(self) -> int:
        """The step of the next row, or -1 after the last. Not collective."""
        return int(self.plan.steps[self._row]) if self._row < len(self.plan.steps) else -1

    @property
    def last_step(self) -> int:
        """The step of the last row that was saved, or -1 before the first. Not collective."""
        return int(self.plan.steps[self._row - 1]) if self._row else -1

    @property
    def checkpoint_bytes(self) -> int:
        """About the largest that a checkpoint gets. Not collective."""
        settings, dim = self._setup.settings, self._setup.equation.dim
        shadows = min(settings.shadows, settings.particles)
        return 8 * (settings.max_rank * (settings.particles + dim) + shadows * dim) + 20_000

    def claim(self, steps_done: int) -> None:
        """Plan again, now that the driver holds the lock and no other job can change the file."""

        def plan_again() -> OutputPlan:
            plan = self._destination.plan(steps_done)
            if plan.finished:  # a kill may have come between the last row and this
                self._checkpoint.remove()
            return plan

        self.plan = self._team.on_root(plan_again)

    def restore(self) -> Snapshot:
        snapshot = self._checkpoint.read(self._team)
        self._counted = int(snapshot.shared.pop(_COUNTED))
        self._checkpointed = self.plan.checkpoint_step
        return snapshot

    def begin(self) -> None:
        """Create the file, or take the existing one back to the checkpoint."""
        step = self._checkpointed
        self._row = 0 if step is None else int(np.searchsorted(self.plan.steps, step, side="right"))

        def open_file() -> None:
            destination, self._driver.file = self._destination, self
            self._places = (destination.earlier or destination.layout).places
            if destination.other_readings:
                lay_out_anew(self.path, self._places, destination.layout)
                self._places = destination.layout.places
            if destination.earlier:
                self._file = RunFile(RawFile(self.path, self._places), self._row)
                self._file.note_checkpoint(NO_CHECKPOINT if step is None else step)
                self._file.rewind(destination.contents)
            else:
                self._file = RunFile(destination.layout.create(self.path))
            if step is None:
                self._checkpoint.remove()
                self._warn_of_room()

        self._team.on_root(open_file)

    def save_row(self, engine: Engine, statistics: Statistics, filtering: Filter) -> None:
        paths, equation = min(self.output.paths, self._setup.settings.particles), self._setup.equation
        flags = sum(statistics.warnings) | self._carried[0]
        regularised = engine.regularised_steps - self._counted + self._carried[1]
        values = filtering.row() | {
            "rank": engine.rank,
            "error": statistics.error,
            "step_error": statistics.step_error,
            "field_error": list(statistics.field_error.values()),
            "field_step_error": list(statistics.field_step_error.values()),
            "regularised_steps": regularised,
            "flags": flags,
            "mean": equation.users_states(statistics.mean),
            "variance": equation.users_variances(statistics.variance),
            "U": equation.users_states(engine.U.T).T,
            "gramian": statistics.gramian,
            "y_covariance": statistics.y_covariance,
        }
        if paths:
            values["paths"] = engine.first_particles(paths)
        for name, observable in statistics.observables.items():
            values |= {f"observables/{name}/{part}": getattr(observable, part) for part in OBSERVABLE_PARTS}
        self._save_particles(engine)
        record = filtering.record(self._updates)

        def write(file: RunFile) -> None:
            write_record(file.raw, record, self._updates)
            file.append(values)

        self._on_file(write)
        self._updates += len(record)
        self._last_row, self._carried = (flags, regularised), (0, 0)
        self._row += 1
        self._counted = engine.regularised_steps
        engine.clear_warnings()

    def make_room(self, by_hand: int) -> None:
        """See that the file can hold so many calls of `assimilate`, beside the scheduled updates."""

        def grow() -> OutputPlan:
            plan, destination = self._destination.grown(self.plan, by_hand), self._destination
            if self._file:
                self._file.flush()
            lay_out_anew(self.path, self._places, destination.layout)
            self.close()
            self._places = destination.layout.places
            self._reopened()
            return plan

        if self.plan.room < self._setup.schedule.updates + by_hand:
            self.plan = self._team.on_root(grow)

    def take_back(self, step: int) -> bool:
        """The particles have changed after `step` steps. Returns whether their row is now to be saved again."""
        self._checkpointed = None
        if step != self.last_step:
            return False
        self._team.on_root(lambda: self._reopened().take_back())
        self._row, self._carried = self._row - 1, self._last_row
        return True

    def _reopened(self) -> RunFile:
        self._file = self._file or RunFile(RawFile(self.path, self._places), self._row)
        self._driver.file = self
        return self._file

    def save_checkpoint(self, engine: Engine) -> None:
        step = engine.steps_done
        if step == self._checkpointed:
            return
        self._on_file(RunFile.flush)
        job, probe = (
            (self._destination.checkpoint_job(step), self._destination.probe)
            if self._team.is_root
            else ({}, {})
        )
        snapshot = engine.snapshot()
        snapshot.shared[_COUNTED] = np.array(self._counted)
        self._checkpoint.write(self._team, Label(step, self._setup.settings.particles, job, probe), snapshot)
        self._on_file(lambda file: file.note_checkpoint(step))
        self._checkpointed = step

    def beat(self) -> None:
        """Show that the job is alive. Not collective; a failure is the root's alone."""
        if self._file:
            self._file.raw.beat()
            self._file.keep_up()

    def finish(self) -> None:
        def close_file(file: RunFile) -> None:
            file.flush()
            file.raw.set_status("finished")
            file.raw.write(CHECKPOINT_STEP, NO_CHECKPOINT)
            self._checkpoint.remove()
            self._driver.release()

        self._on_file(close_file)

    def set_status(self, status: str, message: str = "") -> None:
        """Record an early end, after as many of the waiting rows as the disk allows. Not collective."""
        if self._file:
            with contextlib.suppress(RunError):
                self._file.flush()
            self._file.raw.set_status(status, message)

    def failure_marker(self) -> Callable[[str], None]:
        """A function with which any one process can mark the run failed, after `close` too."""
        path = self.path
        names = ("status", "message", "heartbeat")
        places = self._team.broadcast(self._file and {name: self._file.raw.places[name] for name in names})

        def mark_failed(message: str) -> None:
            with contextlib.suppress(RunError, OSError, ValueError), RawFile(path, places or {}) as raw:
                if raw.status() in ("running", "stopped"):
                    raw.set_status("failed", message)

        return mark_failed

    def close(self) -> None:
        """Not collective."""
        if self._file:
            self._file.raw.close()
        self._file = None

    def _save_particles(self, engine: Engine) -> None:
        """What the next row holds of every particle."""
        plan = self.plan

        def write(name: str, index: tuple[int, ...], columns: Callable, rows: int | None = None) -> None:
            if place := plan.columns.get(name):
                write_columns(
                    self._team, Target(self.path, name, place), index, rows or place.shape[-2], columns
                )

        if self._row == 0:
            write(PARAMETERS, (), engine.parameters)
        index = int(np.searchsorted(plan.kept, self._row))
        if index < len(plan.kept) and plan.kept[index] == self._row:
            # A fresh file has zeros in the unused modes; a row that is written again may have others.
            write(PARTICLES, (index,), engine.Y, None if plan.resumes or plan.room else engine.rank)
            write(UPDATED_PARAMETERS, (index,), engine.parameters)
            write(
                OBSERVED,
                (index,),
                lambda piece: np.vstack([engine.observed(n, piece) for n in plan.observed]),
            )

    def _on_file(self, work: Callable[[RunFile], None]) -> None:
        self._team.on_root(lambda: work(self._file) if self._file else None)

    def _warn_of_room(self) -> None:
        needed, free = 2 * self.checkpoint_bytes, free_bytes(self.path)
        if needed > free:
            log.warning(
                "Replacing a checkpoint needs about %s beside %s, and the disk has %s free. "
                "Make room, or the run may fail at a checkpoint.",
                checks.size(needed),
                self.path,
                checks.size(free),
            )
