"""What a run will do with its output file: write a new one, resume it, or refuse."""

import contextlib
import dataclasses
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dlr_mpi.common import checks
from dlr_mpi.equation.grid import SplitGrid, Step, meant_step
from dlr_mpi.equation.observations import sensor_names, standard_deviations
from dlr_mpi.equation.sde import Equation
from dlr_mpi.equation.settings import SolverSettings
from dlr_mpi.errors import InputError
from dlr_mpi.parallel.team import Team
from dlr_mpi.run import identity
from dlr_mpi.run.driver import Driver
from dlr_mpi.run.output import Output, schedule
from dlr_mpi.run.setup import Setup
from dlr_mpi.storage.checkpoint import Checkpoint
from dlr_mpi.storage.disk import writable_path
from dlr_mpi.storage.filter_file import UPDATED_PARAMETERS, FilterContents, Readings
from dlr_mpi.storage.layout import Layout, opened
from dlr_mpi.storage.lock import refuse_if_locked
from dlr_mpi.storage.raw import Place
from dlr_mpi.storage.run_file import NO_CHECKPOINT, OBSERVED, PARAMETERS, PARTICLES, Contents, Earlier

# A file is copied to make room for calls of `assimilate`. It gets this many entries first, and then this factor more.
_FIRST_ROOM, _GROWTH = 1024, 16


@dataclass(frozen=True)
class OutputPlan:
    """The outcome of looking at the disk, as far as every process needs it."""

    steps: np.ndarray  # of the rows
    kept: np.ndarray
    columns: dict[str, Place]  # the datasets with a column for each particle
    observed: list[str]  # the observables whose values are kept
    file_bytes: int
    resumes: bool = False  # goes on in the existing file
    finished: bool = False
    checkpoint_step: int | None = None
    room: int = 0  # for updates


