"""The number of particles, which may size an array but not enter a result."""

from typing import Any, NoReturn

import numpy as np

from dlr_mpi.lowering.tracing.tape import refuse


def refuse_count(*_: Any, **__: Any) -> NoReturn:
    refuse("arithmetic with the number of particles", "use x.shape[1] only in the shapes of arrays")


class Count(int):
    """A multiple of the number of particles.

    Python's floats take it for a plain integer, so only the check of a trace on real values finds ``1.0 / n``.
    """

    def __mul__(self, other: Any) -> Any:
        product = int.__mul__(self, other)
        return Count(product) if isinstance(product, int) else product

    def __floordiv__(self, other: Any) -> Any:
        quotient = int(self) // other
        return quotient if isinstance(other, Count) else Count(quotient)

    def __truediv__(self, other: Any) -> float:
        return int(self) / int(other) if isinstance(other, Count) else refuse_count()

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        plain = [int(value) if isinstance(value, Count) else value for value in inputs]
        result = getattr(ufunc, method)(*plain, **options)
        return (
            result
            if isinstance(result, np.ndarray | np.generic) and result.dtype.kind in "biu"
            else refuse_count()
        )

    def __hash__(self) -> int:
        # The hash differs from the integer's, so that a real tile does not find a work array that a trace has cached.
        return hash((Count, int(self)))

    __rmul__ = __mul__
    __rtruediv__ = __pow__ = __rpow__ = __float__ = refuse_count  # type: ignore[assignment]
