"""What stands in for Python's own functions of numbers, which never ask their argument how to proceed."""

import builtins
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special

from dlr_mpi.lowering.tracing.protocols import RULES
from dlr_mpi.lowering.tracing.standin import REAL, StandIn
from dlr_mpi.lowering.tracing.tape import active
from dlr_mpi.lowering.tracing.work import holds_stand_in, unwrapped

_LIKE_NUMPY = (
    *("exp", "expm1", "exp2", "log2", "log10", "log1p"),
    *("sqrt", "cbrt", "pow", "fabs", "fmod", "hypot", "copysign"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    *("floor", "ceil", "trunc", "degrees", "radians", "isnan", "isinf", "isfinite"),
)
_MATH: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _LIKE_NUMPY},
    **{name: getattr(scipy.special, name) for name in ("erf", "erfc", "gamma")},
    "lgamma": scipy.special.gammaln,
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
}


def _number(value: Any) -> Any:
    """`value` as one double. In a function of tiles, a row is no number, and `float` refuses it."""
    if isinstance(value, StandIn) and value.size == 1 and not active().tail:
        return value.reshape(()).astype(REAL)
    return float(value)


def _of_numbers(function: Callable[..., Any]) -> Callable[..., Any]:
    """A third number must not reach a ufunc, which would take it for its output."""
    count = getattr(function, "nin", 2)
    return lambda *values: function(*map(_number, values)) if len(values) <= count else float(values[0])


RULES.update({getattr(math, name): _of_numbers(f) for name, f in _MATH.items() if hasattr(math, name)})
RULES[math.fsum] = lambda values: _sum(values)
RULES[np.ndarray.item] = _number


def _extreme(python: Callable[..., Any], beats: np.ufunc, of_array: Callable[..., Any]) -> Callable[..., Any]:
    """As Python does, it keeps the earlier of two numbers unless the later beats it, even if one is NaN."""

    def substitute(*given: Any, **options: Any) -> Any:
        values = unwrapped(given[0] if len(given) == 1 else given)
        if not options and isinstance(values, StandIn) and values.ndim == 1:
            return of_array(values)
        values = list(values)
        if options or not holds_stand_in(values) or any(map(np.ndim, values)):
            return python(values, **options)
        return functools.reduce(lambda best, value: np.where(beats(value, best), value, best), values)

    return substitute


def _sum(values: Any, /, start: Any = 0) -> Any:
    values = unwrapped(values)
    return start + values.sum(axis=0) if isinstance(values, StandIn) else sum(values, start)


def _of_truths(python: Callable[..., Any], of_array: Callable[..., Any]) -> Callable[..., Any]:
    return lambda values: (
        of_array(values) if isinstance(values, StandIn) and values.ndim == 1 else python(values)
    )


class _Conversion(type):
    """Its classes serve as `float` and `int` do: for a conversion, for a test of the type, and as NumPy's dtype."""

    python: type
    dtype: np.dtype

    def __call__(cls, *given: Any) -> Any:
        values = unwrapped(given)
        return _number(*values).astype(cls.dtype) if holds_stand_in(values) else cls.python(*values)

    def __instancecheck__(cls, value: Any) -> bool:
        is_number = isinstance(value, StandIn) and not value.dims
        return value.dtype == cls.dtype if is_number else isinstance(value, cls.python)


BUILTINS = vars(builtins) | {
    "max": _extreme(max, np.greater, np.max),
    "min": _extreme(min, np.less, np.min),
    "sum": _sum,
    "any": _of_truths(any, np.any),
    "all": _of_truths(all, np.all),
    **{
        kind.__name__: _Conversion(kind.__name__, (), {"python": kind, "dtype": np.dtype(kind)})
        for kind in (float, int)
    },
}
