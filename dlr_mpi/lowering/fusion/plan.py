"""Cutting a graph into fused loops, and the calls of NumPy between them.

Some nodes are *stored*: their values are arrays. Every other node is worked out in registers wherever it is needed. A
`Take` then costs nothing, since it only changes the rows at which its operand is read. Where it has several operands,
the rows that come from each get a loop of their own.
"""

import functools
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from dlr_mpi.kernels.entrywise import LONG, key_of
from dlr_mpi.lowering.fusion.code import Formula, Read
from dlr_mpi.lowering.graph import Capped, Constant, Entrywise, Input, Matrix, Node, Operator, Take

# Costs are counted in additions.
_LONG_FUNCTION = 20  # such as exp
_STORING = 16  # This is the cost of writing a value to an outer cache, and reading it again.
_LONGEST_FORMULA = 200  # Beyond this, LLVM's time grows faster than the formula.
_MOST_LOOPS = 9  # One node may need loops for the inside, the edges and the corners of a padded square.
FEW_COLUMNS = 16  # A dense matrix with more does not fit in registers, and goes to BLAS.


class Loop(NamedTuple):
    formula: Formula
    arrays: np.ndarray  # the slots of those that it names
    views: np.ndarray  # (rows, views)


class Stage(NamedTuple):
    """Gives the node at `place` its value: by `loops`, or by NumPy if there are none."""

    place: int
    loops: list[Loop]
    operands: list[int]  # the places of the values that it reads


class _Mixed(Exception):
    """The rows of a loop come from several operands of a `Take`. The argument says from which."""


def is_running_sum(node: Node) -> bool:
    return isinstance(node, Operator) and node.name == "cumsum"


def is_local(node: Node) -> bool:
    """Whether a loop can work out `node`, row by row."""
    if isinstance(node, Matrix):
        sparse = scipy.sparse.issparse(node.matrix)
        return node.matrix.format == "csr" if sparse else 0 < node.operands[0].size <= FEW_COLUMNS
    if isinstance(node, Entrywise):
        fit = all(o.size == node.size or (o.size == 1 and isinstance(o, Constant)) for o in node.operands)
        return fit and key_of(node.function) is not None
    return isinstance(node, Take | Capped | Constant) or is_running_sum(node)


