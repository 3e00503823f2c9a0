"""Particles that are carried at full order."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from dlr_mpi.ensemble.running import RunningValues
from dlr_mpi.equation.sources import Sources, Tile
from dlr_mpi.parallel.partition import Particles

if TYPE_CHECKING:
    from dlr_mpi.methods.dynamics import Dynamics


class FullOrder:
    """Some particles with no low-rank approximation, from the grid's start on. Nothing here is collective."""

    def __init__(self, dynamics: "Dynamics", sources: Sources, particles: Particles) -> None:
        self.particles, self._dynamics, self._sources = particles, dynamics, sources
        self.X = (
            np.array(sources.start(particles), order="C") if particles else np.zeros((dynamics.model.dim, 0))
        )
        self.p = sources.p(particles)
        self.steps_done = 0
        self.running = RunningValues(dynamics.model, len(particles))
        self.running.begin(self._present)

    def step(self, by: Callable[[int, np.ndarray, Tile], np.ndarray] | None = None) -> None:
        """`by` stands in for `Dynamics.advance`."""
        step, dt = self.steps_done, self._dynamics.grid.dt(self.steps_done)
        self.steps_done += 1
        if self.particles:
            self.X = (by or self._dynamics.advance)(
                step, self.X, self._sources.tile(self.particles, step, dt, self.p)
            )
            if self.running.state.size:
                self.running.advance(self._present, dt)

    def observed(self, name: str) -> np.ndarray:
        """An observable of each particle, (entries, n)."""
        return self.running[name] if name in self.running else self._present(name)

    def _present(self, name: str) -> np.ndarray:
        t = self._dynamics.grid.time(self.steps_done)
        node = self._dynamics.model.observable(name, t)
        return (
            node.at(t, *(self.X, self.p)[: len(node.operands)]).copy()
            if self.particles
            else np.zeros((node.size, 0))
        )
