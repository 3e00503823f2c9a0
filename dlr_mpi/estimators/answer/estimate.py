"""Asking for numbers and a tolerance."""

import contextlib
import dataclasses
import logging
import os
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from dlr_mpi.equation.integrators import INTEGRATORS
from dlr_mpi.equation.sde import SDE, Observable
from dlr_mpi.equation.settings import Adaptive, SolverSettings
from dlr_mpi.equation.terms import SemiImplicit
from dlr_mpi.errors import InputError, RunError
from dlr_mpi.estimators.answer import answer_file
from dlr_mpi.estimators.answer.plan import first_state
from dlr_mpi.estimators.answer.question import Question
from dlr_mpi.estimators.answer.runner import MOST_HALVINGS, Runner
from dlr_mpi.estimators.answer.state import State
from dlr_mpi.estimators.answer.work import Work
from dlr_mpi.estimators.whole_file import WholeFile
from dlr_mpi.parallel.team import Team
from dlr_mpi.results import reader
from dlr_mpi.results.answer import Answer
from dlr_mpi.run import identity
from dlr_mpi.run.driver import Driver, Options
from dlr_mpi.run.failing import guard_script
from dlr_mpi.run.preflight import check
from dlr_mpi.run.problem import Problem

log = logging.getLogger("dlr_mpi")

_PROBED = 32  # The model's checks and its identity are those of a run with so many particles.
_SAVE_MINUTES = 2 / 60  # The file is small, and shows the answer as it grows.


def estimate(
    sde: SDE,
    observable: str | Observable,
    *,
    t_end: float,
    dt: float | str,
    atol: float = 0,
    rtol: float = 0,
    above: float | Sequence[float] | None = None,
    confidence: float = 0.95,
    refine: bool = True,
    rank: int | Adaptive | None = None,
    seed: int = 0,
    minutes: float | None = None,
    file: str | os.PathLike[str] | None = None,
    resume: bool = False,
    comm: Any = None,
    at: float | Sequence[float] | None = None,
    quantile: float | Sequence[float] | None = None,
    integrator: str | None = None,
) -> Answer:
    """The mean of an observable, the probability that it is `above` a value, or a `quantile`. Collective.

    Each number's interval covers the errors of sampling, of the low rank and of the time step. Several numbers come
    as arrays, with the axes (time, entry, threshold) that were asked for.

    Parameters
    ----------
    sde
        The equation.
    observable
        The name of one of the model's, a function ``f(t, x)`` or a `Running`. It may have several entries.
    t_end, dt
        The time of the answer, counted from 0, and the longest step.
    atol, rtol
        Half the interval is to be within ``atol + rtol * abs(value)``.
    above
        Ask for the probability that the observable is above this value, or above each of a list. An event that is too
        rare to count is found by subset simulation.
    confidence
        How often the interval is to hold the true value.
    refine
        Halve the step until its bias is within the interval. With False, the answer is that of the scheme at `dt`.
    rank
        For the low-rank runs; by default it is chosen. It changes the cost, and not what is estimated.
    seed
        Selects all randomness.
    minutes
        After so long, stop with the wider interval that there is.
    file
        Keep the answer there as it grows. `dlr_mpi.open` reads it.
    resume
        Go on from `file`, if it exists.
    comm
        An mpi4py communicator; all processes by default.
    at
        Answer at this time, or at each of a list, in place of `t_end`.
    quantile
        Ask for the observable's quantile at this level, such as 0.999, or at each of a list.
    integrator
        ``"euler"``, ``"heun"`` or ``"rk4"``. By default it is chosen, and with ``refine=False`` it is ``"euler"``.

    Raises
    ------
    InputError
        An argument is wrong, or the tolerance would take years.
    RunError
        The model or the observable gave NaN, or the levels do not converge.
    Stopped
        SIGUSR1, SIGTERM or Ctrl-C stopped it.
    """
    asked = {name: value for name, value in locals().items() if name not in ("file", "resume", "comm")}
    team = Team.of(comm)
    guard_script(team, "estimate()")
    with team.together():
        question = Question.of(**asked)
    return run_estimate(question, team, Options(file, resume))


