"""The small linear algebra of the U update, which every process repeats."""

import math
from typing import Any

import numpy as np
from numba import types

from dlr_mpi.equation.settings import SolverSettings
from dlr_mpi.kernels.compile import kernel
from dlr_mpi.kernels.products import IN, add_moments, multiplied, product, product_plus

ZERO_MODE = 1e-13  # A mode whose root mean square is under this share of the largest holds only rounding.
ZERO_EIGENVALUE = 1e-13  # A long sum rounds the eigenvalues of C, scaled to a unit diagonal, by so much.
# These bound the loss that `_cholesky` returns, in roundings, for a solve and for Cholesky QR.
_SAFE_TO_SOLVE, _SAFE_TO_ORTHONORMALISE = 1e11, 30.0


@kernel(signature=types.float64(IN, types.float64, types.float64[:, ::1], types.float64[:, ::1]))
def _cholesky(C: np.ndarray, shift: float, L: np.ndarray, H: np.ndarray) -> float:
    """C + shift·I = L Lᵀ and H = L⁻¹, into arrays of zeros.

    Returns the mean diagonal entry of the inverse once C is scaled to a unit diagonal, which bounds what
    a solve loses whatever the modes' sizes are; or infinity, if the matrix is not positive definite.
    """
    k = len(C)
    loss = 0.0
    for i in range(k):
        for j in range(i + 1):
            rest = C[i, j] + (shift if i == j else 0.0)
            for n in range(j):
                rest -= L[i, n] * L[j, n]
            if j < i:
                L[i, j] = rest / L[j, j]
            elif rest > 0:
                L[i, i] = math.sqrt(rest)
            else:
                return math.inf
        for j in range(i + 1):
            rest = 1.0 if i == j else 0.0
            for n in range(j, i):
                rest -= L[i, n] * H[n, j]
            H[i, j] = rest / L[i, i]
            loss += H[i, j] * H[i, j] * (C[j, j] + shift)
    return loss / k


@kernel(signature=types.float64(IN, types.float64))
def condition(C: np.ndarray, shift: float) -> float:
    """The condition number of C + shift·I, within a factor k².

    It is infinite unless the matrix is positive definite, and NaN unless it is finite.
    """
    k = len(C)
    trace = 0.0
    for i in range(k):
        trace += C[i, i] + shift
    if not math.isfinite(trace):
        return math.nan
    H = np.zeros((k, k))
    if _cholesky(C, shift, np.zeros((k, k)), H) == math.inf:
        return math.inf
    squares = 0.0  # An array expression would take a second to compile.
    for i in range(k):
        for j in range(i + 1):
            squares += H[i, j] * H[i, j]
    return trace * squares


def _whiten_singular(C: np.ndarray) -> np.ndarray:
    """Hᵀ H is a least-norm inverse of C. What counts as zero does not depend on the units."""
    size = np.sqrt(C.diagonal())
    scale = np.divide(1.0, size, out=np.zeros(len(C)), where=size > ZERO_MODE * size.max())
    eigenvalues, vectors = np.linalg.eigh(C * scale * scale[:, None])
    kept = eigenvalues > ZERO_EIGENVALUE
    return np.ascontiguousarray((vectors[:, kept] / np.sqrt(eigenvalues[kept])).T * scale)


@kernel
def _turn(U: np.ndarray, H: np.ndarray, G: np.ndarray) -> None:
    """G ← U + Hᵀ H (G − G Uᵀ U)."""
    along = np.zeros((len(U), len(U)))
    add_moments(G, U, along)
    product_plus(-along, U, G, G)
    product_plus(H.T, multiplied(H, G), U, G)


@kernel(signature=types.boolean(IN, IN, types.float64[:, ::1], types.float64))
def _turn_if_regular(U: np.ndarray, C: np.ndarray, G: np.ndarray, alpha: float) -> bool:
    least, largest = math.inf, 0.0
    for i in range(len(C)):
        least, largest = min(least, C[i, i] + alpha), max(largest, C[i, i] + alpha)
    H = np.zeros(C.shape)
    if least > ZERO_MODE**2 * largest and _cholesky(C, alpha, np.zeros(C.shape), H) < _SAFE_TO_SOLVE:
        _turn(U, H, G)
        return True
    return False


