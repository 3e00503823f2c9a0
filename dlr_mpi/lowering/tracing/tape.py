"""The nodes of one trace, and the cells by which NumPy itself moves their entries about.

An array of *cells* has a stand-in's shape, with `PARTICLES` particles. A cell is a double: either a constant, or a
NaN whose spare bits number one entry of one node for one particle. Slices, views, assignment, padding and the like
only copy doubles, so they are run on the cells as they are, and `Tape.read` finds what came of them.

In a function of one state, stand-ins and cells have no axis for the particles.
"""

import sys
from bisect import bisect_right
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from types import FrameType
from typing import Any, NoReturn

import numpy as np

from dlr_mpi.lowering.graph import Constant, Entrywise, Matrix, Node, Operator, Take, constant, entrywise
from dlr_mpi.lowering.tracing.refusal import Untraceable, users_line

PARTICLES = 5
FIRST_ENTRY = 0x7FFC << 48  # As an integer, this is above every number, and the NaNs that arithmetic makes.

MAX_NODES = 2_000
MAX_OPERATIONS = 10_000
# An array may be so many times larger than the largest argument. One with `_SMALL` entries is always allowed.
MAX_GROWTH, _SMALL = 32, 1 << 20
_MAX_HELD = 100_000_000  # A graph may hold so many indices and constants.
_LOOP = "replace the Python loop by operations on whole arrays, such as x[1:] - x[:-1] or np.roll"

ACTIVE: ContextVar["Tape | None"] = ContextVar("tape", default=None)


class Abort(BaseException):
    """Unwinds the user's function, past its ``except Exception``. The tape holds the reason."""


