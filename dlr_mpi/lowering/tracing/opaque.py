"""The one rule for library code that has none of its own: it is tried on real arrays, to see what it is.

Code that works entry by entry, such as a spline, becomes one node. So does linear code, such as a filter or a
factorisation's ``solve``: a sparse matrix if it is local, and else an operator. Trial values prove nothing, but each
trace is also checked against its function on real states.
"""

import functools
import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from dlr_mpi.common.recent import remember
from dlr_mpi.lowering.tracing.linear import by_action, by_matrix
from dlr_mpi.lowering.tracing.operands import as_array, each, holds_stand_in, refuse_mixing
from dlr_mpi.lowering.tracing.protocols import OTHER_CODE, rule, written
from dlr_mpi.lowering.tracing.standin import COMPLEX, REAL, StandIn
from dlr_mpi.lowering.tracing.tape import active

Map = Callable[[np.ndarray], np.ndarray]

_ROUNDING = 1e-10  # A direct solver with a fine grid's matrix meets this, relative to its largest result.
_NEGLIGIBLE = 1e-14  # A convolution by FFTs leaves entries of this relative size where there should be none.
# Trial values are these sums of two random arrays. They have sizes at which a cut-off or a small power shows.
_MIXES = ((-0.7, 1.3), (1e3, -2e3), (-1e-3, -3e-3), (2e8, 1e8))
# A function that acts entry by entry must also do so, if it is defined, on entries and neighbours of these sizes.
_OTHER_SIZES = ((1e3, 1e3), (1.0, 1e3), (1e-3, 1.0))
_MOST_COMBS = 256  # Each costs two calls, and a matrix that needs more is hardly sparse.
_TOOTH = 2.0**20  # A comb's teeth are tall, so that a constant term adds little rounding.
_REMEMBERED = 64


@dataclass(frozen=True)
class _Affine:
    offset: np.ndarray  # It is the value at zero.
    matrix: Any  # It is None unless the map is local.
    takes_columns: bool  # It tells whether one call can take many particles along a last axis.


_ENTRYWISE, _MIXING = "entrywise", "mixing"
_verdicts: dict[Any, _Affine | str | None] = {}


