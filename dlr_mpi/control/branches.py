"""The values in a graph that can switch a term on for a few particles."""

import numpy as np

from dlr_mpi.lowering import graph
from dlr_mpi.lowering.algebra import linear_in
from dlr_mpi.lowering.closing import is_opaque
from dlr_mpi.lowering.graph import Entrywise, Node, entrywise

_NARROW = 8  # A value with so few rows can be worked out for every particle.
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


def branches(roots: list[Node]) -> tuple[list[Node], list[Node]]:
    """The short values that can, and the margins that decide long comparisons.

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
