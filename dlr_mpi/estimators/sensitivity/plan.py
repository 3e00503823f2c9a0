"""The state of a sensitivity analysis, and the choice of its next batch. It all rests on counted work, not on time."""

import dataclasses
import math
import statistics

import numpy as np

from dlr_mpi.estimators.answer.work import Work
from dlr_mpi.estimators.batches import MOST_RANK
from dlr_mpi.estimators.sensitivity.batch import Order, Outcome
from dlr_mpi.estimators.sensitivity.design import GROUPS
from dlr_mpi.estimators.sensitivity.question import Question
from dlr_mpi.estimators.sensitivity.tally import Tally

# With normal values, an index needs up to 0.6 (z / atol)² rows. The first batch has half of that at least, and
# twice that is ample for the widest of many intervals.
_FIRST, _AMPLE = 0.3, 1.25
_FEWEST_ROWS = 8 * GROUPS  # With fewer, the means of the groups are far from normal.
_LEAST_GROWTH = 0.2  # A batch that adds less than this share may not narrow the interval at all.
_MOST_GROWTH = 8.0  # Few rows tell the need poorly, so a batch adds at most so many times the rows before it.
_MOST_PARTICLES = 2**18  # A batch at rank 64 then holds 134 MB.
_MOST_REPLAYED = 2**24  # So do the states of its replays, in numbers.
_MOST_WORK = 6e10  # This is about a minute. A stop loses the batch under way.
# A number that needs more than so many times (z / atol)² rows, and over a minute, is given up.
_HOPELESS = 100.0
FIRST_TOLERANCE, _TIGHTEST = 1e-2, 1e-6  # These bound the tolerance of a rank that is left to us.


@dataclasses.dataclass
class Counts:
    """All of the state that is not in the tally."""

    batches: int = 0
    rows: int = 0
    replays: int = 0
    rank: int = 0  # the largest so far
    seconds: float = 0.0
    tolerance: float = FIRST_TOLERANCE  # of the last batch at low rank, or 0 once low rank is given up
    work: float = 0.0  # of one of its particles in one step
    last: tuple[int, int] = (0, 0)  # the rows and the replays of the last batch


