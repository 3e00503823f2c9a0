"""Sparse matrices whose entries depend on the state or the parameters, in a function of one state.

Finite elements give ``k * K @ u`` or ``G.T @ diags(kappa) @ G @ u``. Such a matrix is never made. It is kept as what it
does to a vector, which is ``k * (K @ u)`` or ``G.T @ (kappa * (G @ u))``.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from dlr_mpi.lowering.tracing.operands import as_array
from dlr_mpi.lowering.tracing.protocols import RULES
from dlr_mpi.lowering.tracing.standin import StandIn
from dlr_mpi.lowering.tracing.tape import refuse
from dlr_mpi.lowering.tracing.work import unwrapped


@dataclass(frozen=True, eq=False)
class VaryingMatrix:
    shape: tuple[int, int]
    times: Callable[[Any], Any]
    transpose_times: Callable[[Any], Any]
    star_is_product: bool  # as for SciPy's sparse matrices, and not for its sparse arrays

    __array_ufunc__ = None

    @staticmethod
    def of(value: Any) -> "VaryingMatrix":
        matrix = unwrapped(value)
        if isinstance(matrix, VaryingMatrix):
            return matrix
        if getattr(matrix, "ndim", 0) != 2 or isinstance(matrix, StandIn):
            refuse(
                "this use of a sparse matrix that varies", "only add and scale it, and apply it to a vector"
            )
        is_old = isinstance(matrix, scipy.sparse.spmatrix)
        return VaryingMatrix(matrix.shape, lambda v: matrix @ v, lambda v: matrix.T @ v, is_old)

    def _then(self, finish: Callable[[Any], Any]) -> "VaryingMatrix":
        return replace(
            self,
            times=lambda v: finish(self.times(v)),
            transpose_times=lambda v: finish(self.transpose_times(v)),
        )

    def transpose(self) -> "VaryingMatrix":
        return VaryingMatrix(
            (self.shape[1], self.shape[0]), self.transpose_times, self.times, self.star_is_product
        )

    T = property(transpose)

    def tocsr(self) -> "VaryingMatrix":
        return self

    tocsc = tocsr

    def __add__(self, other: Any) -> "VaryingMatrix":
        if isinstance(other, int) and other == 0:  # Python's `sum` begins with it.
            return self
        second = VaryingMatrix.of(other)
        return replace(
            self,
            times=lambda v: self.times(v) + second.times(v),
            transpose_times=lambda v: self.transpose_times(v) + second.transpose_times(v),
        )

    __radd__ = __add__

    def __neg__(self) -> "VaryingMatrix":
        return self._then(np.negative)

    def __sub__(self, other: Any) -> "VaryingMatrix":
        return self + -VaryingMatrix.of(other)

    def __rsub__(self, other: Any) -> "VaryingMatrix":
        return -self + other

    def __mul__(self, other: Any) -> Any:
        if _axes(other) == 0:
            return self._then(lambda product: other * product)
        return self @ other if self.star_is_product else NotImplemented

    def __rmul__(self, other: Any) -> Any:
        if _axes(other) == 0:
            return self * other
        is_product = (
            isinstance(other, scipy.sparse.spmatrix) if scipy.sparse.issparse(other) else self.star_is_product
        )
        return self.__rmatmul__(other) if is_product else NotImplemented

    def __truediv__(self, other: Any) -> Any:
        return self._then(lambda product: product / other) if _axes(other) == 0 else NotImplemented

    def __matmul__(self, other: Any) -> Any:
        if _axes(other) == 1:
            return self.times(unwrapped(other))
        inner = VaryingMatrix.of(other)
        return VaryingMatrix(
            (self.shape[0], inner.shape[1]),
            lambda v: self.times(inner.times(v)),
            lambda v: inner.transpose_times(self.transpose_times(v)),
            self.star_is_product,
        )

    dot = __matmul__

    def __rmatmul__(self, other: Any) -> Any:
        return self.transpose_times(unwrapped(other)) if _axes(other) == 1 else VaryingMatrix.of(other) @ self


def _axes(value: Any) -> int:
    return (
        2 if isinstance(value, VaryingMatrix) or scipy.sparse.issparse(value) else np.ndim(unwrapped(value))
    )


def _diagonals(
    star_is_product: bool, diagonals: Any, offsets: Any = 0, shape: Any = None, format: Any = None
) -> VaryingMatrix:
    bands = [as_array(band) for band in (diagonals if np.ndim(offsets) else [diagonals])]
    places = np.atleast_1d(offsets).tolist()
    rows, columns = shape or (len(bands[0]) + abs(places[0]),) * 2

    def times(height: int, sign: int, v: Any) -> Any:
        """The entry in row i of the band at offset k multiplies v[i + k]."""
        terms = []
        for band, offset in zip(bands, (sign * place for place in places), strict=True):
            row, column = max(-offset, 0), max(offset, 0)
            length = min(height - row, len(v) - column)
            product = (band[:length] if band.size > 1 else band) * v[column : column + length]
            terms.append(np.pad(product, (row, height - row - length)))
        return sum(terms[1:], terms[0])

    return VaryingMatrix(
        (rows, columns), partial(times, rows, 1), partial(times, columns, -1), star_is_product
    )


RULES[scipy.sparse.diags] = partial(_diagonals, True)
RULES[scipy.sparse.diags_array] = partial(_diagonals, False)
