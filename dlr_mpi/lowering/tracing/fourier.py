"""Rules for NumPy's and SciPy's Fourier, cosine and sine transforms."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
import scipy.fft

from dlr_mpi.lowering.graph import Operator
from dlr_mpi.lowering.tracing.linear import acting, along, axes_of, nonzero_parts
from dlr_mpi.lowering.tracing.operands import as_array, holds_stand_in
from dlr_mpi.lowering.tracing.protocols import RULES, dispatch, written
from dlr_mpi.lowering.tracing.standin import COMPLEX, REAL, StandIn
from dlr_mpi.lowering.tracing.tape import active

_FOURIER = ("fft", "ifft", "rfft", "irfft", "hfft", "ihfft")
_REAL = ("dct", "idct", "dst", "idst")


def _transform(
    function: Callable[..., Any], names: tuple[str, ...], default: Any, /, *given: Any, **options: Any
) -> Any:
    """`names` are those of the function's positional arguments, and `default` is its axis or axes."""
    options |= zip(names[: len(given)], given, strict=True)
    out = options.pop("out", None)
    x: StandIn = as_array(options.pop(names[0]))
    which = "axis" if "axis" in names else "axes"
    axes = options.get(which, default)
    if axes is None and options.get("s") is not None:
        axes = range(-len(options["s"]), 0)
    axes = axes_of(x, axes)
    options[which] = axes[0] if which == "axis" else axes
    name, lengths = function.__name__, options.get("n", options.get("s"))
    keeps_lengths = lengths is None or np.ravel(lengths).tolist() == [x.dims[axis] for axis in axes]
    if name.rstrip("2n") in ("fft", "ifft") and keeps_lengths and 0 < len(set(axes)) == len(axes):
        result = along(x, axes, partial(_by_parts, name, axes, options.get("norm") or "backward"))
    else:
        result = acting(x, axes, partial(function, **options), name)
    return written(out, result)


def _by_parts(name: str, axes: tuple[int, ...], norm: str, x: StandIn) -> StandIn:
    """A complex transform as two nodes, each of which takes a real transform, at less than half the cost.

    With z = a + ib, the inverse transform's imaginary part is the real part of that of −iz = b − ia. The forward
    transform of z is the conjugate of the inverse transform of z's conjugate, but for the scale.
    """
    dims, nodes, forward = x.own_dims, nonzero_parts(x), name.startswith("fft")
    count = math.prod(dims[axis] for axis in axes)
    scale = {
        "ortho": count**-0.5,
        "backward": 1 if forward else 1 / count,
        "forward": 1 / count if forward else 1,
    }[norm]

    def action(imaginary: bool, *values: np.ndarray) -> np.ndarray:
        given = dict(zip(nodes, values, strict=True))
        even, odd = given.get(int(imaginary)), given.get(1 - imaginary)
        return _real_part(dims, axes, scale, even, odd, conjugate=forward != imaginary)

    operands, size = tuple(nodes.values()), math.prod(dims)
    parts = (Operator(size, operands, partial(action, which), name, dims, axes) for which in (False, True))
    return StandIn(x.dims, COMPLEX, tuple(map(active().add, parts)))


def _real_part(
    dims: tuple[int, ...], axes: tuple[int, ...], scale: float, a: Any, b: Any, conjugate: bool
) -> np.ndarray:
    """`scale` Re Σₖ z(k) exp(2πi k·j/N), where z is a + ib or its `conjugate`, and a part that is None is zero.

    That is the transform of the Hermitian part (z(k) + z(−k)*)/2, of which half of the entries tell all.
    """
    half, opposite = _halves(dims, axes)
    count = (b if a is None else a).shape[1]
    z = (np.zeros if a is None or b is None else np.empty)((*opposite.shape, count), COMPLEX)
    if a is not None:
        np.add(a.reshape(*dims, count)[half], a.take(opposite, axis=0), out=z.real)
    if b is not None:
        here, there = b.reshape(*dims, count)[half], b.take(opposite, axis=0)
        np.subtract(*((there, here) if conjugate else (here, there)), out=z.imag)
    z.view(REAL)[...] *= scale / 2
    sums = scipy.fft.irfftn(z, [dims[axis] for axis in axes], axes, "forward", overwrite_x=True)
    return sums.reshape(math.prod(dims), count)


@lru_cache(8)
def _halves(dims: tuple[int, ...], axes: tuple[int, ...]) -> tuple[tuple[slice, ...], np.ndarray]:
    """The entries k that a real transform keeps, as slices, and the numbers of the entries −k."""
    half = tuple(slice(length // 2 + 1 if axis == axes[-1] else length) for axis, length in enumerate(dims))
    numbers = np.arange(math.prod(dims)).reshape(dims)
    return half, np.roll(np.flip(numbers, axes), 1, axes)[half].copy()


for _module, _data, _last, _families in (
    (np.fft, "a", ("out",), _FOURIER),
    (scipy.fft, "x", ("overwrite_x", "workers", "orthogonalize"), _FOURIER + _REAL),
):
    for _family in _families:
        for _suffix, _names, _default in (
            ("", ("n", "axis"), -1),
            ("2", ("s", "axes"), (-2, -1)),
            ("n", ("s", "axes"), None),
        ):
            if _function := getattr(_module, _family + _suffix, None):
                _all = (_data, *(("type",) if _family in _REAL else ()), *_names, "norm", *_last)
                RULES[_function] = partial(_transform, _function, _all, _default)


class Backend:
    """Hands `scipy.fft`'s calls on stand-ins to the rules."""

    __ua_domain__ = "numpy.scipy.fft"

    @staticmethod
    def __ua_function__(function: Any, arguments: Any, options: Any) -> Any:
        if not holds_stand_in([*arguments[:1], options.get("x")]):
            return NotImplemented
        return dispatch(function, f"scipy.fft.{function.__name__}", *arguments, **options)
