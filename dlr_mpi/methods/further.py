"""Further particles, pushed through the modes of a run that they take no part in."""

import dataclasses
from typing import NamedTuple

import numpy as np

from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.ensemble.modes import orthonormalise
from dlr_mpi.equation.settings import SolverSettings
from dlr_mpi.equation.sources import Sources
from dlr_mpi.lowering.model import Model
from dlr_mpi.lowering.program import tile_width
from dlr_mpi.methods.galerkin import Galerkin
from dlr_mpi.methods.implicit import Implicit
from dlr_mpi.methods.sweep import Sweep
from dlr_mpi.parallel.partition import slices


class ModeStep(NamedTuple):
    """What one step of a run did to its modes."""

    used: np.ndarray  # U during the step
    after: np.ndarray
    R: np.ndarray
    scale: np.ndarray | None = None


class FurtherParticles:
    """They follow a run with a fixed rank and no β. Nothing is sampled for them."""

    def __init__(
        self,
        model: Model,
        settings: SolverSettings,
        sources: Sources,
        particles: range,
        U: np.ndarray,
        scale: np.ndarray | None = None,
    ) -> None:
        """`U` and `scale` are the run's first."""
        ensemble = Ensemble(U, np.empty((len(U), len(particles))), particles, sources.p(particles), scale)
        for some in slices(len(particles), tile_width(model.dim)):
            ensemble.store[:, some] = ensemble.dual @ sources.start(particles[some])
        self.ensemble = ensemble
        self._sweep = Sweep(model, sources, dataclasses.replace(settings, beta=None), None)
        self._implicit = Implicit(model.implicit_terms, settings.grid)
        self._galerkin = Galerkin(model, settings)

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """U, orthonormal in the plain inner product, and Y."""
        if self.ensemble.scale is None:
            return self.ensemble.U, self.ensemble.Y()
        U, R = orthonormalise(self.ensemble.modes)
        return U, R @ self.ensemble.Y()

    def step(self, step: int, taken: ModeStep) -> None:
        ensemble = self.ensemble
        ensemble.project(np.array(taken.used, order="C"), taken.scale)
        # The pass needs only a centre from these sums, and the first particle serves as one.
        ensemble.note_sums(np.tile(ensemble.stored[:, :1], len(ensemble.stored) + 1), 1)
        self._sweep.run(ensemble, step)
        ensemble.U, ensemble.R = taken.after, taken.R
        self._implicit.prepare(step)
        if self._implicit.own:
            self._galerkin.solve(self._implicit.own, ensemble, taken.R)
