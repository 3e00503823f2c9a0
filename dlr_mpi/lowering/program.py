"""A table of instructions, with the numbers that it reads. The table lasts, and the numbers are set in each step."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dlr_mpi.lowering import machine
from dlr_mpi.lowering.graph import Call, Node
from dlr_mpi.lowering.lifts import Lifts
from dlr_mpi.lowering.machine import Op

# A tile's work arrays hold so many numbers. Python's overhead needs large tiles, which fill most of a
# second-level cache. Machine code does best with small ones.
_PYTHON_TILE = 48_000
_COMPILED_TILE = 30_000
_NARROWEST, _WIDEST = 56, 4088
_LARGEST_TILE = 4_000_000  # Only a huge d takes a tile below the narrowest width.

NOTHING = np.empty((0, 0))


def tile_width(rows: int, numbers: int = _PYTHON_TILE) -> int:
    """Particles in a tile that holds `rows` numbers for each.

    An odd multiple of eight: whole cache lines, but rows that don't compete for the same sets of the cache.
    """
    width = max(min(numbers // rows, _WIDEST), min(_NARROWEST, _LARGEST_TILE // rows), 8)
    return (width - 8) // 16 * 16 + 8


class Program:
    """Written by an `Assembler`. Then, in each step, `bind` it and `run` it. It knows a node by its place."""

    def __init__(self) -> None:
        self.rows = 0  # of the work array
        self.lifted: set[int] = set()  # the places of the nodes whose lifts it reads
        self._lines: list[tuple[int, ...]] = []
        self._slots: list[tuple[int, tuple[int, ...], Callable[[Lifts], Any] | None]] = []
        self._listed: list[np.ndarray] = [np.zeros(0, np.int64)]
        self._python: list[tuple[int, list[tuple[int, int]]]] = []
        self._count = 0
        self._order: Sequence[Node] = ()

    def new_rows(self, count: int) -> int:
        self.rows += count
        return self.rows - count

    def emit(self, op: Op, *fields: int) -> None:
        self._lines.append((op, *fields, *[0] * (6 - len(fields))))

    def emit_python(self, place: int, first: int, count: int, blocks: list[tuple[int, int]]) -> None:
        """Have NumPy work out the node at `place`, from operands in these blocks of rows."""
        self.emit(Op.PYTHON, first, count, len(self._python))
        self._python.append((place, blocks))

    def slot(self, shape: tuple[int, ...], source: Callable[[Lifts], Any] | None = None) -> int:
        """Room among the numbers, which `bind` fills from `source`. Returns where it begins."""
        self._slots.append((self._count, shape, source))
        self._count += math.prod(shape)
        return self._slots[-1][0]

    def listed(self, indices: np.ndarray) -> int:
        self._listed.append(indices)
        return sum(map(len, self._listed[:-1]))

    def numbers_at(self, first: int, shape: tuple[int, ...]) -> np.ndarray:
        return self._arrays[1][first : first + math.prod(shape)].reshape(shape)

    @functools.cached_property
    def width(self) -> int:
        return tile_width(self.rows, _PYTHON_TILE if self._python else _COMPILED_TILE)

    @functools.cached_property
    def operations(self) -> int:
        """About how many a particle takes, without what the user's own functions do."""
        deep = (Op.PRODUCT, Op.ADVANCE, Op.MOMENTS)
        return sum(
            count * (b if op in deep else count if op in (Op.LOAD_Y, Op.GRAMIAN) else 1)
            for op, _, count, _, b, *_ in self._lines
        )

    @property
    def left_to_numpy(self) -> list[Node]:
        """The nodes that `operations` leaves out, as last bound."""
        return [self._order[place] for place, _ in self._python]

    @functools.cached_property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        indices = np.concatenate(self._listed).astype(np.int64)
        work = machine.aligned(self.rows * self.width)
        return np.array(self._lines, np.int64), np.zeros(self._count), indices, work

    @functools.cached_property
    def _machine(self) -> Any:
        return (
            machine.run_with_calls() if any(line[0] == Op.COMPILED for line in self._lines) else machine.run
        )

    @functools.cached_property
    def _views(self) -> list[tuple[np.ndarray, Callable[[Lifts], Any]]]:
        return [(self.numbers_at(first, shape), source) for first, shape, source in self._slots if source]

    def bind(self, lifts: Lifts) -> None:
        self._order = lifts.order
        for view, source in self._views:
            view[...] = source(lifts)

    def run(self, t: float, R: Any, stored: Any, dW: Any, p: Any, result: Any, sums: Any = NOTHING) -> None:
        """Work through the columns of `stored`, whose Y is R times them, and of `dW`, `p` and `result`.

        Each row of these must be contiguous.
        """
        arguments = (*self._arrays, t, R, stored, dW, p, result, sums, self.width)
        start, line = self._machine(*arguments, 0, 0)
        while line >= 0:
            self._in_python(t, self._lines[line], min(self.width, stored.shape[1] - start))
            start, line = self._machine(*arguments, start, line + 1)

    def tile(self, width: int) -> np.ndarray:
        """The work array, as the latest tile of that width has it."""
        return self._arrays[3][: self.rows * width].reshape(self.rows, width)

    def _in_python(self, t: float, line: tuple[int, ...], width: int) -> None:
        work = self.tile(width)
        place, blocks = self._python[line[3]]
        node, operands = self._order[place], [work[first : first + count] for first, count in blocks]
        value = node.on_scratch(t, *operands) if isinstance(node, Call) else node.at(t, *operands)
        work[line[1] : line[1] + line[2]] = value
