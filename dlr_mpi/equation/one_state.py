"""Functions that take one particle's state, as those written for `scipy.integrate.solve_ivp` do."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dlr_mpi.equation import values


@dataclass(frozen=True, eq=False)
class OfOneState:
    """The function of tiles that applies `f` to each column of the arrays among its arguments.

    `shape` is that of one particle's result, if it is known. A tracer's stand-in is left to apply `f` itself.
    """

    f: Callable[..., Any]
    name: str
    shape: tuple[int, ...] | None = None

    def __call__(self, *arguments: Any) -> Any:
        for argument in arguments:
            if hasattr(argument, "for_each_particle"):
                return argument.for_each_particle(self, arguments)
        # The transposed copies give `f` contiguous vectors, which it may overwrite.
        tiles = {i: a.T.copy() for i, a in enumerate(arguments) if is_tile(a)}
        given = list(arguments)
        results: list[np.ndarray] = []
        for columns in zip(*tiles.values(), strict=True):
            for place, column in zip(tiles, columns, strict=True):
                given[place] = column
            results.append(self._checked(self.f(*given), results[0].shape if results else self.shape))
        return np.stack(results, axis=-1) if results else np.empty((*(self.shape or ()), 0))

    def _checked(self, result: Any, shape: values.Shape | None) -> np.ndarray:
        """As a copy, since `f` may reuse its array. A number will do for a state of one component."""
        if shape is None:
            shape = ("entries",) if isinstance(result, list | tuple) else np.shape(result)
        elif shape == (1,) and np.isscalar(result):
            result = [result]
        return values.real_array(result, shape, self.name).copy()


def is_tile(argument: Any) -> bool:
    """The other arguments, such as t, are the same for all particles."""
    return isinstance(argument, np.ndarray) and argument.ndim == 2
