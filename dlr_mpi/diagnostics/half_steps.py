"""Some of the shadows once more, on the same Brownian paths in steps of half the length."""

import math

import numpy as np

from dlr_mpi.ensemble.full_order import FullOrder
from dlr_mpi.equation.halving import Bridge, HalvedGrid
from dlr_mpi.equation.sources import Sources, Tile
from dlr_mpi.methods.dynamics import Dynamics
from dlr_mpi.parallel.partition import Particles

_JOINED_UP_TO = 20_000  # entries; for fewer, a call of the model costs more than copying them


class HalfSteps:
    """Their states `X` are NaN where the model cannot take such steps. Nothing here is collective."""

    def __init__(
        self, dynamics: Dynamics, sources: Sources, shadows: FullOrder, particles: Particles
    ) -> None:
        self._whole, self._particles = dynamics, particles
        self._half = Dynamics(dynamics.model, HalvedGrid(dynamics.grid))
        self._bridge = Bridge(sources.increments, sources.seed, sources.stream)
        self.columns = np.array([shadows.particles.index(particle) for particle in particles], np.intp)
        self.X, p = shadows.X.take(self.columns, axis=1), shadows.p.take(self.columns, axis=1)
        # Filled in each step: the shadows' increments beside the first halves, and the second halves.
        everyone, count = (*shadows.particles, *particles), len(shadows.particles)
        self._joined = Tile(everyone, np.empty((sources.m, len(everyone))), np.hstack([shadows.p, p]))
        self._whole_dW, self._first = self._joined.dW[:, :count], self._joined.dW[:, count:]
        self._second = Tile(particles, np.empty(self._first.shape), p)
        self._possible = bool(particles)

    def give_up(self) -> None:
        self._possible, self.X = False, np.full(self.X.shape, math.nan)

    def restore(self, X: np.ndarray) -> None:
        self.X = np.array(X, order="C")
        if np.isnan(X).all():
            self.give_up()

    def beside(self, step: int, shadows: np.ndarray, tile: Tile) -> np.ndarray:
        """As `Dynamics.advance` for the shadows, and take two half steps meanwhile."""
        whole, particles, count = self._whole, self._particles, len(self._particles)
        if not self._possible:
            return whole.advance(step, shadows, tile)
        t, dt = whole.grid.time(step), whole.grid.dt(step)
        self._bridge.split(tile.dW, self.columns, step, dt, particles, self._first, self._second.dW)
        moved = failure = None
        if shadows.size <= _JOINED_UP_TO:
            self._whole_dW[...] = tile.dW
            try:
                moved = whole.moved(t, dt, np.concatenate((shadows, self.X), axis=1), self._joined, count)
            except Exception as error:
                failure = error
        if moved is None:
            self._halves(step, t, dt)
            if failure and self._possible:  # so these states were not the cause
                raise failure
            return whole.advance(step, shadows, tile)
        self._halves(step, t, dt, moved[:, -count:].copy())
        return whole.solved(step, moved[:, :-count].copy())

    def _halves(self, step: int, t: float, dt: float, X: np.ndarray | None = None) -> None:
        """`X` are the states after the explicit part of the first, if those are known."""
        whole, half, second, count = self._whole, self._half, self._second, len(self._particles)
        try:
            if X is None:
                X = whole.moved(t, dt, self.X, second._replace(dW=self._first.copy()), count)
            X = whole.moved(t + dt / 2, dt, half.solved(2 * step, X), second, count)
            self.X = half.solved(2 * step + 1, X)
        except Exception:  # a model may be defined at the grid's own times alone, and a solve for its steps
            self.give_up()
