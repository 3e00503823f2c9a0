"""What every part of the steering works with."""

import logging
from dataclasses import dataclass

import numpy as np

from dlr_mpi.control.algebra import sketching
from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.equation.settings import SolverSettings
from dlr_mpi.equation.sources import Sources, Tile
from dlr_mpi.methods.dynamics import Dynamics
from dlr_mpi.methods.exchange import Exchange
from dlr_mpi.methods.sweep import Sweep
from dlr_mpi.parallel.partition import Particles
from dlr_mpi.parallel.team import Team

log = logging.getLogger("dlr_mpi.steering")


@dataclass(frozen=True, eq=False)
class Attempt:
    """A step that took the ensemble from `before` to `after`, by way of the modes `turned`, which are Ũ."""

    step: int
    before: Ensemble
    turned: np.ndarray
    after: Ensemble
    may_redo: bool


@dataclass(frozen=True, eq=False)
class Context:
    """The parts of one run that do not change as it goes. Its methods are not collective."""

    settings: SolverSettings
    dynamics: Dynamics
    sources: Sources
    sweep: Sweep
    exchange: Exchange
    team: Team

    def say(self, step: int, message: str, *values: object) -> None:
        """Log the reason for a decision."""
        if self.team.is_root:
            log.debug(f"step %d: {message}", step, *values)

    def tile(self, step: int, particles: Particles, p: np.ndarray) -> Tile:
        return self.sources.tile(particles, step, self.settings.grid.dt(step), np.ascontiguousarray(p))

    def increments(self, step: int, X: np.ndarray, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
        """What the drift and the noise add to whole states in a step, before the implicit solve."""
        return self.dynamics.increments(step, X, tile, self.settings.beta_value)

    def effect(
        self,
        step: int,
        ensemble: Ensemble,
        columns: np.ndarray,
        p: np.ndarray | None = None,
        forced: bool = False,
    ) -> np.ndarray:
        """A sketch of what the implicit solve makes of `columns`, in the units of U. It may overwrite them.

        Whole states are `forced`, and differences are not. Without `p`, the solve is a typical particle's.
        """
        return sketching(len(columns)) @ ensemble.scaled(self.dynamics.solved(step, columns, p, forced))
