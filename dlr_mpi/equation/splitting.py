"""The same Brownian paths, on a grid in which readings have split some steps."""

from dataclasses import dataclass

import numpy as np

from dlr_mpi.equation.brownian import Brownian, Increments
from dlr_mpi.equation.grid import SplitGrid
from dlr_mpi.parallel.partition import Particles


@dataclass(frozen=True)
class SplitIncrements:
    """Increments on `grid` that add up to those of `whole`, which is asked for its own steps alone.

    Given the increment ΔW over (a, b), that over (a, c) is normal with the mean s ΔW and the variance s (b − c),
    where s = (c − a)/(b − a). This Brownian bridge is applied by bisection, so J parts of a step cost log J draws each.
    """

    whole: Increments
    grid: SplitGrid
    bridge: Brownian

    def fill(self, out: np.ndarray, step: int, dt: float, particles: Particles) -> None:
        grid = self.grid
        whole_step = grid.whole_step(step)
        self.whole.fill(out, whole_step, grid.whole.dt(whole_step), particles)
        low, high = grid.number_of(whole_step), grid.number_of(whole_step + 1)
        while high - low > 1:
            middle = (low + high) // 2
            a, c, b = map(grid.time, (low, middle, high))
            share, first = (c - a) / (b - a), np.empty(out.shape)
            self.bridge.fill(first, middle, share * (b - c), particles)
            first += share * out
            if step < middle:
                out[...], high = first, middle
            else:
                out -= first
                low = middle
