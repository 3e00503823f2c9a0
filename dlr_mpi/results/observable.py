"""An observable as a result holds it."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from dlr_mpi.errors import InputError


class _MeanAndError(NamedTuple):
    mean: np.ndarray
    stderr: np.ndarray


class ObservableSeries(_MeanAndError):
    """An observable's statistics over the particles, each (t,) or (t, entry). As a tuple it is the first two.

    Attributes
    ----------
    mean, stderr
        The mean, and the standard error of that.
    variance
        As NumPy's with ``ddof=0``.
    corrected, corrected_stderr
        The mean less the low-rank bias that the shadows measure, and its standard error; NaN without shadows.
    """

    variance: np.ndarray
    corrected: np.ndarray
    corrected_stderr: np.ndarray
    _read_values: Callable[[float | None, Any], np.ndarray] | None = None

    def __new__(cls, mean: np.ndarray, stderr: np.ndarray, **attributes: Any) -> Self:
        self = super().__new__(cls, mean, stderr)
        vars(self).update(attributes)
        return self

    def values(self, t: float | None = None, particles: Any = slice(None)) -> np.ndarray:
        """Each particle's value at a time at which the particles were kept, (particles,) or (entry, particles)."""
        if self._read_values is None:
            raise InputError("a copy of an observable has no file to read; ask the open result for values()")
        return self._read_values(t, particles)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_read_values": None}  # an open file cannot be pickled