def run_estimate(question: Question, team: Team, options: Options) -> Answer:
    """`estimate`, for a question that has been checked. It logs the answer's warnings. Collective."""
    job = {"model": {**(options.model or {}), "dim": question.sde.dim}, **question.as_dict()}
    identity.check_agreement(team, job)
    driver = Driver(team, "estimate", dataclasses.replace(options, checkpoint_minutes=_SAVE_MINUTES))
    question, passing, start, warnings = _checked(question, team)
    work, integrators = team.on_root(lambda: _means_for(question, passing))
    with team.together():
        state = dataclasses.replace(first_state(question, work, integrators, start), warnings=warnings)
    with driver:
        file, finished = None, False
        with team.together():
            if team.is_root and driver.path:
                probe = identity.probe(question.sde, _settings(question, passing))
                file = WholeFile(
                    driver.path,
                    "answer",
                    job,
                    probe,
                    options.source,
                    lambda: answer_file.contents(runner.answer(), state),
                )
                if driver.resumes():
                    stored, finished = file.read(answer_file.compared)
                    state = State.from_json(stored)
        runner = Runner(question, work, integrators, state, driver, file)
        answer = team.on_root(lambda: _stored(driver) if finished else None)
        with _collecting(state.warnings) as printed:
            try:
                has_worked = not (answer and answer.met) and runner.run()
            except RunError:
                if file and driver.path and not driver.path.exists():
                    driver.file = file
                raise
        if has_worked or not answer:
            answer, driver.file = team.on_root(runner.answer), file
            driver.finish()
    for warning in answer.warnings * team.is_root:
        if warning not in printed:
            log.warning("%s", warning)
    return answer


def _settings(question: Question, halvings: int, **changes: Any) -> SolverSettings:
    return question.times.settings(halvings, **{"rank": 1, "particles": _PROBED, "shadows": 0} | changes)


class _Checked(NamedTuple):
    question: Question  # It knows its entries now.
    passing: int  # With so many halvings of dt, the model first passes its checks.
    start: int  # With so many, they also give no warning. If no halving does that, it is `passing`.
    warnings: list[str]  # The checks gave them at `start`.


def _checked(question: Question, team: Team) -> _Checked:
    """Check the model as a run does, and halve dt as far as that needs. Collective."""
    refusals, warned = [], {}
    for halvings in range(1 + MOST_HALVINGS * question.refine):
        try:
            with _collecting([], quietly=True) as warned[halvings]:
                probe = check(question.sde, _settings(question, halvings), team)
        except InputError as error:
            refusals.append(error)
            del warned[halvings]
            continue
        if not probe.warned:
            break
    if not warned:
        raise refusals[0]
    if question.refine and probe.model.fixed_step(question.times.dt(0)) is not None:
        # A map in discrete time has no step to refine.
        return _checked(dataclasses.replace(question, refine=False, integrator="euler"), team)
    start = min(warned) if probe.warned else max(warned)
    with team.together():
        shape = probe.model.observable_shape(question.name)
        return _Checked(question.with_entries(shape[0] if shape else 1), min(warned), start, warned[start])


def _means_for(question: Question, halvings: int) -> tuple[Work, list[str]]:
    """The work of a step by Euler's scheme, and the integrators that may be used, the cheapest first."""
    settings = _settings(question, halvings, particles=question.available, integrator="euler")
    problem, integrators = Problem.of(question.sde, settings), [question.integrator or "euler"]
    # A stiff part that differs by particle is solved at low rank by Euler's scheme alone.
    stiff = (name for name, term in question.equation.drift.items() if isinstance(term, SemiImplicit))
    if not question.integrator and not any(problem.model.random_part(name, 0.0) for name in stiff):
        for name in list(INTEGRATORS)[1:]:
            with contextlib.suppress(InputError):  # Not every model takes every integrator.
                Problem.of(question.sde, _settings(question, halvings, integrator=name))
                integrators.append(name)
    return Work.of(problem), integrators


def _stored(driver: Driver) -> Answer:
    assert driver.path
    with reader.open(driver.path) as stored:
        return Answer(**{field.name: getattr(stored, field.name) for field in dataclasses.fields(Answer)})


@contextlib.contextmanager
def _collecting(kept: list[str], quietly: bool = False) -> Iterator[list[str]]:
    """Add to `kept` the warnings that this process logs, so that none is printed and yet not in the answer."""
    seen: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno != logging.WARNING:
            return True
        is_new = (text := record.getMessage()) not in seen
        seen.extend([text] * is_new)
        kept.extend([text] * (text not in kept))
        return is_new and not quietly

    log.addFilter(collect)
    try:
        yield seen
    finally:
        log.removeFilter(collect)
