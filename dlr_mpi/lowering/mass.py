"""A mass matrix in front of a term: M dX = a dt + b dW is stepped as dX = M⁻¹ (a dt + b dW), by solves."""

from typing import Any

import numpy as np
import scipy.sparse

from dlr_mpi.equation import values
from dlr_mpi.errors import InputError
from dlr_mpi.kernels.factors import Factors
from dlr_mpi.lowering import graph
from dlr_mpi.lowering.graph import Capped, MassSolve, Node
from dlr_mpi.lowering.lifts import MOST_FEATURES


class Mass:
    """A mass matrix with its factorisation, which is made once for a run."""

    def __init__(self, matrix: Any, name: str) -> None:
        self.matrix, self._name = scipy.sparse.csr_array(matrix), name
        if len(empty := np.flatnonzero(abs(self.matrix).sum(axis=1) == 0)):
            raise InputError(
                f"{name} is singular: {len(empty):,} of its rows are zero, from row {empty[0]} on; leave the unknowns "
                "that a boundary condition fixes out of the state, or give each a 1 on the diagonal and no drift"
            )
        self.factors = Factors(self.matrix, f"{name} is singular; give an invertible mass matrix")
        diagonal = self.matrix.diagonal()
        is_lumped = self.matrix.count_nonzero() == np.count_nonzero(diagonal)
        self._reciprocal = graph.constant(1 / diagonal) if is_lumped else None

    def solved(self, value: Node) -> Node:
        """The graph of M⁻¹ `value`."""
        if isinstance(value, Capped):
            return value.on(self.solved(value.operands[0]))
        if self._reciprocal:
            return graph.entrywise(np.multiply, value, self._reciprocal)
        return MassSolve(value.size, (value,), self.factors.solve, self._name)

    def solved_noise(self, B: Any) -> np.ndarray | None:
        """M⁻¹ B for a constant B, unless that would fill in a wide sparse matrix."""
        fills_in = scipy.sparse.issparse(B) and B.shape[1] > MOST_FEATURES
        return None if fills_in or values.is_operator(B) else self.factors.solve(values.dense(B))
