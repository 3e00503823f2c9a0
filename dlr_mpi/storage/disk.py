"""Room on the disk, and giving a finished file its name."""

import contextlib
import ctypes
import errno
import os
import re
import shutil
import uuid
from pathlib import Path

from dlr_mpi.errors import InputError


def beside(path: Path, suffix: str) -> Path:
    """`path` with `suffix` added to its name."""
    return path.with_name(path.name + suffix)


def writable_path(file: str | os.PathLike[str], key: str = "output.file") -> Path:
    """The absolute path of a file to be written, with ``~`` and links resolved. Touches nothing."""
    path = Path(os.path.realpath(os.path.expanduser(file)))
    if not os.path.isdir(path.parent):
        raise InputError(f"{key} is {file}, but there is no folder {path.parent}; make it, or choose another")
    if os.path.lexists(path) and not os.path.isfile(path):
        raise InputError(f"{key} is {file}, which is a folder or a device; name a file, such as run.h5")
    if not os.access(path.parent, os.W_OK | os.X_OK):
        raise InputError(f"{key} is {file}, but the folder {path.parent} is not writable; choose another")
    return path


def free_bytes(path: Path) -> int:
    """The room left on the disk that `path` is to be written to."""
    return shutil.disk_usage(path.parent).free


def reserve(descriptor: int, size: int) -> None:
    """Make a file `size` bytes long and, where the file system can, claim its blocks."""
    os.ftruncate(descriptor, size)
    # os.posix_fallocate would write to every block on a file system that cannot reserve.
    fallocate = getattr(ctypes.CDLL(None, use_errno=True), "fallocate64", None)
    if fallocate and fallocate(descriptor, 0, ctypes.c_int64(0), ctypes.c_int64(size)):
        code = ctypes.get_errno()
        if code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise OSError(code, os.strerror(code))


def draft_name(path: Path) -> Path:
    """A temporary name that was never used: another node may remember an earlier name's file for a minute."""
    return beside(path, f".{uuid.uuid4().hex[:8]}.partial")


def discard_drafts(path: Path) -> None:
    """Remove the drafts of `path` that killed jobs left. The caller holds its lock."""
    draft = re.compile(rf"{re.escape(path.name)}(\.[0-9a-f]{{8}})?\.partial")
    with contextlib.suppress(OSError):
        for name in filter(draft.fullmatch, os.listdir(path.parent)):
            discard(path.with_name(name))


def publish(draft: Path, path: Path) -> None:
    """Rename a synced file, atomically, and make the new name outlive a crash."""
    os.replace(draft, path)
    with contextlib.suppress(OSError):  # Not every file system syncs folders.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def discard(path: Path) -> None:
    """Remove a file that nothing needs, if it is there and can be removed."""
    with contextlib.suppress(OSError):
        path.unlink()
