"""Writing numbers into a laid-out file, at their offsets and past the HDF5 library.

Nothing here changes the file's structure or takes HDF5's file lock, so a kill cannot damage the file
and a reader is never turned away.
"""

import contextlib
import errno
import io
import math
import os
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from dlr_mpi.errors import InputError, RunError
from dlr_mpi.storage import checksums

PIECE_BYTES = 16 << 20
TRANSFER_BYTES = 1 << 30  # in one system call: at 2 GiB, Linux stops short and others refuse


@dataclass(frozen=True)
class Place:
    """Where a contiguous dataset lies in its file."""

    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    checksums: "Place | None" = None

    def at(self, *index: int) -> "Place":
        """The part that leading indices select."""
        offset, shape = self.offset, self.shape
        for position in index:
            if not 0 <= position < shape[0]:
                raise IndexError(f"{index} is outside {self.shape}")
            shape = shape[1:]
            offset += int(position) * math.prod(shape) * self.dtype.itemsize
        return Place(offset, shape, self.dtype)


@contextlib.contextmanager
def writing(path: Path, failure: type[Exception] = RunError) -> Iterator[None]:
    """Turn the operating system's errors into a message about `path`."""
    try:
        yield
    except OSError as error:
        raise failure(
            f"cannot write {path}: {error.strerror or error}; "
            "check the folder's permissions, free space and quota"
        ) from None


def write_fully(descriptor: int, data: Any, offset: int) -> None:
    """`os.pwrite`, repeated until every byte is written."""
    rest = memoryview(data)
    while rest:
        written = os.pwrite(descriptor, rest[:TRANSFER_BYTES], offset)
        if not written:
            raise OSError(errno.EIO, "nothing was written")
        rest, offset = rest[written:], offset + written


class FullReader(io.FileIO):
    """A file whose reads are never short, since h5py does not look at the count."""

    exact = False  # whether reading past the end is an error

    def readinto(self, buffer: Any) -> int:
        whole = rest = memoryview(buffer).cast("B")
        while rest and (count := super().readinto(rest[:TRANSFER_BYTES])):
            rest = rest[count:]
        if rest and self.exact:
            raise InputError(f"{self.name} is cut short; copy it again from where it was written")
        rest[:] = bytes(len(rest))
        return len(whole) - len(rest)

    def __repr__(self) -> str:
        return str(self.name)  # h5py takes this for the file's name


class RawFile:
    """One process's handle on a laid-out file. A failed write raises RunError, on this process alone."""

    def __init__(self, path: Path, places: Mapping[str, Place]) -> None:
        self.path = path
        self.places = places
        with writing(path):
            self._file = open(path, "r+b", buffering=0)  # noqa: SIM115

    def write(self, name: str, value: Any, *index: int) -> np.ndarray:
        """``dataset[index] = value``, padded with zeros along each axis. Returns the array that was written."""
        place = self.places[name].at(*index)
        data = np.asarray(value, place.dtype, order="C")
        if data.shape != place.shape:
            padded = np.zeros(place.shape, place.dtype)
            padded[tuple(map(slice, data.shape))] = data
            data = padded
        with writing(self.path):
            write_fully(self._file.fileno(), data.reshape(-1).view(np.uint8), place.offset)
        if table := self.places[name].checksums:
            sums = checksums.partial_sums(np.atleast_2d(data), 0, checksums.block_width(data.shape))
            self.write_checksums(table.at(*index), sums)
        return data

    def write_checksums(self, place: Place, sums: np.ndarray) -> None:
        """Store the checksums of an array whose blocks add up to `sums`."""
        with writing(self.path):
            write_fully(self._file.fileno(), checksums.finished(sums).view(np.uint8), place.offset)

    def fill(self, name: str, value: Any, rows: range | None = None) -> None:
        """Set a whole dataset, or a run of its rows, to one number."""
        place = self.places[name]
        count = math.prod(place.shape)
        if rows is not None:
            if not rows:
                return
            place = place.at(rows[0])
            count = len(rows) * math.prod(place.shape)
        size = count * place.dtype.itemsize
        piece = np.full(min(count, PIECE_BYTES // place.dtype.itemsize), value, place.dtype).view(np.uint8)
        with writing(self.path):
            for done in range(0, size, PIECE_BYTES):
                write_fully(self._file.fileno(), piece[: size - done], place.offset + done)

    def set_status(self, status: str, message: str = "") -> None:
        """Record how the job stands, and sync. A long message loses its middle."""
        room = self.places["message"].dtype.itemsize - 8
        text = message.encode(errors="replace").replace(b"\0", b" ")
        if len(text) > room:
            text = (
                (text[: room // 4] + b"\n...\n" + text[-(room - room // 4) :])
                .decode(errors="ignore")
                .encode()
            )
        self.write("message", text)
        self.write("status", status.encode())
        self.beat()
        self.sync()

    def status(self) -> str:
        """The status that is on disk now."""
        place = self.places["status"]
        return os.pread(self._file.fileno(), place.dtype.itemsize, place.offset).rstrip(b"\0").decode()

    def beat(self) -> None:
        """Record that the job is alive."""
        self.write("heartbeat", time.time())

    def check_in_place(self) -> None:
        """Fail if the file has lost its name, since all that is written to it might be lost too."""
        with contextlib.suppress(OSError):
            if os.path.samestat(os.fstat(self._file.fileno()), os.stat(self.path)):
                return
        raise RunError(f"{self.path} was moved, replaced or removed during the run; leave it where it is")

    def sync(self) -> None:
        """Return once all that this process wrote is on disk."""
        with writing(self.path):
            getattr(os, "fdatasync", os.fsync)(self._file.fileno())

    def close(self) -> None:
        with contextlib.suppress(OSError):  # whatever matters has been synced, and has reported its errors
            self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
