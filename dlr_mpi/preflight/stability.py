"""Refusing an explicit step on `Linear` terms that would blow up a decaying mode."""

import functools
import math
from collections.abc import Callable

import numpy as np

from dlr_mpi.equation.grid import TimeGrid
from dlr_mpi.equation.terms import Linear
from dlr_mpi.errors import InputError
from dlr_mpi.lowering import graph
from dlr_mpi.lowering.model import Model
from dlr_mpi.methods.implicit import Implicit

_DENSE_UP_TO = 200
_KRYLOV = 60
_REVERSALS = 20


def check_stability(model: Model, grid: TimeGrid, implicit: Implicit) -> None:
    """Refuse a `dt` at which the explicit `Linear` terms amplify a mode that they should damp."""
    terms = {n: t for n, t in model.equation.drift.items() if isinstance(t, Linear) and not t.implicit}
    if not terms:
        return
    varies = any(term.A.varies for term in terms.values())
    longest = math.inf
    for step in grid.some_steps(5) if varies else [grid.longest_step]:
        apply, dt = functools.partial(_summed, model, list(terms), grid.time(step)), grid.dt(step)
        try:
            implicit.prepare(step)
            rates, damping = _fastest_modes(apply, implicit, model.dim)
            zigzag = [rate for rate, _ in reversed_pattern(apply, implicit, dt, model.dim)]
        except Exception:
            if step == 0:
                raise
            continue  # the run reports this when it gets there, having saved all before it
        unstable = np.append(rates[_blows_up(rates, damping, dt, grid)], zigzag)
        if len(unstable):
            limits = -2 * unstable.real / np.abs(unstable) ** 2
            if limits.min() < longest:
                longest, worst, used = limits.min(), unstable[limits.argmin()], dt
    if longest < math.inf:
        digit = 10.0 ** (math.floor(math.log10(0.95 * longest)) - 1)
        rate = f"{worst.real:.3g}" if abs(worst.imag) < 1e-3 * abs(worst) else f"{worst:.3g}"
        raise InputError(
            f"solver.dt is {used:g}, but an explicit step on {' + '.join(terms)} would "
            f"blow up a mode that should decay (at the rate {rate}); use dt = "
            f"{math.floor(0.95 * longest / digit) * digit:.2g} or less, or Linear(A, implicit=True)"
        )


def _summed(model: Model, names: list[str], t: float, x: np.ndarray) -> np.ndarray:
    return graph.evaluate(graph.total(model.whole_term(name, t) for name in names), {"x": x}, t)


def _blows_up(rates: np.ndarray, damping: np.ndarray, dt: float, grid: TimeGrid) -> np.ndarray:
    """Which modes grow in the scheme, although they decay in the equation. `damping` is an implicit step's.

    Explicit Euler lets every oscillation grow a little, and that is an error of first order like any other.
    So an oscillating mode counts only if it should halve over the run, and grows tenfold instead.
    """

    def growth(length: float) -> np.ndarray:
        return np.log(np.abs(1 + length * rates)) + np.log(damping) * length / dt

    over_the_run = grid.steps * np.mean([growth(grid.dt(step)) for step in grid.some_steps(500)], axis=0)
    overshoots = (rates.real * dt < -1) & (growth(dt) > 1e-9)
    spirals_out = (rates.real * grid.span < math.log(0.5)) & (over_the_run > math.log(10))
    return overshoots | spirals_out


def reversed_pattern(
    apply: Callable[[np.ndarray], np.ndarray], implicit: Implicit, dt: float, dim: int
) -> list[tuple[float, np.ndarray]]:
    """A pattern that the steps keep reversing and enlarging, after its rate, if they make one out of noise.

    Eigenvalues miss it where the operator is far from normal, as upwind advection with an inflow is.
    """
    x, in_a_row = np.random.default_rng(0).normal(size=(dim, 1)), 0
    for _ in range(_KRYLOV):
        x /= np.linalg.norm(x)
        change = apply(x.copy())
        rate, stepped = np.vdot(x, change), implicit(x + dt * change)
        in_a_row = in_a_row + 1 if rate * dt < -2 and np.vdot(x, stepped) < -1 - 1e-9 else 0
        if in_a_row == _REVERSALS:
            return [(min(float(rate), -float(np.linalg.norm(change))), x)]
        x = stepped
    return []


def _fastest_modes(
    apply: Callable[[np.ndarray], np.ndarray], implicit: Implicit, dim: int
) -> tuple[np.ndarray, np.ndarray]:
    """All eigenvalues of a small operator, or a large one's outermost, and what `implicit` leaves of their modes."""
    basis, projected, rest = outer_subspace(apply, dim)
    rates, vectors = np.linalg.eig(projected)
    settled = rest * np.abs(vectors[-1]) <= 0.05 * np.abs(rates)
    if not implicit:
        return rates[settled], np.ones(settled.sum())
    parts = (implicit(basis.T @ np.c_[vector.real, vector.imag]) for vector in vectors.T[settled])
    return rates[settled], np.array([np.linalg.norm(part) for part in parts])


def outer_subspace(
    apply: Callable[[np.ndarray], np.ndarray], dim: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Orthonormal rows that hold an operator's outermost modes, the operator on them, and what the last one leaks."""
    if dim <= _DENSE_UP_TO:
        return np.eye(dim), apply(np.eye(dim)), 0.0
    # A fixed number of Arnoldi steps. ARPACK would go on until it had told apart the crowded eigenvalues at
    # the end of a differential operator's spectrum, and only where that end lies matters here.
    basis, projected = np.zeros((_KRYLOV + 1, dim)), np.zeros((_KRYLOV + 1, _KRYLOV))
    start = np.random.default_rng(0).normal(size=dim)
    basis[0] = start / np.linalg.norm(start)
    for size in range(1, _KRYLOV + 1):
        image = apply(basis[size - 1][:, None].copy())[:, 0]
        for _ in range(2):
            along = basis[:size] @ image
            image = image - along @ basis[:size]
            projected[:size, size - 1] += along
        rest = projected[size, size - 1] = np.linalg.norm(image)
        if rest <= 1e-12 * np.abs(projected).max():
            break
        basis[size] = image / rest
    return basis[:size], projected[:size, :size], float(rest)
