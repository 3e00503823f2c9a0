"""Initial data and parameters, all in one form: samples = modes @ coefficients, for any particles."""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dlr_mpi.common import checks
from dlr_mpi.equation import values
from dlr_mpi.equation.brownian import Random
from dlr_mpi.errors import InputError
from dlr_mpi.parallel.partition import Particles, runs

_FIRST_DRAW = 7  # This many particles show what kind of samples a function draws.


@dataclass(frozen=True, eq=False, repr=False)
class LowRank:
    """Initial samples ``modes @ coefficients(random)``, which cost nothing in d for each particle.

    Parameters
    ----------
    modes : (d, r) array
        Any columns; they need not be orthogonal or independent.
    coefficients : function
        ``coefficients(random) -> (r, n)``.
    """

    modes: Any
    coefficients: Callable[[Random], Any]

    def __post_init__(self) -> None:
        values.function(self.coefficients, "LowRank's coefficients", "coefficients(random)")


@dataclass(frozen=True, eq=False)
class Samples:
    """A column of numbers for each particle, as a pure function of the seed, the stream and its number."""

    name: str  # It is "initial" or "parameters".
    draw: Callable[[int, int, Particles], np.ndarray]
    modes: np.ndarray | None = None  # It is (d, r), or None for the identity.
    available: int | None = None  # It counts the particles that have samples, unless any number have.
    names: tuple[str, ...] = ()  # They label the rows, if the user gave a mapping.
    # If the samples come from a function, this gives the coefficients of n particles from any source of randomness.
    of_random: Callable[[Random, int], np.ndarray] | None = None

    def coefficients(self, seed: int, stream: int, particles: Particles) -> np.ndarray:
        """The finite coefficients, (r, n), of one particle or more. They may be the user's own array."""
        drawn = self.draw(seed, stream, particles)
        if not np.isfinite(drawn).all():
            particle = particles[int(np.isfinite(drawn).all(axis=0).argmin())]
            raise InputError(
                f"{self.name} is NaN or infinite for particle {particle}; make every sample finite"
            )
        return drawn

    def values(self, seed: int, stream: int, particles: Particles) -> np.ndarray:
        """The samples themselves, as a new array."""
        coefficients = self.coefficients(seed, stream, particles)
        return coefficients.copy() if self.modes is None else self.modes @ coefficients


def read_from(name: str, read: Callable[[slice], np.ndarray], count: int, modes: Any = None) -> Samples:
    """Samples that exist already, of which only those asked for are read."""
    return Samples(name, lambda seed, stream, some: np.hstack(list(map(read, runs(some)))), modes, count)


def drawn_by(name: str, of_random: Callable[[Random, int], np.ndarray], **more: Any) -> Samples:
    """The samples that a function makes from each particle's own random numbers."""

    def draw(seed: int, stream: int, particles: Particles) -> np.ndarray:
        return of_random(Random(seed, stream, particles, name), len(particles))

    return Samples(name, draw, of_random=of_random, **more)


def _from_array(name: str, array: Any, rows: int | str, dtype: np.dtype = values.FLOAT) -> Samples:
    """The samples in an array, a memory map or an HDF5 dataset."""
    values.check_shape(tuple(array.shape), (rows, "M"), name, "has")
    shape = (array.shape[0], "n")
    return read_from(
        name, lambda run: values.array_of(dtype, array[:, run], shape, name, "has"), array.shape[1]
    )


def _from_function(
    name: str, f: Any, rows: int | str, modes: np.ndarray | None = None, dtype: np.dtype = values.FLOAT
) -> Samples:
    key = name if modes is None else f"{name}.coefficients"
    values.function(f, key, "f(random)")
    return drawn_by(name, lambda random, n: values.array_of(dtype, f(random), (rows, n), key), modes=modes)


def _first_draw(f: Callable[[Random], Any]) -> Any:
    """What `f` returns for a few particles, or None if it fails. The checks before a run report a failure."""
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        return f(Random(0, 0, range(_FIRST_DRAW)))
    return None


def _named_rows(given: Mapping[Any, Any], count: int | str, verb: str) -> tuple[tuple[str, ...], np.ndarray]:
    """The names and the rows of a mapping of parameters. Several rows under the name k become k[0], k[1]..."""
    names, blocks = [], []
    for name, rows in given.items():
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise InputError(f"parameters {verb} the name {name!r}; name each parameter with printable text")
        shape = ("rows", count) if values.has_rows(rows) else (count,)
        block = np.atleast_2d(values.real_array(rows, shape, f"parameters[{name!r}]", "has"))
        count = block.shape[1]
        names += [name] if len(block) == 1 else [f"{name}[{i}]" for i in range(len(block))]
        blocks.append(block)
    if not names or len(set(names)) < len(names):
        raise InputError(f"parameters {verb} the names {names}; give one name or more, all different")
    return tuple(names), np.vstack(blocks)


def _from_mappings(f: Callable[[Random], Any], names: tuple[str, ...]) -> Samples:
    def of_random(random: Random, count: int) -> np.ndarray:
        drawn = f(random)
        found, rows = _named_rows(drawn, count, "returned") if isinstance(drawn, Mapping) else ((), drawn)
        if found != names:
            raise InputError(
                f"parameters returned the names {list(names)} and then {list(found)}; return the same names, in "
                "the same order, in every call"
            )
        return rows

    return drawn_by("parameters", of_random, names=names)


def dtype_of(initial: Any) -> np.dtype:
    """The type of the state, which is complex if what a user passed as `initial` is."""
    parts = (initial.modes, initial.coefficients) if isinstance(initial, LowRank) else (initial,)
    with contextlib.suppress(ValueError, TypeError):  # `as_initial` refuses what is no array.
        if any(np.iscomplexobj(_first_draw(part) if callable(part) else part) for part in parts):
            return values.COMPLEX
    return values.FLOAT


def as_initial(given: Any, dim: int, dtype: np.dtype = values.FLOAT) -> Samples:
    """The samples that a user passed as `initial`."""
    if isinstance(given, LowRank):
        modes = values.dense(values.constant(given.modes, (dim, "r"), "initial.modes", dtype=dtype))
        return _from_function("initial", given.coefficients, modes.shape[1], modes, dtype)
    if callable(given):
        return _from_function("initial", given, dim, dtype=dtype)
    if not hasattr(given, "shape"):
        given = values.array_of(
            dtype, given, (dim, "M") if values.has_rows(given) else (dim,), "initial", "has"
        )
    if len(given.shape) == 2:
        return _from_array("initial", given, dim, dtype)
    point = values.constant(given, (dim,), "initial", dtype=dtype)
    return Samples("initial", lambda seed, stream, particles: np.ones((1, len(particles))), point[:, None])


def as_parameters(given: Any) -> Samples:
    """The samples that a user passed as `parameters`."""
    if isinstance(given, Mapping):
        names, table = _named_rows(given, "M", "has")
        return replace(_from_array("parameters", table, "q"), names=names)
    if callable(given):
        first = _first_draw(values.function(given, "parameters", "f(random)"))
        if not isinstance(first, Mapping):
            return _from_function("parameters", given, "q")
        return _from_mappings(given, _named_rows(first, _FIRST_DRAW, "returned")[0])
    if not values.has_rows(given):
        raise InputError(
            f"parameters is {checks.shown(given)}, but it needs a column for each particle; give a (q, M) array, or "
            "a function such as lambda random: 1 + random.uniform(q). What all particles share belongs in the functions"
        )
    if not hasattr(given, "shape"):
        given = values.real_array(given, ("q", "M"), "parameters", "has")
    return _from_array("parameters", given, "q")
