"""Sharing a study's runs among the processes, and keeping those in touch while they work apart."""

import bisect
import itertools
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from dlr_mpi.estimators.study.design import Case
from dlr_mpi.estimators.subteams import apart
from dlr_mpi.parallel.partition import share
from dlr_mpi.parallel.team import Team

STEP_OVERHEAD = 1_000  # A step has a fixed cost of about so many particles.
_STRETCH_SECONDS = 1.0  # A signal waits about this long, and meeting so seldom costs nothing.


class Round(NamedTuple):
    """Runs that are stepped at the same time."""

    first_step: int
    runs: list[int]


def rounds(runs: Sequence[int], steps: Mapping[int, int], at_once: int) -> list[Round]:
    """`runs` in rounds of `at_once` at the most, each from one of their saved `steps`. The furthest come first."""
    found = []
    by_step = sorted(runs, key=lambda run: -steps.get(run, 0))
    for step, group in itertools.groupby(by_step, key=lambda run: steps.get(run, 0)):
        alike = list(group)
        found += [Round(step, alike[start : start + at_once]) for start in range(0, len(alike), at_once)]
    return found


class Assignment(NamedTuple):
    """One process's work in a round. Processes with the same `group` split its particles."""

    run: int
    cases: Sequence[Case]
    group: int


def assign(runs: Sequence[int], cases: Sequence[Case], processes: int, process: int) -> Assignment:
    """Give each of `runs` an equal block of the processes.

    A block splits the particles, unless they are so few that a step is mostly overhead: then it deals out
    the cases. Cases that share a finer reference stay together, since each process would have to repeat it.
    """
    index = bisect.bisect(range(len(runs)), process, key=lambda i: share(processes, len(runs), i).stop)
    run, block = runs[index], share(processes, len(runs), index)
    width = block.stop - block.start
    small = all(case.stride == 1 and case.settings.particles < 2 * STEP_OVERHEAD * width for case in cases)
    if small and len(cases) >= width:
        by_size = sorted(cases, key=lambda case: case.settings.particles)
        return Assignment(run, by_size[process - block.start :: width], process)
    return Assignment(run, cases, block.start)


def in_stretches(team: Team, steps: range, advance: Callable[[range], None], longest: int) -> Iterator[range]:
    """Call `advance` on stretches of `steps`, and yield each once all processes have taken it. Collective.

    A stretch takes about a second, so that a failure or a signal anywhere is soon known everywhere.
    """
    length = 1
    while steps:
        stretch, steps = steps[:length], steps[length:]
        began = time.perf_counter()
        with apart(team):
            advance(stretch)
        pace = _STRETCH_SECONDS / max(time.perf_counter() - began, 1e-6)
        length = team.broadcast(max(1, min(int(length * min(pace, 4.0)), longest)))
        yield stretch
