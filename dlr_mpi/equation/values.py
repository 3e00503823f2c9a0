"""Arrays that come from a user: their shapes are checked, never broadcast."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from dlr_mpi.errors import InputError

FLOAT, COMPLEX = np.dtype(np.float64), np.dtype(np.complex128)
Shape = tuple[int | str, ...]  # A name stands for an axis of any length.
_DENSE_UP_TO = 4096  # With fewer entries, a dense product beats the overhead of a sparse one.
_IF_COMPLEX = (
    "; only a complex `initial` makes the state complex, and observables and parameters are always real, so take "
    "np.abs, np.real or np.imag of those"
)


def real_array(value: Any, shape: Shape, name: str, verb: str = "returned") -> np.ndarray:
    """`value` as a writable C array of doubles, copied only if it is not one already."""
    if type(value) is np.ndarray and value.shape == shape and value.dtype == FLOAT and value.flags.carray:
        return value
    return array_of(FLOAT, value, shape, name, verb)


def array_of(dtype: np.dtype, value: Any, shape: Shape, name: str, verb: str = "returned") -> np.ndarray:
    """As `real_array`, where `dtype` is `FLOAT` or `COMPLEX`."""
    if scipy.sparse.issparse(value):
        value = value.toarray()
    try:
        array = np.asarray(np.ma.filled(value.astype(dtype), np.nan) if np.ma.is_masked(value) else value)
    except ValueError:
        raise InputError(f"{name} {verb} rows of unequal length; it needs shape {_show(shape)}") from None
    if array.dtype.kind not in "fiub" + dtype.kind:
        what = f"values of type {array.dtype}" if array.ndim else repr(value)
        kind, hint = "real" if dtype == FLOAT else "complex", _IF_COMPLEX * (array.dtype.kind == "c")
        raise InputError(f"{name} {verb} {what}, but it needs {kind} numbers of shape {_show(shape)}{hint}")
    check_shape(array.shape, shape, name, verb)
    return np.require(array, dtype, ["C", "A", "W", "E"])


def has_rows(value: Any) -> bool:
    """Whether `value` has two axes or more. Unlike `numpy.ndim`, it takes rows of unequal length."""
    if isinstance(value, list | tuple):
        return len(value) > 0 and (isinstance(value[0], list | tuple) or np.ndim(value[0]) > 0)
    return np.ndim(value) > 1


def check_shape(found: tuple[int, ...], shape: Shape, name: str, verb: str) -> None:
    def fits(sizes: tuple[int, ...]) -> bool:
        return len(sizes) == len(shape) and all(
            size > 0 if isinstance(wanted, str) else size == wanted
            for size, wanted in zip(sizes, shape, strict=True)
        )

    if not fits(found):
        hint = "transpose it" if fits(found[::-1]) else "shapes are never broadcast, so give it in full"
        raise InputError(f"{name} {verb} shape {_show(found)}, but it needs shape {_show(shape)}; {hint}")


def _show(shape: Shape) -> str:
    return f"({', '.join(map(str, shape))}{',' if len(shape) == 1 else ''})"


def constant(value: Any, shape: Shape, name: str, verb: str = "has", dtype: np.dtype = FLOAT) -> Any:
    """A private, finite copy of a dense or sparse array. A large sparse matrix stays sparse, as CSR."""
    if scipy.sparse.issparse(value) and len(shape) == 2 and np.prod(value.shape, dtype=float) > _DENSE_UP_TO:
        check_shape(value.shape, shape, name, verb)
        array = scipy.sparse.csr_array(value, copy=True)
        entries = array.data = array_of(dtype, array.data, array.data.shape, name, verb)
    else:
        entries = array = array_of(dtype, value, shape, name, verb).copy()
    if not np.isfinite(entries).all():
        raise InputError(f"{name} {verb} NaN or infinite entries; make them all finite")
    return array


def dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def _signature(f: Any) -> inspect.Signature | None:
    try:
        return inspect.signature(getattr(f, "py_func", f), follow_wrapped=False)
    except (TypeError, ValueError):  # It is written in C, or it is no function.
        return None


def arguments(f: Any) -> list[inspect.Parameter]:
    """The arguments that `f` takes by position, as far as they are known."""
    taken = signature.parameters.values() if (signature := _signature(f)) else []
    return [each for each in taken if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)]


def function(value: Any, name: str, form: str) -> Callable[..., Any]:
    """`value`, if it can be called as `form` begins: ``"f(t, x)"``."""
    if not callable(value):
        raise InputError(f"{name} is of type {type(value).__name__}, but it needs to be a function {form}")
    if (signature := _signature(value)) is None:
        return value
    try:
        signature.bind(*form.partition(")")[0].split(","))
    except TypeError:
        taken = ", ".join(signature.parameters)
        raise InputError(
            f"{name} takes the arguments ({taken}), but it needs to be a function {form}"
        ) from None
    return value


@dataclass(frozen=True, eq=False)
class OfTime:
    """An array or a `LinearOperator` that is either constant or a function of t."""

    source: Any
    shape: Shape
    name: str
    varies: bool
    dtype: np.dtype = FLOAT

    @classmethod
    def of(cls, given: Any, shape: Shape, name: str, dtype: np.dtype = FLOAT) -> "OfTime":
        if callable(given) and not hasattr(given, "shape"):
            return cls(function(given, name, "f(t)"), shape, name, True, dtype)
        return cls(_array_or_operator(given, shape, name, "has", dtype), shape, name, False, dtype)

    def __call__(self, t: float) -> Any:
        if not self.varies:
            return self.source
        name = f"{self.name}(t = {t:g})"
        return _array_or_operator(self.source(t), self.shape, name, "returned", self.dtype)


def is_operator(value: Any) -> bool:
    """Whether it is known only by its action. Asking for SciPy's class would import all its solvers."""
    return hasattr(value, "matmat")


def acted(matrix: Any, x: np.ndarray, name: str) -> np.ndarray:
    """A matrix or an operator times `x`, which stays as it is."""
    if not is_operator(matrix):
        return matrix @ x
    return real_array(matrix.matmat(x.copy()), (matrix.shape[0], x.shape[1]), name).copy()


def _array_or_operator(value: Any, shape: Shape, name: str, verb: str, dtype: np.dtype) -> Any:
    if not is_operator(value):
        return constant(value, shape, name, verb, dtype)
    check_shape(tuple(value.shape), shape, name, verb)
    return value


def row_sizes(array: np.ndarray) -> np.ndarray:
    """The largest finite magnitude in each row, as a column."""
    return np.where(np.isfinite(array), np.abs(array), 0.0).max(axis=-1, keepdims=True, initial=0.0)


def agree(a: np.ndarray, b: np.ndarray, rounding: Any = 0.0) -> bool:
    """Whether each row of two results is the same to its own size, even in single precision, or to `rounding`."""
    with np.errstate(invalid="ignore"):
        near = np.abs(a - b) <= 1e-5 * row_sizes(b) + rounding
    return bool((near | (a == b) | (np.isnan(a) & np.isnan(b))).all())


def nudged(array: np.ndarray, by: float) -> np.ndarray:
    """A copy with each entry nearer to zero by a random share, up to `by`. Signs stay, and so does the range [0, 1]."""
    return array * (1 - by * np.random.default_rng(2).uniform(size=array.shape))
