"""Particles that are carried at full order: shadows, their twins in half steps, tracking particles and replays."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dlr_mpi.ensemble.change import Change
from dlr_mpi.ensemble.running import RunningValues
from dlr_mpi.equation.sources import Sources
from dlr_mpi.lowering.verification import verify
from dlr_mpi.parallel.partition import Particles, within

if TYPE_CHECKING:
    from dlr_mpi.methods.dynamics import Dynamics


class FullOrder:
    """Some particles with no low-rank approximation, from the grid's start on. Nothing here is collective."""

    def __init__(
        self,
        dynamics: "Dynamics",
        sources: Sources,
        particles: Particles,
        share: slice | None = None,
        *,
        changes: Sequence[Change] = (),
        beta: float = 0.0,
        running: bool = True,
    ) -> None:
        """With a `share`, only the `particles` within it are held here, and they must be in order.

        A replay repeats the logged `changes` of its run. Without `running`, no `Running` observable is followed.
        """
        self.dynamics, self.sources, self._beta = dynamics, sources, beta
        self.everyone = particles
        self.particles = particles = particles[within(particles, share)] if share else particles
        dim = dynamics.model.dim
        self.X = np.array(sources.start(particles), order="C") if particles else np.zeros((dim, 0))
        self.p = sources.p(particles)
        self.steps_done = 0
        self.running = RunningValues(dynamics.model, len(particles), running)
        self.running.begin(self._present)
        self._changes = list(reversed(changes))
        self._repeat_changes()

    def step(self, checked: bool = True) -> None:
        """If it is `checked`, the model's functions may be verified on the states."""
        dynamics, step = self.dynamics, self.steps_done
        self.steps_done += 1
        if not self.particles:
            return
        dt = dynamics.grid.dt(step)
        tile = self.sources.tile(self.particles, step, dt, self.p)
        if checked:
            verify(dynamics.model, dynamics.grid.time(step), dt, lambda: (self.X, tile))
        if self._beta:
            self.X = dynamics.solved(
                step, self.X + sum(dynamics.increments(step, self.X, tile, self._beta)), tile.p
            )
        else:
            self.X = dynamics.step(step, self.X, tile)
        if self.running.state.size:
            self.running.advance(self._present, dt)
        self._repeat_changes()

    def apply(self, change: Change) -> None:
        """The `Running` observables take the jump as a step of no length."""
        change.full_order(self)
        self.running.advance(self._present, 0.0)

    def observed(self, name: str) -> np.ndarray:
        """An observable of each particle, (entries, n)."""
        return self.running[name] if name in self.running else self._present(name)

    def _repeat_changes(self) -> None:
        while self.particles and self._changes and self._changes[-1].step == self.steps_done:
            self.apply(self._changes.pop())

    def _present(self, name: str) -> np.ndarray:
        t = self.dynamics.grid.time(self.steps_done)
        node = self.dynamics.model.observable(name, t)
        if not self.particles:
            return np.zeros((node.size, 0))
        return node.at(t, *(self.X, self.p)[: len(node.operands)]).copy()
