"""A run's randomness as standard normals, which can be read from a table or widened.

A uniform is Φ of a normal. Samples from an array stay as they are.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
import scipy.special

from dlr_mpi.equation.brownian import Increments, Random
from dlr_mpi.equation.initial import Samples
from dlr_mpi.parallel.partition import Particles
from dlr_mpi.run.problem import Problem

# It maps the samples' name, the first of some rows, their count and the particles to those rows of normals.
Normals = Callable[[str, int, int, Particles], np.ndarray]


class _Given(Random):
    def __init__(self, normals: Normals, name: str, particles: Particles) -> None:
        self._normals, self._name, self._particles, self._used = normals, name, particles, 0

    def normal(self, r: int) -> np.ndarray:
        self._used += int(r)
        return self._normals(self._name, self._used - int(r), int(r), self._particles)

    def uniform(self, r: int) -> np.ndarray:
        return np.clip(scipy.special.ndtr(self.normal(r)), 2.0**-1000, 1 - 2.0**-53)


def _driven(problem: Problem, normals: Normals, increments: Increments) -> Problem:
    def driven(samples: Samples | None) -> Samples | None:
        if samples is None or (of_random := samples.of_random) is None:
            return samples

        def draw(seed: int, stream: int, particles: Particles) -> np.ndarray:
            return of_random(_Given(normals, samples.name, particles), len(particles))

        return dataclasses.replace(samples, draw=draw)

    initial, parameters = driven(problem.sources.initial), driven(problem.sources.parameters)
    return problem.with_sources(initial=initial, parameters=parameters, increments=increments)


def static_rows(problem: Problem) -> dict[str, int]:
    """How many normals a particle's start and its parameters take."""
    rows = {"initial": 0, "parameters": 0}

    def counted(name: str, first: int, count: int, particles: Particles) -> np.ndarray:
        rows[name] = first + count
        return Random(0, first, particles).normal(count)

    sources = _driven(problem, counted, problem.sources.increments).sources
    sources.start(range(2)), sources.p(range(2))
    return rows


class Table:
    """The normals of some particles, one a column: those of the start, of the parameters, and of each step."""

    def __init__(self, rows: dict[str, int], values: np.ndarray) -> None:
        self.values = values
        self._first = {"initial": 0, "parameters": rows["initial"], "noise": sum(rows.values())}

    def drive(self, problem: Problem, increments: Increments | None = None) -> Problem:
        """`problem`, with its randomness from here. On another grid than the table's it needs its own `increments`."""
        return _driven(problem, self._normals, increments or self)

    def _normals(self, name: str, first: int, count: int, particles: Particles) -> np.ndarray:
        rows = self.values[self._first[name] + first :][:count]
        columns = slice(particles.start, particles.stop) if type(particles) is range else list(particles)
        return rows[:, columns].astype(float, order="C")

    def fill(self, out: np.ndarray, step: int, dt: float, particles: Particles) -> None:
        np.multiply(self._normals("noise", step * len(out), len(out), particles), math.sqrt(dt), out=out)


@dataclasses.dataclass
class _Scaled:
    increments: Increments
    factor: float

    def fill(self, out: np.ndarray, step: int, dt: float, particles: Particles) -> None:
        self.increments.fill(out, step, dt, particles)
        out *= self.factor


def widened(problem: Problem, factor: float) -> Problem:
    """`problem` with all its normals times `factor`, so that rare events become common."""
    seed, stream = problem.sources.seed, problem.sources.stream

    def normals(name: str, first: int, count: int, particles: Particles) -> np.ndarray:
        return factor * Random(seed, stream, particles, f"{name}{first}").normal(count)

    return _driven(problem, normals, _Scaled(problem.sources.increments, factor))
