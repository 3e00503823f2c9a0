"""A factor B of a covariance, C ≈ B Bᴴ, whose columns span C's leading eigenvectors. No d×d array is made.

A partial Cholesky factor L grows by blocks. With R = C − L Lᴴ and a few test vectors Ω, a block is

    L ← [L, R Ω (Ωᴴ R Ω)^(-1/2)].

For a function of the coordinates, Ω picks the components whose variance is least explained, which is pivoted
Cholesky. For a matrix or an operator, Ω spans R times random vectors. R stays positive semi-definite, so its trace is
the variance that L leaves out. The eigenvectors of the small matrix Lᴴ L then cut L down to B.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np
import scipy.linalg

from dlr_mpi.common import checks
from dlr_mpi.equation import values
from dlr_mpi.errors import InputError
from dlr_mpi.parallel.memory import memory_limit
from dlr_mpi.parallel.partition import slices
from dlr_mpi.parallel.threads import limit_blas_threads

# These bound L at 800 MB, and its eigenvalue problem at some tens of seconds.
MOST_ENTRIES, MOST_COLUMNS = 10**8, 5000
_BLOCK = 32  # This many columns are enough for matrix products to run at full speed.
_CANDIDATES = 256  # A block's pivots are the best of this many components.
_PIVOT_RANGE = 1e-2  # A pivot under this share of its block's first would magnify rounding, so it waits.
# L may leave out half of the allowed variance. While it has few entries it goes on to a hundredth, which makes B
# as narrow as the exact eigenvectors would.
_ENOUGH, _THOROUGH, _FEW_ENTRIES = 0.5, 0.01, 10**7
_ROUNDING = 1e-14  # A pivot under this share of the first is rounding.
# Single precision, or a printed table, may miss symmetry or definiteness by this share.
_INPUT_ROUNDING = 1e-6
_PIECE = 4096  # L is multiplied so many components at a time, so that it is never copied whole.
_TIE = 1e-3  # Eigenvalues within this share are kept together, since rounding mixes their eigenvectors.


class Factor(NamedTuple):
    B: np.ndarray  # (d, m)
    left_out: float  # It is the root of the share of the variance that B lacks.


class _Residual:
    """R = C − Lᵀ L̄, where the rows of L are the factor's columns."""

    dtype: np.dtype

    def __init__(self, dim: int, name: str) -> None:
        self.dim, self.name = dim, name
        self._random = np.random.default_rng(0)
        self._scale = 0.0  # It is the largest eigenvalue that any block has shown.

    def trace(self, L: np.ndarray) -> float:
        raise NotImplementedError

    def next_rows(self, L: np.ndarray) -> np.ndarray:
        """The next block of L, after `trace`. It is empty when all that is left is rounding."""
        raise NotImplementedError

    def _refuse(self, cause: str) -> NoReturn:
        raise InputError(f"{self.name} is no covariance: {cause}")

    def _spectrum(self, core: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The eigenvalues and eigenvectors of Ωᴴ R Ω, and the size under which a pivot is of no use."""
        sizes, vectors = np.linalg.eigh(core)
        self._scale = max(self._scale, np.abs(sizes).max(), np.abs(core).max())
        if np.abs(core - core.conj().T).max() > _INPUT_ROUNDING * self._scale:
            self._refuse(
                "it is not symmetric; if it is a factor B, with the covariance B Bᵀ, use Additive(B)"
            )
        if sizes[0] < -_INPUT_ROUNDING * self._scale:
            self._refuse(
                "it has a negative eigenvalue, so some sum of components would have a negative variance; give a "
                "positive semi-definite one"
            )
        return sizes, vectors, max(_ROUNDING * self._scale, -2 * sizes[0])


class _ByProducts(_Residual):
    """Of a matrix or an operator. Each field is scaled to unit variance, so that none is lost to its units."""

    def __init__(self, matrix: Any, fields: Mapping[str, slice], name: str) -> None:
        super().__init__(matrix.shape[0], name)
        self._matrix, self.units = matrix, np.ones((self.dim, 1))
        self.dtype = np.result_type(matrix.dtype, float)
        for field in fields.values():
            probes = np.zeros((self.dim, _BLOCK))
            probes[field] = self._random.normal(size=probes[field].shape)
            self.units[field] = abs(np.vdot(probes, self._times(probes))) ** 0.5 or 1.0

    def _times(self, vectors: np.ndarray) -> np.ndarray:
        scaled = vectors / self.units
        image = self._matrix.matmat(scaled) if values.is_operator(self._matrix) else self._matrix @ scaled
        return values.constant(image, vectors.shape, self.name, "gives", self.dtype) / self.units

    def _left(self, L: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        return self._times(vectors) - L.T @ (L @ vectors.conj()).conj()

    def trace(self, L: np.ndarray) -> float:
        """The mean of gᵀ R g over normal vectors g. That of |R g|² is smaller, unless R is indefinite."""
        probes = self._random.normal(size=(self.dim, _BLOCK))
        self._image = self._left(L, probes)
        return max(np.vdot(probes, self._image).real / _BLOCK, np.linalg.norm(self._image) / _BLOCK**0.5)

    def next_rows(self, L: np.ndarray) -> np.ndarray:
        basis = np.linalg.qr(self._image)[0]
        image = self._left(L, basis)
        sizes, vectors, floor = self._spectrum(basis.conj().T @ image)
        kept = sizes > max(floor, _PIVOT_RANGE**2 * sizes[-1])
        return (image @ (vectors[:, kept] / np.sqrt(sizes[kept]))).T


class _ByEntries(_Residual):
    """Of a function of the coordinates."""

    def __init__(self, f: Callable[..., Any], coords: np.ndarray, name: str) -> None:
        super().__init__(len(coords), name)
        self._f, self._coords = f, coords
        self._find_form()
        pieces = np.array_split(np.arange(self.dim), -(-self.dim // _BLOCK))
        diagonal = np.concatenate([self._entries(piece, piece).diagonal() for piece in pieces])
        if diagonal.real.min() < 0:
            self._refuse(f"it gives component {diagonal.real.argmin()} a negative variance")
        self._variances = diagonal.real.copy()  # They are R's.
        some = self._random.permutation(self.dim)[:_CANDIDATES]
        # A variogram has no variance, so no block would ever check it.
        self._spectrum(self._entries(some, some))

    def _find_form(self) -> None:
        """Learn whether f gives a table of all pairs, as `cdist` does, or works pair by pair, as a ufunc does."""
        problem = ""
        for coords in (self._coords, self._coords.reshape(self.dim, -1)):
            for self._is_table in (False, True):
                # These lengths differ from each other and from the number of axes, so no wrong shape can pass.
                a, b = coords[np.arange(5) % self.dim], coords[np.arange(7) % self.dim]
                try:
                    found = np.asarray(self._call(a, b))
                except Exception as error:
                    problem = problem or f"it raised {type(error).__name__} ({error})"
                    continue
                if found.shape == ((5, 7) if self._is_table else (35,)):
                    self._coords, self.dtype = coords, np.dtype(complex if np.iscomplexobj(found) else float)
                    return
                problem = problem or f"it returned shape {found.shape}"
        raise InputError(
            f"{self.name} was given two arrays of coords of shape {(35, *self._coords.shape[1:])}, and {problem}; "
            "f(a, b) must return the covariance of each a[i] with b[i], or the table of each a[i] with each b[j]"
        )

    def _call(self, a: np.ndarray, b: np.ndarray) -> Any:
        with np.errstate(all="ignore"):
            if self._is_table:
                return self._f(a, b)
            return self._f(np.repeat(a, len(b), axis=0), b[np.tile(np.arange(len(b)), len(a))])

    def _entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        found, shape = self._call(self._coords[rows], self._coords[columns]), (len(rows), len(columns))
        if not np.isfinite(found).all():
            raise InputError(f"{self.name} returned NaN or infinity; mind its value at the distance 0")
        expected = shape if self._is_table else (shape[0] * shape[1],)
        return values.constant(found, expected, self.name, "returned", self.dtype).reshape(shape)

    def trace(self, L: np.ndarray) -> float:
        return float(np.abs(self._variances).sum())

    def next_rows(self, L: np.ndarray) -> np.ndarray:
        # Chance spreads the candidates over the domain. It also breaks ties, which rounding would break otherwise.
        chances = np.abs(self._variances) / self._random.exponential(size=self.dim)
        candidates = np.argsort(-chances)[:_CANDIDATES]
        core = self._entries(candidates, candidates) - L[:, candidates].T @ L[:, candidates].conj()
        floor = max(self._spectrum(core)[2], _PIVOT_RANGE * core.diagonal().real.max())
        preference = 1 + 1e-3 * self._random.random(len(core))
        picked, columns = [], []
        for _ in range(_BLOCK):
            i = int((core.diagonal().real * preference).argmax())
            if core[i, i].real <= floor:
                break
            picked.append(i)
            columns.append(core[:, i] / core[i, i].real ** 0.5)
            core -= np.outer(columns[-1], columns[-1].conj())
        if not picked:
            return L[:0]
        pivots, everyone = candidates[picked], np.arange(self.dim)
        rows = np.array([self._entries(everyone, pivot)[:, 0] for pivot in pivots[:, None]])
        rows -= L[:, pivots].conj().T @ L
        rows = scipy.linalg.solve_triangular(np.array(columns)[:, picked].conj().T, rows, lower=True)
        self._variances -= (np.abs(rows) ** 2).sum(axis=0)
        return rows


def of_matrix(matrix: Any, tolerance: float, fields: Mapping[str, slice], name: str) -> Factor:
    """The tolerance holds for each field by itself."""
    residual = _ByProducts(matrix, fields, name)
    factor = _factor(residual, tolerance / max(len(fields), 1) ** 0.5)
    factor.B[...] *= residual.units
    return factor


def of_function(f: Callable[..., Any], coords: np.ndarray, tolerance: float, name: str) -> Factor:
    return _factor(_ByEntries(f, coords, name), tolerance)


def _factor(residual: _Residual, tolerance: float) -> Factor:
    limit_blas_threads()
    dim, doubles = residual.dim, residual.dtype.itemsize // 8
    most = min(MOST_COLUMNS, int(min(MOST_ENTRIES, memory_limit() / 32)) // (dim * doubles))
    # Only the rows that are written take memory.
    store = np.empty((min(most, dim) + _BLOCK, dim), residual.dtype)
    count, held = 0, 0.0
    while True:
        left = residual.trace(store[:count])
        allowed = tolerance**2 * (held + left)
        if left <= allowed * (_THOROUGH if count * dim < _FEW_ENTRIES and count < most else _ENOUGH):
            break
        if count >= most:
            reached = (left / (held + left)) ** 0.5
            raise InputError(
                f"{residual.name} is too rough for a tolerance of {tolerance:.2g}: at dim {dim:,} there is room for "
                f"{count:,} eigenvectors ({checks.size(store.nbytes)}), and they leave out {reached:.2g} "
                "of its spread; raise the tolerance to twice that, or give a smoother covariance. For independent "
                "noise on every component, use Additive with a sparse diagonal matrix"
            )
        if count >= dim or not len(rows := residual.next_rows(store[:count])):
            break
        store[count : count + len(rows)] = rows
        count, held = count + len(rows), held + np.vdot(rows, rows).real
    if not count:
        return Factor(np.zeros((dim, 1)), 0.0)
    rotation, dropped = _leading(store[:count], allowed - left)
    for piece in slices(dim, _PIECE):
        store[: rotation.shape[1], piece] = rotation.T @ store[:count, piece]
    store.resize((rotation.shape[1], dim), refcheck=False)
    return Factor(np.ascontiguousarray(store.T), ((left + dropped) / (held + left)) ** 0.5)


def _leading(L: np.ndarray, may_drop: float) -> tuple[np.ndarray, float]:
    """W such that B = Lᵀ W spans the leading eigenvectors, and the variance that this drops.

    An eigenvector's sign is arbitrary, and so is the basis of a multiple eigenvalue; rounding decides both. So W is
    turned until Bᴴ Ω is triangular with a positive diagonal, for a fixed Ω. Then B depends on B Bᴴ alone, and a
    particle has the same path on every process and after a resume.
    """
    pieces = [L[:, piece] for piece in slices(L.shape[1], _PIECE)]
    sizes, vectors = np.linalg.eigh(sum(piece.conj() @ piece.T for piece in pieces))
    first = min(int(np.searchsorted(np.cumsum(np.abs(sizes)), may_drop)), len(sizes) - 1)
    while first and sizes[first - 1] > (1 - _TIE) * sizes[first]:
        first -= 1
    W, random = vectors[:, first:], np.random.default_rng(1)
    sketch = sum(piece.conj() @ random.normal(size=(piece.shape[1], W.shape[1])) for piece in pieces)
    Q, R = np.linalg.qr(W.conj().T @ sketch)
    return W @ (Q * np.copysign(1.0, R.diagonal().real)), float(np.abs(sizes[:first]).sum())
