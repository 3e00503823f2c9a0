"""All that differs from one particle to the next, as pure functions of their numbers."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dlr_mpi.equation.brownian import Increments
from dlr_mpi.equation.initial import Samples
from dlr_mpi.parallel.partition import Particles


class Tile(NamedTuple):
    """Some particles in one step: all that the model needs beside their states."""

    particles: Particles
    dW: np.ndarray  # (m, n)
    p: np.ndarray  # (q, n)

    def columns(self, chosen: slice) -> "Tile":
        return Tile(self.particles[chosen], self.dW[:, chosen].copy(), self.p[:, chosen].copy())


@dataclass(frozen=True, eq=False)
class Sources:
    """The initial samples, parameters and Brownian paths of one run."""

    initial: Samples
    parameters: Samples | None
    increments: Increments
    m: int
    seed: int
    stream: int

    def start(self, particles: Particles) -> np.ndarray:
        """The untruncated samples of one particle or more, (d, n)."""
        return self.initial.values(self.seed, self.stream, particles)

    def p(self, particles: Particles) -> np.ndarray:
        """The parameters, (q, n)."""
        if self.parameters is None:
            return np.empty((0, len(particles)))
        drawn = self.parameters.values(self.seed, self.stream, particles or range(1))
        return drawn[:, : len(particles)]

    def tile(self, particles: Particles, step: int, dt: float, p: np.ndarray) -> Tile:
        """Draw the increments over a step of particles whose parameters are `p`."""
        dW = np.empty((self.m, len(particles)))
        self.increments.fill(dW, step, dt, particles)
        return Tile(particles, dW, p)
