"""What a command shows on standard error: messages and progress, from one process."""

import contextlib
import io
import logging
import sys
import time
from collections.abc import Iterator
from typing import Any

from dlr_mpi.common.durations import duration
from dlr_mpi.parallel.mpi import launch

log = logging.getLogger("dlr_mpi")

_FIRST_LINE_SECONDS = 3.0
_LONGEST_SILENCE_SECONDS = 600.0


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if is_speaker():
            line = ("warning: " if record.levelno == logging.WARNING else "") + record.getMessage()
            # A message goes above the bar, if there is one.
            write = sys.modules["tqdm"].tqdm.write if "tqdm" in sys.modules else print
            write(line, file=sys.stderr)


@contextlib.contextmanager
def showing_messages() -> Iterator[None]:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A compute node's locale may lack a name's letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    handler, before = _Messages(), (log.level, log.propagate)
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False  # A user's model may have set up logging too.
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(before[0])
        log.propagate = before[1]


def is_speaker() -> bool:
    """Whether this is the one process that prints. It does not start MPI."""
    world = _world()
    return launch().process == 0 if world is None else world.Get_rank() == 0


def end(status: int, message: str) -> int:
    """Show the last message of a command, and return its status."""
    log.error("%s", message)
    if not is_speaker() and _world() is None:
        # No MPI_Finalize will hold this process back, and a launcher ends them all once one has failed.
        time.sleep(1)
    return status


def abort(status: int, message: str) -> int:
    """As `end`, when other processes may be waiting for this one in a collective."""
    end(status, message)
    if world := _world():
        time.sleep(0.2)  # A launcher drops output that is still on its way.
        world.Abort(status)
    return status


def _world() -> Any:
    """COMM_WORLD, if MPI is running and joins several processes."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD if mpi and mpi.Is_initialized() and mpi.COMM_WORLD.Get_size() > 1 else None


def counted(count: int, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"


class Progress(contextlib.AbstractContextManager):
    """On a terminal it shows a bar. Elsewhere it prints lines at growing intervals, so that a log stays short."""

    def __init__(self) -> None:
        self._bar: Any = None
        self._start: int | None = None  # the work that was done before this command
        self._mark: tuple[float, int] | None = None  # the clock and the work done, at the last line
        self._pause = _FIRST_LINE_SECONDS

    def __call__(self, done: int, total: int, t: float | None = None) -> None:
        if self._start is None:
            self._start = done
        where = "" if t is None else f"t = {t:.6g}"
        if done == self._start:  # The first step may compile, so it says nothing about the time left.
            return
        if sys.stderr.isatty():
            self._draw(done, total, where)
        else:
            self._write(done, total, where)

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def _write(self, done: int, total: int, where: str) -> None:
        now = time.monotonic()
        then, before = self._mark = self._mark or (now, done)
        if now - then >= self._pause and before < done < total:
            left = duration((now - then) * (total - done) / (done - before))
            log.info("%3d%%  %s%s left", 100 * done // total, where and f"{where}, ", left)
            self._mark, self._pause = (now, done), min(2 * self._pause, _LONGEST_SILENCE_SECONDS)

    def _draw(self, done: int, total: int, where: str) -> None:
        if self._bar is None:
            from tqdm import tqdm

            layout = "{percentage:3.0f}% |{bar}| {remaining} left{postfix}"
            self._bar = tqdm(total=total, initial=done, bar_format=layout, leave=False, dynamic_ncols=True)
        self._bar.total = total  # An estimate learns its total as it goes.
        self._bar.set_postfix_str(where, refresh=False)
        self._bar.update(done - self._bar.n)
