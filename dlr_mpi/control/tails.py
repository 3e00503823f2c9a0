"""Choosing panels, with particles from the ensemble's tails, where a model may act as it does nowhere else.

An *indicator* is a number that is cheap to work out for every particle. The most extreme of every s-th particle is
about the s-th most extreme of all. So the extremes for s = 1, 7, 49, ... sample a tail at all its depths, and each
stands for the particles between s/√7 and s√7.
"""

import math

import numpy as np

from dlr_mpi.common.constants import GOLDEN
from dlr_mpi.control.algebra import uneven
from dlr_mpi.control.branches import Branches, branches
from dlr_mpi.control.context import Attempt, Context
from dlr_mpi.control.decisions import Decisions, MarginRow
from dlr_mpi.control.panel import Held, Panel, blocks, panel_size, principal_axes, spread_out
from dlr_mpi.ensemble.ensemble import Ensemble, pieces
from dlr_mpi.kernels.products import multiplied
from dlr_mpi.lowering import graph
from dlr_mpi.lowering.graph import Node, Take
from dlr_mpi.lowering.lowered import Form, Values
from dlr_mpi.lowering.program import NOTHING

_STRIDE = 7  # It is odd, so that samples which alternate show both their kinds.
_SHALLOWEST = 1 / 32  # The bulk of a panel samples any larger share of the ensemble well enough.
_AXES = 3  # So many principal axes are indicators.
_CHECKED = 8  # So many particles of the last estimate's panel check a step.
_NOTABLE = 0.5  # A rare defect matters from this ratio on.
_ROWS_WEIGHED, _ROWS_CHOSEN = 256, 3  # These are counted for each long comparison.
# A threshold within the first number of standard deviations is passed by the bulk, and one past the second by none.
_COMMON, _OUT_OF_REACH = 1.8, 12.0
_ALIKE = 0.9  # Two rows that are more correlated than this find the same particles.
_FLAT = 1e-9  # An indicator whose range is under this part of its size varies by rounding alone.
_WAYS = 509  # The ways through a model's tests are hashed into so many classes, so that few share one.

Indicator = tuple[np.ndarray, tuple[int, ...], float]