@rule(OTHER_CODE)
def traced(function: Callable[..., Any], arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """The stand-in for a call with the state in one argument, or None if the function is of no known kind."""
    given: dict[Any, Any] = {**dict(enumerate(arguments)), **options}
    out = given.pop("output") if isinstance(given.get("output"), StandIn) else None
    places = [place for place, value in given.items() if holds_stand_in(value)]
    x = as_array(given[places[0]]) if len(places) == 1 else None
    if x is None or x.dtype not in (REAL, COMPLEX) or not x.nodes:
        return None
    given = {place: _read_only(value) for place, value in given.items() if place != places[0]}

    def call(array: np.ndarray) -> np.ndarray:
        named = {**given, places[0]: array.copy()}
        by_position = [named.pop(place) for place in range(len(arguments))]
        result = function(*by_position, **named)  # type: ignore[arg-type]
        is_numeric = isinstance(result, np.ndarray | np.generic | float)
        if not is_numeric or np.result_type(result) not in (REAL, COMPLEX):
            raise TypeError("it gives no array of doubles")
        return np.array(result)

    result = _by_verdict(call, x, getattr(function, "__name__", type(function).__name__), _domain(function))
    return None if result is None else written(out, result)


def _read_only(value: Any) -> Any:
    """A trial must not write to the user's arrays."""
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    return value


def _domain(function: Any) -> tuple[float, float] | None:
    """The range of an interpolator's table, outside which it may raise."""
    table = getattr(function, "x", None)
    return (table.min(), table.max()) if isinstance(table, np.ndarray) and table.ndim == 1 else None


@functools.lru_cache(8)
def _trials(dims: tuple[int, ...], dtype: np.dtype, domain: tuple[float, float] | None) -> np.ndarray:
    """Two arrays of `dims`."""
    random, shape = np.random.default_rng(0), (2, *dims)
    real = random.uniform(*domain, shape) if domain else random.normal(size=shape)
    return real if dtype == REAL else real + 1j * random.normal(size=shape)


def _by_verdict(call: Map, x: StandIn, name: str, domain: Any) -> StandIn | None:
    """A function is known again in later steps by its value on one trial array."""
    tiles, dims = bool(active().tail), x.own_dims
    one: Map = functools.partial(_on_one_column, call) if tiles else call
    trials = _trials(dims, x.dtype, domain)
    try:
        image = one(trials[0])
        key = (name, tiles, dims, image.shape, zlib.crc32(image.tobytes()))
        if key not in _verdicts:
            entrywise = image.shape == dims and image.dtype == x.dtype == REAL and _is_entrywise(call, domain)
            remember(
                _verdicts, key, _ENTRYWISE if entrywise else _judged(call, one, trials, tiles), _REMEMBERED
            )
    except Exception:
        return None
    verdict = _verdicts[key]
    if verdict == _ENTRYWISE:
        return each(lambda array: call(array.ravel()).reshape(array.shape), x)
    if not isinstance(verdict, _Affine):
        return refuse_mixing() if verdict == _MIXING else None
    offset = verdict.offset

    def linear(array: np.ndarray) -> np.ndarray:
        if not array.size:
            return np.zeros((*offset.shape, 0), offset.dtype)
        whole = call(array) if verdict.takes_columns else _by_columns(one, array)
        return whole.reshape(*offset.shape, -1) - offset[..., None]

    result = (
        by_action(x, linear, name) if verdict.matrix is None else by_matrix(verdict.matrix, x, offset.shape)
    )
    return result + (offset[..., None] if tiles else offset) if offset.any() else result


def _on_one_column(call: Map, array: np.ndarray) -> np.ndarray:
    result = call(array[..., None])
    return result[..., 0] if result.shape[-1] == 1 else result  # Some solvers drop an axis of length 1.


def _by_columns(one: Map, array: np.ndarray) -> np.ndarray:
    return np.stack([one(array[..., column]) for column in range(array.shape[-1])], axis=-1)


def _is_entrywise(call: Map, domain: Any) -> bool:
    """Neighbours may matter only at some sizes, as in `np.unwrap`."""
    trial, some = _trials((31,), REAL, domain)[0], [17, 3, 30, 4, 11]

    def holds(values: np.ndarray, if_undefined: bool) -> bool:
        try:
            return np.array_equal(call(values)[some], call(values[some]), equal_nan=True)
        except Exception:
            return if_undefined

    is_picked = np.isin(range(len(trial)), some)
    others = (np.where(is_picked, *sizes) * trial for sizes in _OTHER_SIZES)
    return holds(trial, False) and all(holds(values, True) for values in others)


def _near(found: np.ndarray, expected: np.ndarray, size: float) -> bool:
    return found.shape == expected.shape and bool((np.abs(found - expected) <= _ROUNDING * size).all())


def _judged(call: Map, one: Map, trials: np.ndarray, tiles: bool) -> _Affine | str | None:
    columns = np.stack([*trials, trials[0] * trials[1]], axis=-1)
    singly = _by_columns(one, columns)
    size = np.abs(singly).max()
    try:
        takes_columns = _near(call(columns), singly, size)
    except Exception:
        takes_columns = False
    if not np.isfinite(size) or (tiles and not takes_columns):
        return _MIXING if np.isfinite(size) else None
    offset = one(0 * trials[0])
    first, second = singly[..., 0] - offset, singly[..., 1] - offset
    for a, b in _MIXES:
        if not _near(
            one(a * trials[0] + b * trials[1]) - offset, a * first + b * second, size * (1 + abs(a))
        ):
            return None
    matrix = None
    if offset.dtype == trials.dtype == REAL and offset.ndim == trials.ndim - 1 > 0:
        matrix = _local_matrix(lambda array: (one(_TOOTH * array) - offset) / _TOOTH, trials.shape[1:])
    fits = matrix is not None and _near(1e3 * (matrix @ trials[0].ravel()), 1e3 * first.ravel(), size)
    return _Affine(offset, matrix if fits else None, takes_columns)


def _local_matrix(linear: Map, dims: tuple[int, ...]) -> Any:
    """Read off from the images of combs, whose teeth are as far apart as the response to one impulse is wide.

    At most one tooth then meets each row. A second comb, with each tooth as tall as its number, tells which.
    """
    impulse = np.zeros(dims)
    impulse[tuple(length // 2 for length in dims)] = 1.0
    response = np.abs(linear(impulse))
    least = _NEGLIGIBLE * response.max()
    if not least:
        return None
    places = []  # Along each axis, these are the places within blocks that are at least as long as the response.
    for length, reached in zip(dims, np.nonzero(response > least), strict=True):
        count = max(length // (int(np.ptp(reached)) + 1), 1)
        starts = np.arange(count + 1) * length // count
        places.append(np.arange(length) - np.repeat(starts[:-1], np.diff(starts)))
    periods = [place.max() + 1 for place in places]
    if math.prod(periods) > _MOST_COMBS:
        return None
    combs, numbers = np.ravel_multi_index(np.ix_(*places), periods), np.arange(impulse.size).reshape(dims)
    found = []
    for teeth in (1.0 * (combs == comb) for comb in range(math.prod(periods))):
        entries, numbered = linear(teeth).ravel(), linear(teeth * numbers).ravel()
        rows = np.flatnonzero(np.abs(entries) > least)
        found.append((entries[rows], rows, np.rint(numbered[rows] / entries[rows]).clip(0, impulse.size - 1)))
    entries, rows, columns = map(np.concatenate, zip(*found, strict=True))
    return scipy.sparse.csr_array((entries, (rows, columns.astype(int))), shape=(response.size, impulse.size))
