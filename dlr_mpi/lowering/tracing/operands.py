"""Bringing operands to the graph's form: stand-ins of one shape, with the particles along the last axis."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np

from dlr_mpi.lowering.graph import Constant, Node, constant
from dlr_mpi.lowering.tracing import refusal
from dlr_mpi.lowering.tracing.count import Count, refuse_count
from dlr_mpi.lowering.tracing.protocols import Traced
from dlr_mpi.lowering.tracing.standin import COMPLEX, REAL, StandIn
from dlr_mpi.lowering.tracing.tape import FIRST_ENTRY, PARTICLES, active, refuse
from dlr_mpi.lowering.tracing.work import Work, holds_stand_in

Array = StandIn | np.ndarray
Restore = Callable[[StandIn], StandIn]


def refuse_mixing() -> NoReturn:
    refuse("an operation that mixes particles, or tells them apart", refusal.MIXING)


def as_array(value: Any) -> Any:
    """A stand-in, or a real array of numbers."""
    if isinstance(value, StandIn):
        return value
    if type(value) is Work:
        return value.current()
    if isinstance(value, Traced):
        refuse("this use of entries picked by a mask", refusal.BRANCH)
    if isinstance(value, Count):
        refuse_count()
    if holds_stand_in(value):
        return np.stack([as_array(item) for item in value])
    if isinstance(value, np.matrix | np.ma.MaskedArray):
        refuse(f"a {type(value).__name__}", "make it a plain array with np.asarray, outside the function")
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        refuse(f"an operand of type {type(value).__name__}", refusal.OTHER)
    return array


def dims_of(array: Array) -> tuple[int, ...]:
    return array.dims if isinstance(array, StandIn) else array.shape


def cells_of(array: Array) -> np.ndarray:
    """Real numbers are their own cells."""
    if isinstance(array, StandIn):
        return array.cells
    return array.astype(COMPLEX if array.dtype.kind == "c" else REAL, copy=False)


def as_stand_in(value: Any) -> StandIn:
    """For reading only: it may share a real array's memory."""
    array = as_array(value)
    return array if isinstance(array, StandIn) else StandIn.of_cells(cells_of(array), array.dtype)


def as_result(value: Any) -> StandIn:
    """What a traced function has returned, which must be real."""
    if value is None:
        refuse("a function without a result", "return an array")
    result = as_stand_in(value)
    if result.is_complex:
        refuse("a complex result", "return its real part")
    return result


def full_nodes(x: StandIn) -> tuple[Node, ...]:
    """The nodes of `x`, with constants at full size."""
    size = math.prod(x.own_dims)
    return tuple(
        constant(np.broadcast_to(node.values, size)) if isinstance(node, Constant) else node
        for node in x.nodes or refuse_mixing()
    )


def particles_last(arrays: Sequence[np.ndarray], acting: Sequence[int] = ()) -> tuple[list[StandIn], Restore]:
    """Cells of one shape, with the particles taken out of the axis that holds them and put in a new last one.

    Also returns the way back, for a result whose `acting` axes alone have changed their lengths.
    """
    dims = arrays[0].shape
    place = next(filter(None, map(_place_of_particles, arrays)), None)
    if place is None:  # there are only constants
        spread = [np.broadcast_to(cells[..., None], (*dims, PARTICLES)) for cells in arrays]
        return [as_stand_in(cells) for cells in spread], lambda y: StandIn.of_cells(
            y.cells[..., 0].copy(), y.dtype
        )
    axis, inner = place
    if axis in acting:
        refuse_mixing()
    outer = dims[axis] // (PARTICLES * inner)

    def resized(shape: tuple[int, ...], *lengths: int) -> tuple[int, ...]:
        return (*shape[:axis], *lengths, *shape[axis + 1 :])

    def restore(y: StandIn) -> StandIn:
        split = np.moveaxis(y.cells.reshape(resized(y.dims, outer, inner)), -1, axis + 1)
        return StandIn.of_cells(split.reshape(resized(y.dims[:-1], dims[axis])), y.dtype)

    moved = [
        np.moveaxis(cells.reshape(resized(dims, outer, PARTICLES, inner)), axis + 1, -1) for cells in arrays
    ]
    return [as_stand_in(cells.reshape(*resized(dims, outer * inner), PARTICLES)) for cells in moved], restore


def _place_of_particles(cells: np.ndarray) -> tuple[int, int] | None:
    """The axis along which the particle changes, and after how many steps. None for constants."""
    for part in (cells.real, cells.imag) if cells.dtype == COMPLEX else (cells,):
        bits = part.view(np.int64).ravel()
        if not bits.size or bits.max() < FIRST_ENTRY:
            continue
        here = int(np.argmax(bits >= FIRST_ENTRY))
        stride = int(np.argmax(bits == bits[here] + 1)) - here
        for axis, length in enumerate(cells.shape):
            inner, rest = divmod(stride, math.prod(cells.shape[axis + 1 :]))
            if inner > 0 and not rest and length % (inner * PARTICLES) == 0:
                return axis, inner
        refuse_mixing()
    return None


def _node(array: Array, dims: tuple[int, ...]) -> Node | None:
    """The node of a real-valued array that is broadcast to `dims`, if its particles are last."""
    if isinstance(array, StandIn):
        if array.dims == dims:
            return array.nodes[0] if array.nodes else None
    elif array.size == 1:
        return active().constant(array)
    elif not active().tail:
        return active().constant(array if array.shape == dims else np.broadcast_to(array, dims))
    elif array.shape == (*dims[:-1], 1):
        return active().constant(array)
    elif array.shape[-1] == 1:
        return active().constant(np.broadcast_to(array[..., 0], dims[:-1]))
    return active().read(np.broadcast_to(cells_of(array), dims))


def combine(build: Callable[..., tuple[Node, ...]], dtype: Any, *arrays: Array) -> StandIn:
    """The stand-in whose nodes `build` makes from those of real-valued `arrays`, broadcast together."""
    shapes = {dims_of(array) for array in arrays} - {()}
    dims = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    active().allow(math.prod(dims))
    if active().ends_in_particles(dims):
        nodes = [_node(array, dims) for array in arrays]
        if None not in nodes:
            return StandIn(dims, dtype, build(*nodes))
    moved, restore = particles_last([np.broadcast_to(cells_of(array), dims) for array in arrays])
    return restore(StandIn(moved[0].dims, dtype, build(*((x.nodes or refuse_mixing())[0] for x in moved))))


def each(function: Callable[..., Any], *operands: Any, dtype: Any = REAL) -> StandIn:
    """A function of doubles, applied entry by entry."""
    arrays = [as_array(operand) for operand in operands]
    if any(array.dtype.kind == "c" for array in arrays):
        refuse(
            f"{getattr(function, '__name__', 'this function')} of complex values",
            "use the real and imaginary parts",
        )
    return combine(lambda *nodes: (active().entrywise(function, *nodes),), dtype, *arrays)
