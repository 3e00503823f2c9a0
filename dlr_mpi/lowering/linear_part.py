"""The linear part of a traced function, for an implicit step."""

from dlr_mpi.lowering import graph
from dlr_mpi.lowering.algebra import applied, is_global, linear_in
from dlr_mpi.lowering.graph import Constant, Entrywise, Input, Node, Operator

Halves = tuple[Node | None, Node | None]


def split_linear(root: Node, timeless: bool) -> Halves:
    """The terms of `root` that are a matrix times x, and the rest. None is zero.

    The matrix may depend on the parameters. Then the first half also takes the terms without x that balance it, such
    as a conductivity times a boundary value, since these are far too large for an explicit step on a few modes. If the
    function is `timeless` it takes all terms without x. Otherwise a forcing would change it in every step.
    """
    halves = _halves(root, with_forcing=False)
    return _halves(root, with_forcing=True) if timeless and is_random(halves[0]) else halves


def is_random(linear: Node | None) -> bool:
    return linear is not None and "p" in graph.inputs_of([linear])


def _halves(root: Node, with_forcing: bool) -> Halves:
    of_x = graph.depending_on("x", [root])
    halves: dict[Node, Halves] = {}
    for node in graph.in_order([root]):
        places = linear_in(node, lambda operand: operand not in of_x) if node in of_x else ()
        if not places or _fills_in(node):
            is_linear = isinstance(node, Input) if node in of_x else with_forcing
            halves[node] = (node, None) if is_linear else (None, node)
            continue
        parts, rests = ([halves[operand][half] for operand in node.operands] for half in (0, 1))
        part = applied(node, parts, places)
        rest = node if part is None else applied(node, rests, places)
        has_factor = isinstance(node, Entrywise) and len(places) < len(node.operands)
        is_random_product = has_factor and not isinstance(node.operands[1 - places[0]], Constant)
        if part and rest and is_random_product and "x" not in graph.inputs_of([rest]):
            part, rest = node, None
        halves[node] = part, rest
    return halves[root]


def _fills_in(node: Node) -> bool:
    """Whether a few numbers that depend on all others, such as a mean, or an FFT, would make the matrix dense."""
    return isinstance(node, Operator) or (is_global(node) and 4 * node.size < node.operands[0].size)
