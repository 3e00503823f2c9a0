"""Checking each kind of term against the model that it is part of. A rule returns a copy with checked arrays."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse

from dlr_mpi.equation import complexes, covariance, terms, values
from dlr_mpi.equation.one_state import OfOneState
from dlr_mpi.errors import InputError

_IF_RANDOM = (
    ". What depends on the parameters is a function of (t, x, p), as in "
    "SemiImplicit(lambda t, x, p: p[0] * (A @ x)) or Diagonal(g, B)"
)


@dataclass(frozen=True)
class Place:
    """Where a term stands: its name in messages, and what it must fit.

    `dim`, `coords` and `fields` are the user's. What the methods return is the solver's: it takes tiles, and is real.
    """

    name: str
    dim: int
    has_parameters: bool
    has_mass: bool = False
    vectorized: bool = True
    dtype: np.dtype = values.FLOAT
    coords: np.ndarray | None = None
    fields: Mapping[str, slice] = field(default_factory=dict)

    @property
    def is_complex(self) -> bool:
        return self.dtype == values.COMPLEX

    def of_state(
        self, f: Any, key: str, form: str, otherwise: str = "", axes: tuple[int, ...] | None = ()
    ) -> Callable[..., Any]:
        """`f` as a function of tiles. It must take the arguments of `form`, and then any parameters.

        One particle's result has the shape (dim, *axes), or any shape if `axes` is None.
        """
        return self.of_tiles(self._taking(f, key, form, otherwise), key, axes)

    def of_tiles(
        self, f: Any, key: str = "", axes: tuple[int, ...] | None = (), states: tuple[int, ...] = (1,)
    ) -> Callable[..., Any]:
        """`states` are the places of the arguments that are states."""
        shape = None if axes is None else (self.dim, *axes)
        if self.is_complex:
            f = complexes.real_function(f, self.name + key, shape, states)
            shape = shape and (2 * self.dim, *shape[1:])
        return f if self.vectorized else OfOneState(f, self.name + key, shape)

    def _taking(self, f: Any, key: str, form: str, otherwise: str) -> Callable[..., Any]:
        name, taken = self.name + key, values.arguments(f)
        extra = taken[form.count(",") + 1 :]
        if not self.has_parameters:
            if len(extra) == 1 and extra[0].default is extra[0].empty:
                otherwise = f"; or give the SDE its parameters, to be passed as {extra[0].name}"
            return values.function(f, name, form + otherwise)
        form = form.replace(")", ", p)") + ", since the model has parameters"
        if len(extra) == 1 and "p" in [argument.name for argument in taken[2:-1]]:
            raise InputError(f"{name} takes p before {extra[0].name}, but it needs to be a function {form}")
        if extra and extra[0].default is not extra[0].empty and extra[0].default is not None:
            raise InputError(
                f"{name} has a default for {extra[0].name}, which the parameters would replace; it needs to be a "
                f"function {form}, with any other arguments after p"
            )
        return values.function(f, name, form)

    def array(self, given: Any, key: str, *axes: int | str) -> values.OfTime:
        """A vector, or a matrix. A second axis that is given by its length is the state's."""
        if callable(given) and not hasattr(given, "shape"):
            values.function(given, self.name + key, "f(t)" + _IF_RANDOM * self.has_parameters)
        array = values.OfTime.of(given, (self.dim, *axes), self.name + key, self.dtype)
        return complexes.real_of_time(array, on_state=axes == (self.dim,)) if self.is_complex else array


def checked_mass(mass: Any, place: Place, key: str = "") -> Any:
    name = place.name + key
    if callable(mass):
        raise InputError(
            f"{name} is of type {type(mass).__name__}, which can't be factorised; give a constant matrix"
        )
    mass = values.constant(mass, (place.dim, place.dim), name, dtype=place.dtype)
    if abs(mass).max() == 0:
        raise InputError(f"{name} is all zeros; give the mass matrix, or leave it out")
    return complexes.real_matrix(mass) if place.is_complex else mass


@functools.singledispatch
def checked(term: Any, place: Place) -> Any:
    """Whatever is not a term must be a plain function."""
    if isinstance(term, terms.Noise):
        raise InputError(f"{place.name} is {type(term).__name__}, which is a noise; give it as the noise")
    return terms.Function(place.of_state(term, "", "f(t, x)", ", or a term such as Linear(A) or Forcing(f)"))


@checked.register
def _(term: terms.SemiImplicit, place: Place) -> Any:
    return terms.SemiImplicit(place.of_state(term.f, "", "f(t, x)"), term.theta)


@checked.register
def _(term: terms.FlowMap, place: Place) -> Any:
    return terms.FlowMap(place.of_state(term.f, "", "f(t, x, dt)"))


@checked.register
def _(term: terms.Linear, place: Place) -> Any:
    name, mass, solve = place.name, term.mass, term.solve
    if mass is not None:
        if place.has_mass:
            raise InputError(
                f"{name} has a mass matrix, and so has the SDE, whose mass applies to every term; leave this one out"
            )
        mass = checked_mass(mass, place, ".mass")
    A = place.array(term.A, ".A", place.dim)
    if solve is not None:
        solve = place.of_tiles(values.function(solve, f"{name}.solve", "solve(dt, b)"), ".solve")
        if A.varies:
            raise InputError(
                f"{name}.A is a function of t, but solve(dt, b) is not told the time; give a constant A, or let "
                "A(t) return a matrix and leave solve out"
            )
    return terms.Linear(A, term.implicit, mass, solve, term.theta)


