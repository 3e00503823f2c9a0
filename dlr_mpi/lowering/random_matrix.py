"""A linear part whose matrix differs from particle to particle, as a sum of terms with random coefficients."""

import copy
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from dlr_mpi.lowering import graph
from dlr_mpi.lowering.algebra import linear_in
from dlr_mpi.lowering.graph import Constant, Entrywise, Input, Matrix, Node, Take, entrywise

_AVERAGED = 32


@dataclass(frozen=True, eq=False)
class RandomMatrix:
    """x ↦ A(p) x + g(p), as a sparse (d, d + 1) matrix that acts on x with a 1 appended.

    Its entries are `weights` times the `coefficients`, which depend on p alone. The first coefficient is 1.
    """

    rows: np.ndarray  # of the entries, which are sorted by row and then by column
    columns: np.ndarray
    weights: Any  # CSR, (entries, coefficients)
    coefficients: Node
    dim: int

    @classmethod
    def of(cls, affine: Node, dim: int) -> "RandomMatrix":
        """`affine` is made of sums, matrices and moves of x, products with nodes without x, and such nodes."""
        terms = _Terms(dim)
        found = terms.of(affine).tocoo()
        keys, entry = np.unique(
            found.row.astype(np.int64) * (dim + 1) + terms.columns[found.col], return_inverse=True
        )
        coefficients = graph.stacked(terms.coefficients)
        weights = scipy.sparse.csr_array(
            (found.data, (entry, terms.numbers[found.col])), shape=(len(keys), coefficients.size)
        )
        return cls(*np.divmod(keys, dim + 1), weights, coefficients, dim)

    def at(self, coefficients: np.ndarray) -> Any:
        """The (d, d + 1) CSR matrix for one column of coefficients."""
        matrix = copy.copy(self._pattern)
        matrix.data = self.weights @ coefficients
        return matrix

    @functools.cached_property
    def _pattern(self) -> Any:
        starts = np.searchsorted(self.rows, np.arange(self.dim + 1))
        return scipy.sparse.csr_array(
            (np.ones(len(self.rows)), self.columns, starts), (self.dim, self.dim + 1)
        )

    def times(self, coefficients: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The product of that matrix with (d + 1, n) columns."""
        return self.at(coefficients) @ x

    def mean(self, p: np.ndarray) -> Any:
        """The mean of A over the first few samples `p`."""
        coefficients = graph.evaluate(self.coefficients, {"p": np.ascontiguousarray(p[:, :_AVERAGED])})
        return self.at(coefficients.mean(axis=1))[:, :-1]


class _Terms:
    """A growing list of terms. Term m is the coefficient `numbers[m]` times the entry `columns[m]` of (x, 1).

    The value of a node is a sparse matrix times these terms.
    """

    def __init__(self, dim: int) -> None:
        self._dim = dim
        self.columns, self.numbers = np.arange(dim + 1), np.zeros(dim + 1, np.int64)
        self.coefficients: list[Node] = [graph.constant(1.0)]
        self._firsts: dict[Node, int] = {}

    def of(self, root: Node) -> Any:
        order, of_x = graph.in_order([root]), graph.depending_on("x", [root])
        matrices: dict[Node, Any] = {}
        for node in (node for node in order if node in of_x):
            places = linear_in(node, lambda operand: operand not in of_x)
            parts = [
                matrices[operand] if operand in of_x else self._free_of_x(operand, node)
                for operand in (node.operands[place] for place in places)
            ]
            for part in parts:
                part.resize(part.shape[0], len(self.columns))
            if isinstance(node, Input):
                matrix = scipy.sparse.eye_array(self._dim, len(self.columns))
            elif isinstance(node, Take):
                matrix = scipy.sparse.vstack(parts, format="csr")[node.index]
            elif isinstance(node, Matrix):
                matrix = scipy.sparse.csr_array(node.matrix) @ parts[0]
            elif len(places) < len(node.operands):
                factor = node.operands[1 - places[0]]
                divides = isinstance(node, Entrywise) and node.function is np.divide
                matrix = self._times(factor, divides, parts[0])
            else:  # The weight of each operand of a sum is the value at 1 for it and at 0 for the others.
                signs = node.apply(*np.eye(len(parts)))
                matrix = sum(sign * part for sign, part in zip(signs, parts, strict=True))
            matrices[node] = scipy.sparse.csr_array(matrix)
        return matrices[root]

    def _free_of_x(self, operand: Node, user: Node) -> Any:
        size = user.size if isinstance(user, Entrywise) else operand.size
        ones = (np.ones(size), np.full(size, self._dim), np.arange(size + 1))
        return self._times(operand, False, scipy.sparse.csr_array(ones, (size, len(self.columns))))

    def _times(self, factor: Node, divides: bool, matrix: Any) -> Any:
        """Each row of `matrix` times that row of `factor`, or over it."""
        if isinstance(factor, Constant):
            scales = np.broadcast_to(1 / factor.values if divides else factor.values, matrix.shape[:1])
            return scipy.sparse.diags_array(scales) @ matrix
        factor, entries = entrywise(np.reciprocal, factor) if divides else factor, matrix.tocoo()
        rows, earlier = entries.row.astype(np.int64) % factor.size, self.numbers[entries.col]
        if isinstance(factor, Take) and len(factor.operands) == 1:  # One parameter may stand for all rows.
            rows, factor = factor.index[rows], factor.operands[0]
        if earlier.any():
            pairs, rows = np.unique([rows, earlier], axis=1, return_inverse=True)
            both = (factor,), tuple(self.coefficients)
            factor = entrywise(
                np.multiply, *(Take(len(index), of, index) for of, index in zip(both, pairs, strict=True))
            )
        if factor not in self._firsts:
            self._firsts[factor] = sum(node.size for node in self.coefficients)
            self.coefficients.append(factor)
        new = len(self.columns) + np.arange(entries.nnz)
        self.numbers = np.append(self.numbers, self._firsts[factor] + rows.ravel())
        self.columns = np.append(self.columns, self.columns[entries.col])
        return scipy.sparse.csr_array(
            (entries.data, (entries.row, new)), (matrix.shape[0], len(self.columns))
        )
