"""A step's one Allreduce. Votes, any failure and a checksum of U travel with the sums."""

import enum
from collections.abc import Callable
from typing import Any

import numpy as np

from dlr_mpi.errors import RunError
from dlr_mpi.methods import replicas
from dlr_mpi.parallel.team import Team

VOTE_BITS = 5  # So many of the lowest bits of a vote are the caller's.


class _Vote(enum.IntEnum):
    FAILED = 1 << VOTE_BITS
    RESIZED = 2 << VOTE_BITS


_BITS = VOTE_BITS + len(_Vote)
_EXTRA = _BITS + replicas.CHECKSUM_LENGTH


class Exchange:
    """As a context manager it guards local work, and keeps a failure until all processes can raise it."""

    def __init__(self, team: Team) -> None:
        self._team = team
        self.votes = 0  # this process's before `add_up`, and everyone's after it
        self.modes_alike = True
        self._error: BaseException | None = None
        self._message = np.zeros(_EXTRA)

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> bool:
        if not isinstance(error, Exception | SystemExit):
            return False
        self._error = self._error or error
        if self._team.size == 1:
            self.raise_failure()
        return True

    @property
    def has_failed(self) -> bool:
        """On this process."""
        return self._error is not None

    def raise_failure(self) -> None:
        """Raise on all processes what has failed on any. Collective."""
        error, self._error = self._error, None
        self._team.raise_first(error)

    def sum(self, values: Any) -> np.ndarray:
        """Add up a few numbers over the processes, or raise what has failed on any. Collective."""
        return self._reduced(self._team.sum, values)

    def largest(self, values: Any) -> np.ndarray:
        """As `sum`, for the largest of each. Every process gets the same bits."""
        return self._reduced(self._team.largest, values)

    def _reduced(self, reduce: Callable[[np.ndarray], np.ndarray], values: Any) -> np.ndarray:
        message = reduce(np.append(values, float(self.has_failed)))
        if message[-1]:
            self.raise_failure()
        return message[:-1].reshape(np.shape(values))

    def require_alike(self, sizes: list[int], vote: bool = False) -> bool:
        """Fail unless the model has given all processes the same `sizes`. Returns whether any votes. Collective."""
        if self._team.size == 1:
            return vote
        voted, *bounds = self.largest([vote, *sizes, *(-size for size in sizes)]).tolist()
        if bounds[: len(sizes)] != [-bound for bound in bounds[len(sizes) :]]:
            raise RunError(
                "the model's functions do different things on different processes; let them depend on "
                "their arguments alone"
            )
        return bool(voted)

    def add_up(self, sums: np.ndarray, U: np.ndarray) -> None:
        """Add up `sums` in place. Collective.

        A traced function may change its shape, and so the number of sums, in any step. Messages of unequal length
        would be an error in MPI, so a new length is first voted for in a message of the old.
        """
        team, message = self._team, self._message
        if team.size == 1:
            return
        fits = sums.size == len(message) - _EXTRA
        votes = self.votes | _Vote.FAILED * self.has_failed | _Vote.RESIZED * (not fits)
        message[:_EXTRA] = [*(votes >> bit & 1 for bit in range(_BITS)), *replicas.checksum(U)]
        message[_EXTRA:] = sums.ravel() if fits else 0.0
        extra = team.sum(message)[:_EXTRA].tolist()
        votes = sum(1 << bit for bit in range(_BITS) if extra[bit])
        if votes & _Vote.FAILED:
            self.raise_failure()
        if votes & _Vote.RESIZED:
            self.require_alike([sums.size])
            self._message = np.zeros(sums.size + _EXTRA)
            return self.add_up(sums, U)
        sums[...] = message[_EXTRA:].reshape(sums.shape)
        self.votes, self.modes_alike = votes, replicas.all_equal(extra[_BITS:], team.size)
