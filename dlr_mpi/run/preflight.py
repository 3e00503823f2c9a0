"""What is settled before the start: the model's checks, and this process's set-up."""

import functools
import logging
from typing import Any

import numpy as np

from dlr_mpi.common.flags import Flag
from dlr_mpi.equation.grid import SplitGrid
from dlr_mpi.equation.initial import Samples
from dlr_mpi.equation.sde import SDE, Equation
from dlr_mpi.equation.settings import SolverSettings
from dlr_mpi.errors import InputError
from dlr_mpi.methods.dynamics import Dynamics
from dlr_mpi.parallel.team import Team
from dlr_mpi.parallel.threads import limit_blas_threads
from dlr_mpi.preflight.claims import check_claims
from dlr_mpi.preflight.fingerprint import alike, fingerprint
from dlr_mpi.preflight.probe import Probe, trying
from dlr_mpi.preflight.stability import instability

log = logging.getLogger("dlr_mpi")

# Processes may differ by so many times a resume's tolerance, which allows for single precision.
_BETWEEN_PROCESSES = 1e4


@functools.cache
def set_up_process() -> None:
    limit_blas_threads()
    # Once it has freed a block this large, glibc keeps smaller ones rather than giving them back to the
    # system. Otherwise every temporary array in a model's function would be paged in anew for each tile.
    np.empty(2**21)


def check(sde: SDE, settings: SolverSettings, team: Team) -> Probe:
    """As `check_run`, for the model's own start and noise. Collective."""
    return check_run(sde, settings, team)[0]


def check_run(
    sde: SDE,
    settings: SolverSettings,
    team: Team,
    increments: Any = None,
    initial: Samples | None = None,
    parameters: Samples | None = None,
) -> tuple[Probe, Dynamics]:
    """Refuse a model that would give wrong numbers, and warn of an unstable step. Collective.

    The last three arguments are as for `Problem.of`, which can take over the dynamics that were checked.
    """
    set_up_process()
    equation, grid = Equation.of(sde), settings.grid
    with team.together():
        probe = Probe(equation, settings, initial or equation.initial, parameters or equation.parameters)
        check_claims(probe, increments)
        with trying("the linear drift"):
            probe.model.forget()
            dynamics = Dynamics(probe.model, grid)
            if isinstance(grid, SplitGrid):
                _check_split_steps(dynamics, grid, settings.cuts[0])
            # What can't take steps of these lengths, such as a solve that was made for one, fails here.
            for step in {grid.dt(step): step for step in (grid.steps - 1, grid.longest_step, 0)}.values():
                dynamics.implicit.prepare(step)
                probe.model.graphs(grid.time(step), grid.dt(step))
            if probe.model.fixed_step(grid.dt(0)):
                probe.model.graphs(grid.time(0), grid.span / grid.steps)
    if team.size > 1:
        _check_agreement(probe, team)
    warning = team.on_root(lambda: instability(probe, dynamics))
    if warning and team.is_root:
        log.warning("%s", warning)
    probe.warned = Flag.UNSTABLE_STEP if warning else Flag(0)
    return probe, dynamics


def _check_split_steps(dynamics: Dynamics, grid: SplitGrid, cut: float) -> None:
    """Refuse a model that is made for one length of step, and name the reading that would split one."""
    step = grid.index(cut, "observations.times")
    dynamics.model.graphs(grid.time(0), grid.whole.dt(0))
    try:
        dynamics.implicit.prepare(step)
        dynamics.model.graphs(cut, grid.dt(step))
    except InputError as error:
        raise InputError(
            f"the reading at t = {cut:g} splits a step, and the model cannot take the parts: {error}. "
            "Or move the readings to times of the grid"
        ) from None


def _check_agreement(probe: Probe, team: Team) -> None:
    with team.together():
        mine = fingerprint(probe, whole=False)
    roots = team.broadcast(mine)
    differing = [
        name
        for name in mine | roots
        if name not in mine or name not in roots or not alike(mine[name], roots[name], _BETWEEN_PROCESSES)
    ]
    # The functions are tried on the samples, so samples that differ would make them all seem to.
    differing = [name for name in differing if name in ("initial", "parameters")] or differing
    message = (
        f"{', '.join(differing)} on process {team.index} is not as on process 0; every process must build "
        "the same model, so seed any random numbers that go into it, or give each its own comm"
    )
    team.raise_first(InputError(message) if differing else None)