class Destination:
    """A run's output, and what is there already. It is for the root alone, and changes nothing on disk."""

    def __init__(self, setup: Setup, output: Output, driver: Driver, by_hand: int) -> None:
        """`by_hand` counts the calls of `assimilate` so far."""
        assert driver.path
        self._by_hand = by_hand
        self.other_readings = False  # whether the file that is resumed was begun with other readings to come
        self._setup, self._output, self._driver = setup, output, driver
        self.path, self._source = driver.path, driver.options.source
        if setup.start and setup.start.path == self.path:
            raise InputError(f"output.file and solver.start are both {self.path}; write to another file")
        self.checkpoint = Checkpoint(self.path)
        job: dict[str, Any] = {
            "model": {**(driver.options.model or {}), "dim": setup.sde.dim},
            "solver": setup.solver_table(),
            "output": dataclasses.asdict(output),
        }
        if table := setup.origin.table():
            job["origin"] = table
        if setup.schedule.sets:
            job |= {"observations": setup.schedule.tables(), "readings": {"digest": setup.schedule.digest()}}
        if job["output"]["checkpoint_minutes"] == np.inf:  # JSON has no infinity
            job["output"]["checkpoint_minutes"] = None
        self.job = json.loads(json.dumps(job, default=str))
        self.probe = setup.probe()
        self.earlier: Earlier | None = None
        self.contents: Contents
        self.layout: Layout
        refuse_if_locked(self.path)

    def checkpoint_job(self, step: int) -> dict[str, Any]:
        """The job as a checkpoint records it, with the readings that the run depends on by then."""
        if not self._setup.schedule.sets:
            return self.job
        grid = self._setup.settings.grid
        # All cuts of a step decide how its noise is shared out.
        until = (
            grid.whole.time(grid.whole_step(step - 1) + 1) if isinstance(grid, SplitGrid) else grid.time(step)
        )
        return self.job | {"readings": {"until": until, "digest": self._setup.schedule.digest(until)}}

    def plan(self, steps_done: int) -> OutputPlan:
        """Look at the disk, for a simulation that has taken `steps_done` steps."""
        if self._driver.resumes():
            return self._plan_resume()
        if os.path.exists(self.path) and steps_done == self._setup.settings.grid.steps:
            raise InputError(
                f"the simulation has reached its end, so {self.path} would be replaced by its last row alone; "
                "make a new Simulation to run it again"
            )
        self.earlier = None
        self.contents = contents = self._contents(steps_done)
        self.layout = contents.layout(self.job, self.probe, self._source)
        self.layout.check_room(self.path)
        return self._plan_with(self.layout.places, self.layout.size)

    def grown(self, plan: OutputPlan, by_hand: int) -> OutputPlan:
        """The plan for a new `layout`, which has room for so many calls of `assimilate`."""
        self._by_hand = by_hand
        self.contents = dataclasses.replace(self.contents, filtering=self._filtering())
        self.layout = self.contents.layout(self.job, self.probe, self._source)
        progress = {"resumes": plan.resumes, "checkpoint_step": plan.checkpoint_step}
        return self._plan_with(self.layout.places, self.layout.size, **progress)

    def _plan_with(self, places: Mapping[str, Place], file_bytes: int, **progress: Any) -> OutputPlan:
        names = (PARTICLES, OBSERVED, PARAMETERS, UPDATED_PARAMETERS)
        columns = {name: places[name] for name in names if name in places}
        progress["room"] = _room_in(places)
        observed = list(dict.fromkeys(self.contents.observed()))
        return OutputPlan(self.contents.step, self.contents.kept, columns, observed, file_bytes, **progress)

    def _plan_resume(self) -> OutputPlan:
        is_first_plan = self.earlier is None
        self.earlier = earlier = Earlier.read(self.path)
        self.other_readings = earlier.job.get("readings") != self.job.get("readings")
        changes = self._changes(earlier.job, earlier.probe) or self._changed_past(earlier)
        changes = changes or self._changed_rows(earlier)
        longer = any(change.startswith("solver.t_end") for change in changes)
        identity.refuse_changes(
            self.path, changes, " (solver.start goes on from where this one ends)" * longer
        )
        if is_first_plan:
            identity.warn_if_edited(earlier.source, self._source, self.path)
        if self.other_readings:
            self.layout = self.contents.layout(self.job, self.probe, self._source)
            self.layout.check_room(self.path)
        return self._plan_with(
            self.layout.places if self.other_readings else earlier.places,
            self.path.stat().st_size,
            resumes=True,
            finished=earlier.finished,
            checkpoint_step=None if earlier.finished else self._checkpoint_step(earlier),
        )

    def _changes(self, job: Mapping[str, Any], probe: Mapping[str, Any]) -> list[str]:
        def compared(tables: Mapping[str, Any]) -> dict[str, Any]:
            # A start may have been moved; the probe tells whether it is the same.
            return {"model": tables["model"], "solver": {**tables["solver"], "start": None}}

        return identity.changes(compared(job), compared(self.job), probe, self.probe)

    def _changed_past(self, earlier: Earlier) -> list[str]:
        """Readings that are still to come may change, as when a file of them grows."""
        if earlier.finished:
            return ["the readings within the run have changed"] * self.other_readings
        with contextlib.suppress(InputError):  # A checkpoint that cannot be read is reported later.
            past = self.checkpoint.label().job.get("readings")
            if past and past["digest"] != self._setup.schedule.digest(past["until"]):
                return [
                    f"the readings up to t = {past['until']:g}, which the run has taken in, have changed in their "
                    "times, values, errors or inflation"
                ]
        return []

    def _changed_rows(self, earlier: Earlier) -> list[str]:
        self.contents = contents = self._contents(int(earlier.step[0]))
        if (
            np.array_equal(
                *((contents.t, earlier.t) if self.other_readings else (contents.step, earlier.step))
            )
            and np.array_equal(contents.kept, earlier.kept)
            and contents.paths == earlier.paths
        ):
            return []
        old, new = (
            {"output": {key: job["output"][key] for key in ("every", "at", "keep", "paths")}}
            for job in (earlier.job, self.job)
        )
        return identity.changes(old, new, {}, {}) or ["the times of its rows differ"]

    def _checkpoint_step(self, earlier: Earlier) -> int | None:
        """The step to go on from, or None to begin again."""
        try:
            if not os.path.exists(self.checkpoint.path):
                raise InputError(f"{self.checkpoint.path} is gone; put it back")
            label = self.checkpoint.label()
            rows = np.searchsorted(earlier.step, label.step, side="right")
            if rows > earlier.complete_rows or self._changes(label.job, label.probe):
                raise InputError(
                    f"{self.checkpoint.path} belongs to another run, or to a later copy of this file; "
                    "put the right one back"
                )
            return label.step
        except InputError as error:
            if earlier.checkpoint_step == NO_CHECKPOINT:
                return None
            t = self._setup.settings.grid.time(earlier.checkpoint_step)
            raise InputError(
                f"cannot resume {self.path} from its checkpoint at t = {t:g}: {error}; or, {identity.START_OVER}"
            ) from None

    def _contents(self, first: int) -> Contents:
        sde, settings = self._setup.sde, self._setup.settings
        steps, kept = schedule(self._output, settings, first)
        return Contents(
            t=np.fromiter(map(settings.grid.time, steps.tolist()), float, len(steps)),
            step=steps,
            kept=kept,
            dim=sde.dim,
            modes=settings.max_rank,
            particles=settings.particles,
            paths=min(self._output.paths, settings.particles),
            coords=sde.coords,
            observables=self._setup.observables,
            fields=sde.fields,
            parameters=self._setup.parameters,
            parameter_names=Equation.of(sde).parameter_names,
            filtering=self._filtering(),
            is_complex=self._setup.equation.is_complex,
        )

    def _filtering(self) -> FilterContents:
        due = self._setup.schedule
        sets = {
            number: Readings(sensor_names(each), each.times, each.values, standard_deviations(each))
            for number, each in enumerate(due.sets)
            if len(each.times)
        }
        spare = _FIRST_ROOM * bool(self._by_hand)
        while spare < self._by_hand:
            spare *= _GROWTH
        if self.earlier:  # It keeps the room that it had for calls.
            scheduled = sum(table["rows"] for table in self.earlier.job.get("observations", ()))
            spare = max(spare, _room_in(self.earlier.places) - scheduled)
        return FilterContents(sets, due.updates + spare)