@checked.register
def _(term: terms.Forcing, place: Place) -> Any:
    return terms.Forcing(place.array(term.f, ".f"))


@checked.register
def _(term: terms.Pointwise, place: Place) -> Any:
    points = term.points if term.points is not None and term.points < place.dim else None
    f = values.function(term.f, f"{place.name}, Pointwise's f,", "f(u)")
    if not place.is_complex:
        return terms.Pointwise(f, points)
    if points is not None:
        raise InputError(
            f"{place.name} has points, which a complex state does not take; leave it out, and let an Adaptive rank "
            "or solver.sample choose the rows"
        )
    # It couples the two parts of each component, so it is not pointwise on the real state.
    return terms.Function(replace(place, vectorized=True).of_tiles(lambda t, x, *p: f(x)))


@checked.register
def _(term: terms.Quadratic, place: Place) -> Any:
    return terms.Quadratic(
        place.of_tiles(values.function(term.q, f"{place.name}, Quadratic's q,", "q(u, v)"), states=(0, 1))
    )


@functools.singledispatch
def checked_noise(term: Any, place: Place) -> Any:
    raise InputError(
        f"{place.name} is of type {type(term).__name__}, and its structure is not guessed; wrap it in "
        "Additive(B), Correlated(covariance), Diagonal(g), General(b, m) or MatrixFree(apply, m)"
    )


@checked_noise.register
def _(term: None, place: Place) -> Any:
    return terms.Additive(place.array(np.zeros((place.dim, 1)), ".B", "m"))


@checked_noise.register
def _(term: terms.Additive, place: Place) -> Any:
    return terms.Additive(place.array(term.B, ".B", "m"))


@checked_noise.register
def _(term: terms.Diagonal, place: Place) -> Any:
    g = place.of_state(term.g, ".g", "g(t, x)")
    if place.is_complex:
        B = scipy.sparse.eye_array(place.dim) if term.B is None else term.B
        return complexes.ComplexDiagonal(g, place.array(B, ".B", "m"))
    return terms.Diagonal(g, None if term.B is None else place.array(term.B, ".B", "m"))


@checked_noise.register
def _(term: terms.Correlated, place: Place) -> Any:
    given, name = term.covariance, f"{place.name}.covariance"
    if hasattr(given, "shape") or not callable(given):
        if values.is_operator(given) or (type(given) is np.ndarray and given.dtype.kind in "fc"):
            values.check_shape(tuple(given.shape), (place.dim, place.dim), name, "has")
        else:
            given = values.constant(given, (place.dim, place.dim), name, dtype=place.dtype)
        B, left_out = covariance.of_matrix(given, term.tolerance, place.fields, name)
    elif place.coords is None:
        raise InputError(
            f"{name} is a function of two arrays of coords, but the SDE has none; give it coords"
        )
    else:
        f = values.function(given, name, "f(a, b) of two arrays of coords")
        B, left_out = covariance.of_function(f, place.coords, term.tolerance, name)
        if len(B) < place.dim:  # The fields share their coords, and each gets a noise of its own.
            B = np.kron(np.eye(place.dim // len(B)), B)
    eigenvectors = B.shape[1]
    if place.is_complex:  # The noise is circular: each eigenvector has a complex Brownian motion.
        B = complexes.real_matrix(B / 2**0.5)
    elif np.iscomplexobj(B):
        raise InputError(f"{name} is complex, but the state is real; give a real one, or a complex `initial`")
    return terms.Factored(values.OfTime(B, B.shape, name, varies=False), eigenvectors, left_out)


@checked_noise.register
def _(term: terms.General, place: Place) -> Any:
    return terms.General(place.of_state(term.b, ".b", "b(t, x)", axes=(term.m,)), term.m)


@checked_noise.register
def _(term: terms.MatrixFree, place: Place) -> Any:
    return terms.MatrixFree(place.of_state(term.apply, ".apply", "apply(t, x, dw)"), term.m)


@checked_noise.register
def _(term: terms.Stratonovich, place: Place) -> Any:
    noise = checked_noise(term.noise, place)
    return noise if isinstance(noise, terms.Additive) else terms.Stratonovich(noise)


def checked_observable(observable: Any, place: Place) -> Any:
    if isinstance(observable, terms.Running):
        return terms.Running(place.of_state(observable.f, "", "f(t, x)", axes=None), observable.kind)
    return place.of_state(observable, "", "f(t, x)", axes=None)


def motions(noise: terms.Noise, dim: int, t: float) -> int:
    """How many Brownian motions a checked noise has. A matrix that varies must be called to tell."""
    if isinstance(noise, terms.Stratonovich):
        return motions(noise.noise, dim, t)
    if isinstance(noise, terms.Additive | terms.Diagonal):
        return dim if noise.B is None else noise.B(t).shape[1]
    return noise.m  # type: ignore[attr-defined]
