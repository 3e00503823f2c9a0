"""What a run made of its readings: the updates, and each sensor's band."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dlr_mpi.results.stored_run import StoredRun
from dlr_mpi.storage.filter_file import BY_HAND, RECORD, UPDATE_TIMES, updates_until
from dlr_mpi.storage.run_file import PARAMETER_MOMENTS

if TYPE_CHECKING:
    from dlr_mpi.results.result import Run

_LISTED = 12  # A summary names this many sensors or parameters.


@dataclass(frozen=True)
class Assimilation:
    """One update. `Updates` says what its numbers mean."""

    t: float
    innovation: float
    log_likelihood: float


@dataclass(frozen=True)
class Updates:
    """Arrays with an entry for each update.

    Attributes
    ----------
    t
        Its time.
    innovation
        The squared distance of its readings from their forecast, in units of the expected spread, for each value
        used. It averages 1 when all is well.
    log_likelihood
        The logarithm of its readings' density under the forecast. The sum over all updates compares models.
    """

    t: np.ndarray
    innovation: np.ndarray
    log_likelihood: np.ndarray

    @classmethod
    def of(cls, record: Any) -> "Updates":
        """From a `RECORD` for each update."""
        table = np.array(record, RECORD)
        return cls(table["t"].copy(), table["innovation"].copy(), table["log_likelihood"].copy())

    def __len__(self) -> int:
        return len(self.t)


class SensorSet(NamedTuple):
    number: int
    names: list[str]
    mean: np.ndarray  # (row, sensor)
    variance: np.ndarray
    t: np.ndarray  # (reading,), up to the last complete row
    values: np.ndarray  # (reading, sensor)
    std: np.ndarray


def record_of(file: StoredRun) -> np.ndarray:
    """A `RECORD` for each update up to the last complete row."""
    has_any = file.holds(UPDATE_TIMES) and file.complete
    done = updates_until(file.read(UPDATE_TIMES), file.planned[file.complete - 1]) if has_any else 0
    record = np.zeros(done, RECORD)
    for name in RECORD.names or () if done else ():
        record[name] = file.read(f"updates/{name}", len(record))
    return record


def sensor_sets(file: StoredRun) -> Iterator[SensorSet]:
    for number in range(len(file.job.get("observations", ()))):
        if file.holds(group := f"observations/{number}") and file.complete:
            t = file.read(f"{group}/time")
            count = int(np.searchsorted(t, file.planned[file.complete - 1], side="right"))
            names = file.dataset(f"{group}/sensor").asstr()[...].tolist()
            mean, variance = (file.rows(f"{group}/{part}") for part in ("mean", "variance"))
            values, std = (file.read(f"{group}/{part}", count) for part in ("values", "std"))
            yield SensorSet(number, names, mean, variance, t[:count], values, std)


def updates_text(record: np.ndarray) -> str:
    innovation = np.average(record["innovation"], weights=record["count"])
    return (
        f"{len(record):,} with {record['count'].sum():,} values, from t = {record['t'][0]:g} to "
        f"{record['t'][-1]:g}; mean innovation {innovation:.3g} (near 1 is right), log-likelihood "
        f"{record['log_likelihood'].sum():.6g}"
    )


def facts(result: "Run") -> dict[str, Any]:
    """What `info` gives of a run with updates, for scripts."""
    if not len(record := record_of(result.file)):
        return {}
    means, variances = (result.file.rows(name, np.zeros((1, 0)))[-1] for name in PARAMETER_MOMENTS)
    moments = zip(result.parameter_names, means, variances, strict=True)
    return {
        "updates": {
            "count": len(record),
            "t": record["t"][-1],
            "innovation": np.average(record["innovation"], weights=record["count"]),
            "log_likelihood": record["log_likelihood"].sum(),
        },
        "parameters": {name: {"mean": mean, "variance": variance} for name, mean, variance in moments},
    }


def lines(result: "Run") -> Iterator[tuple[str, str]]:
    """The same for people, each line with its label."""
    if not len(record := record_of(result.file)):
        return
    for each in sensor_sets(result.file):
        file = result.file.job["observations"][each.number]["file"]
        yield "readings", f"{file or f'set {each.number}'}: {len(each.t):,} rows of {_some(each.names)}"
    yield "updates", updates_text(record)
    mean, variance = (result.file.rows(name, np.zeros((1, 0))) for name in PARAMETER_MOMENTS)
    std = np.sqrt(variance)
    for i, name in enumerate(result.parameter_names[:_LISTED]):
        first, last = (f"{mean[row, i]:.4g} +/- {std[row, i]:.2g}" for row in (0, -1))
        yield "parameter", f"{name}: {last}, from {first} in the first row"
    if (more := len(result.parameter_names) - _LISTED) > 0:
        yield "parameter", f"and {more:,} more"


def _some(names: list[str]) -> str:
    return ", ".join(names[:_LISTED]) + f" and {len(names) - _LISTED:,} more" * (len(names) > _LISTED)


def exported(result: "Run") -> Iterator[tuple[str, str | None, int | None, np.ndarray, np.ndarray]]:
    """Each series that updates add to a table: its quantity, owner, set of readings, times and values."""
    if not len(record := record_of(result.file)):
        return
    for number in np.unique(record["set"]).tolist():
        own = record[record["set"] == number]
        for quantity in ("innovation", "log_likelihood"):
            yield quantity, None, None if number == BY_HAND else number, own["t"], own[quantity]
    for each in sensor_sets(result.file):
        for i, name in enumerate(each.names):
            given = ~np.isnan(each.values[:, i])
            yield "reading", name, each.number, each.t[given], each.values[given, i]
            yield "reading_std", name, each.number, each.t[given], each.std[given, i]
            yield "sensor_mean", name, each.number, result.t, each.mean[:, i]
            yield "sensor_variance", name, each.number, result.t, each.variance[:, i]
    for i, name in enumerate(result.parameter_names):
        yield "parameter_mean", name, None, result.t, result.file.rows("parameter_mean")[:, i]
        yield "parameter_variance", name, None, result.t, result.file.rows("parameter_variance")[:, i]