def _room_in(places: Mapping[str, Place]) -> int:
    return places["updates/t"].shape[0] if "updates/t" in places else 0


def settings_to_resume(settings: SolverSettings, output: Output) -> SolverSettings | None:
    """None, or `settings` with the file's own step if that is the same one, not taken as it was meant.

    Version 0.1.0 took such a step to the letter, and its file has a row for the sliver of a last step.
    """
    with contextlib.suppress(InputError), opened(writable_path(output.file), "run") as file:
        stored, grid = json.loads(file.attrs["job"])["solver"].get("dt"), settings.grid
        if stored and stored != settings.dt == meant_step(stored, grid.time(0), grid.time(grid.steps)):
            return dataclasses.replace(settings, dt=Step(stored))
    return None


def check_arguments(output: Any, resume: Any, team: Team) -> None:
    """Refuse what cannot be the arguments of `Simulation.run`. Collective."""
    with team.together():
        if output is not None and not isinstance(output, Output):
            raise checks.refuse("output", output, 'pass an Output, as in run(Output("run.h5"))')
        if checks.flag("resume", resume) and output is None:
            raise InputError(
                "resume is True, but there is no output to resume from; pass the run's Output too"
            )
    mine = output and str(output.file)
    first = team.broadcast(mine)
    message = (
        f"output.file is {mine} on process {team.index}, but {first} on process 0; the processes write one "
        "file together, so give all the same Output"
    )
    team.raise_first(None if mine == first else InputError(message))
