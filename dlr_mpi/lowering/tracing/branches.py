"""Tracing a function of one state, which may branch on it.

The function is run once for each way through its branches. The results are joined by `numpy.where`, as far inside
their graphs as they differ, so that what the branches share is computed once and stays linear if it was.
"""

from typing import Any

import numpy as np

from dlr_mpi.lowering.graph import Constant, Entrywise, Matrix, Node, Operator, Take
from dlr_mpi.lowering.tracing import refusal
from dlr_mpi.lowering.tracing.operands import as_result, full_nodes
from dlr_mpi.lowering.tracing.protocols import Traced, rule
from dlr_mpi.lowering.tracing.rebinding import rebound
from dlr_mpi.lowering.tracing.standin import REAL, StandIn
from dlr_mpi.lowering.tracing.tape import PARTICLES, Tape, act_alike, active, refuse, refuse_at_length

_MOST_WAYS = 64  # Six branches that are independent give so many, and each way costs a whole trace.
_MOST_BRANCHES = 12  # A way that meets more of them is in a loop.


@rule(bool)
def _decided(x: Any) -> bool:
    tape = active()
    if tape.tail or not isinstance(x, StandIn):
        refuse("a branch on the state's values", refusal.BRANCH)
    if x.size != 1:
        raise ValueError("the truth value of an array is ambiguous")
    (condition,) = full_nodes(x if x.dtype == np.bool_ else x != 0)
    if isinstance(condition, Constant):
        return bool(condition.values[0])
    if condition not in tape.decided:
        if len(tape.decided) == _MOST_BRANCHES:
            refuse_at_length("a loop that branches on the state's values", refusal.BRANCH)
        tape.decided[condition] = tape.to_decide.pop(0) if tape.to_decide else True
    return tape.decided[condition]


@rule(Traced.for_each_particle)
def _for_each_particle(function: Any, arguments: tuple[Any, ...]) -> StandIn:
    """`function` is an `OfOneState`. While it runs, stand-ins have no axis for the particles."""
    tape = active()
    f = rebound(function.f) if tape.rebinds else function.f
    nodes = {
        i: (a.own_dims, a.dtype, full_nodes(a)) for i, a in enumerate(arguments) if isinstance(a, StandIn)
    }

    def follow(decisions: list[bool]) -> tuple[Node, tuple[int, ...]]:
        """The result over all the ways that begin with `decisions`."""
        tape.decided, tape.to_decide, tape.ways = {}, list(decisions), tape.ways + 1
        result = as_result(f(*(StandIn(*nodes[i]) if i in nodes else a for i, a in enumerate(arguments))))
        node, dims = full_nodes(result)[0], result.dims
        tape.give_back()
        conditions, taken = list(tape.decided), list(tape.decided.values())
        for depth in reversed(range(len(decisions), len(taken))):
            if tape.ways == _MOST_WAYS:
                refuse_at_length(f"more than {_MOST_WAYS} ways through its branches", refusal.BRANCH)
            other, other_dims = follow([*taken[:depth], False])
            if other_dims != dims:
                refuse("branches whose results differ in shape", "return one shape from all")
            node = _Choice(tape, conditions[depth])(node, other, node.size)
        return node, dims

    tail, tape.tail, tape.ways = tape.tail, (), 0
    try:
        node, dims = follow([])
    finally:
        tape.tail = tail
    return StandIn((*((1,) if function.shape == (1,) and not dims else dims), PARTICLES), REAL, (node,))


class _Choice:
    """Makes the node for ``yes if condition else no``."""

    def __init__(self, tape: Tape, condition: Node) -> None:
        self._tape, self._condition = tape, condition
        self._made: dict[tuple[Node, Node, int], Node] = {}

    def __call__(self, yes: Node, no: Node, size: int) -> Node:
        """Either may be a constant of size 1 that stands for `size` entries."""
        if yes is no:
            return yes
        if (yes, no, size) not in self._made:
            self._made[yes, no, size] = self._joined(yes, no, size)
        return self._made[yes, no, size]

    def _joined(self, yes: Node, no: Node, size: int) -> Node:
        tape = self._tape
        if isinstance(yes, Constant) and isinstance(no, Constant):
            return self._of_constants(yes, no, size)
        # One branch may only add to the other's value, or scale it.
        for longer, shorter, turn in ((yes, no, 1), (no, yes, -1)):
            neutral = _NEUTRAL.get(getattr(longer, "function", None))
            if neutral is not None and longer.operands[0] is shorter:
                if_so, if_not = (longer.operands[1], tape.constant(neutral))[::turn]
                change = self(if_so, if_not, size)
                return tape.entrywise(longer.function, shorter, change)  # type: ignore[attr-defined]
        if _same_operation(yes, no):
            sizes = [size if isinstance(yes, Entrywise) else operand.size for operand in yes.operands]
            operands = tuple(map(self, yes.operands, no.operands, sizes))
            if isinstance(yes, Entrywise):
                return tape.entrywise(yes.function, *operands)
            return yes if operands == yes.operands else tape.add(yes.on(*operands))
        # Otherwise the entries that differ are chosen one by one.
        cells, others = (tape.cells(node, size)[:, 0] for node in (yes, no))
        differ = cells.view(np.int64) != others.view(np.int64)
        if differ.any():
            pair: Any = [tape.read(each[differ]) for each in (cells, others)]
            count = int(differ.sum())
            inside = pair != [yes, no] and not any(isinstance(node, Take) for node in pair)
            chosen = self(*pair, count) if inside else self._where(*pair, count)  # type: ignore[call-arg]
            cells[differ] = tape.cells(chosen, count)[:, 0]
        return tape.read(cells)  # type: ignore[return-value]

    def _of_constants(self, yes: Constant, no: Constant, size: int) -> Node:
        """They are linear in the condition, so that one number of each particle is all that is not."""
        tape = self._tape
        if yes.size == no.size == 1:
            return self._spread(tape.entrywise(np.where, self._condition, yes, no), size)
        if np.array_equal(yes.values, no.values):
            return yes
        if not (np.isfinite(yes.values).all() and np.isfinite(no.values).all()):
            return self._where(yes, no, size)
        holds = self._spread(self._condition, size)
        fails = tape.entrywise(np.subtract, tape.constant(1.0), holds)
        parts = (tape.entrywise(np.multiply, *pair) for pair in ((holds, yes), (fails, no)))
        return tape.entrywise(np.add, *parts)

    def _where(self, yes: Node, no: Node, size: int) -> Node:
        return self._tape.entrywise(np.where, self._spread(self._condition, size), yes, no)

    def _spread(self, node: Node, size: int) -> Node:
        return self._tape.read(np.repeat(self._tape.cells(node, 1), size))  # type: ignore[return-value]


_NEUTRAL: dict[Any, float] = {np.add: 0.0, np.subtract: 0.0, np.multiply: 1.0}


def _same_operation(a: Any, b: Any) -> bool:
    if type(a) is not type(b) or a.size != b.size or not a.operands:
        return False
    if isinstance(a, Entrywise):
        return a.function == b.function
    if [operand.size for operand in a.operands] != [operand.size for operand in b.operands]:
        return False
    if isinstance(a, Take):
        return np.array_equal(a.index, b.index)
    return isinstance(a, Matrix | Operator) and act_alike(a, b)
