"""One batch of rows: a run at low rank and its replays, side by side on all processes."""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dlr_mpi.ensemble.ensemble import pieces
from dlr_mpi.ensemble.full_order import FullOrder
from dlr_mpi.errors import InputError, RunError
from dlr_mpi.estimators.answer.work import Work
from dlr_mpi.estimators.batches import LARGEST, Interrupted
from dlr_mpi.estimators.sensitivity.design import GROUPS
from dlr_mpi.estimators.sensitivity.question import Question
from dlr_mpi.estimators.sensitivity.tally import Tally
from dlr_mpi.methods.divergence import Diverged
from dlr_mpi.methods.dynamics import tile_columns
from dlr_mpi.parallel.team import Team
from dlr_mpi.run.engine import Engine
from dlr_mpi.run.replay import tiles_in_turn

_STREAMS = 2**62 + 2**61  # Those of runs, studies and estimates lie below.
_ENTRIES = 512  # The sums of so many entries, for all groups and products, fit in the cache.
_PIECE = 2**19  # So many values of the low-rank particles are formed at a time.

# It gives the sums (group, product, entry) for a slice of the solver's entries.
Sums = Callable[[slice], np.ndarray]


class Order(NamedTuple):
    """Both counts are multiples of GROUPS."""

    rows: int
    replays: int
    tolerance: float  # of the low-rank run, or 0 if all rows are replayed and there is none


class Outcome(NamedTuple):
    tally: Tally | None  # It is None if low rank was given up, and only the root's holds the sums.
    rank: int = 0
    work: float = 0.0  # of one low-rank particle in one step


