"""What a result file holds of a run's readings and updates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dlr_mpi.storage.layout import Variable

# The entry of one update. It used `count` values of the set of readings with the number `set`.
RECORD = np.dtype(
    [("t", "f8"), ("innovation", "f8"), ("log_likelihood", "f8"), ("count", "i8"), ("set", "i8")]
)
BY_HAND = -1  # the `set` of a call of `assimilate`

UPDATES_DONE = "updates/done"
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
        axes: dict[str, Any] = {"updates/update": np.arange(self.room)} if self.room else {}
        for number, each in self.sets.items():
            axes[f"observations/{number}/reading"] = np.arange(len(each.t))
            axes[f"observations/{number}/sensor"] = list(each.sensors)
        return axes

    def row_variables(self) -> dict[str, Variable]:
        variables = {UPDATES_DONE: Variable(("t",), "i8")} if self.room else {}
        for number in self.sets:
            band = Variable(("t", f"observations/{number}/sensor"), value=np.nan)
            variables |= {f"observations/{number}/{part}": band for part in ("mean", "variance")}
        return variables

    def variables(self) -> dict[str, Variable]:
        """Those that have no entry for each row."""
        names = RECORD.names or () if self.room else ()
        variables = {f"updates/{name}": Variable(("updates/update",), RECORD[name]) for name in names}
        for number, each in self.sets.items():
            group = f"observations/{number}"
            axes = (f"{group}/reading", f"{group}/sensor")
            variables[f"{group}/time"] = Variable(axes[:1], value=each.t)
            variables[f"{group}/values"] = Variable(axes, value=each.values)
            variables[f"{group}/std"] = Variable(axes, value=each.std)
        return variables
