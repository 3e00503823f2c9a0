"""Writing a picture or a table atomically, and never over a result file."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import h5py

from dlr_mpi.common import checks
from dlr_mpi.errors import InputError
from dlr_mpi.storage.disk import beside, discard, writable_path
from dlr_mpi.storage.raw import writing


@contextlib.contextmanager
def drafting(file: str | os.PathLike[str], formats: Sequence[str]) -> Iterator[Path]:
    """A temporary name to write to. The file takes the name `file` if the block ends well."""
    path = writable_path(checks.path("-o", file), "-o")
    with writing(path, InputError):
        if path.is_file() and h5py.is_hdf5(path):
            raise InputError(f"-o is {file}, an HDF5 file that would be lost; choose another name")
    if Path(file).suffix[1:].lower() not in formats:
        raise checks.refuse(
            "-o", str(file), f"end the name with {'one of ' * (len(formats) > 1)}.{', .'.join(formats)}"
        )
    with replacing(path) as draft:
        yield draft


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """As `drafting`, for a path that has been checked."""
    draft = beside(path, f".{os.getpid()}.partial")
    try:
        with writing(path):
            yield draft
            draft.replace(path)
    finally:
        discard(draft)