class Plan:
    """The stages that evaluate all graphs of one shape.

    An array is known by its slot. A node's value has the node's place in the order as its slot, and a `Constant`'s or
    `Matrix`'s own numbers have the slot that `numbers` gives. The `patterns` of sparse matrices have further slots.
    """

    def __init__(self, order: Sequence[Node], results: Sequence[Node]) -> None:
        """`order` has each node after its operands. The `results` are local, and no node's operands."""
        self.slots = len(order)
        self.numbers: dict[int, int] = {}  # the slot for each place
        self.patterns: dict[int, np.ndarray] = {}  # the array for each slot
        self._place = {node: place for place, node in enumerate(order)}
        self._owners = functools.cache(_owners)
        self._stored = self._to_store(order, results)
        self.stages: list[Stage] = []
        needed = {self._place[node] for node in results}
        for place, node in reversed(list(enumerate(order))):
            if place not in needed or isinstance(node, Input) or not node.size:
                continue
            loops = self._loops(node) if is_local(node) else []
            operands = [int(slot) for loop in loops for slot in loop.arrays[1:] if slot < len(order)]
            if not loops:
                operands = [self._place[other] for other in node.operands if not isinstance(other, Constant)]
            self.stages.append(Stage(place, loops, operands))
            needed.update(operands)
        self.stages.reverse()
        del self._place, self._owners, self._stored  # a plan outlives its first graph

    def _to_store(self, order: Sequence[Node], results: Sequence[Node]) -> set[Node]:
        """The nodes that must be arrays, and those that would otherwise be worked out too often."""
        stored = {*results, *(node for node in order if not is_local(node))}
        for node in order:
            if is_running_sum(node):
                stored.update((node, *node.operands))
            elif isinstance(node, Matrix) or not is_local(node):
                stored.update(o for o in node.operands if not isinstance(o, Constant) or is_local(node))
        cost: dict[Node, int] = {}
        for node in order:
            parts = [0 if operand in stored else cost[operand] for operand in set(node.operands)]
            cost[node] = _own_cost(node) + (max(parts) if isinstance(node, Take) else sum(parts))
            if cost[node] > _LONGEST_FORMULA:
                stored.add(node)
        # A use is a stored node and the chain of `Take` nodes from it. It has a number of rows.
        uses: dict[Node, dict[tuple[Node, ...], float]] = {node: {} for node in order}
        for node in reversed(order):
            mine = uses.pop(node)
            repeats = sum(mine.values()) / max(node.size, 1) - 1
            if repeats * cost[node] > _STORING or (len(mine) - 1) * cost[node] > _LONGEST_FORMULA:
                stored.add(node)
            mine = {(node,): node.size} if node in stored else mine
            shares = Counter[Node]()
            if isinstance(node, Take):
                counts = np.bincount(self._owners(node)[0], minlength=len(node.operands))
                shares.update(dict(zip(node.operands, counts / max(node.size, 1), strict=True)))
            for operand in node.operands:
                for use, rows in mine.items():
                    use, rows = ((*use, node), rows * shares[operand]) if shares else (use, rows)
                    uses[operand][use] = max(rows, uses[operand].get(use, 0))
        return stored

    def _loops(self, node: Node) -> list[Loop]:
        loops, pending, takes = [], [np.arange(node.size)], set()
        if is_running_sum(node):  # Its first row has none before it.
            return [self._loop(node, rows) for rows in np.split(pending[0], [1]) if len(rows)]
        while pending:
            rows = pending.pop()
            try:
                loops.append(self._loop(node, rows))
            except _Mixed as mixed:
                take, owners = mixed.args
                takes |= {take} - {node}
                by_owner = np.argsort(owners, kind="stable")
                pending += np.split(rows[by_owner], np.flatnonzero(np.diff(owners[by_owner])) + 1)
                if takes and len(loops) + len(pending) > _MOST_LOOPS + len(node.operands):
                    self._stored |= takes
                    return self._loops(node)
        return loops

    def _loop(self, result: Node, rows: np.ndarray) -> Loop:
        """The loop for these `rows` of a stored node."""
        formula: dict[tuple[Any, ...], int] = {}
        arrays, views, listed = {self._place[result]: 0}, {rows.tobytes(): 0}, [rows]

        def read(kind: Read, view: int, *slots: int, more: tuple[int, ...] = ()) -> int:
            named = (arrays.setdefault(slot, len(arrays)) for slot in slots)
            return formula.setdefault((kind, view, *named, *more), len(formula))

        def view_of(rows: np.ndarray) -> int:
            if (view := views.setdefault(rows.tobytes(), len(listed))) == len(listed):
                listed.append(rows)
            return view

        @functools.cache
        def value(node: Node, view: int) -> int:
            """The number of the instruction that gives `node` at the rows of `view`."""
            if isinstance(node, Constant):
                kind = Read.NUMBER if node.size == 1 else Read.ENTRY
                return read(kind, view * (node.size > 1), self._numbers(node))
            if node in self._stored and node is not result:
                return read(Read.ROW, view, self._place[node])
            if isinstance(node, Take):
                owners, inside = (part[listed[view]] for part in self._owners(node))
                if (owners != owners[0]).any():
                    raise _Mixed(node, owners)
                return value(node.operands[owners[0]], view_of(inside))
            if isinstance(node, Matrix):
                slots = self._numbers(node), self._place[node.operands[0]]
                if scipy.sparse.issparse(node.matrix):
                    return read(Read.SPARSE, view, *slots, *self._pattern(node))
                return read(Read.DENSE, view, *slots, more=(node.operands[0].size,))
            operands = [value(operand, view) for operand in node.operands]
            if isinstance(node, Entrywise):
                return formula.setdefault((key_of(node.function), *operands), len(formula))
            if is_running_sum(node) and rows[0]:
                before = read(Read.ROW, view_of(rows - 1), self._place[node])
                return formula.setdefault((np.add, before, *operands), len(formula))
            return operands[0]

        value(result, 0)
        used = 1 + max(instruction[1] for instruction in formula if isinstance(instruction[0], Read))
        return Loop(
            tuple(formula), np.array(list(arrays), np.int64), np.stack(listed[:used], 1, dtype=np.int32)
        )

    def _numbers(self, node: Node) -> int:
        if self._place[node] not in self.numbers:
            self.numbers[self._place[node]] = self.slots
            self.slots += 3 if isinstance(node, Matrix) else 1
        return self.numbers[self._place[node]]

    def _pattern(self, node: Matrix) -> tuple[int, int]:
        slots = self._numbers(node) + 1, self._numbers(node) + 2
        if slots[0] not in self.patterns:
            parts = node.matrix.indptr.astype(np.int64), node.matrix.indices.astype(np.int64)
            self.patterns.update(zip(slots, parts, strict=True))
        return slots


def _own_cost(node: Node) -> int:
    if isinstance(node, Matrix) and is_local(node):
        sparse = scipy.sparse.issparse(node.matrix)
        return (
            4 * min(node.matrix.nnz // max(node.size, 1) + 1, _STORING) if sparse else node.operands[0].size
        )
    if isinstance(node, Entrywise) and key_of(node.function) in LONG:
        return _LONG_FUNCTION
    return int(bool(node.operands))


def _owners(take: Take) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the operand that it comes from, and the row in that."""
    starts = np.cumsum([0, *(operand.size for operand in take.operands)])
    index = take.index % max(starts[-1], 1)
    owners = np.searchsorted(starts, index, side="right") - 1
    return owners, index - starts[owners]
