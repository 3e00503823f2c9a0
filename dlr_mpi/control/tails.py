"""Finding the particles in the ensemble's tails, where a model may act as it does nowhere else.

An *indicator* is a number that is cheap to work out for every particle. The most extreme of every s-th particle is
about the s-th most extreme of all. So the extremes for s = 1, 7, 49, ... sample a tail at all its depths, and each
stands for the particles between s/√7 and s√7.
"""

import math
from dataclasses import dataclass

import numpy as np

from dlr_mpi.control.algebra import uneven
from dlr_mpi.control.context import Context
from dlr_mpi.control.panel import Held, Panel, principal_axes
from dlr_mpi.ensemble.ensemble import Ensemble, pieces
from dlr_mpi.ensemble.modes import ZERO_MODE
from dlr_mpi.ensemble.records import Record
from dlr_mpi.kernels.products import multiplied
from dlr_mpi.lowering import graph
from dlr_mpi.lowering.algebra import linear_in
from dlr_mpi.lowering.closing import is_opaque
from dlr_mpi.lowering.graph import Entrywise, Node, Take, entrywise
from dlr_mpi.lowering.lowered import Form, Values
from dlr_mpi.lowering.program import NOTHING

STRIDE = 7  # It is odd, so that samples which alternate show both their kinds.
_SHALLOWEST = 1 / 32  # The bulk of a panel samples any larger share of the ensemble well enough.
_AXES = 3  # So many principal axes are indicators.
_NARROW = 8  # Every row of a value this short is an indicator. A longer one has a few chosen.
_ROWS_WEIGHED, _ROWS_CHOSEN = 256, 3  # These are counted for each long comparison.
# A threshold within the first number of standard deviations is passed by the bulk, and one past the second by none.
_COMMON, _OUT_OF_REACH = 1.8, 12.0
_ALIKE = 0.9  # Two rows that are more correlated than this find the same particles.
_FLAT = 1e-9  # An indicator whose range is under this part of its size varies by rounding alone.

_COMPARISONS = {
    np.less,
    np.less_equal,
    np.greater,
    np.greater_equal,
    np.maximum,
    np.minimum,
    np.fmax,
    np.fmin,
}
_AT_ZERO = {np.heaviside, np.sign, np.absolute, np.fabs, np.signbit}
_JUMPS = {np.equal, np.not_equal, np.floor, np.ceil, np.rint, np.trunc, np.floor_divide, np.remainder}


@dataclass(frozen=True)
class MarginRow(Record):
    """One row of a long comparison that few particles pass."""

    margin: int
    row: int
    side: int  # 0 if those few have the largest values, and 1 if they have the least


def branches(roots: list[Node]) -> tuple[list[Node], list[Node]]:
    """The values in a graph that can switch a term on: short ones, and the margins that decide long comparisons.

    A short value counts if it follows from a branch, or if it is cheap and is spread over many rows.
    """
    short, margins = [], []
    costly: set[Node] = set()  # These need a nonlinear function of many rows.
    switched: set[Node] = set()  # These need any nonlinear function.
    for node in graph.in_order(roots):
        function = node.function if isinstance(node, Entrywise) else None
        nonlinear = bool(node.operands) and not linear_in(node)
        if (nonlinear and node.size > _NARROW) or not costly.isdisjoint(node.operands):
            costly.add(node)
        if nonlinear or not switched.isdisjoint(node.operands):
            switched.add(node)
        is_branch = function in _COMPARISONS or function in _AT_ZERO
        if node.size <= _NARROW:
            short += [node] * (is_branch or function in _JUMPS or (nonlinear and function is np.where))
        elif is_branch:
            margins.append(
                node.operands[0] if function in _AT_ZERO else entrywise(np.subtract, *node.operands)
            )
        elif len(node.operands) == 1 and node.operands[0].size <= _NARROW:
            short += [operand for operand in node.operands if operand in switched and operand not in costly]

    def usable(nodes: list[Node]) -> list[Node]:
        return [n for n in dict.fromkeys(nodes) if graph.inputs_of([n]) <= {"x", "p"} and not is_opaque(n)]

    return usable(short), usable(margins)


