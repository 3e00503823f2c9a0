"""What a set of sensors measures, on low-rank particles w = [Ỹ; p] and at full order."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.lowering import graph
from dlr_mpi.lowering.graph import Call, Node
from dlr_mpi.lowering.lifts import Lifts, Monomials, dense
from dlr_mpi.lowering.lowered import Values, group_sizes
from dlr_mpi.lowering.model import Model
from dlr_mpi.lowering.program import NOTHING


@dataclass(frozen=True, eq=False)
class Affine:
    """Z = lift w + offset."""

    lift: np.ndarray  # (o, entries of w)
    offset: np.ndarray  # (o,)

    def __call__(self, w: np.ndarray) -> np.ndarray:
        return self.lift @ w + self.offset[:, None]


Prediction = Callable[[np.ndarray], np.ndarray]  # Z of some columns w


class Sensors:
    """An operator of one model. Nothing here is collective."""

    def __init__(self, model: Model, node: Node, name: str, particles: int, traced: bool) -> None:
        """`node` is the operator's graph, in the model's state and parameters, and `name` names it in messages."""
        self.node, self.name, self._model, self._traced = node, name, model, traced
        self._values = Values(model, particles)

    def on(self, ensemble: Ensemble, t: float, used: Any = slice(None)) -> Prediction:
        """The values of the sensors that are `used`. It is `Affine` if it can be, and holds until the next call."""
        model, node = self._model, self.node
        if isinstance(node, Call):
            functions = model.functions
            root = functions.graph(node, t) if self._traced and functions.wanted(node) else None
            # The first trace tells whether tracing pays. If not, it goes unused, as it would after a resume.
            node = root if root and functions.wanted(node) else functions.untraced(node)
        basis = ensemble.R.T @ ensemble.modes  # X = basisᵀ Ỹ
        sizes = group_sizes(model, len(basis))
        monomials = Monomials(sizes, lambda *product: False)(node)
        if monomials is None or not monomials <= {(), ("Y",), ("p",)}:
            self._values.bind([node], t, basis, ensemble.centre)
            return lambda w: self._values(w[: len(basis)], NOTHING, w[len(basis) :])[used]
        order = graph.in_order([node])
        lifts = Lifts(order, [len(order) - 1], sizes)
        lifts.update(t, basis, lambda: ensemble.centre, None)
        polynomial = lifts.of[node]
        of_Y, of_p, offset = (
            dense(polynomial[monomial], width) if monomial in polynomial else np.zeros((node.size, width))
            for monomial, width in ((("Y",), len(basis)), (("p",), model.q), ((), 1))
        )
        return Affine(np.hstack([of_Y, of_p])[used], offset[used, 0])
