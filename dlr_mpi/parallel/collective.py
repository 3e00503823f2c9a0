"""Noticing a collective call that a script makes on only some of its processes.

Each such call begins with one small reduction that names it. A process whose script has ended goes on
answering those, so the others learn that it is gone.
"""

import logging
import sys
import time
import zlib
from typing import Any

import numpy as np

from dlr_mpi.errors import RunError
from dlr_mpi.parallel.mpi import load_mpi
from dlr_mpi.parallel.team import Team

log = logging.getLogger("dlr_mpi")

PATIENCE_SECONDS = 20.0
_BUSY_SECONDS = 0.01
_WAY_OUT = "Call it on every process, and only then print or plot on one"
_ENDED = 0  # A process whose script has ended sends this in place of a call's code.

# Each set of processes that has made a call gets a private communicator, since the user may free the original.
_comms: list[Any] = []


def require_all(team: Team, call: str) -> None:
    """Wait until every process has come to `call`, such as ``"mean()"``. Collective.

    If some have ended or make another call, that is a RunError. If they are late, they may be busy, so it
    is a warning.
    """
    if team.size == 1:
        return
    comm, code = _private(team, call), 1 + zlib.crc32(call.encode())
    request, codes = _announce(comm, code)
    _wait(request, team, call)
    largest, least = codes[0], -codes[1]
    if least == _ENDED:
        raise RunError(
            f"{call} is collective, but process {team.index} called it and others ended without doing so. {_WAY_OUT}"
        )
    if least != largest:
        others = sorted(comm.allreduce({call}, op=set.union) - {call})
        raise RunError(
            f"{call} is collective, but process {team.index} called it while others called "
            f"{' or '.join(others)}. {_WAY_OUT}"
        )


def answer_until_all_end(*_: object) -> None:
    """At the end of the script or of MPI, whichever is first: tell every later call that this process ended."""
    # `python -m mpi4py` may be about to abort.
    pending = [] if "mpi4py.run" in sys.modules else [(comm, *_announce(comm, _ENDED)) for comm in _comms]
    _comms.clear()
    while pending:
        comm, request, codes = waiting = pending.pop(0)
        if not request.Test():
            pending.append(waiting)
            time.sleep(0.001)
        elif codes[0] != _ENDED:
            pending.append((comm, *_announce(comm, _ENDED)))


def _announce(comm: Any, code: int) -> tuple[Any, np.ndarray]:
    """Begin to find the largest of the processes' codes, and the least, negated."""
    mpi, codes = load_mpi(), np.array([code, -code], np.int64)
    return comm.Iallreduce(mpi.IN_PLACE, codes, mpi.MAX), codes


def _private(team: Team, call: str) -> Any:
    if team.for_calls is None:
        mpi = load_mpi()
        known = [comm for comm in _comms if comm.Compare(team.comm) != mpi.UNEQUAL]
        if not _comms:
            # MPI_Finalize begins by deleting this attribute, which calls the function while MPI still works.
            mpi.COMM_SELF.Set_attr(mpi.Comm.Create_keyval(delete_fn=answer_until_all_end), True)
        if not known:
            comm, request = team.comm.Idup()
            _wait(request, team, call)
            known.append(comm)
            _comms.append(comm)
        team.for_calls = known[0]
    return team.for_calls


def _wait(request: Any, team: Team, call: str) -> None:
    began, warned = time.monotonic(), False
    while not request.Test():
        waited = time.monotonic() - began
        if waited > _BUSY_SECONDS:
            time.sleep(min(waited / 100, 0.001))
        if waited > PATIENCE_SECONDS and not warned:
            log.warning(
                "Process %d has waited %.0f s in %s for the others. It is collective, so if they never call "
                "it, this job hangs. %s.",
                *(team.index, waited, call, _WAY_OUT),
            )
            warned = True
