"""Euler–Maruyama on whole particles, with the same splitting as the low-rank step."""

from typing import Any

import numpy as np
from numba import types

from dlr_mpi.equation.grid import TimeGrid
from dlr_mpi.equation.sources import Tile
from dlr_mpi.kernels.compile import kernel
from dlr_mpi.kernels.products import product_plus
from dlr_mpi.lowering import graph
from dlr_mpi.lowering.model import Graphs, Model
from dlr_mpi.methods.implicit import Implicit

_READ_ONLY = types.Array(types.float64, 2, "C", readonly=True)
_FEW_COLUMNS = 32


class _Terms:
    """The explicit terms of some `Graphs`, ready to be evaluated."""

    def __init__(self, graphs: Graphs, model: Model) -> None:
        self.graphs = graphs
        # A Stratonovich correction times the graphs' Δt holds for a half step too.
        self.kinds = {
            node: "correction" if name in graphs.noise else "drift" for name, node in graphs.drift.items()
        }
        self.kinds |= dict.fromkeys(graphs.noise.values(), "noise")
        self.all = graph.Evaluator(list(self.kinds))
        # An additive noise of a few columns is added while the states are copied.
        first: Any = next(iter(graphs.noise.values()))
        self.additive = None
        if isinstance(first, graph.Matrix) and isinstance(first.matrix, np.ndarray):
            (dw,) = first.operands
            if isinstance(dw, graph.Input) and dw.size <= _FEW_COLUMNS:
                self.additive = first.matrix, model.noise_rows[dw.name]
        self.rest = graph.Evaluator([n for n in self.kinds if not (self.additive and n is first)], model.x)


class Dynamics:
    """A model's steps on a grid, for whole states (d, n). It calls the user's functions, and never their traces."""

    def __init__(self, model: Model, grid: TimeGrid) -> None:
        self.model, self.grid = model, grid
        self.implicit = Implicit(model.implicit_terms, grid)
        self._is_split = bool(self.implicit)
        self._by_beta: dict[float, _Terms] = {}

    def step(self, step: int, X: np.ndarray, tile: Tile) -> np.ndarray:
        """The states after a step, as a new array."""
        return self.advance(step, X.copy(), tile)

    def advance(self, step: int, X: np.ndarray, tile: Tile) -> np.ndarray:
        """As `step`, but X may be overwritten."""
        return self.solved(step, self.moved(self.grid.time(step), self.grid.dt(step), X, tile))

    def moved(self, t: float, dt: float, X: np.ndarray, tile: Tile, halved: int = 0) -> np.ndarray:
        """X + a Δt + b ΔW of the explicit terms. The last `halved` columns take half of `dt`. X may be overwritten."""
        terms = self._terms(t, dt, 0.0)
        if terms.additive:
            B, rows = terms.additive
            product_plus(B, np.ascontiguousarray(tile.dW[rows]), X, moved := np.empty(X.shape))
        else:
            moved = X.copy()
        for node, value in terms.rest(self.model.inputs(X, tile), t):
            kind, value = terms.kinds[node], np.ascontiguousarray(value)
            add_scaled(moved, value, 1.0 if kind == "noise" else dt, halved if kind == "drift" else 0)
        return moved

    def solved(self, step: int, X: np.ndarray) -> np.ndarray:
        """After the implicit terms, which may overwrite X."""
        if not self._is_split:
            return X
        self.implicit.prepare(step)
        return self.implicit(X, overwrite=True)

    def increments(
        self, step: int, X: np.ndarray, tile: Tile, beta: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """a Δt of the explicit terms, and (b + β I) ΔW."""
        drift, kick = np.zeros(X.shape), np.zeros(X.shape)
        t, dt = self.grid.time(step), self.grid.dt(step)
        terms = self._terms(t, dt, beta)
        for node, value in terms.all(self.model.inputs(X, tile), t):
            total, scale = (kick, 1.0) if terms.kinds[node] == "noise" else (drift, dt)
            add_scaled(total, np.ascontiguousarray(value), scale, 0)
        return drift, kick

    def noise_factor(self, step: int, beta: float, most: int) -> np.ndarray | None:
        """b + β I itself, if it is declared the same for all particles and has `most` columns or fewer."""
        model, t = self.model, self.grid.time(step)
        noise = graph.total(model.graphs(t, self.grid.dt(step), beta=beta).noise.values())
        if model.m > most or "x" in graph.inputs_of([noise]):
            return None
        unit = np.eye(model.m)
        return graph.evaluate(noise, {name: unit[rows] for name, rows in model.noise_rows.items()}, t)

    def _terms(self, t: float, dt: float, beta: float) -> _Terms:
        graphs, terms = self.model.graphs(t, dt, beta=beta), self._by_beta.get(beta)
        if terms is None or terms.graphs is not graphs:
            terms = self._by_beta[beta] = _Terms(graphs, self.model)
        return terms


@kernel(signature=types.void(types.float64[:, ::1], _READ_ONLY, types.float64, types.int64))
def add_scaled(total: np.ndarray, part: np.ndarray, scale: float, halved: int) -> None:
    """total += scale · part, or half of that in the last `halved` columns."""
    if halved:
        whole = total.shape[1] - halved
        for i in range(len(total)):
            for j in range(total.shape[1]):
                total[i, j] += (scale if j < whole else scale / 2) * part[i, j]
    else:
        flat, added = total.reshape(-1), part.reshape(-1)
        for i in range(len(flat)):
            flat[i] += scale * added[i]
