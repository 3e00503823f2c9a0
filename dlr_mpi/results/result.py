"""A run's result. Answers about X are worked out from its factors, a piece at a time."""

import functools
import itertools
import json
import math
import types
from collections.abc import Mapping
from typing import Any

import numpy as np

from dlr_mpi.common import checks
from dlr_mpi.errors import InputError
from dlr_mpi.parallel.partition import slices
from dlr_mpi.results.observable import ObservableSeries
from dlr_mpi.results.selection import select
from dlr_mpi.results.stored import PIECE, ResultFile, check_fits, xarray
from dlr_mpi.results.stored_run import ROW_AXES, StoredRun, by_part
from dlr_mpi.results.updates import Updates, record_of
from dlr_mpi.storage.filter_file import UPDATED_PARAMETERS
from dlr_mpi.storage.run_file import (
    FIELD_ERRORS,
    OBSERVABLE_PARTS,
    PARAMETER_MOMENTS,
    PARAMETERS,
    numbered_parameters,
)


def _rows_of(name: str, doc: str) -> Any:
    def read(self: "Result") -> np.ndarray:
        return self._file.rows(name)

    read.__doc__ = doc
    return functools.cached_property(read)


class Result(ResultFile):
    """The rows of a run that were complete when `dlr_mpi.open` opened its file.

    `components` and `particles` select as NumPy's indices do: a slice, a list, a mask, or one number,
    which drops that axis. `t` is the time of a row, by default the last.
    """

    t = _rows_of("t", "The times of the rows.")
    rank = _rows_of("rank", "The number of modes in use, (t,).")
    mean = _rows_of("mean", "The mean of X, (t, component).")
    variance = _rows_of("variance", "The variance of X, (t, component).")
    error = _rows_of("error", "The shadows' root mean square low-rank error, (t,); NaN without shadows.")
    U = _rows_of("U", "The modes, (t, mode, component). Those not in use are zero.")
    gramian = _rows_of("gramian", "The mean of Y Yᵀ, (t, mode, mode).")

    _file: StoredRun

    def __repr__(self) -> str:
        file = self._file
        return f"<Result {str(file.path)!r}: {self.status}, {file.complete} of {len(file.planned)} rows>"

    @property
    def coords(self) -> np.ndarray | None:
        """The positions of the components, or of each field's, as the model gave them: (n,) or (n, axis)."""
        return self._file.coords

    @functools.cached_property
    def step_error(self) -> np.ndarray:
        """The time step's share of the error, as a few shadows measure it, (t,); NaN without shadows."""
        return self._file.rows("step_error", np.full(len(self.t), np.nan))

    @functools.cached_property
    def fields(self) -> Mapping[str, slice]:
        """By name, each field's components. It is empty if the model names no fields."""
        return types.MappingProxyType(self._file.fields)

    @functools.cached_property
    def field_error(self) -> Mapping[str, np.ndarray]:
        """By name, each field's low-rank error in its own units, (t,); NaN without shadows."""
        return types.MappingProxyType(self._file.by_field("field_error"))

    @functools.cached_property
    def observables(self) -> Mapping[str, ObservableSeries]:
        """By name, each observable's statistics, and its `values` on the kept particles."""
        return types.MappingProxyType({name: self._observable(name) for name in self._file.observables})

    @functools.cached_property
    def parameter_names(self) -> tuple[str, ...]:
        """A name for each row of `parameters`: the model's own, or else ``"p[0]"``, ``"p[1]"`` and so on."""
        file = self._file
        count = len(file.dataset(PARAMETERS)) if file.holds(PARAMETERS) else 0
        return tuple(json.loads(file.attrs.get("parameter_names", "[]"))) or numbered_parameters(count)

    @functools.cached_property
    def parameter_mean(self) -> np.ndarray:
        """The mean of the parameters, (t, parameter). Updates change it."""
        return self._parameter_rows("parameter_mean", np.mean)

    @functools.cached_property
    def parameter_variance(self) -> np.ndarray:
        """The variance of the parameters, (t, parameter)."""
        return self._parameter_rows("parameter_variance", np.var)

    def _parameter_rows(self, name: str, moment: Any) -> np.ndarray:
        """The files of earlier releases lack these rows, but their parameters are constant."""
        if self._file.holds(name):
            return self._file.rows(name)
        known = len(self.t) and self._file.holds(PARAMETERS)
        values = moment(self.parameters(), axis=1) if known else np.full(len(self.parameter_names), np.nan)
        return np.tile(values, (len(self.t), 1))

    @functools.cached_property
    def updates(self) -> Updates:
        """The `t`, `innovation` and `log_likelihood` of each update up to the last row, as arrays."""
        return Updates.of(record_of(self._file))

    def parameters(self, particles: Any = slice(None), t: float | None = None) -> np.ndarray:
        """The parameters of the particles, (parameter, particles), at a kept time `t`, by default the last."""
        self._file.row_at(None)  # they are written with the first row
        if not self._file.holds(PARAMETERS):
            raise InputError(
                f"{self._file.path} holds no parameters; they are saved if the model has `parameters`, and "
                'output.keep is not "none"'
            )
        if self._file.holds(UPDATED_PARAMETERS):
            kept = self._file.kept_times
            index = self._file.kept_at(kept[-1] if t is None and len(kept) else t)[1]
            return self._file.columns(UPDATED_PARAMETERS, (index,), slice(None), particles)
        return self._file.columns(PARAMETERS, (), slice(None), particles)

    def paths(self, components: Any = None) -> np.ndarray:
        """X of the particles that every row keeps, (t, component, path)."""
        chosen = select("components", components, self._file.dim)
        shape = (len(self.t), len(chosen), self._file.paths)
        check_fits("These paths", math.prod(shape), "ask for a few components at a time, with components=")
        paths = np.empty(shape, self._file.dtype)
        for row, Y in enumerate(self._file.rows("paths")):
            paths[row] = self._file.modes_at(row, chosen).T @ Y
        return paths[:, chosen.axis]

    def samples(
        self, t: float | None = None, particles: Any = slice(None), components: Any = None
    ) -> np.ndarray:
        """X at a time at which the particles were kept, (components, particles)."""
        row, kept = self._file.kept_at(t)
        chosen = select("components", components, self._file.dim)
        columns = select("particles", particles, self._file.particles)
        way_out = "ask for them in pieces, as in particles=slice(0, 10_000), or for fewer components"
        check_fits("These samples", len(chosen) * len(columns), way_out)
        return self._file.expand(self._file.modes_at(row, chosen), kept, columns)[chosen.axis, columns.axis]

    def covariance(self, t: float | None = None, components: Any = None) -> np.ndarray:
        """The covariance of X at any row, (components, components), as NumPy's with ``ddof=0``."""
        row = self._file.row_at(t)
        chosen = select("components", components, self._file.dim)
        way_out = "ask for some components, as in components=slice(0, 1000); `variance` has the diagonal"
        check_fits("This covariance", len(chosen) ** 2, way_out)
        U = self._file.modes_at(row, chosen)
        return (U.T @ (self._file.row("y_covariance", row) @ U.conj()))[chosen.axis, chosen.axis]

    def quantile(self, q: Any, t: float | None = None, components: Any = None) -> np.ndarray:
        """Quantiles of each component, as NumPy's, at a time at which the particles were kept.

        The shape is (components,) for one `q`, and (q, components) for a list. The real and the imaginary part of a
        complex state each have their own quantiles.
        """
        single = isinstance(q, str) or not np.iterable(q)
        levels = quantile_levels("q", [checks.number("q", q)] if single else q)
        row, kept = self._file.kept_at(t)
        chosen = select("components", components, self._file.dim)
        way_out = (
            "take the quantile of a part, as in np.quantile(result.samples(particles=slice(0, 10**6)), q)"
        )
        check_fits("One component of all particles", self._file.particles, way_out)
        U, everyone = self._file.modes_at(row, chosen), select("particles", None, self._file.particles)
        quantiles = np.empty((len(levels), len(chosen)), U.dtype)
        for block in slices(len(chosen), max(2 * PIECE // self._file.particles, 1)):
            values = self._file.expand(U[:, block], kept, everyone)
            for (_, part), (_, found) in zip(by_part("", values), by_part("", quantiles), strict=True):
                found[:, block] = np.quantile(part, levels, axis=1, overwrite_input=True)
        return quantiles[0 if single else slice(None), chosen.axis]

    def to_xarray(self) -> Any:
        """The rows as an `xarray.Dataset`. An observable is ``NAME_mean``, ``NAME_stderr`` and so on."""
        file = self._file
        variables = {name: (("t", *axes), file.rows(name)) for name, axes in ROW_AXES.items()}
        variables["step_error"] = (("t",), self.step_error)
        coords: dict[str, Any] = {axis: file.read(axis) for axis in ("component", "mode", "mode2", "path")}
        if self.coords is not None:
            along = "component" if len(self.coords) == file.dim else "point"
            coords["coords"] = ((along, "axis")[: self.coords.ndim], self.coords)
        if self.fields:
            variables |= {name: (("t", "field"), file.rows(name)) for name in FIELD_ERRORS}
            sizes = [part.stop - part.start for part in self.fields.values()]
            coords["field"] = list(self.fields)
            coords["component_field"] = ("component", np.repeat(coords["field"], sizes))
        if len(self.updates):
            coords["update_t"] = ("update", self.updates.t)
            variables |= {
                name: (("update",), getattr(self.updates, name)) for name in ("innovation", "log_likelihood")
            }
        if len(self.updates) and self.parameter_names:
            coords["parameter"] = list(self.parameter_names)
            variables |= {name: (("t", "parameter"), getattr(self, name)) for name in PARAMETER_MOMENTS}
        if not file.paths:  # netCDF 3 takes an axis of length 0 for its one unlimited axis.
            del variables["paths"], coords["path"]
        # The stderr of "a_corrected" comes first and keeps its name, so the corrected_stderr of "a" gets a "_".
        for part, (name, series) in itertools.product(OBSERVABLE_PARTS, self.observables.items()):
            axes = ("t", f"{name}_entry")[: series.mean.ndim]
            key = f"{name}_{part}"
            variables[key + "_" * (key in variables)] = (axes, getattr(series, part))
        attributes = {"status": self.status, "job": json.dumps(file.job)}
        return xarray().Dataset(variables, {"t": self.t, **coords}, attributes)

    def _observable(self, name: str) -> ObservableSeries:
        file, group = self._file, f"observables/{name}"
        mean, stderr = file.rows(f"{group}/mean"), file.rows(f"{group}/stderr")
        derived = stderr**2 * (file.particles - 1) if file.particles > 1 else np.zeros_like(mean)
        return ObservableSeries(
            mean,
            stderr,
            variance=file.rows(f"{group}/variance", derived),
            corrected=file.rows(f"{group}/corrected", np.full(mean.shape, np.nan)),
            corrected_stderr=file.rows(f"{group}/corrected_stderr", np.full(mean.shape, np.nan)),
            _read_values=functools.partial(self._values, name),
        )

    def _values(self, name: str, t: float | None, particles: Any) -> np.ndarray:
        values = self._file.observed(name, t, particles)
        return values if self.observables[name].mean.ndim > 1 else values[0]


class Run(Result):
    """A result as `info`, `plot` and `export` take it: together with its file, which users do not see."""

    @property
    def file(self) -> StoredRun:
        return self._file


def quantile_levels(key: str, value: Any) -> np.ndarray:
    levels = checks.numbers(key, value)
    if ((levels < 0) | (levels > 1)).any():
        raise checks.refuse(key, value, "use fractions from 0 to 1, such as 0.95")
    return levels
