"""The array that a function is called on to trace it."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dlr_mpi.lowering.graph import Node
from dlr_mpi.lowering.tracing import refusal
from dlr_mpi.lowering.tracing.count import Count
from dlr_mpi.lowering.tracing.protocols import Traced
from dlr_mpi.lowering.tracing.tape import ACTIVE, FIRST_ENTRY, PARTICLES, active, refuse, refuse_kept

REAL, COMPLEX = np.dtype(np.float64), np.dtype(np.complex128)
# Doubles can do the arithmetic of these types, short of overflow.
FOLLOWED = {REAL, COMPLEX, *map(np.dtype, (bool, np.int64, np.int32))}


class StandIn(Traced):
    """An array of `dims`, held as cells, or as nodes with the particles along the last axis, or as both.

    There is one node, or a real and an imaginary one. A constant node may have size 1. Cells are made only when
    entries are moved, and views share them as NumPy's do.
    """

    __slots__ = ("_cells", "_nodes", "_read_at", "_shared", "_view", "dims", "dtype", "tape")

    def __init__(
        self,
        dims: tuple[int, ...],
        dtype: Any,
        nodes: tuple[Node, ...] | None,
        cells: np.ndarray | None = None,
    ) -> None:
        self.tape = active()
        self.dims, self.dtype, self._nodes, self._cells = dims, np.dtype(dtype), nodes, cells
        self._read_at = self.tape.writes if nodes else -1
        self._shared = cells is not None  # whether a write through another stand-in can change this one
        self._view: Callable[[], np.ndarray] | None = None

    @classmethod
    def of_cells(cls, cells: Any, dtype: Any, nodes: tuple[Node, ...] | None = None) -> "StandIn":
        if not isinstance(cells, np.ndarray):
            cells = refuse("picking out one particle", refusal.MIXING) if active().tail else np.array(cells)
        if cells.dtype != (COMPLEX if np.dtype(dtype).kind == "c" else REAL):
            refuse(f"an array of {cells.dtype}", refusal.DOUBLES)
        return cls(cells.shape, dtype, nodes, cells)

    def viewed(
        self,
        view: Callable[[np.ndarray], np.ndarray],
        dims: tuple[int, ...],
        dtype: Any,
        nodes: tuple[Node, ...] | None,
    ) -> "StandIn":
        """The stand-in for ``view(cells)``. If its `nodes` are known, the cells may never have to be made."""
        if not nodes or self._cells is not None:
            return StandIn.of_cells(view(self.cells), dtype, nodes)
        result = StandIn(dims, dtype, nodes)
        result._view, result._shared, self._shared = lambda: view(self.cells), True, True
        self._read_at = self.tape.writes
        return result

    @property
    def cells(self) -> np.ndarray:
        if self.tape is not ACTIVE.get():
            refuse_kept()
        if self._cells is None and self._view:
            self._cells = self._view()
        elif self._cells is None:
            assert self._nodes is not None
            parts = [
                self.tape.cells(node, math.prod(self.own_dims)).reshape(self.dims) for node in self._nodes
            ]
            self._cells = parts[0] if len(parts) == 1 else np.empty(self.dims, COMPLEX)
            if len(parts) == 2:
                self._cells.real, self._cells.imag = parts
            self._read_at, self._shared = self.tape.writes, True
        return self._cells

    @property
    def known_nodes(self) -> tuple[Node, ...] | None:
        """The nodes, if they can be had without reading the cells."""
        if self.tape is not ACTIVE.get():
            refuse_kept()
        return self._nodes if not self._shared or self._read_at == self.tape.writes else None

    @property
    def nodes(self) -> tuple[Node, ...] | None:
        """None unless the last axis runs over the particles and treats them alike."""
        if self.known_nodes is None:
            cells = self.cells
            if not self.tape.ends_in_particles(self.dims):
                return None
            read = [
                self.tape.read(part) for part in ((cells.real, cells.imag) if self.is_complex else (cells,))
            ]
            self._nodes = None if None in read else tuple(node for node in read if node)
            self._read_at = self.tape.writes
        return self._nodes

    def write(self, key: Any, value: "StandIn") -> None:
        """``self[key] = value``, for a value of this dtype."""
        if not self._shared and key is ... and value.dims == self.dims and self.known_nodes and value.nodes:
            self._nodes = value.nodes
        else:
            self.cells[key] = value.cells
            self.tape.writes += 1

    @property
    def own_dims(self) -> tuple[int, ...]:
        """Those of one particle's entries, if the particles are last."""
        return self.dims[:-1] if self.tape.tail else self.dims

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    @property
    def ndim(self) -> int:
        return len(self.dims)

    @property
    def shape(self) -> tuple[int, ...]:
        if self.tape is not ACTIVE.get():
            return (0,) * self.ndim  # so that code which keeps a work array for each shape makes a new one
        return (*self.dims[:-1], Count(PARTICLES)) if self.seems_particles_last() else self.dims

    def seems_particles_last(self) -> bool:
        """From the first two cells only, so as to be quick."""
        if not self.tape.tail:
            return False
        if self._cells is None or self.dims[-1:] != (PARTICLES,) or not self._cells.size:
            return self._cells is None
        first, second = self._cells.real[(0,) * (self.ndim - 1)][:2].view(np.int64).tolist()
        return second - first == (first >= FIRST_ENTRY)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __len__(self) -> int:
        if not self.dims:
            raise TypeError("a number has no length")
        return self.shape[0]

    def __iter__(self) -> Iterator["StandIn"]:
        return (self[i] for i in range(len(self)))

    @property
    def real(self) -> "StandIn":
        return self._part(0) if self.is_complex else self

    @real.setter
    def real(self, value: Any) -> None:
        self.real[...] = value

    @property
    def imag(self) -> Any:
        return self._part(1) if self.is_complex else np.zeros_like(self)

    @imag.setter
    def imag(self, value: Any) -> None:
        self.imag[...] = value

    def _part(self, which: int) -> "StandIn":
        nodes = self.known_nodes
        return self.viewed(np.imag if which else np.real, self.dims, REAL, nodes and (nodes[which],))

    def __copy__(self, memo: Any = None) -> "StandIn":
        return self.copy()

    __deepcopy__ = __copy__


def _in_place(name: str) -> Callable[[StandIn, Any], Any]:
    """One entry is a number, which ``+=`` replaces and does not change."""
    on_array = getattr(Traced, name)
    return lambda x, other: on_array(x, other) if x.dims else NotImplemented


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor"):
    setattr(StandIn, f"__i{_name}__", _in_place(f"__i{_name}__"))
