"""The kinds of term. Each only says what it is: `checking` tests it against a model, and `lowering` gives its value."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from dlr_mpi.common import checks
from dlr_mpi.errors import InputError


class Drift:
    """One term of a(t, x)."""


class Noise:
    """One term of b(t, x) dW, with Brownian motions of its own."""


@dataclass(frozen=True, eq=False, repr=False)
class Function(Drift):
    """A drift given as a plain function ``f(t, x)``."""

    f: Callable[..., Any]


@dataclass(frozen=True, eq=False, repr=False)
class SemiImplicit(Drift):
    """The drift ``f(t, x)``, with its linear part found and stepped implicitly.

    Parameters
    ----------
    f : function
        Plain NumPy. Its linear part is the sum of its terms that are slices, differences or matrices of x.
    theta : number from 0.5 to 1
        As for `Linear`.
    """

    f: Callable[..., Any]
    theta: float = 1

    def __post_init__(self) -> None:
        checks.settle(self, theta=_theta("SemiImplicit's theta", self.theta))


@dataclass(frozen=True, eq=False, repr=False)
class FlowMap(Drift):
    """A time stepper that you already have: ``f(t, x, dt)`` returns the state after `dt`, without noise.

    It goes with ``integrator="euler"``. The other terms and the noise are added to its result.
    """

    f: Callable[..., Any]


@dataclass(frozen=True, eq=False, repr=False)
class Linear(Drift):
    """The drift A x, or mass⁻¹ A x.

    Parameters
    ----------
    A : (d, d) array, SciPy sparse matrix or `LinearOperator`, or a function of t that returns one
    implicit : bool
        Take this term implicitly, after the others. Use it for a stiff operator.
    mass : (d, d) array or SciPy sparse matrix, optional
        A constant mass matrix. It applies to this term alone.
    solve : function, optional
        ``solve(dt, b)`` returns (I − dt A)⁻¹ b, for b of shape (d, n). An implicit `LinearOperator` needs it.
    theta : number from 0.5 to 1
        The weight of the step's end in an implicit term: 1 is implicit Euler, and 0.5 is Crank–Nicolson, which
        keeps a wave's energy.
    """

    A: Any
    implicit: bool = False
    mass: Any = None
    solve: Callable[..., Any] | None = None
    theta: float = 1

    def __post_init__(self) -> None:
        implicit = checks.flag("Linear's implicit", self.implicit)
        checks.settle(self, implicit=implicit, theta=_theta("Linear's theta", self.theta))
        if not implicit and (self.solve is not None or self.theta != 1):
            unused = "theta" if self.solve is None else "solve"
            raise InputError(f"Linear has a {unused}, which only an implicit term uses; add implicit=True")
        if self.solve is not None and self.mass is not None:
            raise InputError("Linear has both solve and mass; put the mass matrix into A and solve")


@dataclass(frozen=True, eq=False, repr=False)
class Forcing(Drift):
    """A drift that does not depend on x: a (d,) vector, or a function of t that returns one."""

    f: Any


@dataclass(frozen=True, eq=False, repr=False)
class Pointwise(Drift):
    """The drift f(x), entry by entry.

    Parameters
    ----------
    f : function
        ``f(u)`` takes an array of any shape, and treats every entry alike.
    points : int, optional
        Evaluate f at this many entries of each particle, at most, and interpolate the rest, at a fixed rank too.
        It must be at least the rank. The shadows measure the error that this adds.
    """

    f: Callable[..., Any]
    points: int | None = None

    def __post_init__(self) -> None:
        if self.points is not None:
            checks.settle(self, points=checks.integer("Pointwise's points", self.points, least=1))


@dataclass(frozen=True, eq=False, repr=False)
class Quadratic(Drift):
    """The drift q(x, x), where ``q(u, v) -> (d, n)`` is bilinear, column by column.

    It is exact, and q is called on pairs of modes rather than on particles.
    """

    q: Callable[..., Any]


@dataclass(frozen=True, eq=False, repr=False)
class Additive(Noise):
    """The noise B dW, where B is (d, m): an array, a SciPy sparse matrix, or a function of t that returns one."""

    B: Any


@dataclass(frozen=True, eq=False, repr=False)
class Correlated(Noise):
    """Additive noise with a given covariance per unit time. It keeps the covariance's leading eigenvectors.

    Parameters
    ----------
    covariance : (d, d) array, SciPy sparse matrix or `LinearOperator`, or a function ``f(a, b)`` of `coords`
        `a` and `b` are arrays of positions. The function returns the covariance of each ``a[i]`` with ``b[i]``, or
        the table of each ``a[i]`` with each ``b[j]``.
    tolerance : number between 0 and 1
        The most that the root of the share of the variance that is left out may be.
    """

    covariance: Any
    tolerance: float = 1e-3

    def __post_init__(self) -> None:
        checks.settle(self, tolerance=checks.number("Correlated's tolerance", self.tolerance))
        if not 0 < self.tolerance < 1:
            raise checks.refuse("Correlated's tolerance", self.tolerance, "use a share between 0 and 1")


@dataclass(frozen=True, eq=False, repr=False)
class Factored(Additive):
    """A `Correlated` noise once it is checked. `left_out` is the root of the share of the variance that B lacks."""

    eigenvectors: int
    left_out: float


@dataclass(frozen=True, eq=False, repr=False)
class Diagonal(Noise):
    """The noise g(t, x) times B dW, entry by entry.

    Parameters
    ----------
    g : function
        ``g(t, x) -> (d, n)``.
    B : (d, m) array or SciPy sparse matrix, or a function of t that returns one, optional
        Without it, each component has a Brownian motion of its own.
    """

    g: Callable[..., Any]
    B: Any = None


@dataclass(frozen=True, eq=False, repr=False)
class General(Noise):
    """The noise b(t, x) dW, where ``b(t, x) -> (d, m, n)``."""

    b: Callable[..., Any]
    m: int

    def __post_init__(self) -> None:
        checks.settle(self, m=checks.integer("General's m", self.m, least=1))


@dataclass(frozen=True, eq=False, repr=False)
class MatrixFree(Noise):
    """Any noise, by its action: ``apply(t, x, dw) -> (d, n)`` is b(t, x) ΔW, with `dw` of shape (m, n)."""

    apply: Callable[..., Any]
    m: int

    def __post_init__(self) -> None:
        checks.settle(self, m=checks.integer("MatrixFree's m", self.m, least=1))


@dataclass(frozen=True, eq=False, repr=False)
class Stratonovich(Noise):
    """A noise, read in Stratonovich's sense. It is stepped by the Euler–Heun rule."""

    noise: Noise

    def __post_init__(self) -> None:
        if not isinstance(self.noise, Noise) or isinstance(self.noise, Stratonovich):
            raise InputError(
                f"Stratonovich's noise is of type {type(self.noise).__name__}; give it one noise, as in "
                "Stratonovich(Diagonal(g)), and wrap each noise of a list by itself"
            )


@dataclass(frozen=True, eq=False, repr=False)
class Running:
    """An observable of the whole path.

    Parameters
    ----------
    f : function
        ``f(t, x)`` returns (n,) or (entries, n).
    kind : ``"max"``, ``"min"`` or ``"integral"``
        Of f over every step so far, the start included. The integral is by the trapezoidal rule.
    """

    f: Callable[..., Any]
    kind: str

    def __post_init__(self) -> None:
        checks.settle(self, kind=checks.choice("Running's kind", self.kind, ("max", "min", "integral")))


def is_implicit(term: Drift) -> bool:
    """Whether some or all of the term is stepped implicitly."""
    return isinstance(term, SemiImplicit) or (isinstance(term, Linear) and term.implicit)


def _theta(key: str, value: Any) -> float:
    theta = checks.number(key, value)
    if not 0.5 <= theta <= 1:
        raise checks.refuse(key, value, "use a weight from 0.5 (Crank-Nicolson) to 1 (implicit Euler)")
    return theta
