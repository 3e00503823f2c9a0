"""The shape of a graph: all of it but its numbers. Graphs of one shape can share a program."""

import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from dlr_mpi.lowering import graph
from dlr_mpi.lowering.graph import Call, Constant, Entrywise, Input, Matrix, Node, Operator, Take
from dlr_mpi.lowering.lifts import Closed


def shape_of(order: Sequence[Node]) -> tuple[Any, ...]:
    """`order` has each node after its operands."""
    place = {node: i for i, node in enumerate(order)}
    return tuple(
        (type(node), node.size, *[place[operand] for operand in node.operands], _detail(node))
        for node in order
    )


def contents_of(root: Node, trial: Mapping[str, np.ndarray]) -> tuple[Any, ...]:
    """The same for two graphs that compute the same. Their values at `trial` inputs stand for their opaque nodes."""
    order = graph.in_order([root])
    matrices = (node.matrix for node in order if isinstance(node, Matrix))
    numbers = [matrix.data if scipy.sparse.issparse(matrix) else matrix for matrix in matrices]
    numbers += [node.values for node in order if isinstance(node, Constant)]
    return shape_of(order), *map(_digest, [*numbers, graph.evaluate(root, trial)])


def _detail(node: Node) -> Any:
    if isinstance(node, Entrywise):
        # Any other function is looked up anew in each step, and may be a new object every time.
        return node.function if isinstance(node.function, np.ufunc) or node.function is np.where else None
    if isinstance(node, Input | Call | Operator):
        return node.name
    if isinstance(node, Closed):
        return node.group, node.regressors
    if isinstance(node, Take):
        return _digest(node.index)
    if isinstance(node, Matrix) and scipy.sparse.issparse(node.matrix):
        return _digest(node.matrix.indptr), _digest(node.matrix.indices)
    return None


def _digest(index: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(index).data)