class Tails:
    """Works out indicators for every particle, and picks their extremes."""

    def __init__(self, context: Context) -> None:
        self._context, model = context, context.dynamics.model
        self._on_panel, self._on_all = Values(model, 0), Values(model, context.settings.particles)
        self._form: Form | None = None
        self.short: list[Node] = []
        self.margins: list[Node] = []

    def read(self, form: Form) -> None:
        """Find the branches of a step's sampled terms. The pass itself shows those of the other terms."""
        if form is not self._form:
            self._form, (self.short, self.margins) = form, branches([node.value for node in form.to_fit()])

    def survey(self, step: int, ensemble: Ensemble, bulk: Panel) -> tuple[np.ndarray, list[MarginRow]]:
        """The principal axes, each scaled to a unit mean square, and the rare rows of long comparisons. Collective."""
        held = Held(bulk, ensemble, self._context.team)
        Y, p = np.vsplit(held.gathered(np.vstack([held.Y, held.p])), [len(held.Y)])

        def on_root() -> tuple[np.ndarray, list[MarginRow]]:
            axes, squares = principal_axes(Y, ensemble.gramian)
            kept = squares > (100 * ZERO_MODE) ** 2 * squares[0]
            return axes[kept] / np.sqrt(squares[kept, None]), self._rare_rows(step, ensemble, Y, p)

        return self._context.team.on_root(on_root)

    def _rare_rows(self, step: int, ensemble: Ensemble, Y: np.ndarray, p: np.ndarray) -> list[MarginRow]:
        if not self.margins:
            return []
        weighed = [np.arange(0, margin.size, -(-margin.size // _ROWS_WEIGHED)) for margin in self.margins]
        nodes: list[Node] = [
            Take(len(rows), (m,), rows) for m, rows in zip(self.margins, weighed, strict=True)
        ]
        values = self._values(self._on_panel, nodes, step, ensemble, ensemble.modes, ensemble.R)(
            Y, NOTHING, p
        )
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

    def _values(
        self,
        values: Values,
        nodes: list[Node],
        step: int,
        ensemble: Ensemble,
        modes: np.ndarray,
        R: np.ndarray,
    ) -> Values:
        values.bind(nodes, self._context.settings.grid.time(step), modes, R @ ensemble.centre)
        return values

    def find(
        self,
        step: int,
        ensemble: Ensemble,
        rows: list[MarginRow],
        axes: np.ndarray | None = None,
        defects: np.ndarray = NOTHING,
        draws: range = range(1),
    ) -> Panel:
        """The extremes of the branches, and of `axes` and projected `defects` if they are given. Collective.

        Each of the `draws` takes other particles from every depth.
        """
        exchange, margins, size = self._context.exchange, self.margins, math.sqrt(ensemble.gramian.trace())
        rows = [at for at in rows if at.margin < len(margins) and at.row < margins[at.margin].size]
        nodes = [*self.short, *(Take(1, (margins[at.margin],), np.array([at.row])) for at in rows)]
        # An indicator has the sides that are wanted, and the size against which it may be flat.
        sides = [(0, 1)] * sum(node.size for node in self.short) + [(at.side,) for at in rows]
        of_branches = len(sides)
        if axes is not None and len(axes):
            sides += [(0, 1)] * len(axes[:_AXES]) + [(0,)]
        sizes = [0.0] * len(sides) + [size] * len(defects)
        sides += [(0, 1)] * len(defects)
        if not sides:
            return Panel()
        indicators = np.empty((len(sides), len(ensemble.particles)))
        with exchange:
            if nodes:
                modes, same = ensemble.R.T @ ensemble.modes, np.eye(ensemble.R.shape[1])
                values = self._values(self._on_all, nodes, step, ensemble, modes, same)
                indicators[:of_branches] = values(ensemble.stored, NOTHING, ensemble.p)
            if axes is not None and len(axes):
                _along(
                    axes @ ensemble.R, ensemble.stored, indicators[of_branches : len(sides) - len(defects)]
                )
            if len(defects):
                indicators[-len(defects) :] = defects
        return self._extremes(indicators, sides, np.array(sizes), ensemble.particles.start, step, draws)

    def _extremes(
        self, indicators: np.ndarray, sides: list, sizes: np.ndarray, first: int, step: int, draws: range
    ) -> Panel:
        exchange, total, each = (
            self._context.exchange,
            self._context.settings.particles,
            np.arange(len(sides)),
        )
        share = (STRIDE**0.5 - STRIDE**-0.5) / total
        strides = [STRIDE**level for level in range(1, 15) if share * STRIDE**level <= _SHALLOWEST]
        subsets = [(1, 0), *((stride, (step + draw) % stride) for stride in strides for draw in draws)]
        values, numbers = np.full((2, len(subsets), 2, len(sides)), -np.inf)
        for at, (stride, offset) in enumerate(subsets):
            start = (offset - first) % stride
            if (part := np.ascontiguousarray(indicators[:, start::stride])).size:
                columns = np.array([part.argmax(axis=1), part.argmin(axis=1)])
                values[at], numbers[at] = part[each, columns] * [[1], [-1]], first + start + stride * columns
        values = np.nan_to_num(values, nan=-np.inf, neginf=-np.inf)
        best = exchange.largest(values)
        numbers = -exchange.largest(np.where(values == best, -numbers, -np.inf))  # The first of equals wins.
        varies = best[0].sum(axis=0) > _FLAT * (np.abs(best[0]).max(axis=0) + sizes)
        weights: dict[int, float] = {}
        for (stride, _), found in zip(subsets, numbers.tolist(), strict=True):
            for row in np.flatnonzero(varies):
                for number in (found[side][row] for side in sides[row]):
                    weight = share * stride / len(draws) if stride > 1 else share
                    weights.setdefault(int(number), min(weight, _SHALLOWEST))
        return Panel(tuple(weights), tuple(weights.values()))


def _along(axes: np.ndarray, stored: np.ndarray, out: np.ndarray) -> None:
    """The leading coordinates of each particle, and in the last row its leverage: the sum of squares of all."""
    for piece in pieces(range(stored.shape[1]), 2**16 // len(axes)):
        columns = slice(piece.start, piece.stop)
        z = multiplied(axes, stored[:, columns])
        out[:-1, columns], out[-1, columns] = z[: len(out) - 1], np.einsum("in,in->n", z, z)
