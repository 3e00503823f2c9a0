"""Rewriting graphs without changing their values."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import scipy.sparse

from dlr_mpi.lowering import graph
from dlr_mpi.lowering.graph import (
    Call,
    Constant,
    Entrywise,
    Input,
    Matrix,
    Node,
    Operator,
    Take,
    Varying,
    entrywise,
)
from dlr_mpi.lowering.machine import code_of

_SUMS = (np.add, np.subtract, np.negative, np.positive)
_HIGHEST_POWER = 8  # Whole powers up to this one are taken as products.
_WIDEST_STENCIL = 64  # A matrix is local if its rows have no more entries than this, on average.


def linear_in(node: Node, is_factor: Callable[[Node], bool] = lambda node: False) -> tuple[int, ...]:
    """The places of the operands in which `node` is linear, where the others are constants or `is_factor`."""
    if isinstance(node, Take | Matrix | Operator | Varying):
        return tuple(range(len(node.operands)))
    if isinstance(node, Entrywise):
        if node.function in _SUMS:
            return tuple(range(len(node.operands)))
        if node.function in (np.multiply, np.divide):
            first, second = (isinstance(o, Constant) or is_factor(o) for o in node.operands)
            return (0,) if second else (1,) if first and node.function is np.multiply else ()
    return ()


def is_global(node: Node) -> bool:
    """Whether one entry of a linear `node` needs much of its operand."""
    if isinstance(node, Matrix):
        entries = node.matrix.nnz if scipy.sparse.issparse(node.matrix) else node.matrix.size
        return entries > _WIDEST_STENCIL * node.size
    return isinstance(node, Operator) and sum(o.size for o in node.operands) > _WIDEST_STENCIL


def simplified(root: Node) -> Node:
    """`root`, with constants folded, small powers as products, and each repeated operation done once."""
    new: dict[Node, Node] = {}
    seen: dict[Any, Node] = {}
    for node in graph.in_order([root]):
        simple = _simple(node.on(*(new[operand] for operand in node.operands)))
        if isinstance(simple, Entrywise):
            simple = seen.setdefault((simple.function, simple.operands), simple)
        elif isinstance(simple, Constant) and simple.size == 1:
            simple = seen.setdefault(simple.values.tobytes(), simple)
        new[node] = simple
    return new[root]


def _simple(node: Node) -> Node:
    if not isinstance(node, Take | Matrix | Operator | Entrywise):
        return node
    constants = [operand.values[:, None] for operand in node.operands if isinstance(operand, Constant)]
    if len(constants) == len(node.operands):
        with np.errstate(all="ignore"):
            return graph.constant(node.apply(*constants))
    if not isinstance(node, Entrywise):
        return node
    first, last = node.operands[0], node.operands[-1]
    if node.function is np.square:
        return _power(first, 2)
    if node.function in (np.power, np.float_power) and isinstance(last, Constant) and last.size == 1:
        exponent = last.values.item()
        if exponent == 0.5:
            return entrywise(np.sqrt, first)
        if exponent.is_integer() and 1 <= exponent <= _HIGHEST_POWER:
            return _power(first, int(exponent))
    if node.function is np.where and isinstance(first, Constant):
        yes, no = (np.arange(node.size) % operand.size for operand in node.operands[1:])
        index = np.where(first.values != 0, yes, no + node.operands[1].size)
        return Take(node.size, node.operands[1:], index)
    if len(node.operands) > 2 or code_of(node.function) is None:  # only the rest can take a single number
        return node.on(*(_of_size(operand, node.size) for operand in node.operands))
    return node


def _of_size(node: Any, size: int) -> Node:
    return node if node.size == size else graph.constant(np.full(size, node.values[0]))


def _power(base: Node, exponent: int) -> Node:
    if exponent == 1:
        return base
    half = _power(base, exponent // 2)
    square = entrywise(np.multiply, half, half)
    return entrywise(np.multiply, square, base) if exponent % 2 else square


def applied(node: Node, parts: list[Node | None], places: Collection[int]) -> Node | None:
    """A linear `node` on a part of each of its operands at `places`, where None is zero."""
    present = [i for i in places if parts[i] is not None]
    if not present:
        return None
    if isinstance(node, Entrywise) and len(present) < len(places):
        only = _of_size(parts[present[0]], node.size)
        return entrywise(np.negative, only) if node.function is np.subtract and present == [1] else only
    return node.on(
        *(
            operand if i not in places else parts[i] or graph.constant(np.zeros(operand.size))
            for i, operand in enumerate(node.operands)
        )
    )


def separated(
    root: Node,
    wanted: Callable[[Node], bool],
    whole: Collection[Node] = (),
    is_factor: Callable[[Node], bool] = lambda node: False,
) -> tuple[Node | None, Node | None]:
    """Two parts whose sum is `root`: as much as consists of `wanted` nodes, and the rest. None is zero.

    The nodes in `whole` are not taken apart, though they may be linear. `is_factor` is as for `linear_in`.
    """
    halves: dict[Node, tuple[Node | None, Node | None]] = {}
    for node in graph.in_order(
        [root], stop=lambda node: wanted(node) or node in whole or not linear_in(node, is_factor)
    ):
        if wanted(node):
            halves[node] = node, None
            continue
        places = () if node in whole else linear_in(node, is_factor)
        pairs = [halves[o] if i in places else (None, None) for i, o in enumerate(node.operands)]
        part = applied(node, [pair[0] for pair in pairs], places)
        halves[node] = (part, node if part is None else applied(node, [pair[1] for pair in pairs], places))
    return halves[root]


def forcing_apart(root: Node) -> tuple[Node | None, Node]:
    """The constant that `root` adds, which may change with t, and the rest.

    One that cancels the rest at zero stays with it, so that exp(x) − 1 is still exactly zero where x is.
    """
    order = graph.in_order([root])
    forcing, rest = separated(root, lambda node: isinstance(node, Constant))
    if forcing is None or rest is None or any(isinstance(node, Call | Varying) for node in order):
        return None, root
    constant: Any = simplified(forcing)
    if not constant.values.any():
        return None, root
    zeros = {node.name: np.zeros((node.size, 1)) for node in order if isinstance(node, Input)}
    with np.errstate(all="ignore"):
        cancels = (graph.evaluate(root, zeros)[:, 0] == 0) & (constant.values != 0)
    return (None, root) if cancels.any() else (constant, rest)
