"""The equation, as a plain object apart from any solver."""

import copy
import dataclasses
import itertools
import math
import types
from collections.abc import Callable, Mapping, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np

from dlr_mpi.common import checks
from dlr_mpi.equation import complexes, values
from dlr_mpi.equation.checking import Place, checked, checked_mass, checked_noise, checked_observable
from dlr_mpi.equation.initial import Samples, as_initial, as_parameters, dtype_of
from dlr_mpi.equation.terms import Drift, Noise, Running
from dlr_mpi.errors import InputError

Observable = Callable[..., Any] | Running


@dataclass(frozen=True, eq=False)
class Equation:
    """An `SDE` as the solver reads it. Its terms are checked, and go by their names in messages.

    It is always real: a complex state is its pairs of parts, so `dim` is then twice the SDE's.
    """

    dim: int
    drift: Mapping[str, Drift]
    noise: Mapping[str, Noise]
    initial: Samples
    parameters: Samples | None
    observables: Mapping[str, Observable]
    fields: Mapping[str, slice]  # It is empty without named fields.
    on_mesh: bool = False  # Each field is one function in a plane or in space, with its points in any order.
    mass: Any = None  # It is M in M dX = a dt + b dW, dense or CSR, or None for the identity.
    vectorized: bool = True  # It tells how the user wrote the functions. Those here all take tiles.
    is_complex: bool = False  # It tells whether the user's state is.

    def observable(self, given: Any, name: str) -> Observable:
        """A user's function of the state, or `Running`, checked and made a function of tiles."""
        dim, dtype = (self.dim // 2, values.COMPLEX) if self.is_complex else (self.dim, values.FLOAT)
        place = Place(name, dim, self.parameters is not None, vectorized=self.vectorized, dtype=dtype)
        return checked_observable(given, place)

    def users_states(self, X: np.ndarray) -> np.ndarray:
        """The solver's states, or any array that is linear in them, as the user has them. Components come first."""
        return complexes.joined(X) if self.is_complex else X

    def users_variances(self, variances: np.ndarray) -> np.ndarray:
        """The variance of a complex component is the sum of its two parts'. Components come first."""
        return variances[0::2] + variances[1::2] if self.is_complex else variances

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """A name for each row of p, or none at all if the user gave no mapping."""
        return self.parameters.names if self.parameters else ()

    @staticmethod
    def of(sde: "SDE") -> "Equation":
        return sde._equation


class SDE:
    """The equation dX = a(t, X) dt + b(t, X) dW, with its initial data.

    A model's functions see a tile `x` of shape (d, n), one particle a column. They may be plain NumPy or
    `numba.njit` functions, and may change or return `x`.

    Parameters
    ----------
    dim : int
        d, the number of unknowns.
    drift : term, or list of terms that are summed
        A function ``f(t, x) -> (d, n)``, or `SemiImplicit`, `Linear`, `Forcing`, `Pointwise` or `Quadratic`.
    noise : noise, list of independent noises, or None
        `Additive`, `Correlated`, `Diagonal`, `General` or `MatrixFree`. It is Itô's, unless it is wrapped in
        `Stratonovich`. Each of a list takes the next rows of ΔW.
    initial : (d,) vector, (d, M) samples, function of `random` that returns (d, n), or `LowRank`
        ``random.normal(r)`` and ``random.uniform(r)`` each give a fresh (r, n) array. Complex initial data make
        the state complex: functions then get and return complex arrays, and matrices may be complex.
    observables : mapping of names to functions or `Running`, optional
        ``f(t, x)`` returns (n,) or (entries, n). Its statistics are saved in every row.
    coords : (d,), (d, 2) or (d, 3) array, optional
        The position of each component, for plots. With fields of one size, one field's will do.
    parameters : function of `random` that returns (q, n), or (q, M) array, optional
        Constant in time, and different for each particle. Every function of ``(t, x, ...)`` then takes them,
        (q, n), as its last argument. A mapping of names to rows may stand for the array: p has those rows in
        order, and the names label the results.
    fields : mapping of names to sizes or shapes, optional
        In the order of the components. Each field counts alike whatever its units, and has its own error.
    vectorized : bool
        With False, every function of the state takes one particle, as in `scipy.integrate.solve_ivp`: `x` is (d,),
        `dw` is (m,) and `p` is (q,), and each result lacks its last axis too. Such a function is as fast.
    mass : (d, d) array or SciPy sparse matrix, optional
        A constant matrix in front of the whole equation, M dX = a dt + b dW, as finite elements give it.
    """

    def __init__(
        self,
        dim: int,
        drift: Any,
        noise: Any,
        initial: Any,
        observables: Mapping[str, Observable] | None = None,
        coords: Any = None,
        parameters: Any = None,
        fields: Mapping[str, Any] | None = None,
        vectorized: bool = True,
        mass: Any = None,
    ) -> None:
        dim = checks.integer("dim", dim, least=1)
        vectorized = checks.flag("vectorized", vectorized)

        self._fields = None if fields is None else _field_shapes(fields, dim)
        sizes = {name: math.prod(shape) for name, shape in (self._fields or {}).items()}
        ends = itertools.accumulate(sizes.values())
        slices = {name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)}
        self._coords = None if coords is None else _coords(coords, dim, set(sizes.values()))
        self._observables = dict(_named("observables", observables))
        self._dim, dtype = dim, dtype_of(initial)
        place = Place(
            "", dim, parameters is not None, mass is not None, vectorized, dtype, self._coords, slices
        )

        def each(rule: Callable[[Any, Place], Any], named: Mapping[str, Any], key: str = "{}") -> Any:
            return {
                n: rule(term, dataclasses.replace(place, name=key.format(n))) for n, term in named.items()
            }

        samples, parts = as_initial(initial, dim, dtype), 1 + place.is_complex
        self._equation = Equation(
            dim=parts * dim,
            initial=complexes.real_samples(samples) if place.is_complex else samples,
            parameters=None if parameters is None else as_parameters(parameters),
            observables=each(checked_observable, self._observables, "observables[{!r}]"),
            fields={name: slice(parts * part.start, parts * part.stop) for name, part in slices.items()},
            on_mesh=_is_mesh(self._coords),
            mass=None if mass is None else checked_mass(mass, place, "mass"),
            vectorized=vectorized,
            is_complex=place.is_complex,
            drift=each(checked, {} if drift is None else _listed("drift", drift)),
            # The noise comes last, since a covariance takes time to factor.
            noise=each(checked_noise, _noises(noise)),
        )

    @property
    def dim(self) -> int:
        return self._dim

    @property
    def observables(self) -> Mapping[str, Observable]:
        return types.MappingProxyType(self._observables)

    @property
    def coords(self) -> np.ndarray | None:
        return self._coords

    @property
    def fields(self) -> Mapping[str, tuple[int, ...]] | None:
        """The shape of each field, if the model names any."""
        return self._fields and types.MappingProxyType(self._fields)

    def __repr__(self) -> str:
        drift, noise = (
            " + ".join(type(term).__name__ for term in terms.values()) or "no"
            for terms in (self._equation.drift, self._equation.noise)
        )
        return f"<SDE of dim {self.dim}: {drift} drift, {noise} noise>"


