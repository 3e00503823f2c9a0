"""A sparse LU factorisation that refuses a singular matrix."""

from typing import Any

import numpy as np
import scipy.sparse

from dlr_mpi.errors import InputError
from dlr_mpi.kernels.substitution import Triangle, substitute

_WORST_GROWTH = 1e13
_NEGLIGIBLE = 1e-200  # the fill from a periodic corner decays into subnormal numbers, which are slow
_LEAST_DENSE = 32  # rows
_FEW_ENTRIES = 2  # in a row of a factor; with more, it pays to transpose columns that are not adjacent


class Factors:
    """Solves with one matrix, for many columns at once."""

    def __init__(self, matrix: Any, if_singular: str, sizes: Any = None) -> None:
        """`sizes` are the entries' magnitudes before any cancellation, if the matrix is a difference."""
        from scipy.sparse.linalg import splu

        matrix = scipy.sparse.csr_array(matrix)
        row_sizes = np.asarray(abs(matrix if sizes is None else sizes).sum(axis=1)).ravel()
        if not row_sizes.all():
            raise InputError(if_singular)
        # Rows of unit size: a penalised boundary row is then not mistaken for ill-conditioning.
        scaled = (scipy.sparse.diags_array(1 / row_sizes) @ matrix).tocsc()
        if not (np.diff(scaled.indptr).all() and np.bincount(scaled.indices, minlength=len(row_sizes)).all()):
            raise InputError(if_singular)
        try:
            lu = splu(
                scaled, permc_spec="NATURAL" if is_banded(scaled) else "MMD_AT_PLUS_A", diag_pivot_thresh=0.1
            )
        except RuntimeError:
            raise InputError(if_singular) from None
        if not np.abs(lu.solve(np.random.default_rng(0).normal(size=len(row_sizes)))).max() < _WORST_GROWTH:
            raise InputError(if_singular)
        self._dim = dim = len(row_sizes)
        self._inverse = None
        if dim >= _LEAST_DENSE and lu.nnz > dim**2 / 2:  # one product is three times as fast as substitution
            self._inverse = np.linalg.inv(scaled.toarray()) / row_sizes
            return
        # Pivot i takes its right-hand side from row sources[i], and is kept where its solution belongs.
        sources, targets = np.argsort(lu.perm_r), np.argsort(lu.perm_c)
        self._in_place = np.array_equal(sources, targets)
        self._lower = _triangle(lu.L, np.arange(dim), 1 / row_sizes[sources], sources, targets)
        self._upper = _triangle(lu.U, np.arange(dim)[::-1], np.ones(dim), targets, targets)

    def solve(self, right: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """matrix⁻¹ right, for `right` of shape (d, n). `out` may be `right`."""
        out = np.empty(right.shape) if out is None else out
        if right.ndim != 2 or len(right) != self._dim or out.shape != right.shape:
            raise ValueError(
                f"a solve needs arrays of shape ({self._dim}, n), not {right.shape} and {out.shape}"
            )
        right = np.asarray(right, np.float64)
        adjacent = right.shape[1] < 2 or right.strides[1] == out.strides[1] == 8
        if self._inverse is not None:
            np.matmul(self._inverse, right, out=out)
        elif not adjacent and len(self._lower.entries) > _FEW_ENTRIES * self._dim:
            out[:] = self.solve(np.array(right, order="C"))
        else:
            if not (right is out and self._in_place) and np.may_share_memory(right, out):
                right = right.copy()
            substitute(*self._lower, right, out)
            substitute(*self._upper, out, out)
        return out

    def solve_rows(self, right: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """As `solve`, for each row of `right`, (n, d)."""
        out = np.empty(right.shape) if out is None else out
        self.solve(right.T, out.T)
        return out


def is_banded(matrix: Any) -> bool:
    """Whether elimination in the given order fills in little, as for a band, with or without periodic corners."""
    firsts = [
        np.minimum.reduceat(part.indices, part.indptr[:-1]) for part in (matrix.tocsr(), matrix.tocsc())
    ]
    return np.maximum(np.arange(matrix.shape[0]) - firsts, 0).sum() <= 2 * matrix.nnz


def _triangle(
    factor: Any, order: np.ndarray, scales: np.ndarray, sources: np.ndarray, targets: np.ndarray
) -> Triangle:
    """The steps that solve with `factor`, whose rows are taken in `order`, forwards or backwards."""
    inverse, factor = 1 / factor.diagonal(), factor.tocoo()
    step, other, entries = order[factor.row], order[factor.col], -factor.data * inverse[factor.row]
    near = other == step - 1
    adjacent = np.zeros(len(order))
    adjacent[step[near]] = entries[near]
    far = (other < step - 1) & (np.abs(entries) > _NEGLIGIBLE)
    rest = scipy.sparse.csr_array((entries[far], (step[far], other[far])), shape=factor.shape)
    indices = np.column_stack([np.append(sources[order], 0), np.append(targets[order], 0), rest.indptr])
    numbers = np.column_stack([(scales * inverse)[order], adjacent])
    others = targets[order][rest.indices]
    return Triangle(indices.astype(np.int64).ravel(), numbers.ravel(), others.astype(np.int64), rest.data)
