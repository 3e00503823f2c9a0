"""The one driver of long jobs: their signals, time limit, progress, lock, resuming and final status.

A job, such as a run or a study, does its own stepping and saves its own state::

    with Driver(team, "study", options) as driver:
        if team.on_root(driver.resumes): ...  # check that the file is this job's, and read its state
        driver.file = ...                     # on the root, once the file is this job's to change
        while there is work:
            ...                               # about a second of it
            driver.report(done, total)
            driver.meet(save)
        driver.finish()
"""

import contextlib
import logging
import math
import operator
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from time import monotonic
from typing import Any, Protocol, Self

from dlr_mpi.common import checks
from dlr_mpi.errors import InputError, RunError, Stopped
from dlr_mpi.parallel.team import Team, describe
from dlr_mpi.run import signals
from dlr_mpi.storage.disk import writable_path
from dlr_mpi.storage.lock import Lock

log = logging.getLogger("dlr_mpi")

# A vote is a bit, so that the votes of all processes can be combined within a step's own Allreduce.
SIGNALLED, OUT_OF_TIME, CHECKPOINT_DUE, DISK_FAILED = 1, 2, 4, 8
STOP = SIGNALLED | OUT_OF_TIME

CHECKPOINT_MINUTES = 10
_PROGRESS_SECONDS = 0.2  # A bar that moves five times a second looks alive.
_HEARTBEAT_SECONDS = 2.0  # Readers tell a live job from a killed one by this write.


@dataclass(frozen=True)
class Options:
    """How a job is carried out and recorded. None of it changes the job's numbers."""

    file: str | os.PathLike[str] | None = None
    resume: bool = False
    overwrite: bool = False
    stop_after: float | None = None  # minutes from `began`
    checkpoint_minutes: float = CHECKPOINT_MINUTES
    progress: Callable[..., None] | None = None  # The root calls progress(done, total), and a run adds t.
    model: Mapping[str, Any] | None = None  # the [model] table of a job file
    source: str | None = None  # the text of the model's file
    log_stop: bool = True  # Python prints nothing for an exit, but the command line does.
    began: float = field(default_factory=monotonic)


class JobFile(Protocol):
    """What the driver needs of a job's open file. `storage.raw.RawFile` is one."""

    def beat(self) -> None: ...
    def set_status(self, status: str, message: str = "") -> None: ...
    def close(self) -> None: ...


