"""The sources of a particle's randomness: its Brownian increments, and the draws for its initial data."""

import functools
import hashlib
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from dlr_mpi.common import checks
from dlr_mpi.equation import values
from dlr_mpi.kernels import philox
from dlr_mpi.parallel.partition import Particles, runs

_UNLISTED = np.empty(0, np.int64)


def philox_key(purpose: str, seed: int, stream: int) -> int:
    """The 64-bit key: the start of SHA-256 of "purpose:seed:stream". This is part of the file format."""
    digest = hashlib.sha256(f"{purpose}:{seed}:{stream}".encode()).digest()
    return int.from_bytes(digest[:8], "little", signed=True)


@functools.lru_cache(maxsize=8)  # The same few lists are asked for in every step.
def _listed(particles: tuple[int, ...]) -> np.ndarray:
    return np.array(particles, np.int64)


def _numbered(particles: Particles) -> tuple[int, np.ndarray]:
    """The particles as the generator takes them: a first number, or else a list of numbers."""
    return (particles.start, _UNLISTED) if type(particles) is range else (0, _listed(tuple(particles)))


class Increments(Protocol):
    """A source of ΔW."""

    def fill(self, out: np.ndarray, step: int, dt: float, particles: Particles) -> None:
        """Write the increments of `particles` over step `step`, of length `dt`, to `out` (m, n)."""


class Brownian:
    """Brownian motions, as a pure function of the seed, the stream, the particle and the step."""

    def __init__(self, seed: int, stream: int, purpose: str = "noise") -> None:
        self._key = philox_key(purpose, seed, stream)

    def fill(self, out: np.ndarray, step: int, dt: float, particles: Particles) -> None:
        philox.normals(out, self._key, *_numbered(particles), step, dt)


class Supplied:
    """The user's own ``increments(step, particles)``, which is only ever asked for plain slices."""

    def __init__(self, increments: Callable[[int, slice], Any]) -> None:
        self._increments = values.function(increments, "increments", "increments(step, particles)")

    def fill(self, out: np.ndarray, step: int, dt: float, particles: Particles) -> None:
        for at, asked in enumerate(runs(particles)):
            count = asked.stop - asked.start
            given = self._increments(step, asked)
            out[:, at : at + count] = values.real_array(given, (len(out), count), "increments")


class Random:
    """What a function for initial data or parameters draws from. Each call gives new, independent numbers."""

    def __init__(self, seed: int, stream: int, particles: Particles, purpose: str = "initial") -> None:
        self._key = philox_key(purpose, seed, stream)
        self._particles = particles
        self._draws = 0

    def normal(self, r: int) -> np.ndarray:
        """Standard normals, (r, n)."""
        return self._draw(r, "normal", philox.normals, 1.0)

    def uniform(self, r: int) -> np.ndarray:
        """Uniforms on (0, 1), (r, n)."""
        return self._draw(r, "uniform", philox.uniforms)

    def _draw(self, r: int, name: str, fill: Callable[..., None], *more: float) -> np.ndarray:
        particles = self._particles
        out = np.empty((checks.integer(f"the argument of random.{name}", r, least=1), len(particles)))
        fill(out, self._key, *_numbered(particles), self._draws, *more)
        self._draws += 1
        return out
