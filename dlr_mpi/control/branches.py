"""The values in a graph that can switch a term on for a few particles."""

from typing import NamedTuple

import numpy as np

from dlr_mpi.lowering import graph
from dlr_mpi.lowering.algebra import is_global, linear_in
from dlr_mpi.lowering.closing import is_opaque
from dlr_mpi.lowering.graph import Entrywise, Matrix, Node, Take, entrywise

_NARROW = 8  # A value with so few rows can be worked out for every particle.
_ROWS_OF_P = 32  # So many rows stand for a long function of the parameters alone.
_TESTS = {np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal}
_EXTREMES = {np.maximum, np.minimum, np.fmax, np.fmin}
_AT_ZERO = {np.heaviside, np.sign, np.absolute, np.fabs, np.signbit}
_JUMPS = {np.floor, np.ceil, np.rint, np.trunc, np.floor_divide, np.remainder}


class Branches(NamedTuple):
    tests: list[Node]  # short truth values
    gates: list[Node]  # other short values that have a kink or a jump, or that are spread over many rows
    margins: list[Node]  # the differences whose signs decide long comparisons


def branches(roots: list[Node]) -> Branches:
    """Those that can be worked out for every particle.

    A threshold on the state counts whatever it costs. Any other value counts if it needs few rows of the state.
    """
    tests, gates, margins = found = Branches([], [], [])
    switched: set[Node] = set()  # These need a nonlinear function.
    wide: set[Node] = set()  # These need one of many rows.
    costly: set[Node] = set()  # Each row of these needs many rows of such a function.
    others = (graph.depending_on(name, roots) for name in graph.inputs_of(roots) - {"p"})
    of_p_alone = graph.depending_on("p", roots).difference(*others)
    for node in graph.in_order(roots):
        function = node.function if isinstance(node, Entrywise) else None
        nonlinear = bool(node.operands) and not linear_in(node)
        if nonlinear or not switched.isdisjoint(node.operands):
            switched.add(node)
        if (nonlinear and node.size > _NARROW) or not wide.isdisjoint(node.operands):
            wide.add(node)
        if not (wide if is_global(node) else costly).isdisjoint(node.operands):
            costly.add(node)
        if node in of_p_alone and function and nonlinear and node.size > _NARROW:
            rows = np.arange(0, node.size, -(-node.size // _ROWS_OF_P))
            some = Take(len(rows), (node,), rows)
            mixed = Matrix(1, (some,), np.random.default_rng(0).normal(size=(1, len(rows))))
            gates += [some if function in _TESTS else mixed] * (node not in costly)
        if node.size <= _NARROW:
            tests += [node] * (function in _TESTS)
            gates += [node] * (function in _EXTREMES or function in _AT_ZERO or function in _JUMPS)
        elif function in _AT_ZERO:
            margins.append(node.operands[0])
        elif function in _TESTS or function in _EXTREMES:
            margins.append(entrywise(np.subtract, *node.operands))
        elif len(node.operands) == 1 and (short := node.operands[0]).size <= _NARROW:
            gates += [short] * (short in switched and short not in wide and short not in tests)

    def is_usable(node: Node, may_need_noise: bool) -> bool:
        of_state = graph.inputs_of([node]) <= {"x", "p"}
        return (of_state or (may_need_noise and node not in costly)) and not is_opaque(node)

    return Branches(*([n for n in dict.fromkeys(nodes) if is_usable(n, nodes is tests)] for nodes in found))
