"""The observables of the whole path, carried from step to step."""

import math
from collections.abc import Callable

import numpy as np

from dlr_mpi.equation.terms import Running
from dlr_mpi.lowering.model import Model

# The function of a named observable on the present states, (entries, n).
Present = Callable[[str], np.ndarray]


class RunningValues:
    """Each `Running` observable of `count` particles. An integral also keeps its function's latest value."""

    def __init__(self, model: Model, count: int, followed: bool = True) -> None:
        observables = model.equation.observables if followed else {}
        self._kinds = {name: each.kind for name, each in observables.items() if isinstance(each, Running)}
        heights = [
            math.prod(model.observable_shape(name)) * (2 if kind == "integral" else 1)
            for name, kind in self._kinds.items()
        ]
        self.state = np.zeros((sum(heights), count))  # all that a checkpoint needs
        self._rows = dict(zip(self._kinds, np.split(self.state, np.cumsum(heights)), strict=False))

    def __contains__(self, name: str) -> bool:
        return name in self._kinds

    def __getitem__(self, name: str) -> np.ndarray:
        """(entries, n), as a view."""
        rows = self._rows[name]
        return rows[: len(rows) // 2] if self._kinds[name] == "integral" else rows

    def begin(self, present: Present) -> None:
        for name, rows in self._rows.items():
            value = present(name)
            rows[-len(value) :] = value

    def advance(self, present: Present, dt: float) -> None:
        """Take in the states at the end of a step of `dt`."""
        for name, kind in self._kinds.items():
            value, rows = present(name), self._rows[name]
            if kind == "integral":
                total, last = np.split(rows, 2)
                last += value
                last *= dt / 2
                total += last
                last[...] = value
            else:
                (np.maximum if kind == "max" else np.minimum)(rows, value, out=rows)
