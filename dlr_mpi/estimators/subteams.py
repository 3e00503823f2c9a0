"""Processes that work apart in groups, and still fail or stop together."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

from dlr_mpi.parallel.team import Team

T = TypeVar("T")
_POLL_SECONDS = 5e-4


@contextlib.contextmanager
def subteam(team: Team, group: int, alone: bool) -> Iterator[Team]:
    """The processes that name the same `group`. `alone` says, on all, that no two do. Collective."""
    if alone:
        yield Team()
        return
    comm = team.comm.Split(group, team.index)
    try:
        yield Team(comm if comm.Get_size() > 1 else None)
    finally:
        comm.Free()


@contextlib.contextmanager
def apart(team: Team) -> Iterator[None]:
    """Let subteams work apart, then fail or stop together. Collective.

    Whoever is early sleeps: most MPI libraries would spin, on a core that another process may need.
    """
    error = None
    try:
        yield
    except (Exception, SystemExit) as caught:
        error = caught
    if team.size > 1:
        everyone = team.comm.Ibarrier()
        while not everyone.Test():
            time.sleep(_POLL_SECONDS)
    team.raise_first(error)


def run_wave(team: Team, count: int, task: Callable[[int, Team], T]) -> list[T]:
    """Call ``task(place, subteam)`` for `count` places side by side, at most one for each process. Collective.

    The root gets the results in order.
    """
    place, results = team.index * count // team.size, []
    with subteam(team, place, alone=count == team.size) as group:
        with apart(team):
            results = [task(place, group)]
        return team.fold_to_root(results * group.is_root, list.__add__)