class Panels:
    """Makes the panels of a run. Its methods are collective, but for `read`, `bulk` and `note_rare`."""

    def __init__(self, context: Context, decisions: Decisions) -> None:
        self._context, self._decisions, model = context, decisions, context.dynamics.model
        self._on_panel, self._on_all = Values(model, 0), Values(model, context.settings.particles)
        self._form: Form | None = None
        self._of_branches: tuple[list[MarginRow], list[Node], bool] | None = None
        self._branches = Branches([], [], [])

    def read(self, form: Form) -> list[int]:
        """Find and count the branches of a step's sampled terms. The pass itself shows those of the other terms."""
        if form is not self._form:
            self._form, self._of_branches = form, None
            self._branches = branches([node.value for node in form.to_fit()])
        return [len(kind) for kind in self._branches]

    def bulk(self, ensemble: Ensemble) -> Panel:
        others = spread_out(panel_size(len(ensemble.U)), self._context.settings.particles)
        return Panel.of(tuple(dict.fromkeys(self._decisions.tracked + others)))

    def for_an_estimate(self, attempt: Attempt) -> Panel:
        axes = self._survey(attempt.step, attempt.before)
        self._decisions.panel = self.bulk(attempt.before) + self._of_step(attempt, axes)
        return self._decisions.panel

    def for_a_check(self, attempt: Attempt) -> Panel:
        """Some of the last estimate's particles, by turns, and those that take a rare branch now."""
        return self._decisions.panel.part(attempt.step, _CHECKED) + self._of_step(attempt, NOTHING)

    def for_a_fit(self, step: int, ensemble: Ensemble, effort: int) -> Panel:
        """New particles from the tails, and no bulk."""
        first = 3 * _STRIDE + 1  # No estimate of these steps makes the same draws.
        draws = range(first, first + max(self._decisions.draws, effort))
        return self._find(step, ensemble, self._survey(step, ensemble), NOTHING, draws)

    def note_rare(self, shares: np.ndarray) -> None:
        """Sample the tails as densely as can be while an estimate's rare defects matter, and then ever less."""
        decisions = self._decisions
        matter = (shares[:, 1] > (_NOTABLE * decisions.allowed[:, 1]) ** 2).any()
        decisions.draws = _STRIDE if matter else max(decisions.draws - 1, 1)

    def _of_step(self, attempt: Attempt, axes: np.ndarray) -> Panel:
        defects = self._context.sweep.projected_defects(
            attempt.before.U, attempt.turned, attempt.after.explicit
        )
        return self._find(attempt.step, attempt.before, axes, defects, range(self._decisions.draws))

    def _survey(self, step: int, ensemble: Ensemble) -> np.ndarray:
        """The principal axes, each scaled to a unit mean square. It also chooses the rare rows of long comparisons."""
        held = Held(self.bulk(ensemble), ensemble, self._context.team)
        Y, p = np.vsplit(held.gathered(np.vstack([held.Y, held.p])), [len(held.Y)])

        def on_root() -> tuple[np.ndarray, list[MarginRow]]:
            axes, squares = principal_axes(Y, ensemble.gramian)
            kept = squares > _FLAT**2 * squares[0]
            return axes[kept] / np.sqrt(squares[kept, None]), self._rare_rows(step, ensemble, Y, p)

        axes, self._decisions.margin_rows = self._context.team.on_root(on_root)
        return axes

    def _rare_rows(self, step: int, ensemble: Ensemble, Y: np.ndarray, p: np.ndarray) -> list[MarginRow]:
        if not self._branches.margins:
            return []
        weighed = [
            np.arange(0, margin.size, -(-margin.size // _ROWS_WEIGHED)) for margin in self._branches.margins
        ]
        nodes: list[Node] = [
            Take(len(rows), (m,), rows) for m, rows in zip(self._branches.margins, weighed, strict=True)
        ]
        self._on_panel.bind(
            nodes, self._context.settings.grid.time(step), ensemble.modes, ensemble.R @ ensemble.centre
        )
        values = self._on_panel(Y, NOTHING, p)
        chosen, patterns = [], np.zeros((0, Y.shape[1]))
        for margin, own in enumerate(np.vsplit(values, np.cumsum(list(map(len, weighed)))[:-1])):
            mean, deviation = own.mean(axis=1), own.std(axis=1)
            distance, units = (
                np.abs(mean) / deviation,
                (mean[:, None] - own) / (deviation * np.sign(mean))[:, None],
            )
            rare = (distance > _COMMON) & (distance < _OUT_OF_REACH)
            for _ in range(_ROWS_CHOSEN):
                rare &= (units @ patterns.T < _ALIKE * Y.shape[1]).all(axis=1)
                if not rare.any():
                    break
                row = int(np.where(rare, distance * uneven(len(own)), np.inf).argmin())
                chosen.append(MarginRow(margin, int(weighed[margin][row]), int(mean[row] > 0)))
                patterns = np.vstack([patterns, units[row]])
        return chosen

    def _branch_values(self, step: int, ensemble: Ensemble) -> tuple[np.ndarray, list[MarginRow]]:
        """The tests, the gates and the chosen rows of margins on the local particles, and which rows those are."""
        (tests, gates, margins), context = self._branches, self._context
        rows = [
            at
            for at in self._decisions.margin_rows
            if at.margin < len(margins) and at.row < margins[at.margin].size
        ]
        if self._of_branches is None or self._of_branches[0] != rows:
            taken = (Take(1, (margins[at.margin],), np.array([at.row])) for at in rows)
            nodes: list[Node] = [*tests, *gates, *taken]
            self._of_branches = rows, nodes, bool(graph.inputs_of(nodes) - {"x", "p"})
        _, nodes, need_noise = self._of_branches
        values = np.zeros((sum(node.size for node in nodes), len(ensemble.particles)))
        with context.exchange:
            if nodes:  # X = (RᵀU)ᵀ Ỹ, which spares each particle the product with R.
                self._on_all.bind(
                    nodes, context.settings.grid.time(step), ensemble.R.T @ ensemble.modes, ensemble.centre
                )
                for some in blocks(values.shape[1], context.sources.m + len(values)):
                    p = ensemble.p[:, some]
                    dW = context.tile(step, ensemble.particles[some], p).dW if need_noise else NOTHING
                    values[:, some] = self._on_all(ensemble.stored[:, some], dW, p)
        return values, rows

    def _rarity(self, step: int, tests: np.ndarray, first: int) -> np.ndarray:
        """One indicator for all `tests`: how few particles take the same way through them. None if no way is rare."""
        if not len(tests):
            return tests
        ways = (np.random.default_rng(0).integers(1, _WAYS, len(tests)) @ tests).astype(np.intp) % _WAYS
        counts = self._context.exchange.sum(np.bincount(ways, minlength=_WAYS))
        rare = (counts > 0) & (counts < _SHALLOWEST * self._context.settings.particles)
        if not rare.any():
            return tests[:0]
        chosen, rarity = np.flatnonzero(rare[ways]), np.zeros((1, len(ways)))
        # Particles that take one way are drawn by turns.
        rarity[0, chosen] = 1 / (counts[ways[chosen]] + (first + chosen) * (step + 1) * GOLDEN % 1)
        return rarity

    def _find(
        self, step: int, ensemble: Ensemble, axes: np.ndarray, defects: np.ndarray, draws: range
    ) -> Panel:
        """The extremes of the branches, of `axes` and of projected `defects`. Each draw takes other particles."""
        (values, rows), first = self._branch_values(step, ensemble), ensemble.particles.start
        tests, gates, margins = np.vsplit(
            values, np.cumsum([sum(n.size for n in kind) for kind in self._branches[:2]])
        )
        rarity, along = (
            self._rarity(step, tests, first),
            _along(axes @ ensemble.R, ensemble.stored) if len(axes) else values[:0],
        )
        # Each indicator has the sides that are wanted, 0 for its largest values and 1 for its least, and its size.
        both, size = (0, 1), math.sqrt(ensemble.gramian.trace())
        indicators: list[Indicator] = [
            *((row, (0,), 0.0) for row in (*rarity, *along[-1:])),
            *((row, both, 0.0) for row in (*gates, *along[:-1])),
            *((row, (at.side,), 0.0) for row, at in zip(margins, rows, strict=True)),
            *((row, both, size) for row in defects),
        ]
        draws = range(draws.start, draws.start + _STRIDE) if len(rarity) else draws
        return self._extremes(indicators, first, step, draws) if indicators else Panel()

    def _extremes(self, indicators: list[Indicator], first: int, step: int, draws: range) -> Panel:
        exchange, share = (
            self._context.exchange,
            (_STRIDE**0.5 - _STRIDE**-0.5) / self._context.settings.particles,
        )
        strides = [_STRIDE**level for level in range(1, 15) if share * _STRIDE**level <= _SHALLOWEST]
        turn = step * (_STRIDE + 1)  # Each step takes other subsets than the last.
        subsets = [(1, 0), *((stride, (turn + draw) % stride) for stride in strides for draw in draws)]
        values, numbers = np.full((2, len(subsets), len(indicators), 2), -np.inf)
        for at, (stride, offset) in enumerate(subsets):
            start = (offset - first) % stride
            for i, (row, sides, _) in enumerate(indicators):
                part = row[start::stride]
                for side in ((0, 1) if stride == 1 else sides) if part.size else ():
                    column = part.argmin() if side else part.argmax()
                    values[at, i, side], numbers[at, i, side] = part[column], first + start + stride * column
        values = np.nan_to_num(np.where(numbers < 0, -np.inf, values * [1, -1]), nan=-np.inf, neginf=-np.inf)
        best = exchange.largest(values)
        numbers = -exchange.largest(np.where(values == best, -numbers, -np.inf))  # The first of equals wins.
        weights: dict[int, float] = {}
        for (stride, _), found in zip(subsets, numbers.tolist(), strict=True):
            weight = min(share * stride / len(draws), _SHALLOWEST) if stride > 1 else min(share, _SHALLOWEST)
            for (_, sides, size), ends, pair in zip(indicators, best[0].tolist(), found, strict=True):
                if sum(ends) > _FLAT * (max(map(abs, ends)) + size):
                    weights = {int(pair[side]): weight for side in sides} | weights
        return Panel(tuple(weights), tuple(weights.values()))


def _along(axes: np.ndarray, stored: np.ndarray) -> np.ndarray:
    """The leading coordinates of each particle, and in the last row its leverage: the sum of squares of all."""
    along = np.empty((len(axes[:_AXES]) + 1, stored.shape[1]))
    for piece in pieces(range(stored.shape[1]), 2**16 // len(axes)):
        columns = slice(piece.start, piece.stop)
        z = multiplied(axes, stored[:, columns])
        along[:-1, columns], along[-1, columns] = z[:_AXES], np.einsum("in,in->n", z, z)
    return along
