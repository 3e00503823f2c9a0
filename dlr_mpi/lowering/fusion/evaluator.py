"""Evaluating graphs at full order, by fused loops where compiling them pays."""

import functools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from dlr_mpi.common.recent import remember
from dlr_mpi.kernels import native
from dlr_mpi.lowering import graph
from dlr_mpi.lowering.fusion.code import compiled
from dlr_mpi.lowering.fusion.plan import FEW_COLUMNS, Plan
from dlr_mpi.lowering.graph import Constant, Input, Matrix, Node
from dlr_mpi.lowering.shape import shape_of

# Times are counted in entries of one NumPy operation, each of which takes about 0.7 ns.
_CALLING_NUMPY = 3_000  # Calling NumPy takes so long, for an operation of any size.
_COMPILING, _COMPILING_A_NODE = 10_000_000, 500_000
_LANES = 8  # A vector holds so many columns, unless there are fewer.
_SMALL_MATRIX = 2**14  # Counting the zeros of a matrix with more entries would take too long in each step.
_COPIED = 2**12  # Copying so many numbers takes no longer than finding their address, and it aligns them.
_KEPT_SHAPES = 8
_KEPT_WORK = 2**21  # numbers; a larger work array is freed after each call


class Fused:
    """Gives the values of any nodes on (·, n) inputs. Keep one for each purpose, and call it in every step.

    A graph that was traced anew reuses the loops of the last one with its shape. Arithmetic agrees with NumPy's to the
    bit, and matrix products and elementary functions to rounding. The choice between loops and NumPy depends only on
    the arguments, so that a resumed run repeats it.
    """

    _roots: tuple[Node, ...]
    _fewest_columns: float  # for which loops pay
    _by_numpy: graph.Evaluator | None  # this and the next are made when they are first needed
    _program: "_Program | None"

    def __init__(self, calls: int) -> None:
        """`calls` is about how often it will be called."""
        self._calls = calls
        self._programs: dict[Any, _Program] = {}
        self._take(())

    def __call__(self, roots: Sequence[Node], inputs: Mapping[str, np.ndarray], t: float) -> list[np.ndarray]:
        """A new C-contiguous array for each root. The `inputs` are given by name, and stay as they are."""
        if tuple(roots) != self._roots:
            self._take(tuple(roots))
        n = next(iter(inputs.values())).shape[1]
        if n < self._fewest_columns:
            self._by_numpy = self._by_numpy or graph.Evaluator(roots)
            found = {node: np.array(value, order="C") for node, value in self._by_numpy(inputs, t)}
            return [found[root].copy() if root in roots[:i] else found[root] for i, root in enumerate(roots)]
        self._program = self._program or self._bound()
        return self._program(inputs, t, n)

    def _take(self, roots: tuple[Node, ...]) -> None:
        self._roots, self._order = roots, graph.in_order(roots)
        self._by_numpy = self._program = None
        sizes = [node.size for node in self._order if node.operands]
        compiling = (_COMPILING + _COMPILING_A_NODE * len(sizes)) / max(self._calls, 1)
        self._fewest_columns = max((compiling - _CALLING_NUMPY * len(sizes)) / max(sum(sizes), 1), 1)

    def _bound(self) -> "_Program":
        new: dict[Node, Node] = {}
        for node in self._order:
            new[node] = _sparse_if_better(node.on(*(new[operand] for operand in node.operands)))
        results = [graph.entrywise(np.positive, new[root]) for root in self._roots]
        order = [*new.values(), *results]
        if (shape := shape_of(order)) not in self._programs:
            remember(self._programs, shape, _Program(order, results), _KEPT_SHAPES)
        self._programs[shape].bind(order)
        return self._programs[shape]


def _sparse_if_better(node: Node) -> Node:
    """A small stencil is kept as a dense matrix, which is faster in NumPy but not in a loop."""
    if isinstance(node, Matrix) and isinstance(matrix := node.matrix, np.ndarray):
        is_small = matrix.shape[1] > FEW_COLUMNS and matrix.size <= _SMALL_MATRIX
        if is_small and np.count_nonzero(matrix) <= matrix.size / 4:
            return Matrix(node.size, node.operands, scipy.sparse.csr_array(matrix))
    return node


