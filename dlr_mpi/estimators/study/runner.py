"""A study's work in order: the reference once, then the runs, in rounds that occupy every process."""

import functools
import logging
from collections.abc import Callable

from dlr_mpi.common import checks
from dlr_mpi.equation.sde import SDE, Equation
from dlr_mpi.errors import InputError
from dlr_mpi.estimators.study import preflight, schedule
from dlr_mpi.estimators.study.checkpoints import REFERENCE_RUN, Checkpoints, Unreadable
from dlr_mpi.estimators.study.comparison import Comparison
from dlr_mpi.estimators.study.design import Design
from dlr_mpi.estimators.study.recording import Record, Recording
from dlr_mpi.estimators.study.reference import AtFullOrder, InRecordedModes, Reference
from dlr_mpi.estimators.study.study_file import StudyFile
from dlr_mpi.estimators.subteams import apart, subteam
from dlr_mpi.run.driver import Driver
from dlr_mpi.storage.disk import beside, free_bytes
from dlr_mpi.storage.raw import writing

log = logging.getLogger("dlr_mpi")


class StudyRunner:
    """The work of a study. Making one checks it, and is collective."""

    def __init__(self, sde: SDE, design: Design, driver: Driver) -> None:
        team, path = driver.team, driver.path
        assert path
        preflight.check_cases(sde, design, team)
        self._at_once = preflight.runs_at_once(sde, design, team)
        self._sde, self._design, self._team = sde, design, team
        self._record = Record(
            beside(path, ".reference"), design.reference, Equation.of(sde).dim, len(sde.fields or ()) > 1
        )
        self._checkpoints, self._driver = Checkpoints(path), driver
        self.results: StudyFile | None = None  # Only the root has the file.
        self._done = self._total = 0

    def prepare_scratch(self, fresh: bool) -> None:
        """See that the reference has room, and for a `fresh` study remove earlier files. It is for the root."""
        record = self._record
        with writing(record.path, InputError):
            if not self._design.full and (fresh or not record.is_complete()):
                free = free_bytes(record.path) + record.bytes_under_way()
                if record.size > free:
                    raise InputError(
                        f"the reference's modes need {checks.size(record.size)} in {record.path}, and the "
                        f"disk has {checks.size(free)} free; make room, or write the study to another disk"
                    )
        if fresh:
            self.remove_scratch()

    def remove_scratch(self) -> None:
        self._checkpoints.remove()
        with writing(self._record.path):
            self._record.remove()

    def run(self) -> None:
        """Do the runs that the root's `results` lack. It stops only once it has saved new work. Collective."""
        design, team = self._design, self._team
        rounds = team.on_root(self._plan)
        self._total = sum((design.steps - first) * self._step_cost(runs) for first, runs in rounds)
        for index, (first, runs) in enumerate(rounds):
            if index:
                self._driver.meet()
            work = self._record_reference if runs == [REFERENCE_RUN] else self._compare
            try:
                work(runs, first)
            except Unreadable as error:
                if team.is_root:
                    log.warning("%s, so the work that it was part of begins again.", error)
                self._total += first * self._step_cost(runs)
                work(runs, 0)
            team.on_root(functools.partial(self._checkpoints.drop, runs))

    def _plan(self) -> list[schedule.Round]:
        assert self.results is not None
        pending = self.results.pending_runs()
        preflight.announce(self._sde, self._design, len(pending), self._team.size)
        self._checkpoints.load(self.results.fingerprint)
        steps = self._checkpoints.steps
        rounds = schedule.rounds(pending, steps, self._at_once)
        if pending and self._record.is_damaged():
            log.warning("%s does not match its checksums, so the reference begins again.", self._record.path)
            with writing(self._record.path):
                self._record.remove()
        if pending and not self._design.full and not self._record.is_complete():
            rounds.insert(0, schedule.Round(steps.get(REFERENCE_RUN, 0), [REFERENCE_RUN]))
        if rounds and (first := rounds[0].first_step):
            what = "the reference" if rounds[0].runs == [REFERENCE_RUN] else "the runs under way"
            log.info("Resuming %s from t = %g.", what, self._design.reference.grid.time(first))
        return rounds

    def _record_reference(self, runs: list[int], first: int) -> None:
        settings = self._design.reference
        recording = Recording(self._sde, settings, self._team, self._record, self._checkpoints, first)
        self._step_to_end(recording, runs, first, recording.longest_stretch)
        recording.finish()

    def _compare(self, runs: list[int], first: int) -> None:
        design, team = self._design, self._team
        mine = schedule.assign(runs, design.cases, team.size, team.index)
        reference: Callable[..., Reference] = functools.partial(InRecordedModes, self._record)
        if design.full:
            reference = AtFullOrder
        with subteam(team, mine.group, alone=len(runs) == team.size) as group:
            with apart(team):
                comparison = Comparison(
                    self._sde, design, mine.cases, mine.run, group, reference, self._checkpoints, first
                )
            self._step_to_end(comparison, runs, first, design.steps)
            outcomes = comparison.outcomes()
            outcomes = team.fold_to_root(outcomes if group.is_root else [], list.__add__)
        with team.together():
            if self.results is not None:
                self.results.add(outcomes)

    def _step_to_end(self, work: Recording | Comparison, runs: list[int], first: int, longest: int) -> None:
        """Step `work` from step `first`, and let the driver save or stop it between stretches of steps."""
        team, last, cost = self._team, self._design.steps, self._step_cost(runs)

        def save(step: int) -> None:
            team.on_root(self._checkpoints.make_folder)
            with apart(team):
                work.save(step)
            team.on_root(lambda: self._checkpoints.commit(dict.fromkeys(runs, step)))

        for stretch in schedule.in_stretches(team, range(first, last), work.advance, longest):
            self._done += len(stretch) * cost
            with team.together():
                self._driver.report(self._done, self._total)
            if stretch.stop < last:
                self._driver.meet(functools.partial(save, stretch.stop))

    def _step_cost(self, runs: list[int]) -> int:
        """The work of one step of a round, counted in particles."""
        design, overhead = self._design, schedule.STEP_OVERHEAD
        if runs == [REFERENCE_RUN]:
            return design.reference.particles + overhead
        cases = sum((case.settings.particles + overhead) / case.stride for case in design.cases)
        return len(runs) * (round(cases) + design.largest.settings.particles + overhead)