class Driver:
    """Making one checks the options and changes no file. Methods are collective unless they say otherwise.

    Within its `with` block, signals only ask the job to stop, and the root holds the file's lock.
    An exception that leaves the block is recorded in `file` as the job's status.
    """

    def __init__(self, team: Team, name: str, options: Options) -> None:
        """`name` is what messages call the job, such as ``"study"``."""
        self.team, self.name, self.options = team, name, options
        self.file: JobFile | None = None
        self.path: Path | None = None
        with team.together():
            checks.flag("overwrite", options.overwrite)
            if checks.flag("resume", options.resume) and options.file is None:
                raise InputError("resume is True, but there is no file to go on from; give file too")
            limit = options.stop_after
            minutes = math.inf if limit is None else checks.number("--stop-after", limit, least=0)
        self.path = team.on_root(
            lambda: None if options.file is None else writable_path(checks.path("output.file", options.file))
        )
        self._deadline = options.began + 60 * minutes
        self._next_report = self._next_beat = 0.0
        self._next_checkpoint = math.inf
        self._disk_error: RunError | None = None
        self._lock: Lock | None = None
        self._held = contextlib.ExitStack()

    def resumes(self) -> bool:
        """Whether the job goes on in an existing file. It refuses one that it may not touch. Not collective."""
        exists = self.path is not None and os.path.exists(self.path)
        if exists and not (self.options.resume or self.options.overwrite):
            raise InputError(
                f"output.file {self.path} exists; go on with it by --resume (resume=True), replace it by "
                "--overwrite (overwrite=True), or choose another name"
            )
        return exists and self.options.resume

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as held:
            held.enter_context(signals.catching())
            held.callback(self.release)
            with self.team.together():
                if self.path and self.team.is_root:
                    self._lock = Lock(self.path)
            self._held = held.pop_all()
        self._schedule_checkpoint()
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        with self._held:
            if error is None or isinstance(error, GeneratorExit):
                return
            everywhere = isinstance(error, InputError | RunError | Stopped)  # All processes raise these.
            status = "stopped" if isinstance(error, Stopped | KeyboardInterrupt) else "failed"
            self.leave(status, str(error) if everywhere else describe(error))
            if isinstance(error, Stopped) and self.options.log_stop and self.team.is_root:
                log.warning("The %s %s.", self.name, error)
            if everywhere:  # A launcher may end the root as soon as another process exits.
                self.team.barrier()
            if isinstance(error, Stopped):
                signals.clear()

    def report(self, *progress: float) -> None:
        """Show the progress, which is (done, total) or (done, total, t), at once. Not collective."""
        if self.options.progress and self.team.is_root:
            self.options.progress(*progress)

    def votes(self, *progress: float) -> int:
        """What this process asks for now. It is cheap enough for every step, and not collective.

        It also keeps the file's heartbeat going, and reports any `progress` a few times a second.
        """
        now = monotonic()
        if progress and now >= self._next_report:
            self._next_report = now + _PROGRESS_SECONDS
            self.report(*progress)
        if self.file and now >= self._next_beat:
            self._next_beat = now + _HEARTBEAT_SECONDS
            try:
                if self._lock:
                    self._lock.check()
                self.file.beat()
            except RunError as error:
                self._disk_error = error
        return (
            SIGNALLED * bool(signals.pending)
            | OUT_OF_TIME * (now >= self._deadline)
            | CHECKPOINT_DUE * (now >= self._next_checkpoint)
            | DISK_FAILED * (self._disk_error is not None)
        )

    def meet(self, save: Callable[[], object] | None = None) -> None:
        """Combine all votes, and act on them. `save` is collective, and is None if all work is on disk."""
        votes = self.team.fold(self.votes(), operator.or_)
        self.checkpoint_if_asked(votes, save)
        self.stop_if_asked(votes)

    def checkpoint_if_asked(self, votes: int, save: Callable[[], object] | None) -> None:
        """Call `save` if the combined `votes` ask for a checkpoint or a stop."""
        if votes & DISK_FAILED:
            self.team.raise_first(self._disk_error)
        if votes and self.path:
            if save:
                save()
            self._schedule_checkpoint()

    def stop_if_asked(self, votes: int, where: str = "") -> None:
        """Raise `Stopped` if the combined `votes` ask for it. `where` tells how far the job has come."""
        if not votes & STOP:
            return
        cause = "at the time limit"
        if votes & SIGNALLED:
            cause = f"by {self.team.fold(signals.received(), lambda a, b: a or b) or 'a signal'}"
        way_on = "; a checkpoint is written, so go on with --resume (resume=True)" if self.path else ""
        raise Stopped(f"stopped {cause}{where and ' '}{where}{way_on}")

    def finish(self) -> None:
        """Record that the job is finished, and close its file. The lock is held until the block ends."""
        with self.team.together():
            if self.file:
                self.file.set_status("finished")
                self.file.close()
        self.file = None

    def leave(self, status: str, message: str) -> None:
        """Record an early end as far as the disk allows, and let go of the file. Not collective."""
        if self.file and not (self._lock and self._lock.is_lost()):
            with contextlib.suppress(InputError, RunError):
                self.file.set_status(status, message)
        self.release()

    def release(self) -> None:
        """Close the file and give up its lock. Not collective."""
        if self.file:
            self.file.close()
        if self._lock:
            self._lock.release()
        self.file = self._lock = None

    def _schedule_checkpoint(self) -> None:
        if self.path:
            self._next_checkpoint = monotonic() + 60 * self.options.checkpoint_minutes
