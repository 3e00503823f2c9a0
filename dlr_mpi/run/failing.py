"""Ending a script whole when some of its processes fail or leave, and the others wait in a collective."""

import atexit
import contextlib
import functools
import os
import sys
import time
import weakref
from collections.abc import Callable, Generator
from types import TracebackType
from typing import Any

import numpy as np

from dlr_mpi.errors import InputError, RunError
from dlr_mpi.parallel import collective
from dlr_mpi.parallel.mpi import load_mpi
from dlr_mpi.parallel.team import Team, describe

# A process that has failed or left a loop waits this long for the others, which are a step behind at most.
PATIENCE_SECONDS = 2.0
# At the end of its script it waits this much longer, since giving up then ends the whole job.
EXIT_PATIENCE_SECONDS = 20.0


class TimedBarrier:
    """Finds out whether all processes reach some point, without hanging if they do not."""

    def __init__(self, team: Team) -> None:
        """Collective."""
        self._comm = team.comm.Dup() if team.size > 1 else None

    def all_here(self) -> bool:
        """Call once. Every process that calls it gets the same answer."""
        if self._comm is None:
            return True
        mpi = load_mpi()
        arrival = self._comm.Ibarrier()
        # A late process sees the barrier complete although an early one has given up, so they vote on it.
        in_time = np.array([_completes([arrival], PATIENCE_SECONDS)], dtype="i4")
        waited = bool(in_time[0])
        vote = self._comm.Iallreduce(mpi.IN_PLACE, in_time, mpi.MIN)
        if not waited:
            _script.unanswered.append(([arrival, vote], in_time))
            self._comm = None
            return False
        vote.Wait()
        return bool(in_time[0])

    def close(self) -> None:
        if self._comm is not None and not load_mpi().Is_finalized():
            self._comm.Free()
        self._comm = None


class _Script:
    """What the hooks at the end of the program need to know."""

    def __init__(self) -> None:
        self.report: Callable[..., Any] | None = None
        self.world: Any = None
        self.private_world: Any = None
        self.loops: weakref.WeakSet[Generator] = weakref.WeakSet()
        self.unanswered: list[tuple[list[Any], np.ndarray]] = []
        self.mark_failed: Callable[[str], None] | None = None
        self.earlier_error: BaseException | None = None

    def on_uncaught(self, kind: type[BaseException], error: BaseException, traceback: Any) -> None:
        assert self.report
        if hasattr(sys, "ps1"):  # At a prompt, an error ends nothing.
            return self.report(kind, error, traceback)
        self.close_loops()
        if isinstance(error, InputError | RunError):
            _drop_our_frames(traceback)
        alone = load_mpi().Is_finalized()
        index = 0 if alone else self.world.Get_rank()
        if alone or (self.private_world and _completes([self.private_world.Ibarrier()], PATIENCE_SECONDS)):
            if index == 0:
                self.record(error)
                self.report(kind, error, traceback)
            return None
        # If several have failed, the lowest of them waits least. It prints its error, and ends the rest.
        time.sleep(0.3 * min(index, 6 + index.bit_length()) + (index > 0))
        self.record(error)
        print(f"Process {index} of {self.world.Get_size()} failed, which ends the job.", file=sys.stderr)
        with contextlib.suppress(Exception):
            self.report(kind, error, traceback)
        return self.abort()

    def on_exit(self) -> None:
        self.close_loops()
        error = _last_uncaught()
        if self.report is None and error and error is not self.earlier_error and not hasattr(sys, "ps1"):
            self.record(error)
        requests = [request for pair, _ in self.unanswered for request in pair]
        if requests and not load_mpi().Is_finalized() and not _completes(requests, EXIT_PATIENCE_SECONDS):
            message = (
                f"Process {self.world.Get_rank()} left the loop over steps() and ended, but others did not, "
                "which ends the job. Leave the loop on a condition that is the same on every process."
            )
            if self.mark_failed:
                self.mark_failed(message)
            print(message, file=sys.stderr)
            self.abort()
        collective.answer_until_all_end()

    def close_loops(self) -> None:
        for loop in list(self.loops):
            with contextlib.suppress(Exception):  # Nothing may keep the job from ending.
                loop.close()

    def record(self, error: BaseException) -> None:
        if self.mark_failed and not isinstance(error, KeyboardInterrupt):
            self.mark_failed(f"the script ended with an exception:\n{describe(error)}")

    def abort(self) -> None:
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(Exception):
                stream.flush()
        time.sleep(0.2)  # A launcher drops output that is still on its way.
        self.world.Abort(1)
        os._exit(1)  # Abort may return before the launcher has ended the job.


_script = _Script()


def guard_script(team: Team, call: str = "Simulation()") -> None:
    """Begin the collective `call`. From now on, an uncaught exception on any process ends them all.

    Only a job of several processes needs `sys.excepthook` replaced for that.
    """
    _register_exit()
    if team.comm is not None and load_mpi().COMM_WORLD.Get_size() > 1:
        _script.world = load_mpi().COMM_WORLD
        if _script.report is None:
            _script.report, sys.excepthook = sys.excepthook, _script.on_uncaught
        collective.require_all(team, call)
        if _script.private_world is None and team.size == _script.world.Get_size():
            _script.private_world = team.comm.Dup()


@functools.cache
def _register_exit() -> None:
    atexit.register(_script.on_exit)


def close_at_exit(loop: Generator) -> None:
    """Close a loop that the user still holds at the end, while MPI and h5py can still be used."""
    _script.loops.add(loop)


def on_script_failure(mark_failed: Callable[[str], None] | None) -> None:
    """Have `mark_failed` called with the reason, on one process, if the script goes on to fail."""
    _script.mark_failed, _script.earlier_error = mark_failed, _last_uncaught()


def _last_uncaught() -> BaseException | None:
    """Python keeps the exception whose traceback it printed last."""
    return getattr(sys, "last_value", None)


def _drop_our_frames(traceback: TracebackType | None) -> None:
    """End a traceback at the user's call. Our own errors' messages make the frames below it needless."""
    while traceback and (inner := traceback.tb_next):
        if inner.tb_frame.f_globals.get("__name__", "").startswith("dlr_mpi."):
            traceback.tb_next = None
        traceback = traceback.tb_next


def _completes(requests: list[Any], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not load_mpi().Request.Testall(requests):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True
