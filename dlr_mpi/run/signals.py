"""Signals that ask a job to stop. They only leave a note, which the driver reads between steps."""

import atexit
import contextlib
import functools
import signal
import threading
import time
from collections.abc import Iterator

from dlr_mpi.parallel.mpi import launch

# A launcher may pass one Ctrl-C on more than once.
_ECHO_SECONDS = 0.5

# This holds the signals that are not yet acted on, and when each first came.
pending: dict[signal.Signals, float] = {}


@contextlib.contextmanager
def catching() -> Iterator[None]:
    """Within this block, SIGUSR1, SIGTERM and Ctrl-C are noted. A second Ctrl-C interrupts as usual."""
    before = {}
    if _in_main_thread():
        _keep_exit_status()
        for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT):
            if signal.getsignal(number) is not _note:
                before[number] = signal.signal(number, _note)
    try:
        yield
    finally:
        if before and _in_main_thread():
            pending.pop(signal.SIGINT, None)
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)


def received() -> str | None:
    """The name of a signal that this process has not acted on yet."""
    return next((number.name for number in list(pending)), None)


def clear() -> None:
    """Forget the signals so far, having acted on them."""
    pending.clear()


@functools.cache
def _keep_exit_status() -> None:
    """Under srun, ignore the signals while the program exits.

    With --kill-on-bad-exit, the first process to end with status 75 brings SIGTERM on the rest. If one of them
    died of it, srun would report 143, and the job would not be requeued. MPI_Finalize comes after these hooks,
    and holds every process back until all have run them.
    """
    if launch().launcher == "srun":
        for number in (signal.SIGUSR1, signal.SIGTERM):
            atexit.register(signal.signal, number, signal.SIG_IGN)


def _note(number: int, frame: object) -> None:
    now = time.monotonic()
    first = pending.setdefault(signal.Signals(number), now)
    if number == signal.SIGINT and now - first > _ECHO_SECONDS:
        raise KeyboardInterrupt


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
