"""Readings of some sensors, with what they measure and how wrong they may be."""

import copy
import hashlib
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from dlr_mpi.common import checks
from dlr_mpi.equation import values as arrays
from dlr_mpi.equation.readings_file import read_table
from dlr_mpi.errors import InputError


class Observations:
    """Readings that a `Simulation` assimilates, each row when it reaches the row's time.

    Parameters
    ----------
    times : (rows,) array
        The model's times, in any order. A repeated time is two readings.
    values : (rows, o) array
        NaN marks a gap.
    operator
        What is measured: a list of o components, an (o, d) matrix, a function like an observable, or the name of
        one of the model's observables.
    std : number, (o,) or (rows, o) array
        The standard deviations of independent errors.
    covariance : (o, o) array
        The covariance of correlated errors, in place of `std`.
    inflation
        The factor by which the ensemble is widened about its mean before each update.

    The arguments are kept as attributes. `read` also sets `file`, and the `names` in its header.
    """

    def __init__(
        self,
        times: Sequence[float] | np.ndarray,
        values: Any,
        operator: Any,
        std: Any = None,
        covariance: Any = None,
        inflation: float = 1,
    ) -> None:
        self.times = _times(times)
        self.operator = _operator(operator)
        self.values = _values(values, len(self.times), _size(self.operator))
        if (std is None) == (covariance is None):
            raise InputError(
                f"observations.std and observations.covariance are both {'missing' if std is None else 'given'}; "
                "give the readings' error by one of them, as in std=0.05"
            )
        self.std = None if std is None else _std(std, self.values)
        self.covariance = None if covariance is None else _covariance(covariance, self.values.shape[1])
        self.inflation = checks.number("observations.inflation", inflation, least=1)
        self.names: tuple[str, ...] = ()
        self.file: str | None = None

    @classmethod
    def read(
        cls,
        file: str | os.PathLike[str],
        operator: Any,
        std: Any = None,
        covariance: Any = None,
        inflation: float = 1,
    ) -> "Observations":
        """The readings in a CSV file: a column of times, and then one for each of the o values, in order."""
        path = checks.path("observations.file", file)
        table = read_table(path, _size(_operator(operator)))
        readings = cls(table.times, table.values, operator, std, covariance, inflation)
        readings.names, readings.file = table.names, str(path)
        return readings

    def __repr__(self) -> str:
        rows, sensors = self.values.shape
        return f"<Observations of {sensors:,} values at {rows:,} times>"


def listed(observations: Any) -> tuple[Observations, ...]:
    """The argument `observations` of a simulation, as its sets."""
    sets = (
        observations
        if isinstance(observations, list | tuple)
        else [observations] * (observations is not None)
    )
    for each in sets:
        if not isinstance(each, Observations):
            way_out = (
                'pass an Observations or a list of them, such as Observations.read("data.csv", [0], std=0.1)'
            )
            raise checks.refuse("observations", each, way_out)
    return tuple(sets)


def one_row(
    t: float, values: Any, operator: Any, std: Any, covariance: Any, inflation: float
) -> Observations:
    """The arguments of `Simulation.assimilate`, as a set."""
    if arrays.has_rows(values):
        raise InputError(
            "assimilate() takes one row of values, of shape (o,); give many times as observations="
        )
    row = list(values) if isinstance(values, list | tuple) else np.ma.atleast_1d(values)
    readings = Observations(
        [t], [row] if isinstance(row, list) else row[None], operator, std, covariance, inflation
    )
    if np.isnan(readings.values).all():
        raise InputError(
            "the values of assimilate() are all NaN; leave out the call when there is no reading"
        )
    return readings


def digest_of(observations: Observations) -> str:
    """Tells a set from any other, but for its operator."""
    digest, gaps = hashlib.sha256(), np.isnan(observations.values)
    errors = (
        standard_deviations(observations)[~gaps]
        if observations.covariance is None
        else observations.covariance
    )
    for part in ([observations.inflation], observations.times, gaps, observations.values[~gaps], errors):
        digest.update(np.asarray(part, float).tobytes())
    return digest.hexdigest()


def only(observations: Observations, rows: Any) -> Observations:
    """The same set with some of its rows."""
    part = copy.copy(observations)
    part.times, part.values = observations.times[rows], observations.values[rows]
    if observations.std is not None and observations.std.ndim == 2:
        part.std = observations.std[rows]
    return part


def sensor_names(observations: Observations) -> list[str]:
    """The names in the file's header, or else made from the operator."""
    operator, count = observations.operator, observations.values.shape[1]
    if len(set(observations.names) - {""}) == count:
        return list(observations.names)
    if _is_list(operator) and len(set(operator.tolist())) == count:
        return [f"x[{component}]" for component in operator.tolist()]
    stem = operator if isinstance(operator, str) else "sensor"
    return [stem] if count == 1 else [f"{stem}[{i}]" for i in range(count)]


