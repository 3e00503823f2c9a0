"""One step of the low-rank ensemble."""

import math

import numpy as np

from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.ensemble.modes import condition, orthonormalise, regularisation, turn
from dlr_mpi.equation.schemes import SCHEMES
from dlr_mpi.equation.settings import SolverSettings
from dlr_mpi.kernels.products import add_gramian
from dlr_mpi.methods import replicas
from dlr_mpi.methods.divergence import diverged
from dlr_mpi.methods.dynamics import Dynamics
from dlr_mpi.methods.exchange import Exchange
from dlr_mpi.methods.galerkin import Galerkin, Rare, modes_for_the_end
from dlr_mpi.methods.own_solves import OwnSolves
from dlr_mpi.methods.sweep import Sweep
from dlr_mpi.parallel.team import Team

_NEAR_SINGULAR = 1e10


class Stepper:
    """Takes the steps, and keeps what the last one found."""

    used: np.ndarray  # U during the last step
    turned: np.ndarray  # its Ũ
    R: np.ndarray  # what took its Ỹ to the new modes
    alpha: float
    conditioning: float  # of its Gramian
    singular: bool  # whether the scheme inverted a C that it cannot cope with

    def __init__(
        self, settings: SolverSettings, sweep: Sweep, dynamics: Dynamics, exchange: Exchange, team: Team
    ) -> None:
        self._settings, self._sweep, self._implicit = settings, sweep, dynamics.implicit
        self._exchange, self._team = exchange, team
        self._galerkin = Galerkin(dynamics.model, settings)
        self._led = False  # whether the root sends U after each step

    def step(self, ensemble: Ensemble, n: int, into: np.ndarray | None = None) -> None:
        """Ỹ goes `into` another store, if the old one must be kept. Collective.

        C and G are sums and not means, so α is scaled to match.
        """
        sweep, exchange = self._sweep, self._exchange
        with exchange:
            sweep.run(ensemble, n, into)  # Ỹ = Y + U (a Δt + b ΔW)
            self._implicit.prepare(n)
        self._add_up(ensemble, n)
        C, G = sweep.C, sweep.G(ensemble)  # C = Ê[Z Zᵀ], G = Ê[Z Dᵀ]
        turned = turn(ensemble.U, C, G, self._alpha(C, ensemble))  # Ũ = U + (C + αI)⁻¹ (G − G Uᵀ U)
        self.used, self.turned, ensemble.explicit = ensemble.U, turned, ensemble.store
        if self._implicit.own:
            return self._solve_each(self._implicit.own, ensemble, n, keep=into is not None)
        ensemble.U, ensemble.R = orthonormalise(self._solved(turned, ensemble))  # Ũᵀ = Q R; Y ← R Ỹ waits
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

    def _solved(self, rows: np.ndarray, ensemble: Ensemble) -> np.ndarray:
        """The modes after the implicit terms."""
        if self.conditioning == math.inf and np.count_nonzero(ensemble.U) == len(rows):
            # A mode that stands by for an absent component must not spread, or rounding would seed the component.
            rows[self._sweep.gramian.diagonal() == 0] = 0.0
        if self._implicit:
            with self._exchange:
                return ensemble.scaled(self._implicit(ensemble.unscaled(rows.T))).T
        return rows

    def _solve_each(self, solves: OwnSolves, ensemble: Ensemble, n: int, keep: bool) -> None:
        """The implicit terms, where each particle has its own matrix. They replace Ỹ, which it may `keep` a copy of."""
        sweep, particles, rank = self._sweep, self._settings.particles, len(self.turned)
        if not np.isfinite(self.turned).all():
            raise diverged(ensemble, self._settings.grid.time(n), self._team)
        ensemble.explicit = ensemble.store[: rank + len(sweep.directions)].copy() if keep else ensemble.store
        ensemble.R, sums = np.eye(rank), np.zeros((rank, rank + 1))
        ensemble.note_sums(sweep.sums, particles)
        rare = Rare()
        if rank < self.turned.shape[1]:
            with self._exchange:
                rare = self._galerkin.rare(solves, ensemble.p)
        ensemble.U, self.R = modes_for_the_end(solves, ensemble, self.turned, rare, particles, self._team)
        with self._exchange:
            self._galerkin.solve(solves, ensemble, self.R)
            add_gramian(ensemble.stored, sums[:, :rank])
            sums[:, rank] = ensemble.stored[:, 0] if 0 in ensemble.particles else 0.0
        if not np.isfinite(sums := self._exchange.sum(sums)).all():
            raise diverged(ensemble, self._settings.grid.time(n), self._team)
        ensemble.note_sums(sums, particles)

    def _finish(self, ensemble: Ensemble, n: int) -> None:
        if self._led:
            ensemble.U, ensemble.R = self._team.broadcast((ensemble.U, ensemble.R))
        if not math.isfinite(np.vdot(ensemble.R, ensemble.R)):
            raise diverged(ensemble, self._settings.grid.time(n), self._team)
        ensemble.note_sums(self._sweep.sums, self._settings.particles)
        self.R = ensemble.R
