"""Rules for indexing and assignment."""

import math
import operator
from typing import Any

import numpy as np

from dlr_mpi.lowering.tracing import masks
from dlr_mpi.lowering.tracing.count import Count
from dlr_mpi.lowering.tracing.operands import holds_stand_in, refuse_mixing
from dlr_mpi.lowering.tracing.protocols import rule
from dlr_mpi.lowering.tracing.standin import StandIn
from dlr_mpi.lowering.tracing.tape import PARTICLES
from dlr_mpi.lowering.tracing.ufuncs import cast
from dlr_mpi.lowering.tracing.work import unwrapped


def _check_slices(x: StandIn, key: Any) -> None:
    """Refuse ``x[:, :100]``, which takes all of the few particles here but not all of a tile's."""
    last = key[-1] if isinstance(key, tuple) and key else key
    if isinstance(last, slice) and last != slice(None) and x.tape.tail and x.dims[-1:] == (PARTICLES,):
        items = [item for item in key if item is not None] if isinstance(key, tuple) else [key]
        on_last_axis = len(items) == x.ndim or any(item is ... for item in items)
        whole = not last.start and (last.stop is None or isinstance(last.stop, Count))
        if on_last_axis and not whole and x.nodes:
            refuse_mixing()


@rule(operator.getitem)
def _index(x: Any, key: Any) -> Any:
    key = unwrapped(key)
    if not isinstance(x, StandIn) or holds_stand_in(key):
        return masks.pick(x, key)
    is_view = type(key) is slice or (type(key) is int and x.ndim > 1)
    if is_view and (nodes := x.known_nodes) and len(nodes) == 1 and x.own_dims:
        # This is the commonest index by far, and it needs no cells.
        index = np.arange(math.prod(x.own_dims)).reshape(x.own_dims)[key]
        if node := x.tape.taken(nodes[0], index.ravel()):
            return x.viewed(operator.itemgetter(key), (*index.shape, *x.tape.tail), x.dtype, (node,))
    _check_slices(x, key)
    return StandIn.of_cells(x.cells[key], x.dtype)


@rule(operator.setitem)
def _assign(x: Any, key: Any, value: Any) -> None:
    if not isinstance(x, StandIn) or holds_stand_in(key):
        return masks.assign(x, key, value)
    _check_slices(x, key)
    x.write(key, cast(value, x.dtype))
