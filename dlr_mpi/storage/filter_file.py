"""What a result file holds of a run's readings and updates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dlr_mpi.storage.layout import Variable
from dlr_mpi.storage.raw import RawFile

# The entry of one update. It used `count` values of the set of readings with the number `set`.
RECORD = np.dtype(
    [("t", "f8"), ("innovation", "f8"), ("log_likelihood", "f8"), ("count", "i8"), ("set", "i8")]
)
BY_HAND = -1  # the `set` of a call of `assimilate`

UPDATE_TIMES = "updates/t"
UPDATED_PARAMETERS = "particles/updated_parameters"


@dataclass(frozen=True)
class Readings:
    """The rows of one set that lie within the run."""

    sensors: Sequence[str]
    t: np.ndarray  # (reading,)
    values: np.ndarray  # (reading, sensor)
    std: np.ndarray  # (reading, sensor)


@dataclass(frozen=True)
class FilterContents:
    """A run's sets of readings, by their numbers, and the number of updates that its file has room for."""

    sets: dict[int, Readings]
    room: int

    def axes(self) -> dict[str, Any]:
        axes: dict[str, Any] = {"updates/update": np.arange(self.room, dtype=np.int32)} if self.room else {}
        for number, each in self.sets.items():
            axes[f"observations/{number}/reading"] = np.arange(len(each.t))
            axes[f"observations/{number}/sensor"] = list(each.sensors)
        return axes

    def row_variables(self) -> dict[str, Variable]:
        variables: dict[str, Variable] = {}
        for number in self.sets:
            band = Variable(("t", f"observations/{number}/sensor"), value=np.nan)
            variables |= {f"observations/{number}/{part}": band for part in ("mean", "variance")}
        return variables

    def variables(self) -> dict[str, Variable]:
        """Those that have no entry for each row."""
        variables = {
            f"updates/{name}": Variable(
                ("updates/update",), RECORD[name], np.nan if RECORD[name].kind == "f" else 0
            )
            for name in RECORD.names or ()
            if self.room
        }
        for number, each in self.sets.items():
            group = f"observations/{number}"
            axes = (f"{group}/reading", f"{group}/sensor")
            variables[f"{group}/time"] = Variable(axes[:1], value=each.t)
            variables[f"{group}/values"] = Variable(axes, value=each.values)
            variables[f"{group}/std"] = Variable(axes, value=each.std)
        return variables


NO_FILTER = FilterContents({}, 0)


def write_record(raw: RawFile, record: np.ndarray, first: int) -> None:
    """Write the entries of updates from number `first` on. With the first, any of an earlier attempt are cleared."""
    for number, entry in enumerate(record, first):
        for name in RECORD.names or ():
            raw.write(f"updates/{name}", entry[name], number)
    if not first and UPDATE_TIMES in raw.places:
        raw.fill(UPDATE_TIMES, np.nan, range(len(record), raw.places[UPDATE_TIMES].shape[0]))


def updates_until(times: np.ndarray, t: float) -> int:
    """How many of a file's updates belong to its rows up to `t`. Entries that are not in use have no time."""
    return int(np.append(times <= t, False).argmin())
