"""Opening a result. Reading needs neither MPI nor Numba, takes no lock, and runs nothing from the file."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

from dlr_mpi.common import checks
from dlr_mpi.results.answer import StoredAnswer
from dlr_mpi.results.result import Result, Run
from dlr_mpi.results.sensitivity import StoredSensitivity
from dlr_mpi.results.stored import StoredFile
from dlr_mpi.results.stored_run import StoredRun
from dlr_mpi.results.study_result import StudyResult
from dlr_mpi.storage.layout import opened

__all__ = ["Result", "StoredAnswer", "StudyResult", "open", "reading"]

# For each kind of file, the class that reads it and the class that users get.
_KINDS: dict[str, tuple[type[StoredFile], Any]] = {
    "run": (StoredRun, Result),
    "study": (StoredFile, StudyResult),
    "answer": (StoredFile, StoredAnswer),
    "sensitivity": (StoredFile, StoredSensitivity),
}


def open(file: str | os.PathLike[str]) -> Result | StudyResult | StoredAnswer | StoredSensitivity:
    """Read the file of a run, a study, an estimate or a sensitivity analysis, as far as its job has got by now.

    Use it in a ``with`` block, or call its ``close()``. A file that cannot be read raises `InputError`.
    """
    return _open(file)[1]


@contextlib.contextmanager
def reading(file: str | os.PathLike[str]) -> Iterator[tuple[StoredFile, Any]]:
    """For the package's own use: the open file, and its result. A run's result is a `Run`."""
    source, result = _open(file)
    with result:
        yield source, Run(source) if source.kind == "run" else result


def _open(file: str | os.PathLike[str]) -> tuple[StoredFile, Any]:
    path = checks.path("file", file)
    with contextlib.ExitStack() as held:
        data = held.enter_context(opened(path, *_KINDS))
        reader, wrapper = _KINDS[data.attrs["kind"]]
        source = reader(path, data, held.enter_context(path.open("rb")))
        result = wrapper(source)
        source.held = held.pop_all()
    return source, result
