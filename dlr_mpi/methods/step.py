"""One step of the low-rank ensemble."""

import math

import numpy as np

from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.ensemble.modes import condition, orthonormalise, regularisation, turn
from dlr_mpi.equation.schemes import SCHEMES
from dlr_mpi.equation.settings import SolverSettings
from dlr_mpi.methods import replicas
from dlr_mpi.methods.divergence import diverged
from dlr_mpi.methods.exchange import Exchange
from dlr_mpi.methods.implicit import Implicit
from dlr_mpi.methods.sweep import Sweep
from dlr_mpi.parallel.team import Team

_NEAR_SINGULAR = 1e10


class Stepper:
    """Takes the steps, and keeps what the last one found."""

    used: np.ndarray  # U during the last step
    turned: np.ndarray  # its Ũ
    alpha: float
    conditioning: float  # of its Gramian
    singular: bool  # whether the scheme inverted a C that it cannot cope with

    def __init__(
        self, settings: SolverSettings, sweep: Sweep, implicit: Implicit, exchange: Exchange, team: Team
    ) -> None:
        self._settings, self._sweep, self._implicit = settings, sweep, implicit
        self._exchange, self._team = exchange, team
        self._led = False  # whether the root sends U after each step

    def step(self, ensemble: Ensemble, n: int, into: np.ndarray | None = None) -> None:
        """Ỹ goes `into` another store, if the old one must be kept. Collective.

        C and G are sums and not means, so α is scaled to match.
        """
        sweep, exchange = self._sweep, self._exchange
        with exchange:
            sweep.run(ensemble, n, into)  # Ỹ = Y + U (a Δt + b ΔW)
        self._add_up(ensemble, n)
        C, G = sweep.C, sweep.G(ensemble)  # C = Ê[Z Zᵀ], G = Ê[Z Dᵀ]
        turned = turn(ensemble.U, C, G, self._alpha(C, ensemble))  # Ũ = U + (C + αI)⁻¹ (G − G Uᵀ U)
        self.used, self.turned = ensemble.U, turned
        ensemble.U, ensemble.R = orthonormalise(self._solved(turned, ensemble, n))  # Ũᵀ = Q R; Y ← R Ỹ waits
        self._finish(ensemble, n)

    def _add_up(self, ensemble: Ensemble, n: int) -> None:
        sweep, team = self._sweep, self._team
        self._exchange.add_up(sweep.sums, ensemble.U)
        self.conditioning = condition(sweep.gramian, 0.0)
        if math.isnan(self.conditioning):
            raise diverged(ensemble, self._settings.grid.time(n), team)
        if not self._exchange.modes_alike:
            ensemble.U = replicas.roots_modes(ensemble.U, sweep.gramian, self._settings.grid.time(n), team)
            if not self._led:
                replicas.announce_leader(team)
            self._led = True

    def _alpha(self, C: np.ndarray, ensemble: Ensemble) -> float:
        settings, (rank, dim) = self._settings, ensemble.U.shape
        self.alpha = regularisation(settings, C, settings.particles)
        at_risk = not (self.alpha or SCHEMES[settings.scheme].after_step) and rank < dim
        self.singular = at_risk and condition(C, 0.0) > _NEAR_SINGULAR
        return self.alpha * settings.particles

    def _solved(self, rows: np.ndarray, ensemble: Ensemble, n: int) -> np.ndarray:
        """The modes after the implicit terms."""
        if self.conditioning == math.inf and np.count_nonzero(ensemble.U) == len(rows):
            # A mode that stands by for an absent component must not spread, or rounding would seed the component.
            rows[self._sweep.gramian.diagonal() == 0] = 0.0
        if self._implicit:
            with self._exchange:
                self._implicit.prepare(n)
                return ensemble.scaled(self._implicit(ensemble.unscaled(rows.T))).T
        return rows

    def _finish(self, ensemble: Ensemble, n: int) -> None:
        if self._led:
            ensemble.U, ensemble.R = self._team.broadcast((ensemble.U, ensemble.R))
        if not math.isfinite(np.vdot(ensemble.R, ensemble.R)):
            raise diverged(ensemble, self._settings.grid.time(n), self._team)
        ensemble.note_sums(self._sweep.sums, self._settings.particles)
