"""The implicit half of a split step."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from dlr_mpi.equation import values
from dlr_mpi.equation.grid import TimeGrid
from dlr_mpi.errors import InputError
from dlr_mpi.kernels.factors import Factors
from dlr_mpi.lowering import graph
from dlr_mpi.lowering.graph import Input, Matrix, Operator, entrywise
from dlr_mpi.lowering.model import ImplicitTerm
from dlr_mpi.lowering.random_matrix import RandomMatrix
from dlr_mpi.lowering.spectral import Spectral, SpectralFactors
from dlr_mpi.methods.own_solves import OwnSolves
from dlr_mpi.methods.spectral_solves import SpectralSolves

# The residual that a user's solve may leave. The second is twice the default of SciPy's iterative solvers.
_OF_THE_CHANGE, _OF_B = 1e-2, 2e-5


def _same(a: Any, b: Any) -> bool:
    if a is b or any(matrix is None or values.is_operator(matrix) for matrix in (a, b)):
        return a is b
    return (scipy.sparse.csr_array(a) != scipy.sparse.csr_array(b)).nnz == 0


def _solved(term: ImplicitTerm, dt: float, b: np.ndarray) -> np.ndarray:
    assert term.solve is not None
    return values.real_array(term.solve(dt, b.copy()), b.shape, f"{term.name}.solve").copy()


def _check_solve(term: ImplicitTerm, t: float, dt: float) -> None:
    """The shadows use the same `solve`, so they could not tell that it is wrong."""
    A = term.A(t)
    b = np.random.default_rng(0).normal(size=(A.shape[0], 2))
    x = _solved(term, dt, b)
    change = dt * values.acted(A, x, f"{term.name}.A")
    N, left = ("I", x) if term.mass is None else ("mass", term.mass @ x)
    residual, of_change, of_b = (np.linalg.norm(part) for part in (left - change - b, change, b))
    if not residual <= _OF_THE_CHANGE * of_change + _OF_B * of_b:
        raise InputError(
            f"{term.name}.solve(dt, b) leaves a residual of {residual / of_b:.2g} times b, for dt = {dt:g}; it must "
            f"return ({N} - dt A)^-1 b for the dt that it is given, so check its signs, and an iteration's tolerance"
        )


class Implicit:
    """x -> (N − θ Δt A)⁻¹ (N + (1 − θ) Δt A) x, summed over the implicit terms, whose mass matrix is N.

    The first A is taken at the step's end, and the second at its start. The factorisation is kept while A and Δt
    stay the same. With no terms this is the identity.

    Where A depends on the parameters, `own` solves for each particle. Then A is taken once, at t + θ Δt, and all terms
    have the largest of their θ.
    """

    def __init__(self, terms: Sequence[ImplicitTerm], grid: TimeGrid) -> None:
        self._terms, self._grid = terms, grid
        self._names = " + ".join(term.name for term in terms)
        self._mass = terms[0].mass if terms else None
        if not all(_same(term.mass, self._mass) for term in terms):
            raise InputError(
                f"the implicit terms {self._names} have different mass matrices; give them the same one, "
                "or leave only one of them implicit"
            )
        if len(terms) > 1 and any(term.solve for term in terms):
            raise InputError(
                f"the implicit terms {self._names} are solved as their sum, which the solve of one cannot do; "
                "join them in one Linear"
            )
        self._dt = 0.0
        self._is_constant = all(isinstance(term.A, values.OfTime) and not term.A.varies for term in terms)
        self.own: OwnSolves | None = None
        self._own_matrices: list[Any] = []
        self._matrices: list[Any] = []
        self._at_start: list[tuple[float, Any, str]] = []

    def __bool__(self) -> bool:
        return bool(self._terms)

    def prepare(self, step: int) -> None:
        """Get ready for a step."""
        grid, dt = self._grid, self._grid.dt(step)
        if not self._terms or (self._is_constant and dt == self._dt):
            return
        end, last_dt, self._dt = grid.time(step + 1), self._dt, 0.0  # a failure leaves nothing prepared
        self._prepare_own(step, dt, last_dt)
        self._at_start = [
            ((1 - term.theta) * dt, term.A(grid.time(step)), term.name)
            for term in self._terms
            if term.theta < 1
        ]
        if not self._terms[0].solve:
            matrices = [term.A(end) for term in self._terms]
            if dt != last_dt or not all(map(_same, matrices, self._matrices)):
                self._factors = self._factorise(matrices, end, dt)
            self._matrices = matrices
        elif dt != last_dt:
            _check_solve(self._terms[0], end, self._terms[0].theta * dt)
        self._dt = dt

    def __call__(
        self, x: np.ndarray, p: np.ndarray | None = None, overwrite: bool = False, forced: bool = True
    ) -> np.ndarray:
        """Apply the prepared step to the columns of `x`, which have the parameters `p`.

        A random term may hold a forcing. If the step is not `forced`, that is left out, so that the step is linear.
        Without `p`, it is the linear step of a typical particle.
        """
        if not self._terms:
            return x
        if self.own and p is not None:
            return self.own(x, p, forced)
        right = x if self._mass is None else self._mass @ x
        for weight, A, name in self._at_start:
            right = right + weight * values.acted(A, x, f"{name}.A")
        term = self._terms[0]
        if term.solve is None:
            return self._factors.solve(right, right if overwrite else None)
        return _solved(term, term.theta * self._dt, right)

    def _prepare_own(self, step: int, dt: float, last_dt: float) -> None:
        theta = max(term.theta for term in self._terms)
        t = self._grid.time(step + 1) if theta == 1 else self._grid.time(step) + theta * dt
        if not any(term.random(t) for term in self._terms):
            self.own = None
            return
        matrices = [term.A(t) for term in self._terms]
        # A random term's typical matrix is the same object for as long as its graph computes the same.
        pairs = zip(self._terms, matrices, self._own_matrices, strict=False)
        if not (
            self.own
            and dt == last_dt
            and all(a is b if term.random(t) else _same(a, b) for term, a, b in pairs)
        ):
            self.own, self._own_matrices = self._own_solves(matrices, t, theta, dt), matrices

    def _own_solves(self, matrices: list[Any], t: float, theta: float, dt: float) -> OwnSolves:
        if any(values.is_operator(A) and not isinstance(A, Spectral) for A in matrices):
            raise InputError(
                f"{self._names} has a matrix that depends on the parameters, which can't be solved together with a "
                "LinearOperator; give the other term as a matrix, or leave it explicit"
            )
        dim = matrices[0].shape[0]
        x = Input(dim, (), "x")
        parts = (
            term.random(t)
            or (Operator(dim, (x,), A.matmat, term.name) if isinstance(A, Spectral) else Matrix(dim, (x,), A))
            for term, A in zip(self._terms, matrices, strict=True)
        )
        change = entrywise(np.multiply, graph.total(parts), graph.constant(theta * dt))
        system = entrywise(np.subtract, x if self._mass is None else Matrix(dim, (x,), self._mass), change)
        if spectral := [A for A in matrices if isinstance(A, Spectral)]:
            return SpectralSolves(system, spectral[0].basis, self._mass, theta, self._names)
        return OwnSolves(RandomMatrix.of(system, dim), self._mass, theta, self._names)

    def _factorise(self, matrices: list[Any], t: float, dt: float) -> Factors | SpectralFactors:
        if_singular = (
            f"the implicit matrix {'I' if self._mass is None else 'mass'} - dt A of {self._names} is singular "
            f"for dt = {dt:g}, at t = {t:g}; use another dt, or check the sign of A and its boundary rows"
        )
        if any(isinstance(A, Spectral) for A in matrices):
            weighted = [(term.theta * dt, A) for term, A in zip(self._terms, matrices, strict=True)]
            return SpectralFactors(self._mass, weighted, self._names, if_singular)
        if any(map(values.is_operator, matrices)):
            raise InputError(
                f"{self._names} is implicit, but a LinearOperator cannot be factorised; give Linear a "
                "solve(dt, b) that returns (I - dt A)^-1 b, or give A as a matrix"
            )
        A: Any = sum(
            term.theta * scipy.sparse.csr_array(M) for term, M in zip(self._terms, matrices, strict=True)
        )
        N = scipy.sparse.csr_array(scipy.sparse.eye_array(A.shape[0]) if self._mass is None else self._mass)
        return Factors(N - dt * A, if_singular, sizes=abs(N) + dt * abs(A))
