"""Rules for NumPy's functions that work entry by entry, but are not ufuncs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special

from dlr_mpi.lowering.tracing.operands import as_array, each, holds_stand_in
from dlr_mpi.lowering.tracing.protocols import OTHER_CODE, RULES, rule
from dlr_mpi.lowering.tracing.standin import REAL, StandIn
from dlr_mpi.lowering.tracing.tape import refuse
from dlr_mpi.lowering.tracing.ufuncs import cast

_LARGEST = np.finfo(REAL).max

RULES[np.fix] = np.trunc
RULES[np.i0] = scipy.special.i0
RULES[np.isposinf], RULES[np.isneginf] = lambda x: x == np.inf, lambda x: x == -np.inf
RULES[np.ndarray.conj] = RULES[np.ndarray.conjugate] = lambda x: np.conjugate(x) if x.is_complex else x


@rule(np.clip)
def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = a_min if min is None else min, a_max if max is None else max
    raised = np.positive(a) if low is None else np.maximum(a, low)
    return raised if high is None else np.minimum(raised, high)


@rule(np.round, np.around)
def _round(a: StandIn, decimals: int = 0) -> StandIn:
    scale = 10.0 ** abs(decimals)
    return cast(np.rint(a * scale) / scale if decimals > 0 else np.rint(a / scale) * scale, a.dtype)


@rule(np.sinc)
def _sinc(x: StandIn) -> Any:
    angle = np.pi * np.where(x == 0, 1e-20, x)
    return np.sin(angle) / angle


@rule(np.polyval)
def _polyval(p: Any, x: Any) -> Any:
    x = as_array(x)
    result = np.zeros_like(x)
    for coefficient in p if holds_stand_in(p) else np.asarray(p):
        result = result * x + coefficient
    return result


@rule(np.nan_to_num)
def _nan_to_num(
    x: StandIn, copy: bool = True, nan: Any = 0.0, posinf: Any = None, neginf: Any = None
) -> StandIn:
    result: Any = np.where(x == np.inf, _LARGEST if posinf is None else posinf, x)
    result = np.where(x == -np.inf, -_LARGEST if neginf is None else neginf, result)
    result = cast(np.where(np.isnan(x), nan, result), x.dtype)
    if not copy:
        x[...] = result
    return result if copy else x


@rule(np.isclose)
def _isclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> StandIn:
    return ((np.abs(a - b) <= atol + rtol * np.abs(b)) & np.isfinite(b)) | (a == b)


@rule(np.select)
def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = np.where(condition, choice, default)
    return default


@rule(np.piecewise)
def _piecewise(x: StandIn, condlist: Any, funclist: Any, *arguments: Any, **options: Any) -> StandIn:
    conditions = (
        list(condlist) if isinstance(condlist, list | tuple) or condlist.ndim > x.ndim else [condlist]
    )
    values = [f(x, *arguments, **options) if callable(f) else f for f in funclist]
    default = values.pop() if len(values) > len(conditions) else 0
    return cast(_select(conditions[::-1], values[::-1], default), x.dtype)  # the last that holds wins


@dataclass(frozen=True)
class Interpolation:
    """`numpy.interp` in one table. Those with equal tables are equal."""

    points: bytes
    values: bytes
    left: float | None
    right: float | None
    period: float | None

    def __call__(self, x: Any) -> Any:
        return np.interp(
            x, np.frombuffer(self.points), np.frombuffer(self.values), self.left, self.right, self.period
        )


@rule(np.interp)
def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> StandIn:
    if holds_stand_in([xp, fp]):
        if (linear := RULES[OTHER_CODE](np.interp, (x, xp, fp, left, right, period), {})) is not None:
            return linear
        refuse(
            "np.interp in a table that depends on the state", "write it as a constant matrix times the state"
        )
    points, values = (np.asarray(column).astype(REAL, casting="safe").tobytes() for column in (xp, fp))
    ends = [None if end is None else float(end) for end in (left, right, period)]
    return each(Interpolation(points, values, *ends), x)
