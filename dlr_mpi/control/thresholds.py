"""The directions in which a few particles pass a threshold of the model.

Outliers are sought along the ensemble's leading axes. A traced function shows where else to look: wherever it
compares two values, and most particles are on one side. As in first-order reliability methods, the direction is
the gradient of the margin between the two, near the threshold.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.equation.sources import Sources
from dlr_mpi.lowering import graph
from dlr_mpi.lowering.closing import is_opaque
from dlr_mpi.lowering.graph import Entrywise, Node, entrywise
from dlr_mpi.lowering.lowered import Values
from dlr_mpi.lowering.model import Graphs, Model
from dlr_mpi.parallel.partition import Particles

_COMPARISONS = (
    np.less,
    np.less_equal,
    np.greater,
    np.greater_equal,
    np.maximum,
    np.minimum,
    np.fmax,
    np.fmin,
)
_KINKS_AT_ZERO = (np.heaviside, np.sign, np.absolute, np.fabs)
_COMMON, _OUT_OF_REACH = 1.8, 12.0  # standard deviations from the mean to a threshold
_ALIKE = 0.9  # a correlation above which two directions find the same particles
_WEIGHED = 256  # rows of one margin
_NUDGE = 0.05  # of a standard deviation, for a gradient
MOST_DIRECTIONS = 4


def _margins(graphs: Graphs) -> list[Node]:
    """For each comparison, the value whose sign decides it."""
    found: list[Node] = []
    for node in graph.in_order([*graphs.drift.values(), *graphs.noise.values()]):
        if isinstance(node, Entrywise) and node.function in _COMPARISONS:
            found.append(entrywise(np.subtract, *node.operands))
        elif isinstance(node, Entrywise) and node.function in _KINKS_AT_ZERO:
            found.append(node.operands[0])
    usable = (m for m in found if graph.inputs_of([m]) in ({"x"}, {"x", "p"}) and not is_opaque(m))
    return list(dict.fromkeys(usable))


def _rare_rows(values: np.ndarray, rows: np.ndarray) -> list[int]:
    """Those of `rows` whose sign few particles change, nearest first."""
    rows = rows[:: -(-len(rows) // _WEIGHED)]
    distance = np.abs(values[rows].mean(axis=1)) / values[rows].std(axis=1)
    # No rounding chooses within a symmetry.
    order = np.argsort(distance * np.linspace(1, 1 + 1e-6, len(rows)))
    return rows[order][(distance[order] > _COMMON) & (distance[order] < _OUT_OF_REACH)].tolist()


def _unit(rows: np.ndarray) -> np.ndarray:
    centred = rows - rows.mean(axis=-1, keepdims=True)
    return centred / np.linalg.norm(centred, axis=-1, keepdims=True)


class Thresholds:
    """Nothing here is collective."""

    def __init__(self, model: Model, sources: Sources, scouts: Particles) -> None:
        self._values, self._p = Values(model, 0), sources.p(scouts)

    def directions(
        self, graphs: Graphs, t: float, ensemble: Ensemble, Y: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        """Rows that act on Y, unlike the `known` ones. `Y` is of the scouts."""
        margins, found = _margins(graphs), np.zeros((0, len(Y)))
        if not margins:
            return found
        self._values.bind(margins, t, ensemble.modes, ensemble.R @ ensemble.centre)
        values, patterns = self._at(Y, self._p), _unit(known @ Y)
        for row in self._by_turns(margins, values):
            if not (np.abs(patterns @ _unit(values[row])) > _ALIKE).any():
                nearest = int((values[row] * np.sign(values[row].mean())).argmin())
                gradient = self._gradient(row, Y, nearest)
                if np.isfinite(gradient).all() and gradient.any():
                    found = np.vstack([found, gradient / np.linalg.norm(gradient)])
                patterns = np.vstack([patterns, _unit(values[row])])
                if len(patterns) == len(known) + MOST_DIRECTIONS:
                    break
        return found

    def _at(self, Y: np.ndarray, p: np.ndarray) -> np.ndarray:
        return self._values(Y, np.empty((0, Y.shape[1])), p)

    def _by_turns(self, margins: list[Node], values: np.ndarray) -> Iterator[int]:
        """So that a comparison of many rows cannot crowd out one of few."""
        parts = np.split(np.arange(len(values)), np.cumsum([margin.size for margin in margins])[:-1])
        turns = itertools.zip_longest(*(_rare_rows(values, rows) for rows in sorted(parts, key=len)))
        return (row for turn in turns for row in turn if row is not None)

    def _gradient(self, row: int, Y: np.ndarray, scout: int) -> np.ndarray:
        nudges = _NUDGE * Y.std(axis=1)
        around = Y[:, [scout]] + np.c_[np.diag(nudges), np.zeros(len(Y))]
        margin = self._at(around, self._p.take([scout] * around.shape[1], axis=1))[row]
        return np.divide(margin[:-1] - margin[-1], nudges, out=np.zeros(len(Y)), where=nudges > 0)
