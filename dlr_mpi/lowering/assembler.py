"""From graphs to the machine's instructions: each node is worked out at just the rows that are wanted of it."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from dlr_mpi.kernels.entrywise import CODES
from dlr_mpi.lowering import lifts, machine
from dlr_mpi.lowering.graph import Call, Capped, Constant, Entrywise, Input, Matrix, Node, Take, Varying
from dlr_mpi.lowering.lifts import Closed, Monomial, Monomials
from dlr_mpi.lowering.machine import Op
from dlr_mpi.lowering.program import Program

_COPY = CODES[np.positive]


class Assembler:
    """Writes one `Program`. A value is known by the rows of the work array that hold its entries."""

    def __init__(
        self,
        order: Sequence[Node],
        monomials: Monomials,
        sizes: Mapping[str, int],
        noise_rows: Mapping[str, slice],
        sampled_rows: Mapping[str, np.ndarray],
    ) -> None:
        """`order` has every node after its operands, and `sizes` the number of features in each group."""
        self.program = Program()
        self._order, self._place = order, {node: i for i, node in enumerate(order)}
        self._monomials, self._sizes = monomials, sizes
        self._noise_rows, self._sampled_rows = noise_rows, sampled_rows
        self._first_row: dict[Monomial, int] = {}
        self._ready: set[Monomial] = set()
        self._wanted: dict[Node, list[np.ndarray]] = {}
        self._held: dict[Node, np.ndarray] = {}  # It gives the row of each entry of a node.
        self._homes: dict[Node, int] = {}  # A node that is a feature must end up at this row.
        # A node lies in these blocks of rows, each given by its first row and its height.
        self._blocks: dict[Node, set[tuple[int, int]]] = {}
        self._free: dict[int, list[int]] = {}  # It has the first rows of free blocks, by their height.
        self._uses: dict[tuple[int, int], int] = {}

    def reserve(self, monomial: Monomial) -> slice:
        """The rows of a monomial's features. Those reserved one after another are adjacent."""
        count = lifts.count(monomial, self._sizes)
        if monomial not in self._first_row:
            self._first_row[monomial] = self.program.new_rows(count)
        return slice(self._first_row[monomial], self._first_row[monomial] + count)

    def features(self, monomial: Monomial) -> slice:
        """As `reserve`, and have them worked out by now."""
        rows = self.reserve(monomial)
        if monomial not in self._ready:
            self._ready.add(monomial)
            self._work_out(monomial, rows.start, rows.stop - rows.start)
        return rows

    def _work_out(self, monomial: Monomial, first: int, count: int) -> None:
        emit = self.program.emit
        if len(monomial) > 1:
            factors = lifts.factors(monomial, tuple(self._sizes[group] for group in monomial))
            rows = [self.features((group,)).start + factors[:, i] for i, group in enumerate(monomial)]
            for i, right in enumerate(rows[1:]):
                self._entrywise(CODES[np.multiply], first, first + np.arange(count) if i else rows[0], right)
        elif monomial == ():
            emit(Op.ONE, first, 1)
        elif monomial == ("Y",):
            emit(Op.LOAD_Y, first, count)
        elif monomial == ("y",):
            centre = self.program.slot((count,), lambda bound: bound.centre)
            emit(Op.WITH_CONSTANT, first, count, self.features(("Y",)).start, centre, 0, CODES[np.subtract])
        else:
            self._load(monomial[0], first, count)

    def _load(self, name: str, first: int, count: int) -> None:
        self.program.emit(
            Op.LOAD, first, count, *((0, 1) if name == "p" else (self._noise_rows[name].start, 0))
        )

    def work_out(self, outputs: Sequence[Node] = ()) -> None:
        """Emit the features of every `Closed` node, and store all rows of `outputs`, one after another."""
        closed = [node for node in self._order if isinstance(node, Closed)]
        for node in outputs:
            self._want(node, np.arange(node.size))
        for node in closed:
            self._want(node.operands[0], self._rows_of(node))
            self._homes.setdefault(node.operands[0], self.reserve((node.group,)).start)
        rows = {}
        for node in reversed(self._order):
            if node in self._wanted:
                rows[node] = self._pass_back(node, _distinct(self._wanted.pop(node)))
        last_use = {o: node for node in self._order if node in rows or node in closed for o in node.operands}
        ends = dict(zip(outputs, itertools.accumulate(node.size for node in outputs), strict=True))
        for node in self._order:
            if isinstance(node, Closed):
                self._ready.add((node.group,))
                self._copy(self._at(node.operands[0], self._rows_of(node)), self.reserve((node.group,)).start)
            if node in rows and len(rows[node]):
                self._emit(node, rows[node])
            if node in ends:
                for at, count, (first,) in _runs(self._at(node, np.arange(node.size))):
                    self.program.emit(Op.STORE, first, count, ends[node] - node.size + at)
            for operand in set(node.operands):
                if last_use.get(operand) is node:
                    self._release(operand)

    def _rows_of(self, node: Closed) -> np.ndarray:
        return np.arange(node.size) if node.exact else self._sampled_rows[node.group]

    def _want(self, node: Node, rows: np.ndarray) -> None:
        self._wanted.setdefault(node, []).append(rows)

    def _is_lifted(self, node: Node) -> bool:
        """Whether its rows are best had as rows of its lifts times the features."""
        monomials = self._monomials(node)
        if monomials is None or (isinstance(node, Input) and node.name != "x"):
            return False
        if isinstance(node, Entrywise | Take):
            plain = all(len(m) == 1 and (m[0] == "p" or m[0] in self._noise_rows) for m in monomials if m)
            return max(map(len, monomials)) <= 1 and not (plain and any(monomials))
        sparse = isinstance(node, Varying) or scipy.sparse.issparse(getattr(node, "matrix", None))
        return not (sparse and self._monomials.is_wide(monomials))

    def _pass_back(self, node: Node, rows: np.ndarray) -> np.ndarray:
        """Want of the operands what `rows` of `node` need. Returns the rows that will be worked out."""
        if self._is_lifted(node) or isinstance(node, Input) or not len(rows):
            return rows
        if isinstance(node, Take):
            for operand, (_, its_rows) in zip(node.operands, _sources(node, rows), strict=True):
                self._want(operand, its_rows)
        elif isinstance(node, Entrywise | Capped) or (isinstance(node, Call) and node.pointwise):
            for operand in node.operands:
                if operand is not _folded_constant(node) and not self._is_made_anew(node, operand):
                    self._want(operand, rows % operand.size)
        elif isinstance(node, Matrix) and scipy.sparse.issparse(node.matrix):
            self._want(node.operands[0], node.matrix.indices[_entries(node.matrix, rows)[1]])
        else:
            for operand in node.operands:
                if not self._is_made_anew(node, operand):
                    self._want(operand, np.arange(operand.size))
            return rows if isinstance(node, Matrix) else np.arange(node.size)
        return rows

    def _emit(self, node: Node, rows: np.ndarray) -> None:
        held = self._held[node] = np.empty(node.size, np.int64)
        if isinstance(node, Input) and node.name != "x":
            held[:] = self.features((node.name,)).start + np.arange(node.size)
        elif isinstance(node, Take | Capped) and not self._is_lifted(node):  # the same rows, by other numbers
            places: Any = _sources(node, rows) if isinstance(node, Take) else [(slice(None), rows)]
            for operand, (where, its_rows) in zip(node.operands, places, strict=True):
                held[rows[where]] = self._at(operand, its_rows)
            self._hold(node, {block for o in node.operands for block in self._blocks.get(o, ())})
        else:
            first = self._block_for(node, len(rows))
            held[rows] = first + np.arange(len(rows))
            self._compute(node, rows, first)

    def _compute(self, node: Node, rows: np.ndarray, first: int) -> None:
        program, place, count = self.program, self._place[node], len(rows)
        if self._is_lifted(node):
            return self._product(node, rows, first)
        if isinstance(node, Matrix) and scipy.sparse.issparse(node.matrix):
            starts, entries = _entries(node.matrix, rows)
            columns = self._at(node.operands[0], node.matrix.indices[entries])
            data = program.slot(entries.shape, lambda bound: bound.order[place].matrix.data[entries])
            return program.emit(
                Op.SPARSE, first, count, program.listed(starts), program.listed(columns), 0, data
            )
        if isinstance(node, Entrywise) and (code := machine.code_of(node.function)) is not None:
            if (fixed := _folded_constant(node)) is None:
                return self._entrywise(code, first, *(self._at(o, rows % o.size) for o in node.operands))
            swapped, at = node.operands[0] is fixed, self._place[fixed]
            numbers = program.slot((count,), lambda bound: bound.order[at].values[rows % fixed.size])
            for at_row, length, (a,) in _runs(self._at(node.operands[swapped], rows)):
                program.emit(Op.WITH_CONSTANT, first + at_row, length, a, numbers + at_row, swapped, code)
            return None
        by_row = isinstance(node, Entrywise) or (isinstance(node, Call) and node.pointwise)
        wanted = [rows % o.size if by_row else np.arange(o.size) for o in node.operands]
        blocks = [self._adjacent(node, o, each) for o, each in zip(node.operands, wanted, strict=True)]
        if isinstance(node, Matrix):
            matrix = program.slot((count, blocks[0][1]), lambda bound: bound.order[place].matrix[rows])
            program.emit(Op.PRODUCT, first, count, *blocks[0], -1, matrix)
        elif isinstance(node, Call) and (
            route := machine.compiled(node.f, len(blocks), len(node.shape), node.pointwise)
        ):
            program.emit(Op.COMPILED, first, count, program.listed(np.ravel(blocks)), len(blocks), *route)
        else:
            program.emit_python(place, first, count, blocks)
        return self._release(None)

    def _product(self, node: Node, rows: np.ndarray, first: int) -> None:
        place, base = self._place[node], -1
        self.program.lifted.add(place)
        whole = len(rows) == node.size and bool((rows == np.arange(node.size)).all())
        for monomial in sorted(self._monomials(node) or (), reverse=True):
            features = self.features(monomial)
            width = features.stop - features.start
            matrix = self.program.slot((len(rows), width), _rows_of_lift(place, monomial, width, rows, whole))
            self.program.emit(Op.PRODUCT, first, len(rows), features.start, width, base, matrix)
            base = first

    def _is_made_anew(self, user: Node, node: Node) -> bool:
        """A user's function may change its operands. Where one can be made afresh for it, that spares a copy."""
        return isinstance(user, Call) and (isinstance(node, Input) or self._is_lifted(node))

    def _adjacent(self, user: Node, node: Node, rows: np.ndarray) -> tuple[int, int]:
        """`rows` of `node` in one block, which for a user's function is its own."""
        if not isinstance(user, Call) and len(_runs(held := self._at(node, rows))) == 1:
            return int(held[0]), len(rows)
        first = self._new_block(len(rows))
        self._hold(None, {(first, len(rows))})
        if not self._is_made_anew(user, node):
            self._copy(self._at(node, rows), first)
        elif isinstance(node, Input) and node.name != "x":
            self._load(node.name, first, len(rows))
        else:
            self._product(node, rows, first)
        return first, len(rows)

    def _at(self, node: Node, rows: np.ndarray) -> np.ndarray:
        return self._held[node][rows] if len(rows) else rows

    def _copy(self, held: np.ndarray, first: int) -> None:
        if not np.array_equal(held, first + np.arange(len(held))):
            self._entrywise(_COPY, first, held)

    def _entrywise(self, code: int, first: int, *operands: np.ndarray) -> None:
        for at, count, starts in _runs(*operands):
            self.program.emit(Op.ENTRYWISE, first + at, count, *(starts * 3)[:3], code)

    def _block_for(self, node: Node, count: int) -> int:
        closed = [each for each in self._order if isinstance(each, Closed) and each.operands[0] is node]
        if len(closed) == 1 and count == len(self._rows_of(closed[0])):
            return self._homes[node]
        first = self._new_block(count)
        self._hold(node, {(first, count)})
        return first

    def _new_block(self, count: int) -> int:
        return self._free[count].pop() if self._free.get(count) else self.program.new_rows(count)

    def _hold(self, node: Any, blocks: set[tuple[int, int]]) -> None:
        self._blocks.setdefault(node, set()).update(blocks)
        for block in blocks:
            self._uses[block] = self._uses.get(block, 0) + 1

    def _release(self, node: Any) -> None:
        for block in self._blocks.pop(node, ()):
            self._uses[block] -= 1
            if not self._uses[block]:
                self._free.setdefault(block[1], []).append(block[0])


