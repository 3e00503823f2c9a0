"""The coming step, tried in full on some particles. Any process can do this; the choices are made from it."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dlr_mpi.control.scouts import Sample
from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.equation.sources import Sources, Tile
from dlr_mpi.kernels.products import expand
from dlr_mpi.methods.dynamics import Dynamics

_BLOCK, _NARROWEST = 400_000, 8  # entries and columns that are worked on at once
_FOR_MOMENTS, FOR_THE_LEAK = 48, 8  # scouts


def blocks(count: int, dim: int) -> list[slice]:
    """Of `count` columns, so that temporary arrays stay small beside a trial's own."""
    parts = -(-count // max(_BLOCK // dim, _NARROWEST))
    return [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]


@dataclass(frozen=True, eq=False)
class Trial:
    """Its arrays are (d, n), in the user's units."""

    step: int
    t: float
    dt: float
    sample: Sample
    tile: Tile
    modes: np.ndarray  # for the sample's Y
    drift: np.ndarray  # a Δt
    kick: np.ndarray  # (b + β I) ΔW
    fields: Mapping[str, slice]

    @classmethod
    def of(
        cls, dynamics: Dynamics, sources: Sources, step: int, modes: np.ndarray, sample: Sample, beta: float
    ) -> "Trial":
        t, dt = dynamics.grid.time(step), dynamics.grid.dt(step)
        tile = sources.tile(sample.particles, step, dt)
        drift, kick = np.empty((2, modes.shape[1], len(sample.particles)))
        for some in blocks(*drift.shape[::-1]):
            X = expand(modes, np.ascontiguousarray(sample.Y[:, some]))
            drift[:, some], kick[:, some] = dynamics.increments(step, X, tile.columns(some), beta)
        return cls(step, t, dt, sample, tile, modes, drift, kick, dynamics.model.equation.fields)

    def states(self, columns: Any = slice(None)) -> np.ndarray:
        return expand(self.modes, np.ascontiguousarray(self.sample.Y[:, columns]))

    def value_of(self, part: str, columns: np.ndarray) -> np.ndarray:
        """a for the ``"drift"``, and b ΔW for the ``"noise"``, as a new array."""
        return (
            self.drift.take(columns, axis=1) / self.dt if part == "drift" else self.kick.take(columns, axis=1)
        )

    def leak(self, frame: Ensemble) -> np.ndarray:
        """The noise outside the frame's modes, in columns whose sum of squares is its mean square."""
        kick = self.kick[:, : min(FOR_THE_LEAK, self.sample.scouts)]
        return (kick - frame.modes.T @ (frame.dual @ kick)) / math.sqrt(kick.shape[1])

    def mean_squares(self, values: np.ndarray) -> np.ndarray:
        """Of each row, over the ensemble."""
        return np.einsum("in,in,n->i", values, values, self.sample.shares)

    def variances(self, values: np.ndarray) -> np.ndarray:
        return self.mean_squares(values - values[:, : self.sample.scouts].mean(axis=1, keepdims=True))

    @functools.cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of each component, with the step's noise."""
        columns = slice(min(self.sample.scouts, _FOR_MOMENTS))
        few = self.states(columns)
        few += self.kick[:, columns]
        mean = few.mean(axis=1)
        few -= mean[:, None]
        return mean, np.einsum("in,in->i", few, few) / few.shape[1]

    def size(self, scale: np.ndarray | None) -> float:
        mean, variance = self._moments
        return math.sqrt(((mean * mean + variance) / (1.0 if scale is None else scale**2)).sum())

    def least_spread(self, scale: np.ndarray | None) -> float:
        """The ensemble's; or with fields, whose scales are their spreads, that of one."""
        squares = self._moments[1] / (1.0 if scale is None else scale**2)
        return math.sqrt(squares.sum() / max(len(self.fields), 1))