class Plan:
    """Only the root's has a tally, and only it is asked. Nothing here is collective."""

    def __init__(self, question: Question, work: Work, is_root: bool = True) -> None:
        self.question, self.work = question, work
        self.tally = Tally.empty(
            question.design.products, len(question.times.asked) * is_root, question.entries
        )
        self.counts = Counts()
        self.usual_rows = (
            statistics.NormalDist().inv_cdf((1 + question.confidence) / 2) / question.atol
        ) ** 2
        self._row_steps = question.design.width * question.times.count(0)

    @property
    def least_seconds(self) -> float:
        """About how long one core would take at the least."""
        return 1e-9 * _FIRST * self.usual_rows * self._row_steps * min(self.work.least, self.work.full)

    @property
    def seconds_left(self) -> float:
        """Of `minutes`. There is no limit until there is an interval."""
        minutes = self.question.minutes
        return 60 * minutes - self.counts.seconds if minutes and self.counts.rows else math.inf

    def add(self, order: Order, outcome: Outcome) -> None:
        counts = self.counts
        counts.batches += 1
        if outcome.tally is None:
            counts.tolerance = 0.0
            return
        self.tally += outcome.tally
        counts.rows, counts.replays = counts.rows + order.rows, counts.replays + order.replays
        counts.rank, counts.last = max(counts.rank, outcome.rank), (order.rows, order.replays)
        counts.tolerance, counts.work = order.tolerance, outcome.work

    def missing_rows(self) -> np.ndarray:
        """For each time and entry, about how many more rows at full order it needs. It is 0 once it is within atol."""
        tally, atol = self.tally, self.question.atol
        bounds = tally.bounds(self.question.confidence)
        # With g times the rows, the two terms of half an interval fall as 1/√g and 1/g.
        growth = ((bounds.scatter + np.sqrt(bounds.scatter**2 + 4 * atol * bounds.unseen)) / (2 * atol)) ** 2
        missing = tally.weight * np.maximum(growth.max(axis=0) - 1, _LEAST_GROWTH)
        missing = np.where((tally.sums[0] > 0) & (tally.missed == 0), missing, _FIRST * self.usual_rows)
        return np.where((bounds.half > atol).any(axis=0), missing, 0.0)

    def hopeless(self, missing: np.ndarray) -> np.ndarray:
        """Which numbers would hold up all the others. With `minutes`, the clock decides instead."""
        limit = max(_HOPELESS * self.usual_rows, _MOST_WORK / (self._row_steps * self.work.full))
        return (missing > 0) & (missing + self.tally.weight > limit) & (self.question.minutes is None)

    def next(self) -> tuple[Order, float] | None:
        """The next batch, and the work that is left with it; or None if there is nothing to gain."""
        counts, missing = self.counts, self.missing_rows()
        wanted = (missing > 0) & ~self.hopeless(missing)
        first = max(_FIRST * self.usual_rows, _FEWEST_ROWS) - counts.rows
        rows = first if first > 0 else float(missing[wanted].max(initial=0.0))
        if rows <= 0 or self.seconds_left <= 0:
            return None
        at_full_order = self._capped(rows, rows, 0.0)
        if not counts.tolerance:
            return at_full_order
        n, m, tolerance = self._at_low_rank(rows, wanted)
        chosen = self.question.rank is not None and not counts.rows
        if not chosen and self._capped(n, m, tolerance)[1] >= at_full_order[1]:
            return at_full_order
        # A run pays for its steering whatever its size. Rows up to that cost may spare a further run.
        cheap = self.work.steering / (self.question.design.width * (counts.work or self.work.least))
        more = max(min(cheap, _AMPLE * self.usual_rows) / n, 1.0)
        return self._capped(more * n, more * m, tolerance)

    def _at_low_rank(self, rows: float, wanted: np.ndarray) -> tuple[float, float, float]:
        """The cheapest n and m that are worth so many `rows`, by the formula for w in `tally`, and a tolerance."""
        counts, full, tolerance = self.counts, self.work.full, self.counts.tolerance
        low = counts.work or self.work.least
        rho = float(self.tally.unexplained[wanted].max(initial=0.0))
        # ρ goes as the square of the tolerance. Below low / full, the replays cost less than the low-rank run.
        tighter = tolerance / max(math.sqrt(rho * full / low), 1.0)
        if self.question.rank is None and counts.rank < MOST_RANK and _TIGHTEST <= tighter < tolerance / 2:
            tolerance, rho = tighter, low / full
        if rho >= 1:
            return rows, rows, tolerance
        each = math.sqrt((1 - rho) * low) + math.sqrt(rho * full)
        n, m = rows * each * math.sqrt((1 - rho) / low), rows * each * math.sqrt(rho / full)
        if self.tally.missed[wanted].any():
            m = max(m, 4 * n * counts.last[1] / counts.last[0])
        return max(n, m), m, tolerance

    def _capped(self, rows: float, replays: float, tolerance: float) -> tuple[Order, float]:
        """As large a part of this as makes a batch, and the work of the whole."""
        question, width = self.question, self.question.design.width
        work = self._cost(rows, replays, tolerance)
        room = _MOST_REPLAYED / (width * max(question.equation.dim, question.entries))
        growth = _MOST_GROWTH * self.counts.rows / rows if self.counts.rows else 1.0
        part = min(1.0, growth, _MOST_PARTICLES / (width * rows), room / max(replays, 1.0), _MOST_WORK / work)
        n, m = (GROUPS * max(math.ceil(part * count / GROUPS), 1) for count in (rows, replays))
        return Order(n, m, tolerance), self._cost(n, m, tolerance) * max(rows / n, 1.0)

    def _cost(self, rows: float, replays: float, tolerance: float) -> float:
        work, steering = self.work, self.work.steering / self.question.design.width
        low_rank = rows * (self.counts.work or work.least) + steering if tolerance else 0.0
        return self._row_steps * (replays * work.full + low_rank)