def turn(U: np.ndarray, C: np.ndarray, G: np.ndarray, alpha: float) -> np.ndarray:
    """Ũ = U + (C + αI)⁻¹ (G − G Uᵀ U), in G's memory."""
    if len(U) == U.shape[1]:
        return U.copy()
    if not _turn_if_regular(U, C, G, alpha):
        _turn(U, _whiten_singular(C + alpha * np.eye(len(C))), G)
    return G


@kernel
def _cholesky_qr(rows: np.ndarray, Q: np.ndarray, R: np.ndarray) -> bool:
    k = len(rows)
    gram, L, H = np.zeros((k, k)), np.zeros((k, k)), np.zeros((k, k))
    add_moments(rows, rows, gram)
    if not _cholesky(gram, 0.0, L, H) < _SAFE_TO_ORTHONORMALISE:
        return False
    product(H, rows, Q)
    for i in range(k):
        for j in range(k):
            R[i, j] = L[j, i]
    return True


@kernel(signature=types.boolean(IN), allocates=False)
def _spans_components(rows: np.ndarray) -> bool:
    """Whether no more components are in use than there are rows."""
    used = 0
    for column in range(rows.shape[1]):
        for row in range(len(rows)):
            if rows[row, column] != 0:
                used += 1
                break
        if used > len(rows):
            return False
    return True


def orthonormalise(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """U with orthonormal rows and R, such that rowsᵀ = Uᵀ R. R is triangular with a positive diagonal, unless:

    Where there are rows enough, each component in use gets a unit vector. Y then holds the components themselves,
    each to its own precision, and full rank is Euler–Maruyama exactly. In any case a component that is zero in all
    rows stays out of the modes that hold anything. Where the rows are dependent, U is completed in some way.
    """
    rows = np.ascontiguousarray(rows)
    U, R = np.empty(rows.shape), np.empty((len(rows), len(rows)))
    if _spans_components(rows):
        components = np.sort(np.argsort(~rows.any(axis=0), kind="stable")[: len(rows)])
        return unit_vectors(components, rows.shape[1]), np.ascontiguousarray(rows[:, components].T)
    if _cholesky_qr(rows, U, R):
        return U, R
    used = rows.any(axis=0)
    Q, R = np.linalg.qr(rows[:, used].T)
    sign = np.where(R.diagonal() < 0, -1.0, 1.0)[:, None]
    U.fill(0.0)
    U[:, used] = Q.T * sign
    return U, np.ascontiguousarray(R * sign)


def unit_vectors(components: np.ndarray, dim: int) -> np.ndarray:
    U = np.zeros((len(components), dim))
    U[np.arange(len(components)), components] = 1.0
    return U


def confined(rows: np.ndarray, present: Any) -> np.ndarray:
    """Orthonormal modes like `rows`, that leave out the components that are not `present`, or take each singly."""
    if present.sum() <= len(rows):
        return unit_vectors(np.sort(np.argsort(~present, kind="stable")[: len(rows)]), len(present))
    return orthonormalise(rows * present)[0]


def regularisation(settings: SolverSettings, C: np.ndarray, count: int) -> float:
    """The α of a step, whose C is a sum over `count` particles."""
    applies = settings.alpha_value and (
        settings.eta is None or condition(C, -settings.eta * count) == math.inf
    )
    return settings.alpha_value if applies else 0.0


def signed(rows: np.ndarray) -> np.ndarray:
    """`rows` with signs that don't depend on rounding: each one's first sizeable entry is positive."""
    size = np.abs(rows)
    first = (size >= 0.3719 * size.max(axis=1, keepdims=True)).argmax(axis=1)  # no ratio that symmetry gives
    return np.where(rows[np.arange(len(rows)), first, None] < 0, -rows, rows)
