"""The same Brownian paths, on a grid with every step cut in two."""

import numpy as np

from dlr_mpi.equation.brownian import Brownian, Increments
from dlr_mpi.equation.grid import TimeGrid
from dlr_mpi.parallel.partition import Particles


class HalvedGrid(TimeGrid):
    """A grid whose steps 2n and 2n + 1 are the two halves of step n of `whole`."""

    def __init__(self, whole: TimeGrid) -> None:
        self.whole, self.steps, self.longest_step = whole, 2 * whole.steps, 2 * whole.longest_step

    def time(self, n: int) -> float:
        start = self.whole.time(n // 2)
        return start + self.dt(n) if n % 2 else start

    def dt(self, n: int) -> float:
        return self.whole.dt(n // 2) / 2


class Bridge:
    """Increments on a `HalvedGrid` that add up to those of `whole`. The midpoints have a stream of their own."""

    def __init__(self, whole: Increments, seed: int, stream: int) -> None:
        self._whole, self._midpoints = whole, Brownian(seed, stream, "bridge1")
        self._second_half: tuple[int, Particles, np.ndarray] | None = None

    def fill(self, out: np.ndarray, step: int, dt: float, particles: Particles) -> None:
        if self._second_half and self._second_half[:2] == (step, particles):
            out[...] = self._second_half[2]
            return
        self._whole.fill(out, step // 2, 2 * dt, particles)
        away = np.empty(out.shape)  # This is how far each midpoint lies off the straight line.
        self._midpoints.fill(away, step // 2, dt / 2, particles)
        out *= 0.5
        self._second_half = (step | 1, particles, out - away)
        out += -away if step % 2 else away
