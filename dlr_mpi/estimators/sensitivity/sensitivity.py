"""Asking which inputs drive the spread."""

import contextlib
import dataclasses
import logging
import math
import os
import time
from typing import Any

from dlr_mpi.common.durations import duration
from dlr_mpi.equation.sde import SDE, Observable
from dlr_mpi.equation.settings import MAX_PARTICLES, Adaptive
from dlr_mpi.errors import InputError
from dlr_mpi.estimators.answer.work import Work
from dlr_mpi.estimators.batches import Interrupted
from dlr_mpi.estimators.sensitivity import outcome
from dlr_mpi.estimators.sensitivity.batch import Batch, Order
from dlr_mpi.estimators.sensitivity.independence import check_independence
from dlr_mpi.estimators.sensitivity.plan import Plan
from dlr_mpi.estimators.sensitivity.question import Question
from dlr_mpi.estimators.whole_file import WholeFile
from dlr_mpi.parallel.team import Team
from dlr_mpi.results.sensitivity import Sensitivity
from dlr_mpi.run import identity
from dlr_mpi.run.driver import STOP, Driver, Options
from dlr_mpi.run.failing import guard_script
from dlr_mpi.run.preflight import check

log = logging.getLogger("dlr_mpi")

_SAVE_MINUTES = 0.25  # The file is written whole, which for a large map takes a part of a second.
_ENDLESS_SECONDS = 365 * 86400.0


def sensitivity(
    sde: SDE,
    observable: str | Observable | None = None,
    *,
    t_end: float,
    dt: float | str,
    atol: float = 0.02,
    at: Any = None,
    confidence: float = 0.95,
    rank: int | Adaptive | None = None,
    integrator: str | None = None,
    seed: int = 0,
    minutes: float | None = None,
    file: str | os.PathLike[str] | None = None,
    resume: bool = False,
    comm: Any = None,
) -> Sensitivity:
    """The Sobol indices of each parameter, and of the noise and the start together. Collective.

    They are those of the scheme at `dt`. Their intervals cover the errors of sampling and of the low rank.

    Parameters
    ----------
    sde
        The equation. Its parameters must be independent.
    observable
        The name of one of the model's, a function ``f(t, x)`` or a `Running`; or None for every component of the state.
    t_end, dt
        The end of the run, counted from 0, and its step.
    atol
        Half of each interval is to be within this.
    at
        A list of times, in place of `t_end` alone.
    confidence
        How often each interval is to hold the true index.
    rank
        For the low-rank runs; by default it is chosen. It changes the cost, and not what is estimated.
    integrator
        As for `Simulation`; ``"euler"`` by default.
    seed
        Selects all randomness.
    minutes
        After so long, stop with the wider intervals that there are.
    file
        Keep the indices there as they improve. `dlr_mpi.open` reads it.
    resume
        Go on from `file`, if it exists.
    comm
        An mpi4py communicator; all processes by default.

    Raises
    ------
    InputError
        An argument is wrong, the parameters depend on each other, or the tolerance would take years.
    RunError
        The model or the observable gave NaN.
    Stopped
        SIGUSR1, SIGTERM or Ctrl-C stopped it.
    """
    asked = {name: value for name, value in locals().items() if name not in ("file", "resume", "comm")}
    team = Team.of(comm)
    guard_script(team, "sensitivity()")
    with team.together():
        question = Question.of(**asked)
    return run_sensitivity(question, team, Options(file, resume))


def run_sensitivity(question: Question, team: Team, options: Options) -> Sensitivity:
    """`sensitivity`, for a question that has been checked. It logs the result's warnings. Collective."""
    job = {"model": {**(options.model or {}), "dim": question.sde.dim}, **question.as_dict()}
    identity.check_agreement(team, job)
    driver = Driver(
        team, "sensitivity analysis", dataclasses.replace(options, checkpoint_minutes=_SAVE_MINUTES)
    )
    probe = check(question.sde, question.settings(question.fewest_samples), team)
    with team.together():
        question = question.sized(probe)
    team.on_root(lambda: check_independence(question.equation, question.inputs))
    work = team.on_root(lambda: Work.of(question.problem(MAX_PARTICLES)))
    plan = Plan(question, work, team.is_root)
    remarks = (
        "The step is unstable, so the indices are not those of the equation; use a smaller dt.",
    ) * bool(probe.warned)

    def open_file() -> bool:
        """Return whether the file is finished and stays as it is."""
        if plan.least_seconds / team.size > _ENDLESS_SECONDS and not question.minutes:
            raise InputError(
                f"sensitivity.atol is {question.atol:g}, which would take about "
                f"{duration(plan.least_seconds / team.size)} or more; use a larger one, or give sensitivity.minutes"
            )
        if not driver.path:
            return False
        fingerprint = identity.probe(question.sde, probe.settings, probe)
        file = WholeFile(
            driver.path,
            "sensitivity",
            job,
            fingerprint,
            options.source,
            lambda: outcome.contents(plan, outcome.result_of(plan, remarks)),
        )
        if driver.resumes():
            state, finished = file.read()
            outcome.restore(plan, driver.path, state)
            if finished and not plan.next():
                return True
        file.set_status("running")
        driver.file = file
        return False

    with driver:
        if not team.on_root(open_file):
            _Runner(plan, driver).run()
            driver.finish()
    result = team.on_root(lambda: outcome.result_of(plan, remarks))
    for warning in result.warnings * team.is_root:
        log.warning("%s", warning)
    return result


class _Runner:
    """Runs the batches that the root's `plan` orders."""

    def __init__(self, plan: Plan, driver: Driver) -> None:
        self._plan, self._driver, self._team = plan, driver, driver.team
        self._done = self._total = 0.0  # counted work
        self._give_up_at = math.inf
        # A job with a file finishes a batch before it stops, so that a chain of short jobs comes to an end.
        self._may_stop = driver.path is None
        self._mark = time.monotonic()

    def run(self) -> None:
        """Collective."""
        plan, driver, team = self._plan, self._driver, self._team
        while coming := team.on_root(self._next):
            number, order, left, seconds = coming
            if self._may_stop:
                driver.meet(
                    lambda: team.on_root(lambda: driver.file.set_status("running") if driver.file else None)
                )
            self._total, self._give_up_at = self._done + left, time.monotonic() + seconds
            with contextlib.suppress(Interrupted):
                found = Batch(plan.question, plan.work, order, team, self._tick).run(number)
                if team.is_root:
                    plan.add(order, found)
                self._may_stop = True

    def _next(self) -> tuple[int, Order, float, float] | None:
        """The next batch's number and order, the work that is left, and the seconds after which to give it up."""
        plan, before, self._mark = self._plan, self._mark, time.monotonic()
        plan.counts.seconds += self._mark - before
        coming = plan.next()
        return coming and (plan.counts.batches, *coming, plan.seconds_left)

    def _tick(self, work: float) -> bool:
        self._done += work
        votes = self._driver.votes(int(min(self._done, 0.99 * self._total)), int(self._total))
        return (self._may_stop and bool(votes & STOP)) or time.monotonic() >= self._give_up_at
