"""One job to a file.

A job holds the lock by having created ``FILE.lock`` with O_EXCL, which is atomic on local file systems, on Lustre, and
on NFS from version 3. The lock is a file of its own because HDF5 readers lock the result itself.

A job that is killed leaves that file behind, so the next one must judge whether its holder lives. The kernel's `flock`
answers at once, but only for a holder on the same node: Lustre may have no `flock`, or one that is local to each node,
and NFSv3 keeps a dead node's lock until that node restarts. So the holder also touches the file every few seconds, and
a lock that the kernel cannot vouch for is abandoned once it has gone untouched for `STALE_SECONDS`.
"""

import contextlib
import fcntl
import io
import os
import re
import socket
import tempfile
import threading
import time
from pathlib import Path
from typing import Self

from dlr_mpi.errors import InputError, RunError
from dlr_mpi.storage.disk import beside, discard
from dlr_mpi.storage.raw import writing

LOCK = ".lock"
# The processes of a killed job take a moment to die.
PATIENCE_SECONDS = 2.0
# The holder touches its lock six times in this span, so a file server may stall for a few of them.
STALE_SECONDS = 30.0
_POLL_SECONDS = 0.05


class Lock:
    """The right to write `path`, held by one process until `release`. Not collective."""

    def __init__(self, path: Path) -> None:
        self._result, self._path = path, beside(path, LOCK)
        with writing(path, InputError):
            self._file = _take(self._path, path)
            self._identity = _identity(self._path)
        self._released = threading.Event()
        threading.Thread(target=self._keep_fresh, daemon=True).start()

    def is_lost(self) -> bool:
        """Whether another job has taken the lock over, as it may from one that was suspended."""
        with contextlib.suppress(OSError):
            return _identity(self._path) != self._identity
        return False

    def check(self) -> None:
        if self.is_lost():
            raise RunError(
                f"another job has taken over {self._result}, as this one was silent for over "
                f"{STALE_SECONDS:.0f} seconds; this one ends, and leaves the file to it"
            )

    def release(self) -> None:
        if not self._released.is_set():
            self._released.set()
            if not self.is_lost():
                discard(self._path)
            with contextlib.suppress(OSError):
                self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.release()

    def _keep_fresh(self) -> None:
        while not self._released.wait(STALE_SECONDS / 6):
            with contextlib.suppress(OSError, ValueError):
                os.utime(self._file.fileno())


def refuse_if_locked(path: Path) -> None:
    """Raise InputError if a live job is writing `path`. Changes nothing."""
    with (
        writing(path, InputError),
        contextlib.suppress(FileNotFoundError),
        _opened(beside(path, LOCK)) as found,
    ):
        _wait_until_abandoned(found, path)


def _take(lock: Path, result: Path) -> io.FileIO:
    while True:
        try:
            return _create(lock)
        except FileExistsError:
            pass
        # The file is not found if its holder, or another job that found it abandoned, has just removed it.
        with contextlib.suppress(FileNotFoundError), _opened(lock) as found:
            touched = _wait_until_abandoned(found, result)
            # It is removed under a second lock, lest a slower job remove the file that has replaced it.
            with _take(guard := beside(lock, LOCK), result):
                try:
                    if _touched(found) == touched:
                        lock.unlink()
                finally:
                    discard(guard)


def _create(lock: Path) -> io.FileIO:
    file = open(lock, "xb", buffering=0)  # noqa: SIM115
    holder = f"process {os.getpid()} on {socket.gethostname()}"
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        holder += ", without flock"
    with contextlib.suppress(OSError):  # On a full disk the lock holds all the same.
        file.write(holder.encode())
        os.fsync(file.fileno())
    return file


def _wait_until_abandoned(lock: io.FileIO, result: Path) -> float:
    """Return the time of the last touch once the holder is known to be dead. Raise InputError if it lives."""
    began, first = time.monotonic(), _touched(lock)
    age = 0.0
    # The age is taken by the file system's clock: if this node's ran ahead, a live job's lock would look old.
    with contextlib.suppress(OSError), tempfile.TemporaryFile(dir=result.parent) as new:
        age = max(os.fstat(new.fileno()).st_mtime - first, 0.0)
    while True:
        touched, waited = _touched(lock), time.monotonic() - began
        holder = os.pread(lock.fileno(), 200, 0).decode(errors="replace")
        lives = _lives_here(holder, lock)
        if lives is False or (lives is None and touched == first and age + waited >= STALE_SECONDS):
            return touched
        if (lives or touched != first) and waited >= PATIENCE_SECONDS:
            raise InputError(
                f"another job is writing {result} ({holder or 'it has just begun'}); "
                "wait for it, stop it, or write to another file"
            )
        time.sleep(_POLL_SECONDS)


def _lives_here(holder: str, lock: io.FileIO) -> bool | None:
    """Whether the holder lives, if this node's kernel can tell."""
    if not (named := re.fullmatch(rf"process (\d{{1,9}}) on {re.escape(socket.gethostname())}", holder)):
        return None
    try:
        fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        # A file server may still hold the lock for a process from before this node restarted.
        return True if _exists(int(named[1])) else None
    except OSError:
        return None
    return False


def _exists(process: int) -> bool:
    try:
        os.getpgid(process)
    except OSError:
        return False
    return True


def _touched(lock: io.FileIO) -> float:
    """When the lock was last touched. It is a FileNotFoundError if its name has passed to another file."""
    with _opened(Path(lock.name)) as again:  # Opening makes a network file system ask its server.
        status = os.fstat(again.fileno())
    try:
        same = os.path.samestat(status, os.fstat(lock.fileno()))
    except OSError:  # NFS calls the handle of a removed file stale.
        same = False
    if not same:
        raise FileNotFoundError
    return status.st_mtime


def _identity(lock: Path) -> tuple[int, bytes]:
    """A file server may give a removed file's number to the next one, so the holder's name counts too."""
    with _opened(lock) as file:
        return os.fstat(file.fileno()).st_ino, file.read(200)


def _opened(lock: Path) -> io.FileIO:
    return io.FileIO(lock, opener=lambda name, flags: os.open(name, flags | os.O_NOFOLLOW | os.O_NONBLOCK))
