"""The first scouts, also stepped at full order, each by the process that holds it. They tell the error so far."""

from typing import NamedTuple

import numpy as np

from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.equation.sources import Sources
from dlr_mpi.methods.dynamics import Dynamics
from dlr_mpi.parallel.partition import Particles
from dlr_mpi.parallel.team import Team

FULL_ORDER_SCOUTS = 16


class FullStep(NamedTuple):
    """States (d, n) before a step, and what the step adds to them."""

    states: np.ndarray
    drift: np.ndarray
    kick: np.ndarray


class FullScouts:
    def __init__(
        self, dynamics: Dynamics, sources: Sources, beta: float, every: Particles, own: range
    ) -> None:
        self._dynamics, self._sources, self._beta = dynamics, sources, beta
        self.count = len(every)
        self._places = [place for place, particle in enumerate(every) if particle in own]
        self._particles = tuple(every[place] for place in self._places)
        self._states = np.zeros((dynamics.model.dim, 0))
        self._last = FullStep(self._states, self._states, self._states)

    def begin(self, states: np.ndarray | None = None) -> None:
        """From the `states` of all of them, or else from their initial samples."""
        if self._particles:
            self._p = self._sources.p(self._particles)
            self._states = (
                self._sources.start(self._particles) if states is None else states.take(self._places, axis=1)
            )

    def squared_errors(self, ensemble: Ensemble) -> np.ndarray:
        """Of each, and zeros for those that other processes hold."""
        squares = np.zeros(self.count)
        if self._particles:
            errors = ensemble.scaled(self._states - ensemble.modes.T @ ensemble.Y_of(self._particles))
            squares[self._places] = np.nan_to_num(np.einsum("in,in->n", errors, errors), nan=0.0, posinf=0.0)
        return squares

    def step(self, step: int) -> None:
        if self._particles:
            dynamics, states = self._dynamics, self._states
            tile = self._sources.tile(self._particles, step, dynamics.grid.dt(step), self._p)
            drift, kick = dynamics.increments(step, states, tile, self._beta)
            dynamics.implicit.prepare(step)
            self._last, self._states = FullStep(states, drift, kick), dynamics.implicit(states + drift + kick)

    def last_step(self, team: Team) -> FullStep:
        """Only the root's is whole. Collective."""
        return FullStep(*self._on_root(list(self._last), team))

    def states(self, team: Team) -> np.ndarray:
        """Only the root's are whole. Collective."""
        return self._on_root([self._states], team)[0]

    def _on_root(self, arrays: list[np.ndarray], team: Team) -> list[np.ndarray]:
        shares = team.fold_to_root([(self._places, arrays)] * bool(self._places), lambda a, b: a + b)
        if len(shares) < 2:
            return shares[0][1] if shares else arrays
        places, parts = zip(*shares, strict=True)
        order = np.argsort(np.concatenate(places))
        return [np.hstack(each).take(order, axis=1) for each in zip(*parts, strict=True)]
