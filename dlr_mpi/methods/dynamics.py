"""The time step on whole particles, with the same splitting as the low-rank step."""

import functools
from collections.abc import Callable

import numpy as np

from dlr_mpi.equation.grid import TimeGrid
from dlr_mpi.equation.sources import Tile
from dlr_mpi.lowering import graph
from dlr_mpi.lowering.fusion import Fused
from dlr_mpi.lowering.graph import Node, entrywise
from dlr_mpi.lowering.model import ALL, Graphs, Model
from dlr_mpi.methods.implicit import Implicit

# NumPy runs a function on this many entries in the time that it takes to bind loops to a trace that the pass has made,
# and to make a trace. A function of one state is called for each column, so a few columns take as long.
_BINDING, _TRACING, _FEW_STATES = 12_000, 50_000, 16
# Batches of particles share their compiled loops, so even a grid of a few steps counts as this many.
_FEWEST_STEPS = 100
# A tile of this many numbers fills half of a second-level cache. With fewer columns, beginning a row costs too much.
_TILE, _FEWEST_COLUMNS, _LARGEST_TILE = 2**16, 32, 2**22


def tile_columns(dim: int) -> int:
    """How many particles are best stepped at once."""
    return max(min(max(_TILE // dim, _FEWEST_COLUMNS), _LARGEST_TILE // dim) // 8 * 8, 8)


class _Formula:
    """Evaluates some nodes that `build` makes from a step's graphs and its Δt."""

    def __init__(self, build: Callable[[Graphs, float], list[Node]], steps: int) -> None:
        self._build, self._fused = functools.lru_cache(maxsize=1)(build), Fused(max(steps, _FEWEST_STEPS))

    def __call__(
        self, graphs: Graphs, dt: float, inputs: dict[str, np.ndarray], t: float
    ) -> list[np.ndarray]:
        return self._fused(self._build(graphs, dt), inputs, t)


class Dynamics:
    """A model's steps on a grid, for whole states (d, n).

    With `trace`, large arrays go through loops that are compiled from the traces of the user's functions. Without it,
    those functions themselves are called.
    """

    def __init__(self, model: Model, grid: TimeGrid, trace: bool = False) -> None:
        self.model, self.grid, self.trace = model, grid, trace
        self.implicit = Implicit(model.implicit_terms, grid)
        self._formula = functools.cache(
            lambda build, traced, beta: _Formula(functools.partial(build, model.x), grid.steps)
        )

    def step(self, step: int, X: np.ndarray, tile: Tile) -> np.ndarray:
        """The states after a step, as a new array."""
        return self.solved(step, self._evaluate(_moved, step, X, tile)[0], tile.p)

    def solved(
        self, step: int, X: np.ndarray, p: np.ndarray | None = None, forced: bool = True
    ) -> np.ndarray:
        """After the implicit terms, which may overwrite X. `p` and `forced` are as for `Implicit`."""
        if not self.implicit:
            return X
        self.implicit.prepare(step)
        return self.implicit(X, p, overwrite=True, forced=forced)

    def increments(
        self, step: int, X: np.ndarray, tile: Tile, beta: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """a Δt of the explicit terms, and (b + β I) ΔW, as new arrays."""
        drift, kick = self._evaluate(_increments, step, X, tile, beta)
        return drift, kick

    def is_autonomous(self) -> bool:
        """Whether all steps share their traces and factorisations, so that a tile can take them all while in cache."""
        grid = self.grid
        first, last = (
            self.model.graphs(grid.time(step), grid.dt(0), ALL * self.trace) for step in (0, grid.steps - 1)
        )
        return first is last and all(term.is_timeless for term in self.model.implicit_terms)

    def noise_factor(self, step: int, beta: float, most: int) -> np.ndarray | None:
        """b + β I itself, if it is declared the same for all particles and has `most` columns or fewer."""
        model, t = self.model, self.grid.time(step)
        noise = graph.total(model.graphs(t, self.grid.dt(step), beta=beta).noise.values())
        if model.m > most or "x" in graph.inputs_of([noise]):
            return None
        unit = np.eye(model.m)
        return graph.evaluate(noise, {name: unit[rows] for name, rows in model.noise_rows.items()}, t)

    def _evaluate(
        self, build: Callable[..., list[Node]], step: int, X: np.ndarray, tile: Tile, beta: float = 0.0
    ) -> list[np.ndarray]:
        t, dt, traced = self.grid.time(step), self.grid.dt(step), 0
        if self.trace:
            is_slow = not self.model.equation.vectorized and X.shape[1] >= _FEW_STATES
            traced = ALL if is_slow or X.size >= _TRACING else X.size >= _BINDING
        graphs = self.model.graphs(t, dt, traced, beta)
        return self._formula(build, traced, beta)(graphs, dt, self.model.inputs(X, tile), t)


def _increments(x: Node, graphs: Graphs, dt: float) -> list[Node]:
    drift = graph.total(graphs.drift.values()) if graphs.drift else graph.constant(np.zeros(x.size))
    return [entrywise(np.multiply, drift, graph.constant(dt)), graph.total(graphs.noise.values())]


def _moved(x: Node, graphs: Graphs, dt: float) -> list[Node]:
    return [graph.total([x, *_increments(x, graphs, dt)])]
