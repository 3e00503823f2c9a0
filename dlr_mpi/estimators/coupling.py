"""Runs on shared paths. With one seed and stream they have the same samples, and a long step sums short ones."""

import dataclasses
import math
from collections.abc import Iterable

import numpy as np

from dlr_mpi.equation.brownian import Increments
from dlr_mpi.equation.grid import TimeGrid
from dlr_mpi.equation.initial import Samples
from dlr_mpi.parallel.partition import Particles
from dlr_mpi.run.problem import Problem


class Summed:
    """Increments over steps that are each `stride` steps of `fine`, for any particles at any time."""

    def __init__(self, fine: Problem, stride: int) -> None:
        self._fine, self._grid, self._stride = fine.sources.increments, fine.settings.grid, stride

    def fill(self, out: np.ndarray, step: int, dt: float, particles: Particles) -> None:
        first, *rest = range(step * self._stride, min((step + 1) * self._stride, self._grid.steps))
        self._fine.fill(out, first, self._grid.dt(first), particles)
        part = np.empty(out.shape)
        for short in rest:
            self._fine.fill(part, short, self._grid.dt(short), particles)
            out += part


class Refined:
    """Increments on the grid of `fine` that add up to `whole` over every `stride` steps: a Brownian bridge."""

    def __init__(self, fine: Problem, stride: int, whole: Increments) -> None:
        self._free, self._grid, self._stride = fine.sources.increments, fine.settings.grid, stride
        self._whole, self._sums = whole, Summed(fine, stride)
        # Each tile keeps its latest long step, and the rate at which that step's increments are corrected.
        self._gaps: dict[Particles, tuple[int, np.ndarray]] = {}

    def fill(self, out: np.ndarray, step: int, dt: float, particles: Particles) -> None:
        long, grid = step // self._stride, self._grid
        if self._gaps.get(particles, (-1,))[0] != long:
            span = grid.time(min((long + 1) * self._stride, grid.steps)) - grid.time(long * self._stride)
            whole = np.empty(out.shape)
            self._whole.fill(whole, long, span, particles)
            self._sums.fill(out, long, span, particles)
            self._gaps[particles] = long, (whole - out) / span
        self._free.fill(out, step, dt, particles)
        out += dt * self._gaps[particles][1]


class _Held(Summed):
    """The same, with those of some particles in the present step at hand."""

    def __init__(self, fine: Problem, stride: int, particles: Particles) -> None:
        super().__init__(fine, stride)
        self.values, self._held = np.zeros((fine.sources.m, len(particles))), particles

    def fill(self, out: np.ndarray, step: int, dt: float, particles: Particles) -> None:
        held = self._held
        if particles is held:
            out[...] = self.values
        elif (
            type(particles) is range
            and type(held) is range
            and held.start <= particles.start
            and particles.stop <= held.stop
        ):
            out[...] = self.values[:, particles.start - held.start : particles.stop - held.start]
        else:  # The steering of an engine asks for a few particles from all over the ensemble.
            super().fill(out, step, dt, particles)


class SharedPaths:
    """For runs that go side by side, in steps of `strides` times those of `fine`. Each number is drawn once."""

    def __init__(self, fine: Problem, particles: Particles, strides: Iterable[int]) -> None:
        self.increments = {stride: _Held(fine, stride, particles) for stride in {1, *strides}}
        self._fine, self._particles = fine, particles

    def draw(self, step: int) -> None:
        """Draw a short step, and add it to the longer ones that it is part of."""
        short = self.increments[1].values
        if short.size:
            self._fine.sources.increments.fill(
                short, step, self._fine.settings.grid.dt(step), self._particles
            )
        for stride, long in self.increments.items():
            if step % stride:
                long.values += short
            elif stride > 1:
                long.values[...] = short


def is_due(grid: TimeGrid, done: int, stride: int) -> bool:
    """Whether a step of `stride` short ones ends with the first `done` of `grid`."""
    return done % stride == 0 or done == grid.steps


def shuffled(problem: Problem, count: int, first: int) -> Problem:
    """With the first `count` columns of its arrays in an order that is spread evenly, since they may be sorted.

    Particle 0 takes place `first` in that order. A stride of the golden ratio leaves no gaps at any scale.
    """

    def reordered(samples: Samples | None) -> Samples | None:
        if samples is None or samples.available is None:
            return samples
        stride = next(n for n in range(int(0.618 * count), count) if math.gcd(n, count) == 1)

        def draw(seed: int, stream: int, particles: Particles) -> np.ndarray:
            return samples.draw(seed, stream, tuple((seed + first + at) * stride % count for at in particles))

        return dataclasses.replace(samples, draw=draw)

    sources = problem.sources
    return problem.with_sources(initial=reordered(sources.initial), parameters=reordered(sources.parameters))
