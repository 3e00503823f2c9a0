"""The implicit step of particles at full order, where each has a matrix of its own."""

import functools
from typing import Any

import numpy as np
import scipy.sparse

from dlr_mpi.errors import InputError
from dlr_mpi.kernels.elimination import LANES, Elimination
from dlr_mpi.lowering import graph
from dlr_mpi.lowering.random_matrix import RandomMatrix
from dlr_mpi.parallel.partition import slices

_KEPT = 2**24  # The factors that are kept have so many numbers, which take 128 MB.
AT_ONCE = 2**21  # The factors that are made at a time have so many numbers.
WORST_ERROR = 1e-3  # A known solution may be missed by this much, which a condition of 1e13 would give.


class OwnSolves:
    """The θ-method on N dx/dt = A(p) x + g(p), as x ↦ (z − (1 − θ) x) / θ with (N − θ Δt A) z = N x + θ Δt g.

    `system` is z ↦ (N − θ Δt A) z − θ Δt g. A particle's factors are kept by the values of its parameters.
    """

    def __init__(self, system: RandomMatrix, mass: Any, theta: float, name: str) -> None:
        self.system, self.mass, self.theta, self._name = system, mass, theta, name
        self._kept: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
        dim, inside = system.dim, system.columns < system.dim
        starts = np.searchsorted(system.rows[inside], np.arange(dim + 1))
        self._elimination = _elimination(starts.tobytes(), system.columns[inside].tobytes())
        self._entries = system.weights[np.flatnonzero(inside)]
        # A known solution tests each factorisation. These give g's part and the test's part of the right-hand side.
        self._known = np.random.default_rng(0).uniform(1, 2, (dim, 1))
        self._forcing, self._test = (
            scipy.sparse.csr_array(
                (x[system.columns], (system.rows, np.arange(len(inside)))), (dim, len(inside))
            )
            @ system.weights
            for x in (np.append(np.zeros(dim), -1.0), np.append(self._known, 0.0))
        )

    def __call__(self, X: np.ndarray, p: np.ndarray, forced: bool = True) -> np.ndarray:
        """The step of the columns of X, as a new array. If it is not `forced`, g is left out, and it is linear."""
        result = np.empty(X.shape)
        width = max(AT_ONCE // (self._elimination.size * LANES), 1) * LANES
        for some in slices(X.shape[1], width):
            factors, forcing = self._factors(np.ascontiguousarray(p[:, some]))
            right = X[:, some].copy() if self.mass is None else self.mass @ X[:, some]
            if forced and self._forcing.nnz:
                right += forcing
            result[:, some] = self._elimination.solved(factors, right)
        return self.extrapolated(result, X)

    def extrapolated(self, Z: np.ndarray, X: np.ndarray) -> np.ndarray:
        """The step's end, from its start X and the solution Z."""
        return Z if self.theta == 1 else (Z - (1 - self.theta) * X) / self.theta

    def _factors(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        key, kept = p.tobytes(), self._kept
        found = kept.pop(key, None) or self._factorised(p)
        while kept and sum(factors.size for factors, _ in (found, *kept.values())) > _KEPT:
            del kept[next(iter(kept))]
        kept[key] = found
        return found

    def _factorised(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        coefficients = graph.evaluate(self.system.coefficients, {"p": p})
        factors = self._elimination.factorised(self._entries @ coefficients)
        errors = np.abs(self._elimination.solved(factors, self._test @ coefficients) - self._known).max(
            axis=0
        )
        if len(failed := np.flatnonzero(~(errors < WORST_ERROR))):
            finite = np.isfinite(coefficients[:, failed[0]]).all()
            cause = (
                "is singular, or has a zero on its diagonal,"
                if finite
                else "has NaN or infinite coefficients"
            )
            raise InputError(
                f"the implicit matrix of {self._name} {cause} for a particle with the parameters "
                f"{np.array2string(p[:, failed[0]], precision=4, threshold=8)}; check the signs of its coefficients, "
                "or use a smaller dt"
            )
        return factors, self._forcing @ coefficients if self._forcing.nnz else np.empty(0)


@functools.lru_cache(maxsize=2)  # Matrices that change with t mostly keep their pattern.
def _elimination(starts: bytes, columns: bytes) -> Elimination:
    indptr, indices = np.frombuffer(starts, np.int64), np.frombuffer(columns, np.int64)
    dim = len(indptr) - 1
    return Elimination(scipy.sparse.csr_array((np.arange(len(indices)), indices, indptr), (dim, dim)))
