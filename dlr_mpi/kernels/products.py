"""Matrix products in which one side is short.

BLAS copies its operands into packed panels first, which costs as much as the arithmetic when a side is as
short as a rank. These kernels hold a block of the result in registers and read the operands where they lie.
The entries of a row must be adjacent in every array but the left factor of a product.
"""

import numpy as np
from numba import types

from dlr_mpi.kernels.blocks import ROWS, SHALLOW, moment_block, product_rows, shallow_rows
from dlr_mpi.kernels.calls import out_of_line
from dlr_mpi.kernels.compile import kernel

_DEPTH = 64  # rows of the right factor that are read before moving on

IN = types.Array(types.float64, 2, "A", readonly=True)
OUT = types.Array(types.float64, 2, "A")


@kernel(signature=types.boolean(IN), allocates=False)
def _scattered(A: np.ndarray) -> bool:
    return A.shape[0] > 0 and A.shape[1] > 1 and A.strides[1] != 8


@kernel(signature=types.int64(types.int64), allocates=False)
def _block_height(rows: int) -> int:
    """Blocks of nearly equal height: seven rows go as four and three, not as six and one."""
    blocks = max(1, -(-rows // ROWS))
    return max(1, -(-rows // blocks))


@out_of_line
@kernel(signature=types.void(IN, IN, IN, OUT), allocates=False)
def _product_plus(A: np.ndarray, B: np.ndarray, base: np.ndarray, out: np.ndarray) -> None:
    rows, depth = A.shape
    if B.shape != (depth, out.shape[1]) or out.shape[0] != rows or (base.size and base.shape != out.shape):
        raise ValueError("the shapes of a product do not fit")
    if _scattered(B) or _scattered(base) or _scattered(out):
        raise ValueError("a product needs contiguous rows")
    if 0 < depth <= SHALLOW:
        for row in range(0, rows, 2):
            shallow_rows(A, B, base, out, row, min(2, rows - row))
        return
    height = _block_height(rows)
    for low in range(0, max(depth, 1), _DEPTH):
        for row in range(0, rows, height):
            count = min(height, rows - row)
            product_rows(A, B, out if low else base, out, row, count, low, min(low + _DEPTH, depth))


@out_of_line
@kernel(signature=types.void(IN, IN, OUT), allocates=False)
def _add_moments(A: np.ndarray, B: np.ndarray, out: np.ndarray) -> None:
    rows, columns = out.shape
    if A.shape[0] != rows or B.shape != (columns, A.shape[1]):
        raise ValueError("the shapes of a product do not fit")
    if _scattered(A) or _scattered(B) or _scattered(out):
        raise ValueError("a product needs contiguous rows")
    height = _block_height(rows)
    for column in range(0, columns, 2):
        for row in range(0, rows, height):
            moment_block(A, B, out, row, min(height, rows - row), column, min(2, columns - column))


@kernel(signature=types.void(IN, IN, IN, OUT), allocates=False)
def product_plus(A: np.ndarray, B: np.ndarray, base: np.ndarray, out: np.ndarray) -> None:
    """out = A B + base, where `base` may be `out`, or have no columns and count as zero."""
    _product_plus((A, B, base, out))


@kernel(signature=types.void(IN, IN, OUT), allocates=False)
def product(A: np.ndarray, B: np.ndarray, out: np.ndarray) -> None:
    """out = A B."""
    _product_plus((A, B, out[:, :0], out))


@kernel(signature=types.void(IN, IN, OUT), allocates=False)
def add_moments(A: np.ndarray, B: np.ndarray, out: np.ndarray) -> None:
    """out += A Bᵀ."""
    _add_moments((A, B, out))


@kernel(signature=types.float64[:, ::1](IN, IN))
def multiplied(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """A B, in a new array that is aligned for vectors, which NumPy's are not."""
    out = np.empty((A.shape[0], B.shape[1]))
    product(A, B, out)
    return out


@kernel
def expand(U: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """X = UᵀY, in a new array: a user's function may change it or return it."""
    return multiplied(U.T, Y)
