"""Rules for differences, quadrature and padding along an axis."""

from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse

from dlr_mpi.lowering.tracing.linear import acting, axes_of, times
from dlr_mpi.lowering.tracing.moves import move
from dlr_mpi.lowering.tracing.operands import as_array
from dlr_mpi.lowering.tracing.protocols import rule
from dlr_mpi.lowering.tracing.standin import StandIn
from dlr_mpi.lowering.tracing.tape import refuse

_REACH = 2  # The widest formula of `numpy.gradient` reaches so many entries to a side.


def _neighbours(x: Any, axis: int) -> tuple[Any, Any]:
    front = (slice(None),) * axes_of(x, axis)[0]
    return x[(*front, slice(1, None))], x[(*front, slice(-1))]


@rule(np.diff)
def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    x = as_array(a)
    if n and (prepend is not None or append is not None):
        edge = list(x.shape)
        edge[axis] = 1
        pieces = [as_array(piece) for piece in (prepend, x, append) if piece is not None]
        x = np.concatenate([piece if piece.ndim else np.broadcast_to(piece, edge) for piece in pieces], axis)
    for _ in range(n):
        x = (np.not_equal if x.dtype == np.bool_ else np.subtract)(*_neighbours(x, axis))
    return x


@rule(np.gradient)
def _gradient(f: StandIn, *spacings: Any, axis: Any = None, edge_order: Any = 1) -> Any:
    axes = axes_of(f, axis)
    spacings = spacings if len(spacings) > 1 else (spacings or (1.0,)) * len(axes)
    results = [
        times(_gradient_matrix(f.dims[axis], steps.ndim, steps.tobytes(), edge_order), f, axis)
        for axis, steps in zip(axes, (np.asarray(spacing, float) for spacing in spacings), strict=True)
    ]
    return tuple(results) if len(results) > 1 else results[0]


@lru_cache(16)
def _gradient_matrix(size: int, spacing_axes: int, spacing_bytes: bytes, edge_order: Any) -> Any:
    """Read off from NumPy's gradients of a few combs, whose teeth are too far apart to meet in one row."""
    spacing = np.frombuffer(spacing_bytes).reshape([-1] * spacing_axes)
    period, rows = 2 * _REACH + 1, np.arange(size)
    teeth = np.arange(period)[:, None]
    entries = np.gradient((rows % period == teeth) * 1.0, spacing, axis=1, edge_order=edge_order).T
    row, comb = np.nonzero(entries)
    columns = row + (comb - row + _REACH) % period - _REACH
    return scipy.sparse.csr_array((entries[row, comb], (row, columns)), shape=(size, size))


@rule(np.trapezoid, getattr(np, "trapz", np.trapezoid))
def _trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    y = as_array(y)
    if x is not None:
        x = as_array(x)
        (along,) = axes_of(y, axis)
        dx = np.diff(x, axis=axis) if x.ndim > 1 else np.diff(x).reshape(-1, *[1] * (y.ndim - 1 - along))
    return np.sum(np.add(*_neighbours(y, axis)) * (dx / 2), axis)


@rule(np.pad)
def _pad(array: StandIn, pad_width: Any, mode: Any = "constant", **options: Any) -> StandIn:
    if isinstance(pad_width, dict):
        by_axis = {axis % array.ndim: np.broadcast_to(width, 2) for axis, width in pad_width.items()}
        pad_width = [by_axis.get(axis, (0, 0)) for axis in range(array.ndim)]
    odd = options.get("reflect_type") == "odd"
    if mode in ("constant", "edge", "wrap", "reflect", "symmetric") and not odd:
        if "constant_values" in options:
            options["constant_values"] = np.asarray(options["constant_values"]).astype(array.dtype)
        return move(np.pad, array, pad_width, mode, **options)
    widths = np.broadcast_to(pad_width, (array.ndim, 2))
    axes = np.flatnonzero(widths.any(axis=1)).tolist()
    if odd and (widths.max(axis=1) < array.dims).all():
        for axis in axes:
            one = widths * (np.arange(array.ndim) == axis)[:, None]
            array = 2 * np.pad(array, one, "edge") - np.pad(array, one, mode)
        return array
    if array.dtype.kind in "fc" and (odd or (mode in ("mean", "linear_ramp") and not options)):

        def padded(values: np.ndarray) -> np.ndarray:
            return np.pad(values, [*widths, (0, 0)][: values.ndim], mode, **options)

        return acting(array, axes, padded, "pad")
    refuse(f"np.pad with mode {mode!r}", "join the edges on with np.concatenate")
