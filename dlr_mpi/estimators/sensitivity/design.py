"""The design of Saltelli et al. (2010): which inputs each particle gets, and the products of their values.

The *inputs* are the q parameters, and one more for the noise and the start together. A *row* of the design has two
independent particles, A and B, and for each input i a partner AB_i, which is A with the input i of B. With
D = f(B) − f(A) and d_i = f(AB_i) − f(A), the means of three kinds of product are

    D²/2            the variance V of f,
    d_i (D − d_i/2) V times the first-order index of input i,
    d_i²/2          V times its total index (Jansen 1999).

All are made of differences, so the mean of f drops out, and an input without effect gets exactly 0.
"""

import dataclasses
import functools

import numpy as np

from dlr_mpi.equation.brownian import Increments, Random
from dlr_mpi.equation.initial import Samples
from dlr_mpi.parallel.partition import Particles
from dlr_mpi.run.problem import Problem

# Row j belongs to group j mod GROUPS. The scatter among the groups gives the intervals, and with 32 of them Student's
# factor is within 4% of the normal one.
GROUPS = 32


@dataclasses.dataclass(frozen=True)
class Design:
    """Particle number ``width * j + role`` is A, B, AB_1, ... of row j. Its A and B have the *draws* 2j and 2j + 1."""

    q: int

    @property
    def width(self) -> int:
        """The particles of a row."""
        return self.q + 3

    @property
    def products(self) -> int:
        """The variance comes first, then the first-order products, and then the total ones."""
        return 2 * self.q + 3

    def applied_to(self, problem: Problem) -> Problem:
        """The same problem, whose particles are the rows of this design. Its samples must be `endless`."""
        sources = problem.sources
        initial, parameters = sources.initial, sources.parameters

        def start(seed: int, stream: int, particles: Particles) -> np.ndarray:
            draws, places = _noise_draws(self, _hashable(particles))
            return initial.draw(seed, stream, draws).take(places, axis=1)

        def p(seed: int, stream: int, particles: Particles) -> np.ndarray:
            assert parameters
            draws, places = _draws(self, particles, np.arange(self.q)[:, None])
            return np.take_along_axis(parameters.draw(seed, stream, draws), places, axis=1)

        return problem.with_sources(
            initial=dataclasses.replace(initial, draw=start),
            parameters=parameters and dataclasses.replace(parameters, draw=p),
            increments=_SharedNoise(self, sources.increments),
        )

    def add_products(self, sums: np.ndarray, first_row: int, values: np.ndarray) -> None:
        """Add the products of whole rows' `values` (entries, particles) to `sums` (group, product, entry)."""
        for group, D, d in self._differences(first_row, values):
            squares = np.einsum("jie,jie->ie", d, d) / 2
            sums[group] += np.vstack(
                [(D * D).sum(axis=0) / 2, np.einsum("jie,je->ie", d, D) - squares, squares]
            )

    def add_outer_products(self, sums: np.ndarray, first_row: int, Y: np.ndarray) -> None:
        """As `add_products`, into (group, product, k, k). For such a matrix C, uᵀ C u is the product of uᵀY."""
        for group, D, d in self._differences(first_row, Y):
            transposed = d.transpose(1, 2, 0)
            squares = transposed @ d.transpose(1, 0, 2) / 2
            sums[group] += np.vstack([(D.T @ D / 2)[None], transposed @ D - squares, squares])

    def _differences(self, first_row: int, values: np.ndarray) -> list[tuple[int, np.ndarray, np.ndarray]]:
        """For each group, D (row, entry) and d (row, input, entry)."""
        rows = values.T.reshape(-1, self.width, len(values))
        moved = np.subtract(rows[:, 1:], rows[:, :1], order="C")
        return [
            ((first_row + j) % GROUPS, moved[j::GROUPS, 0], moved[j::GROUPS, 1:])
            for j in range(min(GROUPS, len(rows)))
        ]


@dataclasses.dataclass(frozen=True)
class _SharedNoise:
    """Each row has two Brownian paths, and each is drawn once."""

    design: Design
    paths: Increments

    def fill(self, out: np.ndarray, step: int, dt: float, particles: Particles) -> None:
        if len(particles):
            draws, places = _noise_draws(self.design, _hashable(particles))
            drawn = np.empty((len(out), len(draws)))
            self.paths.fill(drawn, step, dt, draws)
            drawn.take(places, axis=1, out=out, mode="clip")  # The default mode would copy `out`.


def _hashable(particles: Particles) -> Particles:
    return particles if isinstance(particles, range) else tuple(particles)


@functools.lru_cache(maxsize=128)  # A pass asks for the same blocks of particles in every step.
def _noise_draws(design: Design, particles: Particles) -> tuple[Particles, np.ndarray]:
    return _draws(design, particles, design.q)


def _draws(design: Design, particles: Particles, inputs: int | np.ndarray) -> tuple[Particles, np.ndarray]:
    """The draws that these particles need, and the place among them from which each takes each of the `inputs`."""
    numbers = (
        np.arange(particles.start, particles.stop) if isinstance(particles, range) else np.array(particles)
    )
    rows, roles = np.divmod(numbers, design.width)
    distinct, places = np.unique(rows, return_inverse=True)
    from_B = (roles == 1) | (roles == 2 + inputs)
    draws: Particles = range(2 * int(distinct[0]), 2 * int(distinct[-1]) + 2)
    if len(draws) > 2 * len(distinct):
        draws = tuple((2 * distinct[:, None] + [0, 1]).ravel().tolist())
    return draws, 2 * places + from_B


def endless(samples: Samples) -> Samples:
    """An array stands for the law of its columns, so they are drawn at random and with replacement.

    Each row of an array of parameters is drawn on its own, which makes the parameters exactly independent.
    """
    if not (count := samples.available):
        return samples
    table = samples.values(0, 0, range(count)) if samples.name == "parameters" else None

    def draw(seed: int, stream: int, draws: Particles) -> np.ndarray:
        uniform = Random(seed, stream, draws, f"columns of {samples.name}").uniform(
            1 if table is None else len(table)
        )
        columns = np.minimum(count * uniform, count - 1).astype(np.int64)
        if table is None:
            return samples.draw(seed, stream, tuple(columns[0].tolist()))
        return np.take_along_axis(table, columns, axis=1)

    return dataclasses.replace(samples, draw=draw, available=None)
