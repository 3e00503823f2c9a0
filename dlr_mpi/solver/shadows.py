"""A few particles stepped at full order too, which measure the low-rank error."""

import math

import numpy as np

from dlr_mpi.parallel.partition import evenly_spaced, within
from dlr_mpi.parallel.team import Team
from dlr_mpi.problem.brownian import Increments
from dlr_mpi.problem.implicit import Implicit
from dlr_mpi.problem.sde import SDE
from dlr_mpi.problem.settings import SolverSettings
from dlr_mpi.solver.ensemble import Ensemble
from dlr_mpi.solver.full_order import FullOrder


class Shadows(FullOrder):
    """The shadows of this process's particles, so that they need no communication to keep up."""

    def __init__(
        self, sde: SDE, settings: SolverSettings, brownian: Increments, implicit: Implicit, team: Team
    ) -> None:
        self._team = team
        self._all = evenly_spaced(settings.shadows, settings.particles)
        self._mine = within(self._all, team.share(settings.particles))
        mine = self._all[self._mine]
        super().__init__(sde, brownian, mine, np.zeros((sde.dim, len(mine))), implicit)

    def error(self, ensemble: Ensemble) -> float:
        """Their root mean square distance from the ensemble: NaN with none, infinite if they blew up. Collective."""
        if not self._all:
            return math.nan
        gap = self.X - ensemble.U.T @ ensemble.Y_of(self.particles)
        total = self._team.fold(float(np.vdot(gap, gap)), float.__add__)
        return math.inf if math.isnan(total) else math.sqrt(total / len(self._all))

    def state(self) -> np.ndarray:
        """Every process's shadows. Collective."""
        X = np.zeros((len(self.X), len(self._all)))
        X[:, self._mine] = self.X
        return self._team.sum(X)

    def restore(self, state: np.ndarray) -> None:
        self.X = state[:, self._mine].copy()
