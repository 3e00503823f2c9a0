"""Counted work, in about nanoseconds of one core. Plans rest on it and not on the clock, so a seed gives one answer.

The figures need only be right to a factor of two or so: they choose between routes, and change no interval.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from dlr_mpi.estimators.answer.inputs import static_rows
from dlr_mpi.lowering import graph
from dlr_mpi.lowering.graph import Node
from dlr_mpi.lowering.program import Program
from dlr_mpi.run.problem import Problem

_OPERATION = 0.06  # in a compiled pass, or a dense product
_NORMAL = 2.5
_FUSED = 0.08  # an entry of one operation in a compiled loop at full order
_ENTRY = 1.0  # of one operation in NumPy
_UNKNOWN = 4.0  # an entry of a function whose inside is not known
_MOVED, _SOLVED = 0.5, 1.5  # an entry of the state in a step at full order, and in an implicit solve
_TILE = 60_000  # Python's part in a step at full order
_STEERING, _STEERED = 1_500_000, 800  # its part in a low-rank step, and the particles' worth of steering one
_LEAST_PASS = 40  # a particle of a low-rank step


@dataclass(frozen=True)
class Work:
    """The work of one step."""

    full: float  # for a particle at full order
    motions: int  # A particle draws so many normals in a step,
    static: int  # and so many for its start and its parameters.
    tile: float = _TILE

    @classmethod
    def of(cls, problem: Problem) -> "Work":
        """`problem` has so many particles that its functions are traced."""
        model, grid = problem.model, problem.settings.grid
        with np.errstate(all="ignore"):
            graphs = model.graphs(grid.time(0), grid.dt(0), traced=True)
        entries = _evaluating(graph.in_order([*graphs.drift.values(), *graphs.noise.values()]), _FUSED)
        passes = _MOVED + _SOLVED * bool(model.implicit_terms)
        return cls(
            entries + passes * model.dim + _NORMAL * model.m, model.m, sum(static_rows(problem).values())
        )

    def in_stages(self, count: int) -> "Work":
        """For an integrator that takes so many slopes where Euler's takes one."""
        draws = _NORMAL * self.motions
        return replace(self, full=draws + count * (self.full - draws), tile=(1 + count) / 2 * self.tile)

    @property
    def steering(self) -> float:
        """Of a low-rank run, whatever its particles."""
        return _STEERING + _STEERED * self.full

    @property
    def least(self) -> float:
        """For a particle at any rank."""
        return _NORMAL * self.motions + _LEAST_PASS

    def low_rank(self, program: Program) -> float:
        """For a particle in a pass."""
        return self.least + _OPERATION * program.operations + _evaluating(program.left_to_numpy, _ENTRY)


def _evaluating(nodes: Iterable[Node], entry: float) -> float:
    total = 0.0
    for node in nodes:
        if isinstance(node, graph.Matrix):
            dense = isinstance(node.matrix, np.ndarray)
            total += entry * node.size + (_OPERATION * node.matrix.size if dense else entry * node.matrix.nnz)
        elif node.operands:
            plain = isinstance(node, graph.Entrywise | graph.Take | graph.Capped)
            total += node.size * (entry if plain else _UNKNOWN)
    return total
