"""Rules for NumPy's and SciPy's Fourier, cosine and sine transforms."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.fft

from dlr_mpi.lowering.tracing.linear import acting, axes_of
from dlr_mpi.lowering.tracing.operands import as_array, holds_stand_in
from dlr_mpi.lowering.tracing.protocols import RULES, dispatch, written
from dlr_mpi.lowering.tracing.standin import StandIn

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
    result = acting(x, axes, partial(function, **options), function.__name__)
    return written(out, result)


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
