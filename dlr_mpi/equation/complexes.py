"""A complex state of d components, as the 2d real ones that the solver steps.

Component j becomes 2j, its real part, and 2j + 1, its imaginary part. So a field stays one run of components, a
banded matrix stays banded, and Euclidean norms stay the same. The functions here work along the first axis.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from dlr_mpi.equation import terms, values
from dlr_mpi.equation.initial import Samples, drawn_by

_TIMES_I = np.array([[0.0, -1.0], [1.0, 0.0]])


class ComplexDiagonal(terms.Diagonal):
    """A `Diagonal` noise whose g and B ΔW are both pairs of parts, which multiply as complex numbers."""


def joined(x: Any) -> Any:
    """The complex array, or traced array, with these parts."""
    return x[0::2] + 1j * x[1::2]


def parted(z: Any) -> Any:
    """The inverse of `joined`. It also takes a real array, or a sparse matrix."""
    if scipy.sparse.issparse(z):
        return _sparse_blocks(z, np.array([[1.0], [0.0]]), np.array([[0.0], [1.0]]))
    return np.stack([np.real(z), np.imag(z)], axis=1).reshape(2 * z.shape[0], *z.shape[1:])


def real_matrix(A: Any) -> Any:
    """The matrix that does to the parts of z what A does to z."""
    if scipy.sparse.issparse(A):
        return _sparse_blocks(A, np.eye(2), _TIMES_I)
    return np.kron(A.real, np.eye(2)) + np.kron(A.imag, _TIMES_I)


def _sparse_blocks(A: Any, for_real: np.ndarray, for_imaginary: np.ndarray) -> Any:
    blocks = scipy.sparse.csr_array(
        scipy.sparse.kron(A.real, for_real) + scipy.sparse.kron(A.imag, for_imaginary)
    )
    blocks.eliminate_zeros()
    return blocks


def real_function(
    f: Callable[..., Any], name: str, shape: tuple[int, ...] | None, states: tuple[int, ...]
) -> Callable[..., Any]:
    """`f` on real arrays, for one particle or a tile. `states` are the places of its complex arguments.

    `shape` is that of one particle's complex result. It is None for an observable, whose result is real.
    """

    def on_parts(*arguments: Any) -> Any:
        z = f(*[joined(a) if place in states else a for place, a in enumerate(arguments)])
        if shape is None:
            return z
        state = arguments[states[0]]
        if (is_traced := not isinstance(state, np.ndarray)) and isinstance(z, list | tuple):
            z = np.asarray(z)
        if shape + state.shape[1:] == (1,) and np.ndim(z) == 0:  # A number will do for one component.
            z = np.reshape(z, 1)
        if not is_traced:
            z = values.array_of(values.COMPLEX, z, shape + state.shape[1:], name)
        return parted(z)

    on_parts.func = f  # type: ignore[attr-defined]  # Messages point to it, as to that of a `functools.partial`.
    return on_parts


def unwrapped(f: Any) -> Any:
    """The user's own function, if `real_function` made `f` from it, and else `f`."""
    return f.func if getattr(f, "__module__", None) == __name__ else f


def real_of_time(array: values.OfTime, on_state: bool) -> values.OfTime:
    """A vector or a matrix with complex results, as one with real results. It acts `on_state`, or on real numbers."""

    def real(value: Any) -> Any:
        if not values.is_operator(value):
            return real_matrix(value) if on_state else parted(value)
        from scipy.sparse.linalg import LinearOperator

        times = (
            real_function(value.dot, array.name, value.shape[:1], (0,))
            if on_state
            else lambda x: parted(value.dot(x))
        )
        return LinearOperator(
            (2 * value.shape[0], (1 + on_state) * value.shape[1]), times, matmat=times, dtype=float
        )

    shape = tuple(2 * n if isinstance(n, int) else n for n in array.shape)
    return values.OfTime.of(
        (lambda t: real(array(t))) if array.varies else real(array.source), shape, array.name
    )


def real_samples(samples: Samples) -> Samples:
    modes = None if samples.modes is None else real_matrix(samples.modes)
    if of_random := samples.of_random:
        return drawn_by(samples.name, lambda *which: parted(of_random(*which)), modes=modes)
    return dataclasses.replace(samples, draw=lambda *which: parted(samples.draw(*which)), modes=modes)