def _folded_constant(node: Node) -> Constant | None:
    """The operand that an instruction takes from its numbers, and not from rows."""
    if isinstance(node, Entrywise) and len(node.operands) == 2 and machine.code_of(node.function) is not None:
        return next((operand for operand in node.operands if isinstance(operand, Constant)), None)
    return None


def _rows_of_lift(place: int, monomial: Monomial, width: int, rows: Any, whole: bool) -> Callable[[Any], Any]:
    def get(bound: Any) -> np.ndarray:
        lift = lifts.dense(bound.of[bound.order[place]][monomial], width)
        return lift if whole else lift[rows]

    return get


def _distinct(parts: list[np.ndarray]) -> np.ndarray:
    """In the order in which they first come, so that the operands of most operations lie side by side."""
    rows = np.concatenate(parts)
    return rows[np.sort(np.unique(rows, return_index=True)[1])]


def _sources(node: Take, rows: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each operand: which of `rows` come from it, and from which of its own."""
    index, first, found = node.index[rows], 0, []
    for operand in node.operands:
        where = (first <= index) & (index < first + operand.size)
        found.append((where, index[where] - first))
        first += operand.size
    return found


def _entries(matrix: Any, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each of the `rows` of a CSR matrix starts among their entries, and which entries those are."""
    lengths = matrix.indptr[rows + 1] - matrix.indptr[rows]
    starts = np.append(0, np.cumsum(lengths))
    return starts, np.repeat(matrix.indptr[rows] - starts[:-1], lengths) + np.arange(starts[-1])


def _runs(*operands: np.ndarray) -> list[tuple[int, int, list[int]]]:
    """Stretches over which every operand's rows are adjacent: where each begins, its length, and their first rows."""
    table = np.array(operands)
    begins = np.flatnonzero((np.diff(table, prepend=-2) != 1).any(axis=0))
    lengths = np.diff(begins, append=table.shape[1])
    return list(zip(begins.tolist(), lengths.tolist(), table[:, begins].T.tolist(), strict=True))
