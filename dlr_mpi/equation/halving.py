"""The same Brownian paths, on a grid with every step cut in two."""

import numpy as np
from numba import types

from dlr_mpi.equation.brownian import Brownian, Increments
from dlr_mpi.equation.grid import TimeGrid
from dlr_mpi.kernels.compile import kernel
from dlr_mpi.parallel.partition import Particles

_ARRAY = types.float64[:, :]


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

    def __init__(self, whole: Increments, seed: int, stream: int, level: int = 1) -> None:
        """`level` counts the halvings so far, this one included."""
        self._whole, self._midpoints = whole, Brownian(seed, stream, f"bridge{level}")
        self._second_half: tuple[int, Particles, np.ndarray] | None = None

    def fill(self, out: np.ndarray, step: int, dt: float, particles: Particles) -> None:
        if self._second_half and self._second_half[:2] == (step, particles):
            out[...] = self._second_half[2]
            return
        self._whole.fill(out, step // 2, 2 * dt, particles)
        second = np.empty(out.shape)
        self.split(out, np.arange(len(particles)), step // 2, 2 * dt, particles, out, second)
        self._second_half = (step | 1, particles, second)
        if step % 2:
            out[...] = second

    def split(
        self,
        dW: np.ndarray,
        columns: np.ndarray,
        step: int,
        dt: float,
        particles: Particles,
        *halves: np.ndarray,
    ) -> None:
        """Split ``dW[:, columns]``, the increments of `particles` over a whole step, into the two arrays `halves`."""
        self._midpoints.fill(halves[1], step, dt / 4, particles)
        _split(dW, columns, *halves)


@kernel(signature=types.void(_ARRAY, types.intp[::1], _ARRAY, _ARRAY), allocates=False)
def _split(dW: np.ndarray, columns: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    """On entry, `second` is how far the midpoints lie off the straight line."""
    for i in range(len(dW)):
        for j in range(len(columns)):
            half, away = 0.5 * dW[i, columns[j]], second[i, j]
            first[i, j], second[i, j] = half + away, half - away
