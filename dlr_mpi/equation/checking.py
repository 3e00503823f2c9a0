"""Checking each kind of term against the model that it is part of. A rule returns a copy with checked arrays."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dlr_mpi.equation import terms, values
from dlr_mpi.equation.one_state import OfOneState
from dlr_mpi.errors import InputError


@dataclass(frozen=True)
class Place:
    """Where a term stands: its name in messages, and what it must fit."""

    name: str
    dim: int
    has_parameters: bool
    has_mass: bool = False
    vectorized: bool = True

    def of_state(
        self, f: Any, key: str, form: str, otherwise: str = "", axes: tuple[int, ...] | None = ()
    ) -> Callable[..., Any]:
        """`f` as a function of tiles. It must take the arguments of `form`, and then any parameters.

        One particle's result has the shape (dim, *axes), or any shape if `axes` is None.
        """
        return self.of_tiles(self._taking(f, key, form, otherwise), key, axes)

    def of_tiles(self, f: Any, key: str = "", axes: tuple[int, ...] | None = ()) -> Callable[..., Any]:
        shape = None if axes is None else (self.dim, *axes)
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
        return values.OfTime.of(given, (self.dim, *axes), self.name + key)


def checked_mass(mass: Any, place: Place, key: str = "") -> Any:
    name = place.name + key
    if callable(mass):
        raise InputError(
            f"{name} is of type {type(mass).__name__}, which can't be factorised; give a constant matrix"
        )
    mass = values.constant(mass, (place.dim, place.dim), name)
    if abs(mass).max() == 0:
        raise InputError(f"{name} is all zeros; give the mass matrix, or leave it out")
    return mass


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
    return terms.Pointwise(values.function(term.f, f"{place.name}, Pointwise's f,", "f(u)"), points)


@checked.register
def _(term: terms.Quadratic, place: Place) -> Any:
    return terms.Quadratic(
        place.of_tiles(values.function(term.q, f"{place.name}, Quadratic's q,", "q(u, v)"))
    )


@functools.singledispatch
def checked_noise(term: Any, place: Place) -> Any:
    raise InputError(
        f"{place.name} is of type {type(term).__name__}, and its structure is not guessed; wrap it in "
        "Additive(B), Diagonal(g), General(b, m) or MatrixFree(apply, m)"
    )


@checked_noise.register
def _(term: None, place: Place) -> Any:
    return terms.Additive(place.array(np.zeros((place.dim, 1)), ".B", "m"))


@checked_noise.register
def _(term: terms.Additive, place: Place) -> Any:
    return terms.Additive(place.array(term.B, ".B", "m"))


@checked_noise.register
def _(term: terms.Diagonal, place: Place) -> Any:
    B = None if term.B is None else place.array(term.B, ".B", "m")
    return terms.Diagonal(place.of_state(term.g, ".g", "g(t, x)"), B)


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