class Tape:
    def __init__(self, largest: int, caller: FrameType, rebinds: bool) -> None:
        self.caller: FrameType | None = caller
        self.refusal: Exception | None = None
        self.rebinds = rebinds  # whether a copy of the function is run; see `rebinding`
        # This is the axis of the particles, or () in a function of one state.
        self.tail: tuple[int, ...] = (PARTICLES,)
        # These are the conditions met on this way through such a function, and what the next ones are to give.
        self.decided: dict[Node, bool] = {}
        self.to_decide: list[bool] = []
        self.ways = 0  # through that function, so far
        self._borrowed: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self.raised = False  # whether the refusal is an exception of the function's own
        self.max_entries = max(_SMALL, MAX_GROWTH * largest)
        self.writes = 0  # to any cells
        self._operations = self._made = self._held = 0
        self._numbered: list[Node] = []
        self._starts = [0]
        self._start_of: dict[Node, int] = {}
        self._known: dict[Any, Any] = {}

    def close(self) -> None:
        """Let go of the graph, since the user's code may have kept a stand-in."""
        self.give_back()
        self.caller, self._numbered, self._start_of, self._known, self.decided = None, [], {}, {}, {}

    @property
    def width(self) -> int:
        """How many particles the cells have."""
        return PARTICLES if self.tail else 1

    def ends_in_particles(self, dims: tuple[int, ...]) -> bool:
        return not self.tail or dims[-1:] == self.tail

    def borrow(self, array: np.ndarray) -> None:
        """Use the memory of a real array for cells, until `give_back`."""
        owner = _owner(array)
        if id(owner) not in self._borrowed:
            self._borrowed[id(owner)] = owner, owner.copy()

    def uses(self, array: np.ndarray) -> bool:
        return bool(self._borrowed) and id(_owner(array)) in self._borrowed

    def give_back(self) -> None:
        while self._borrowed:
            owner, contents = self._borrowed.popitem()[1]
            if owner.flags.writeable:
                owner[...] = contents

    def count_operation(self) -> None:
        self._operations += 1
        if self._operations > MAX_OPERATIONS:
            refuse_at_length(f"a Python loop of more than {MAX_OPERATIONS:,} operations", _LOOP)

    def allow(self, cells: int) -> None:
        if cells > self.max_entries * self.width:
            refuse(
                f"an array of {cells // self.width:,} entries for each particle",
                "avoid arrays over all pairs of components: write sums over pairs as products with a matrix",
            )

    def add(self, node: Node, held: int = 0) -> Node:
        """Count `node`, which holds `held` numbers. If its operands are constants, then so is what is returned."""
        operands: Any = node.operands
        if operands and type(operands[0]) is Constant and all(type(each) is Constant for each in operands):
            return self.constant(node.apply(*(operand.values[:, None] for operand in operands)))
        if isinstance(node, Matrix | Operator):
            siblings = self._known.setdefault((type(node), node.operands), [])
            if self.ways > 1 and (
                twin := next((other for other in siblings if act_alike(node, other)), None)
            ):
                return twin
            siblings.append(node)
        self._made += 1
        self._held += held
        if self._made > MAX_NODES:
            refuse_at_length(f"a Python loop of more than {MAX_NODES:,} operations on the state", _LOOP)
        if self._held > _MAX_HELD:
            refuse_at_length(f"a graph of more than {_MAX_HELD:,} indices", _LOOP)
        return node

    def constant(self, values: Any) -> Node:
        """Of size 1 if the values are all the same."""
        flat = np.asarray(values, np.float64).ravel()
        if flat.size > 1 and flat[0] == flat[-1] and (flat == flat[0]).all():
            flat = flat[:1]
        return (
            self.number(flat[0])
            if flat.size == 1
            else self._shared((), flat, "values", lambda: constant(flat))
        )

    def number(self, value: float) -> Node:
        key = float(value).hex()  # It tells the two zeros apart.
        if key not in self._known:
            self._known[key] = Constant(1, (), np.array([value], np.float64))
        return self._known[key]

    def taken(self, node: Node, index: np.ndarray) -> Node | None:
        """Some entries of `node`, if they can be had without cells."""
        if isinstance(node, Take) and len(node.operands) == 1:
            index, node = node.index[index], node.operands[0]
        return None if isinstance(node, Take | Constant) or not index.size else self._take((node,), index)

    def _take(self, operands: tuple[Node, ...], index: np.ndarray) -> Node:
        if len(operands) == 1 and index.size == operands[0].size and (index[1:] > index[:-1]).all():
            return operands[0]
        return self._shared(operands, index, "index", lambda: Take(index.size, operands, index))

    def entrywise(self, function: Callable[..., Any], *operands: Node) -> Node:
        key = (Entrywise, function, operands)
        if key not in self._known:
            self._known[key] = self.add(entrywise(function, *operands))
        return self._known[key]

    def _shared(
        self, operands: tuple[Node, ...], array: np.ndarray, field: str, make: Callable[[], Node]
    ) -> Node:
        """One node for equal constants, or equal takes, so that an expression written twice is one node."""
        key = (operands, array.size, array[:: array.size // 7 + 1].tobytes())
        node = self._known.get(key)
        if node is None or (array.size > 6 and not np.array_equal(getattr(node, field), array)):
            node = self._known[key] = self.add(make(), array.size)
        return node

    def cells(self, node: Node, size: int) -> np.ndarray:
        """New (size, width) cells for `node`."""
        width = self.width
        if isinstance(node, Constant):
            if node.size == 1:
                return np.full((size, width), node.values[0])
            return np.repeat(node.values, width).reshape(size, width)
        if isinstance(node, Take):
            return node.apply(*(self.cells(operand, operand.size) for operand in node.operands))
        if node not in self._start_of:
            self._start_of[node] = self._starts[-1]
            self._numbered.append(node)
            self._starts.append(self._starts[-1] + size)
        first = FIRST_ENTRY + self._start_of[node] * width
        return np.arange(first, first + size * width).view(np.float64).reshape(size, width)

    def read(self, cells: np.ndarray) -> Node | None:
        """The node that real `cells` hold, if their last axis runs over the particles and treats them alike."""
        bits = cells.view(np.int64).ravel()
        first = bits[:: self.width].copy()
        varies = first >= FIRST_ENTRY
        count = np.count_nonzero(varies)
        mixed = count < varies.size
        if self.tail:  # From one particle to the next, an entry's cell goes up by 1 and a constant stays.
            wrong = bits[1:] - bits[:-1] != (np.repeat(varies, PARTICLES)[1:] if mixed else 1)
            wrong[PARTICLES - 1 :: PARTICLES] = False
            if wrong.any():
                return None
        if not count:
            return self.constant(first.view(np.float64))
        entries = numbers = (first[varies] if mixed else first) - FIRST_ENTRY
        if self.tail:
            entries = numbers // PARTICLES
            if (entries * PARTICLES != numbers).any():
                return None
        operands, index = self._sources(entries)
        if mixed:
            rest = self.constant(first[~varies].view(np.float64))
            first[varies] = index
            first[~varies] = sum(operand.size for operand in operands) + np.arange(rest.size)
            operands, index = (*operands, rest), first
        return self._take(operands, index)

    def _sources(self, entries: np.ndarray) -> tuple[tuple[Node, ...], np.ndarray]:
        """The nodes that own the numbered entries, and the entries' places when those nodes are stacked."""
        low, high = (bisect_right(self._starts, int(end)) - 1 for end in (entries.min(), entries.max()))
        if low == high:
            return (self._numbered[low],), entries - self._starts[low]
        starts = np.array(self._starts[low : high + 2])
        owners = np.searchsorted(starts, entries, side="right") - 1
        used = np.bincount(owners) > 0
        left_out = starts[0] + np.cumsum(np.diff(starts) * ~used)
        return tuple(self._numbered[low + i] for i in np.flatnonzero(used)), entries - left_out[owners]


def act_alike(a: Any, b: Any) -> bool:
    """Whether two `Matrix` or `Operator` nodes, with operands of the same sizes, are the same linear map."""
    if a.size != b.size or (isinstance(a, Matrix) and a.matrix is b.matrix):
        return a.size == b.size
    # The values are irregular, so that different maps do not agree on them by symmetry.
    values = [np.sin(np.arange(1.0, operand.size + 1) ** 2)[:, None] for operand in a.operands]
    return np.array_equal(a.apply(*values), b.apply(*values))


def _owner(array: np.ndarray) -> np.ndarray:
    return array.base if isinstance(array.base, np.ndarray) else array


def active() -> Tape:
    tape = ACTIVE.get()
    if tape is None:
        refuse_kept()
    return tape


def users_frames() -> Iterator[tuple[FrameType, int]]:
    """The frames inside the trace, with their lines, from the innermost out."""
    tape = ACTIVE.get()
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and (tape is None or frame is not tape.caller):
        yield frame, frame.f_lineno
        frame = frame.f_back


def abort(error: Exception) -> NoReturn:
    """End the trace with `error`, whatever the user's code catches."""
    tape = ACTIVE.get()
    if tape is None:
        raise error
    tape.refusal = tape.refusal or error
    raise Abort


def refuse(operation: str, advice: str) -> NoReturn:
    abort(Untraceable(operation, advice, *users_line(users_frames())))


def refuse_at_length(operation: str, advice: str) -> NoReturn:
    """For a function that took long to get so far, and should not be tried again."""
    error = Untraceable(operation, advice, *users_line(users_frames()))
    error.is_long = True
    abort(error)


def refuse_kept() -> NoReturn:
    refuse(
        "an array kept from an earlier call",
        "make work arrays anew in each call, or pass trace=False to the Simulation",
    )