class _Program:
    """A `Plan`, with the memory that it works in."""

    def __init__(self, order: Sequence[Node], results: Sequence[Node]) -> None:
        self._plan = plan = Plan(order, results)
        self._inputs = [(place, node) for place, node in enumerate(order) if isinstance(node, Input)]
        self._results = range(len(order) - len(results), len(order))
        self._addresses = np.zeros(plan.slots, np.int64)
        for slot, pattern in plan.patterns.items():
            self._addresses[slot] = pattern.ctypes.data
        self._first_rows, self._rows = self._lay_out(order)
        self._work, self._n = np.empty(0), 0
        self._rooms: dict[int, np.ndarray] = {}
        self._last_call = max((stage.place for stage in plan.stages if not stage.loops), default=None)
        self._loops = functools.cache(self._compile)

    def _lay_out(self, order: Sequence[Node]) -> tuple[dict[int, int], int]:
        """Each stored value's first row in the work array, and that array's rows. Spent values give theirs back."""
        last_use = {place: stage.place for stage in self._plan.stages for place in stage.operands}
        first_rows, rows = {}, 0
        free: dict[int, list[int]] = defaultdict(list)
        for place, _, operands in self._plan.stages:
            size = order[place].size
            if place not in self._results:
                if not free[size]:
                    free[size].append(rows)
                    rows += size
                first_rows[place] = free[size].pop()
            for operand in sorted(first_rows.keys() & operands):
                if last_use[operand] == place:
                    free[order[operand].size].append(first_rows[operand])
        return first_rows, rows

    def _compile(self, width: int) -> list[list[Any]]:
        """For each stage, its loops as functions of n."""
        stages, addresses = self._plan.stages, self._addresses.ctypes.data
        code = iter(compiled([loop.formula for stage in stages for loop in stage.loops], width))
        return [
            [
                functools.partial(next(code), addresses, arrays.ctypes.data, views.ctypes.data, len(views))
                for _, arrays, views in stage.loops
            ]
            for stage in stages
        ]

    def bind(self, order: Sequence[Any]) -> None:
        """Take the numbers and the functions of a graph that has the plan's shape."""
        self._order, self._numbers = order, []
        self._places = {node: place for place, node in enumerate(order)}
        for place, slot in self._plan.numbers.items():
            numbers = order[place].matrix if isinstance(order[place], Matrix) else order[place].values
            numbers = numbers.data if scipy.sparse.issparse(numbers) else numbers
            self._numbers.append(np.ascontiguousarray(numbers, np.float64))
            self._addresses[slot] = native.where(self._numbers[-1])

    def __call__(self, inputs: Mapping[str, np.ndarray], t: float, n: int) -> list[np.ndarray]:
        if n != self._n:
            self._make_room(n)
        rooms, values = self._rooms, self._rooms.copy()
        for place, node in self._inputs:
            self._hold(values, place, inputs[node.name], place in rooms)
        for place in self._results:
            if place not in rooms:
                self._hold(values, place, native.empty(self._order[place].size, n), False)
        for stage, loops in self._schedule:
            for run in loops:
                run(n)
            if not loops:
                self._call(values, stage.place, t)
        if self._work.size > _KEPT_WORK:
            self._work, self._rooms, self._n = np.empty(0), {}, 0
        return [values[place].copy() if place in rooms else values[place] for place in self._results]

    def _make_room(self, n: int) -> None:
        """Stored values get their part of the work array. Small inputs and results get lasting arrays too."""
        if self._work.size < self._rows * n:
            self._work = native.empty(self._rows * n)
        order, whole = self._order, self._work[: self._rows * n].reshape(self._rows, n)
        self._rooms = {place: whole[row : row + order[place].size] for place, row in self._first_rows.items()}
        for place in (*(place for place, _ in self._inputs), *self._results):
            if order[place].size * n <= _COPIED:
                self._rooms[place] = native.empty(order[place].size, n)
        for place, room in self._rooms.items():
            self._addresses[place] = native.where(room)
        width = min(_LANES, 1 << n.bit_length() - 1)
        self._n, self._schedule = n, list(zip(self._plan.stages, self._loops(width), strict=True))

    def _hold(self, values: dict[int, np.ndarray], place: int, value: np.ndarray, copy: bool) -> None:
        """Have the loops read `value`, or a copy in the node's room. They check no bounds, so this does."""
        if value.shape != (shape := (self._order[place].size, self._n)):
            raise ValueError(f"a graph needs an array of shape {shape}, not {value.shape}")
        if copy:
            values[place][...] = value
        else:
            values[place] = np.ascontiguousarray(value, np.float64)
            self._addresses[place] = native.where(values[place])

    def _call(self, values: dict[int, np.ndarray], place: int, t: float) -> None:
        """Have NumPy, or the user's function, work out the node at `place`."""
        node, operands = self._order[place], []
        for operand in node.operands:
            if isinstance(operand, Constant):
                operands.append(np.broadcast_to(operand.values[:, None], (operand.size, self._n)))
            else:
                operands.append(values[self._places[operand]] if operand.size else np.empty((0, self._n)))
        if isinstance(node, Matrix) and isinstance(node.matrix, np.ndarray):
            np.matmul(node.matrix, operands[0], out=values[place])
            return
        value = node.at(t, *operands)
        # A later call may reuse the array that this one returned, and a later loop may overwrite an operand.
        copy = value.size <= _COPIED or place != self._last_call
        if not copy and np.may_share_memory(value, self._work):
            value = value.copy()
        self._hold(values, place, value, copy)
