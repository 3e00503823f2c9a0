"""Before a study: whether its cases can run, how many runs fit in memory at once, and what to warn of."""

import logging
import math
import socket

from dlr_mpi.common import checks
from dlr_mpi.equation.sde import SDE, Equation
from dlr_mpi.errors import InputError
from dlr_mpi.estimators.study.design import Design
from dlr_mpi.parallel.memory import memory_limit
from dlr_mpi.parallel.team import Team
from dlr_mpi.run.origin import unused_columns
from dlr_mpi.run.preflight import check
from dlr_mpi.run.problem import Problem
from dlr_mpi.run.resources import check_memory, program_bytes

log = logging.getLogger("dlr_mpi")

_RUN_BYTES = 200e6  # A run that needs more than this is split over processes, even if other runs wait.
_COPIES_OF_X = 4  # A step at full order holds so many arrays of the states' size.


def check_cases(sde: SDE, design: Design, team: Team) -> None:
    """Refuse a model or a size that some case, or the reference, cannot run with. Collective."""
    for case in design.cases:
        try:
            check(sde, case.settings, team)
        except InputError as error:
            raise InputError(f"{case.label}: {error}") from None
    if not design.full:
        try:
            check(sde, design.reference, team)
            check_memory(design.reference, Equation.of(sde).dim, team)
        except InputError as error:
            raise InputError(f"study.reference: {error}") from None


def runs_at_once(sde: SDE, design: Design, team: Team) -> int:
    """How many runs make a round. Refuses a study that some node cannot hold. Collective."""
    size = _run_bytes(sde, design)
    at_once = min(design.runs, max(1, team.size // math.ceil(size / _RUN_BYTES)))
    sharing, _ = team.on_this_node()
    needed = size * at_once * sharing / team.size + program_bytes(sharing)
    with team.together():
        if needed > memory_limit():
            raise InputError(
                f"this study steps all its variants and values beside their reference, which needs about "
                f"{checks.size(needed)} of memory on {socket.gethostname()}, which allows "
                f"{checks.size(memory_limit())}; use fewer particles, variants or values, or more nodes"
            )
    return at_once


def announce(sde: SDE, design: Design, pending: int, processes: int) -> None:
    """Say what will run, and warn of a reference that is too weak for it."""
    reference, largest = design.reference, design.largest.settings.particles
    against = "full order" if design.full else f"{reference.particles:,} particles at rank {reference.rank}"
    left = f"{design.runs:,}" if pending == design.runs else f"{pending:,} left of {design.runs:,}"
    log.info(
        "A study over %s against %s, with %s steps. Variants: %d. Values: %d. Runs: %s. Processes: %d.",
        *(design.vary, against, f"{design.steps:,}", len(design.variants), len(design.values)),
        *(left, processes),
    )
    for warning in unused_columns(Equation.of(sde), min(case.settings.particles for case in design.cases)):
        log.warning("%s", warning)
    if design.vary == "particles" and not design.full and reference.particles < 4 * largest:
        log.warning(
            "study.reference.particles is %d and the runs have up to %d, so the reference's own sampling "
            "error will flatten the slope; give it ten times as many or more.",
            *(reference.particles, largest),
        )
    if design.vary == "dt" and min(case.stride for case in design.cases) == 1:
        log.warning(
            "One of study.values is the reference's own step, so it shows no error of the step and bends the "
            "slope; give study.reference a dt that is several times smaller."
        )


def _run_bytes(sde: SDE, design: Design) -> int:
    """The memory of one run: every case's Y and errors, the reference's state, and the increments."""
    noises = Problem.of(sde, design.reference).model.m
    rows = _COPIES_OF_X * Equation.of(sde).dim if design.full else 2 * design.reference.max_rank
    rows += noises * len({1, *(case.stride for case in design.cases)})
    cases = sum((case.settings.max_rank + 1) * case.settings.particles for case in design.cases)
    return 8 * (cases + rows * design.largest.settings.particles)
