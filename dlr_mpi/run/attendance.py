"""Noticing a collective call that a script makes on only some of its processes."""

import logging
import sys
import time
from typing import Any

import numpy as np

from dlr_mpi.errors import RunError
from dlr_mpi.parallel.mpi import load_mpi
from dlr_mpi.parallel.team import Team

log = logging.getLogger("dlr_mpi")

PATIENCE_SECONDS = 20.0
_BUSY_SECONDS = 0.01
_WAY_OUT = "Call it on every process, and only then print or plot on one"

_world: Any = None  # a private copy of COMM_WORLD


def meet(team: Team, call: str) -> None:
    """Wait for every process to make a call. Collective; a team that is only part of the job is trusted.

    If some have ended instead, that is an error. If they are late, they may be busy, so it is a warning.
    """
    global _world
    if team.size == 1 or team.size != load_mpi().COMM_WORLD.Get_size():
        return
    if _world is None:
        mpi = load_mpi()
        _world = mpi.COMM_WORLD.Dup()
        mpi.COMM_SELF.Set_attr(
            mpi.Comm.Create_keyval(delete_fn=sign_off), True
        )  # MPI_Finalize deletes it first
    elif _count(present=True, call=call) < team.size:
        raise RunError(
            f"{call} is collective, but process {team.index} called it and others ended without doing so. {_WAY_OUT}"
        )


def sign_off(*_: object) -> None:
    """At the end of the script or of MPI, whichever is first: answer every later `meet` until all have ended."""
    global _world
    if _world is not None and "mpi4py.run" not in sys.modules:  # `python -m mpi4py` may be about to abort
        while _count(present=False):
            pass
    _world = None


def _count(present: bool, call: str = "") -> int:
    """The processes that are present, once each is that or has ended."""
    count = np.array([present], np.int64)
    request, began = _world.Iallreduce(load_mpi().IN_PLACE, count), time.monotonic()
    while not request.Test():
        waited = time.monotonic() - began
        if waited > _BUSY_SECONDS:
            time.sleep(0.001)
        if call and waited > PATIENCE_SECONDS:
            log.warning(
                "Process %d has waited %.0f s in %s for the others. It is collective, so if they never call "
                "it, this job hangs. %s.",
                *(_world.Get_rank(), waited, call, _WAY_OUT),
            )
            call = ""
    return int(count[0])