class Batch:
    """All is collective. `tick(work)` is called in every step, and says whether to give up."""

    def __init__(
        self, question: Question, work: Work, order: Order, team: Team, tick: Callable[[float], bool]
    ) -> None:
        self._question, self._work, self._order, self._team, self._tick = question, work, order, team, tick
        self._design, self._grid = question.design, question.settings().grid

    @np.errstate(all="ignore")
    def run(self, number: int) -> Outcome:
        """`number` selects the batch's randomness."""
        question, order, team, width = self._question, self._order, self._team, self._design.width
        with team.together():
            problem = question.problem(order.rows * width, order.tolerance, _STREAMS + number)
            settings = problem.settings
            mine = team.share(order.replays)
            tiles = pieces(range(mine.start * width, mine.stop * width), tile_columns(problem.model.dim))
            replays = [FullOrder(problem.dynamics, problem.sources, tile) for tile in tiles]
            count = tiles_in_turn(problem.dynamics)
            in_turn = [replays[first : first + count] for first in range(0, len(replays), count)]
        engine = Engine(problem, team) if order.tolerance else None
        steps, rank, spent = question.times.steps(settings.grid), 0, 0.0
        tally = Tally.empty(self._design.products, len(steps) * team.is_root, question.entries)
        for step in sorted(set(steps)):
            low = None
            if engine:
                try:
                    while engine.steps_done < step:
                        each = spent / max(engine.steps_done, 1)
                        if engine.step(int(self._tick(each * settings.particles + self._work.steering))):
                            raise Interrupted
                        spent += self._work.low_rank(engine.sweep.program)
                        rank = max(rank, engine.rank)
                        if question.rank is None and spent > self._work.full * max(steps):
                            return Outcome(None)
                    low = self._low_rank_sums(engine)
                except Diverged:  # If full order diverges too, its own batch will tell.
                    return Outcome(None)
            with team.together():
                values = [each for some in in_turn for each in self._replayed(some, step)]
            self._enter(tally, [at for at, each in enumerate(steps) if each == step], mine.start, values, low)
        return Outcome(tally, rank, spent / max(*steps, 1))

    def _replayed(self, tiles: list[FullOrder], step: int) -> list[np.ndarray]:
        """The values of some tiles after so many steps, which they take in turn. Not collective."""
        name, grid = self._question.name, self._grid
        try:
            for _ in range(step - tiles[0].steps_done):
                for tile in tiles:
                    if self._tick(self._work.full * len(tile.particles) * self._team.size):
                        raise Interrupted
                    tile.step()
            found = [tile.X if name is None else tile.observed(name) for tile in tiles]
        except InputError as error:  # Once under way, a wrong value from a model is a failed run.
            raise RunError(f"at t = {grid.time(tiles[0].steps_done):g}, {error}") from None
        for tile, values in zip(tiles, found, strict=True):
            if not np.abs(tile.X).max() < LARGEST:
                raise RunError(
                    f"by t = {grid.time(step):g} a particle had become NaN or overflowed; try a smaller dt, or an "
                    "implicit term, and check that the model's functions are defined wherever a particle can go"
                )
            if not np.abs(values).max() < LARGEST:
                raise RunError(
                    f"{name} is {values[~(np.abs(values) < LARGEST)][0]:g} for a particle whose state is finite, so "
                    "it has no variance; look for a division by zero, or a log or root of a negative number"
                )
        return found

    def _enter(
        self, tally: Tally, times: list[int], first_row: int, values: list[np.ndarray], low: list[Sums] | None
    ) -> None:
        """Put the sums at one time into the root's `tally`, a few entries at a time. `values` are this process's."""
        question, design, team, (rows, replays, _) = self._question, self._design, self._team, self._order
        parts, size = question.parts, np.zeros(question.parts * question.entries)
        for tile in values:
            np.maximum(size, np.abs(tile).max(axis=1), out=size)
        team.largest(size)
        for field in question.fields:
            size[field] = size[field].max()

        def means(sums: np.ndarray, count: int) -> np.ndarray:
            """The products of a complex component are the sums of those of its two parts."""
            return sums.reshape(*sums.shape[:2], -1, parts).sum(axis=3) * (GROUPS / count)

        for piece in pieces(range(question.entries), _ENTRIES):
            some = slice(parts * piece.start, parts * piece.stop)
            true = np.zeros((GROUPS, design.products, parts * len(piece)))
            if values:
                design.add_products(true, first_row, np.hstack([tile[some] for tile in values]))
            team.sum_to_root(true)
            if team.is_root:
                rough = (means(low[0](some), rows), means(low[1](some), replays)) if low else None
                for time in times:
                    where = time, slice(piece.start, piece.stop)
                    tally.put(where, means(true, replays), rough, (rows, replays), size[some][::parts])

    def _low_rank_sums(self, engine: Engine) -> list[Sums]:
        """The sums over all rows and over those that are replayed, which only the root may ask for."""
        question, design, name = self._question, self._design, self._question.name
        engine.statistics(observables=False)  # This raises a failure that the last step has left pending.
        add = design.add_outer_products if name is None else design.add_products
        shape = (engine.rank, engine.rank) if name is None else (question.entries,)

        def read(columns: slice) -> np.ndarray:
            return engine.Y(columns) if name is None else np.atleast_2d(engine.observed(name, columns))

        sums = np.zeros((2, GROUPS, design.products, *shape))
        whole_rows = self._whole_rows(read, engine.local, max(_PIECE // (shape[0] * design.width), 1))
        with self._team.together():
            for first, values in whole_rows:
                add(sums[0], first, values)
                if first < self._order.replays:
                    add(sums[1], first, values[:, : (self._order.replays - first) * design.width])
        self._team.sum_to_root(sums)
        return [
            functools.partial(_lifted, part, engine.U) if name is None else _sliced(part) for part in sums
        ]

    def _whole_rows(
        self, read: Callable[[slice], np.ndarray], local: slice, most: int
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Pieces of `most` rows at most, each with its first row. The root also gets the rows that processes share.

        The call is collective, and going through the result is not.
        """
        width, team = self._design.width, self._team

        def columns(first: int, last: int) -> np.ndarray:
            return read(slice(first - local.start, last - local.start))

        start = min(-(-local.start // width) * width, local.stop)
        stop = max(local.stop // width * width, start)
        with team.together():
            ends = [
                (at // width, columns(at, at + 1))
                for at in (*range(local.start, start), *range(stop, local.stop))
            ]
        ends = team.fold_to_root(ends, operator.add) * team.is_root

        def each() -> Iterator[tuple[int, np.ndarray]]:
            for piece in pieces(range(start, stop), most * width):
                yield piece.start // width, columns(piece.start, piece.stop)
            for at in range(0, len(ends), width):
                yield ends[at][0], np.hstack([column for _, column in ends[at : at + width]])

        return each()


def _sliced(sums: np.ndarray) -> Sums:
    return lambda entries: sums[..., entries]


def _lifted(sums: np.ndarray, U: np.ndarray, components: slice) -> np.ndarray:
    """uᵀ C u for each matrix C of `sums` and each of these columns u of U, as one matrix product."""
    i, j = np.triu_indices(len(U))
    packed = sums[..., i, j] + sums[..., j, i] * (i != j)
    return (packed.reshape(-1, len(i)) @ (U[i, components] * U[j, components])).reshape(*sums.shape[:2], -1)
