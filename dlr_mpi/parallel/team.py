"""The processes of one run: their collectives, and failing together."""

import contextlib
import functools
import operator
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from dlr_mpi.errors import InputError, RunError
from dlr_mpi.parallel.mpi import load_mpi
from dlr_mpi.parallel.partition import share

T = TypeVar("T")
_PACKAGE = Path(__file__).parents[1]
MESSAGE_BYTES = 1 << 30  # MPI counts in 32 bits, so a larger array is added up in pieces.


class Team:
    """A communicator, or one process on its own. Every method but `share` is collective."""

    def __init__(self, comm: Any = None) -> None:
        """`comm` is an mpi4py intracommunicator; None is this process alone, without MPI."""
        self.comm = comm
        self.size: int = 1 if comm is None else comm.Get_size()
        self.index: int = 0 if comm is None else comm.Get_rank()
        self.is_root = self.index == 0
        self._in_place = None if comm is None else load_mpi().IN_PLACE
        self.for_calls: Any = None  # the communicator that `require_all` uses

    @classmethod
    def of(cls, comm: Any = None) -> "Team":
        """The team for a user's `comm` argument, where None means all processes."""
        mpi = load_mpi()
        if comm is None:
            return cls(mpi and mpi.COMM_WORLD)
        if mpi is None or not isinstance(comm, mpi.Intracomm) or comm == mpi.COMM_NULL:
            raise InputError(
                f"comm is {comm!r}; pass an mpi4py intracommunicator that this process belongs to, "
                "or leave it out to use all processes"
            )
        return cls(comm)

    def share(self, total: int) -> slice:
        """This process's block of `total` items."""
        return share(total, self.size, self.index)

    def sum(self, values: np.ndarray) -> np.ndarray:
        """Add up a contiguous array over the processes, in place, and return it."""
        if self.size > 1:
            for piece in _pieces(values):
                self.comm.Allreduce(self._in_place, piece)
        return values

    def largest(self, values: np.ndarray) -> np.ndarray:
        """As `sum`, for the largest of each of a few entries. Nothing is rounded, so all get the same bits."""
        if self.size > 1:
            self.comm.Allreduce(self._in_place, values, load_mpi().MAX)
        return values

    def sum_to_root(self, values: np.ndarray) -> np.ndarray:
        """As `sum`, but only the root's array holds the result."""
        if self.size > 1:
            for piece in _pieces(values):
                self.comm.Reduce(*((self._in_place, piece) if self.is_root else (piece, None)))
        return values

    def broadcast(self, value: T) -> T:
        """The root's `value`."""
        return self._objects.bcast(value) if self.size > 1 else value

    def fold(self, value: T, combine: Callable[[T, T], T]) -> T:
        """Every process's `value`, combined pairwise and in order. `combine` must not change its arguments."""
        return self.broadcast(self.fold_to_root(value, combine))

    def fold_to_root(self, value: T, combine: Callable[[T, T], T]) -> T:
        """As `fold`, but the others get their own `value` back."""
        folded, gap = value, 1
        while gap < self.size:  # This is a binomial tree, since mpi4py's own `reduce` stops at 2 GiB.
            objects = self._objects
            if self.index & gap:
                objects.send(folded, self.index - gap)
                return value
            if self.index + gap < self.size:
                folded = combine(folded, objects.recv(source=self.index + gap))
            gap *= 2
        return folded

    def on_this_node(self) -> tuple[int, int]:
        """How many of the processes share this one's memory, and its index among them."""
        if self.size == 1:
            return 1, 0
        node = self.comm.Split_type(load_mpi().COMM_TYPE_SHARED, self.index)
        found = node.Get_size(), node.Get_rank()
        node.Free()
        return found

    def nodes(self) -> int:
        return self.fold(int(self.on_this_node()[1] == 0), operator.add)

    def barrier(self) -> None:
        if self.size > 1:
            self.comm.Barrier()

    def raise_first(self, error: BaseException | None) -> None:
        """If any process brings an error, raise the first of them on all."""
        mine = None if error is None else self._portable(error)
        first = self.fold(mine, lambda a, b: a or b)
        if first is not None:
            raise first from None

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Run a block of local work; if it fails anywhere, it fails everywhere.

        The block must hold no collective: a process that fails would skip it.
        """
        error = None
        try:
            yield
        except (Exception, SystemExit) as caught:
            error = caught
        self.raise_first(error)

    def on_root(self, work: Callable[[], T]) -> T:
        """Call `work` on the root alone, and give every process its result or its error."""
        result: Any = None
        error = None
        if self.is_root:
            try:
                result = work()
            except (Exception, SystemExit) as caught:
                error = self._portable(caught)
        result, error = self.broadcast((result, error))
        if error is not None:
            raise error from None
        return result

    @functools.cached_property
    def _objects(self) -> Any:
        """A copy of the communicator that sends objects of any size, and that no message of the user's meets."""
        from mpi4py.util import pkl5

        if self.comm.Get_attr(_copy_key()) is None:
            self.comm.Set_attr(_copy_key(), pkl5.Intracomm(self.comm.Dup()))
        return self.comm.Get_attr(_copy_key())

    def _portable(self, error: BaseException) -> Exception:
        if isinstance(error, InputError | RunError):
            return error
        where = f" on process {self.index} of {self.size}" if self.size > 1 else ""
        return RunError(f"an exception was raised{where}:\n{describe(error)}")


@functools.cache
def _copy_key() -> int:
    """The key of the attribute in which a communicator holds our copy of it. The two are freed together."""
    return load_mpi().Comm.Create_keyval(delete_fn=lambda comm, key, copy: copy.Free())


def _pieces(values: np.ndarray) -> list[np.ndarray]:
    if values.nbytes <= MESSAGE_BYTES:
        return [values]
    flat, count = values.ravel(order="A"), MESSAGE_BYTES // values.itemsize
    return [flat[start : start + count] for start in range(0, flat.size, count)]


def describe(error: BaseException, theirs: bool = False) -> str:
    """An exception's traceback, from the user's first frame on.

    If the user has no frame in it, our own frames are shown, unless the fault is known to be `theirs`.
    """
    report = traceback.TracebackException.from_exception(error)
    ours = [
        Path(frame.filename).is_relative_to(_PACKAGE) or frame.filename == contextlib.__file__
        for frame in report.stack
    ]
    if theirs or not all(ours):
        del report.stack[: [*ours, False].index(False)]
    return "".join(report.format()).rstrip()