def standard_deviations(observations: Observations) -> np.ndarray:
    """Those of all readings, (rows, o), as a view."""
    covariance = observations.covariance
    std: Any = observations.std if covariance is None else np.sqrt(covariance.diagonal())
    return np.broadcast_to(std, observations.values.shape)


def error_of(observations: Observations, row: int, used: np.ndarray) -> np.ndarray:
    """The standard deviations of some values in a row, or the covariance of their errors."""
    if observations.covariance is None:
        return standard_deviations(observations)[row, used]
    return observations.covariance[np.ix_(used, used)]


def matrix_of(operator: Any, dim: int, key: str) -> Any:
    """A list of components or a matrix as an (o, dim) matrix."""
    if not _is_list(operator):
        arrays.check_shape(tuple(operator.shape), ("o", dim), key, "has")
        return operator
    if len(outside := operator[(operator < -dim) | (operator >= dim)]):
        raise InputError(
            f"{key} has the component {outside[0]}, but the model has dim {dim}; use 0 to {dim - 1}"
        )
    count = len(operator)
    return scipy.sparse.csr_array((np.ones(count), operator % dim, np.arange(count + 1)), (count, dim))


def _is_list(operator: Any) -> bool:
    return isinstance(operator, np.ndarray) and operator.ndim == 1


def _size(operator: Any) -> int | None:
    """The number of values that it measures, if that shows without the model."""
    return operator.shape[0] if hasattr(operator, "shape") else None


def _times(times: Any) -> np.ndarray:
    if getattr(getattr(times, "dtype", None), "kind", "") in ("M", "m"):
        raise InputError(
            "observations.times holds dates or durations, but needs the model's times; "
            "give numbers in the units of dt, such as days since the start"
        )
    return checks.numbers("observations.times", np.asarray(times) if hasattr(times, "dtype") else times)


def _operator(operator: Any) -> Any:
    key = "observations.operator"
    if isinstance(operator, str) or callable(operator):
        return operator
    if scipy.sparse.issparse(operator) or arrays.has_rows(operator):
        return arrays.constant(operator, ("o", "d"), key)
    components = np.atleast_1d(operator)
    if components.dtype == bool:
        components = np.flatnonzero(components)
    if components.dtype.kind not in "iu" or not components.size:
        raise checks.refuse(
            key,
            operator,
            "give a list of components as whole numbers, an (o, d) matrix of weights, a function like an "
            "observable, or an observable's name",
        )
    return components.astype(np.int64)


def _values(values: Any, rows: int, sensors: int | None) -> np.ndarray:
    key = "observations.values"
    if not arrays.has_rows(values) and (sensors or 1) == 1:
        values = np.ma.asarray(values).reshape(-1, 1)
    if isinstance(values, list | tuple) and all(isinstance(row, list | tuple) for row in values):
        values = [[np.nan if value is None else value for value in row] for row in values]
    table = arrays.real_array(values, (rows, sensors or "o"), key, "has").copy()
    if np.isinf(table).any():
        row, sensor = np.argwhere(np.isinf(table))[0]
        raise InputError(f"{key}[{row}, {sensor}] is infinite; mark a missing value with NaN")
    return table


def _std(std: Any, values: np.ndarray) -> np.ndarray:
    key = "observations.std"
    if arrays.has_rows(std):
        table = arrays.real_array(std, values.shape, key, "has").copy()
    elif np.ndim(std):
        table = arrays.real_array(std, values.shape[1:], key, "has").copy()
    else:
        return np.full(values.shape[1], checks.number(key, std, above=0))
    # The error of a missing value is never used, so it may be missing too.
    if len(wrong := np.argwhere(~((table > 0) & (table < np.inf)) & ~np.isnan(values))):
        place = tuple(wrong[0, -table.ndim :].tolist())
        raise checks.refuse(f"{key}{list(place)}", table[place], "use a finite number above 0")
    return table


def _covariance(covariance: Any, sensors: int) -> np.ndarray:
    key = "observations.covariance"
    matrix = arrays.dense(arrays.constant(covariance, (sensors, sensors), key))
    scale = np.sqrt(np.abs(matrix.diagonal()))
    if (np.abs(matrix - matrix.T) > 1e-6 * np.outer(scale, scale)).any():  # Single precision passes.
        raise InputError(
            f"{key} is not symmetric; give the errors' covariance matrix itself, not a factor of it"
        )
    matrix = (matrix + matrix.T) / 2
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise InputError(
            f"{key} is not positive definite, so some combination of the readings would have no error, or a "
            "negative variance; add each sensor's own variance to the diagonal"
        ) from None
    return matrix
