"""`linear_map`, by which a user declares that opaque code is linear, and the check of that claim."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from dlr_mpi.errors import InputError
from dlr_mpi.lowering.tracing.linear import acting
from dlr_mpi.lowering.tracing.protocols import dispatch, rule
from dlr_mpi.lowering.tracing.standin import StandIn
from dlr_mpi.lowering.tracing.tape import abort

_TOLERANCE = 1e-5  # An iterative solver, or single precision, can meet this.
# Trial columns are these sums of two random ones. They have both signs, and sizes at which a cut-off or a small power
# shows.
_MIXES = np.array([[1.0, 0.0, 0.0, -0.7, 1e3, -1e-3], [0.0, 1.0, 0.0, 1.3, -2e3, -3e-3]])


def linear_map(f: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Mark `f`, from (d₁, n) arrays to (d₂, n) arrays, as linear and alike for every column.

    A plain function may then call code that can't be traced, such as a factorisation's ``solve``. The result is
    called as `f` is, and `linear_map` may be a decorator. On first use `f` is checked on trial values, and an
    `InputError` is raised if it fails. Make the map once, outside the function that uses it.
    """
    if not callable(f):
        raise InputError(
            f"linear_map was given a {type(f).__name__}, but it needs a function, such as lu.solve"
        )
    name = getattr(f, "__name__", type(f).__name__)
    checked = functools.cache(functools.partial(_check, f, name))

    @functools.wraps(f, updated=())
    def mapped(x: Any) -> Any:
        if isinstance(x, StandIn):
            return dispatch(linear_map, f"linear_map({name})", f, name, checked(x.dims[0]), x)
        checked(len(x))
        return f(x)

    return mapped


@rule(linear_map)
def _traced(f: Callable[[Any], Any], name: str, empty: np.ndarray, x: StandIn) -> StandIn:
    def action(array: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(array):
            return action(array.real.copy()) + 1j * action(array.imag.copy())
        columns = array.reshape(len(array), -1)
        return np.reshape(f(columns) if columns.size else empty, (len(empty), *array.shape[1:]))

    return acting(x, (0,), action, name)


def _check(f: Callable[[Any], Any], name: str, size: int) -> np.ndarray:
    """Returns an array like `f`'s result for no columns."""

    def fail(cause: str, remedy: str) -> NoReturn:
        abort(InputError(f"linear_map({name}) {cause}; {remedy}"))

    def call(x: np.ndarray) -> np.ndarray:
        needs = f"it needs to take ({size}, n) arrays to (d, n) arrays"
        try:
            with np.errstate(all="ignore"):
                y = np.array(f(x.copy()))
        except Exception as error:
            fail(f"raised {type(error).__name__} ({error}) on a trial array of shape {x.shape}", needs)
        if y.dtype.kind not in "biufc" or y.ndim != 2 or y.shape[1] != x.shape[1]:
            fail(f"returned {y.dtype} of shape {y.shape} for a trial array of shape {x.shape}", needs)
        return y

    def differ(found: np.ndarray, expected: np.ndarray, scale: Any) -> bool:
        return found.shape != expected.shape or not (np.abs(found - expected) <= _TOLERANCE * scale).all()

    trials = np.random.default_rng(0).standard_normal((size, 2)) @ _MIXES
    results = call(trials)
    linear = "keep only the linear part inside it, and write the rest outside"
    if not np.isfinite(results).all():
        fail("returned NaN or infinite entries on finite trial values", linear)
    scale = np.abs(results[:, :2]).max(initial=0.0)
    if differ(call(trials[:, [1, 0]]), results[:, [1, 0]], scale):
        fail("is not alike for every column, or mixes columns", "it needs to work along axis 0 only")
    if differ(results[:, 2], np.zeros(len(results)), scale):
        fail(f"is not linear: it takes 0 to entries as large as {np.abs(results[:, 2]).max():.3g}", linear)
    if differ(results[:, 3:], results[:, :2] @ _MIXES[:, 3:], scale * np.abs(_MIXES[:, 3:]).sum(axis=0)):
        fail("is not linear: f(a x + b y) differs from a f(x) + b f(y) on trial values", linear)
    return results[:, :0].copy()
