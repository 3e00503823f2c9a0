"""An open file of any kind, read within the machine's memory, and the part of it that users see."""

import contextlib
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO, Self

import h5py
import numpy as np

from dlr_mpi.common import checks
from dlr_mpi.errors import InputError
from dlr_mpi.parallel.memory import memory_limit

PIECE = 2**21  # numbers that are read or formed at a time
MAPPED_BYTES = 2**26  # an array that is larger stays on disk, and its parts are read as they are used


def check_fits(what: str, numbers: float, way_out: str) -> None:
    """Refuse an answer that would take more than half of the memory."""
    if numbers > PIECE and 8 * numbers > memory_limit() / 2:
        raise InputError(
            f"{what} would take {checks.size(8 * numbers)}, and this machine allows "
            f"{checks.size(memory_limit())} in all; {way_out}"
        )


class StoredFile:
    """A file of ours, open for reading. It serves the package; users get a `ResultFile`, which wraps it."""

    def __init__(self, path: Path, file: h5py.File, stream: BinaryIO) -> None:
        """`stream` is the same file, opened plainly: by now its name may have passed to another."""
        self.path, self._file, self.attrs = path, file, file.attrs
        self._stream = stream
        self.held = contextlib.ExitStack()  # closes both
        self.kind = str(file.attrs["kind"])
        # The status is read before any data, so that "finished" vouches for all that is read after it.
        self.status = self._text("status")
        self.message = self._text("message")
        self.heartbeat = float(self.dataset("heartbeat")[()])
        self.job = dict(json.loads(file.attrs["job"]))
        self.versions = json.loads(file.attrs.get("versions", "{}"))

    def holds(self, name: str) -> bool:
        if not self._file:
            raise InputError(f"{self.path} is closed; read what you need inside the `with` block")
        return name in self._file

    def dataset(self, name: str) -> h5py.Dataset:
        dataset = self._file.get(name) if self.holds(name) else None
        if not isinstance(dataset, h5py.Dataset) or dataset.external or dataset.is_virtual:
            raise InputError(f"{self.path} is damaged: it does not hold {name}; restore it from a copy")
        return dataset

    def check_shapes(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        for name, shape in shapes.items():
            if self.dataset(name).shape != shape:
                raise InputError(
                    f"{self.path} is damaged: {name} has the shape {self.dataset(name).shape}, "
                    f"not {shape}; restore it from a copy"
                )

    def mismatch(self, what: str) -> InputError:
        resumed = "" if self.status == "finished" else "open it again if its job has been resumed since, or "
        return InputError(
            f"{self.path} is damaged: {what} does not match its checksum; {resumed}restore it from a copy"
        )

    def check_checksum(self, found: int) -> None:
        """For a small file, whose numbers have one checksum between them."""
        if found != self.attrs["checksum"]:
            raise InputError(
                f"{self.path} is damaged: its numbers do not match their checksum; restore it from a copy"
            )

    def _text(self, name: str) -> str:
        return bytes(self.dataset(name)[()]).decode(errors="replace")

    def read(self, name: str, rows: int | None = None) -> np.ndarray:
        """A dataset, or its first `rows`. A large one is mapped, and cannot be written to."""
        dataset = self.dataset(name)
        shape = (len(dataset) if rows is None else rows, *dataset.shape[1:])
        offset = dataset.id.get_offset()
        if math.prod(shape) * 8 > MAPPED_BYTES and offset is not None and dataset.dtype.kind in "fc":
            with contextlib.suppress(OSError):  # not every file system maps files
                return np.asarray(np.memmap(self._stream, dataset.dtype, "r", offset, shape))
        check_fits(name, math.prod(shape), "read it in pieces with h5py")
        return dataset[:rows]


class ResultFile:
    """What every kind of result shows of its file. `dlr_mpi.open` makes it."""

    def __init__(self, file: StoredFile) -> None:
        self._file = file

    @property
    def status(self) -> str:
        """``"running"``, ``"finished"``, ``"stopped"`` or ``"failed"``. A killed job still says running."""
        return self._file.status

    def close(self) -> None:
        """Close the file. Arrays that were read stay valid."""
        self._file.held.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def xarray() -> Any:
    """The module, which is an extra."""
    try:
        import xarray
    except ImportError:
        raise ImportError(
            "to_xarray() needs xarray; install it with `pip install 'dlr-mpi[xarray]'`"
        ) from None
    return xarray