def check_sde(given: Any) -> None:
    if not isinstance(given, SDE):
        raise checks.refuse("sde", given, "pass a dlr_mpi.SDE, such as dlr_mpi.models.sadr()")


def with_observables(sde: SDE, observables: Mapping[str, Observable]) -> SDE:
    """The same equation, with these in place of its own."""
    other, equation = copy.copy(sde), sde._equation
    checked = {
        name: equation.observable(given, f"observables[{name!r}]") for name, given in observables.items()
    }
    other._observables = dict(observables)
    other._equation = dataclasses.replace(equation, observables=checked)
    return other


def _listed(key: str, terms: Any) -> dict[str, Any]:
    if isinstance(terms, list | tuple):
        return {f"{key}[{i}]": term for i, term in enumerate(terms)}
    return {key: terms}


def _noises(noise: Any) -> dict[str, Any]:
    if isinstance(noise, list | tuple) and not any(isinstance(part, Noise) for part in noise):
        return {"noise": noise or None}  # A matrix that is typed as lists is refused as a whole.
    return _listed("noise", noise)


def _named(key: str, given: Any) -> Mapping[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        example = '{"u": 100, "v": 100}' if key == "fields" else '{"energy": f}'
        raise InputError(f"{key} is of type {type(given).__name__}; give a dict, as in {example}")
    for name in given or {}:
        if not isinstance(name, str) or name in ("", ".") or "/" in name or "\0" in name:
            raise InputError(
                f"{key} has the name {name!r}, which cannot name an HDF5 group; use text without a slash"
            )
    return given or {}


def _field_shapes(fields: Any, dim: int) -> dict[str, tuple[int, ...]]:
    shapes = {}
    for name, size in _named("fields", fields).items():
        sides = size if isinstance(size, list | tuple) and size else [size]
        shapes[name] = tuple(checks.integer(f"fields[{name!r}]", side, least=1) for side in sides)
    total = sum(map(math.prod, shapes.values()))
    if total != dim:
        raise InputError(
            f"fields add up to {total:,} components, but dim is {dim:,}; give every component to one field"
        )
    return shapes


def _is_mesh(coords: np.ndarray | None) -> bool:
    return coords is not None and coords.ndim == 2 and len(np.unique(coords, axis=0)) == len(coords)


def _coords(coords: Any, dim: int, field_sizes: set[int]) -> np.ndarray:
    count = dim
    if (
        len(field_sizes) == 1
        and (np.ndim(coords) if hasattr(coords, "shape") else isinstance(coords, Sized))
        and len(coords) != dim
    ):
        (count,) = field_sizes
    if not values.has_rows(coords):
        return values.constant(coords, (count,), "coords")
    first = coords[0] if isinstance(coords, list | tuple) else np.asarray(coords)[0]
    return values.constant(coords, (count, 3 if np.size(first) == 3 else 2), "coords")
