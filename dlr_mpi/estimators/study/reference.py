"""What a study's runs are compared with: the same particles at full order, or in a large run's modes."""

from typing import Protocol

import numpy as np

from dlr_mpi.ensemble.full_order import FullOrder
from dlr_mpi.estimators.study import distance
from dlr_mpi.estimators.study.recording import Record
from dlr_mpi.methods.further import FurtherParticles, ModeStep
from dlr_mpi.run.problem import Problem
from dlr_mpi.storage.checkpoint import Snapshot


class Reference(Protocol):
    """Some particles of one run, as the reference moves them. It is local to a process."""

    def step(self, step: int) -> None: ...

    def values(self) -> np.ndarray:
        """The particles' X or Y, a column each."""

    def distances(self, values: np.ndarray, U: np.ndarray, Y: np.ndarray, largest: np.ndarray) -> float:
        """`distance.to_full` between the first columns of `values` and UᵀY."""

    def snapshot(self) -> Snapshot:
        """Its only array of columns is named "Y"."""

    def restore(self, snapshot: Snapshot, step: int) -> None: ...


class AtFullOrder:
    """The integrator's step on all d components."""

    def __init__(self, problem: Problem, particles: range) -> None:
        self._particles = FullOrder(problem.dynamics, problem.sources, particles)
        self.distances = distance.to_full

    def step(self, step: int) -> None:
        self._particles.step()

    def values(self) -> np.ndarray:
        return np.ascontiguousarray(self._particles.X)

    def snapshot(self) -> Snapshot:
        return Snapshot({}, {"Y": self._particles.X}, {})

    def restore(self, snapshot: Snapshot, step: int) -> None:
        self._particles.X, self._particles.steps_done = snapshot.columns["Y"], step


class InRecordedModes:
    """Particles that follow the modes of a recorded run, and do not act on them."""

    def __init__(self, record: Record, problem: Problem, particles: range) -> None:
        self._record = record
        self._ahead: list[ModeStep] = []
        self._particles = FurtherParticles(
            problem.model, problem.settings, problem.sources, particles, *record.start()
        )

    def step(self, step: int) -> None:
        if not self._ahead:
            self._ahead = self._record.steps(step)[::-1]
        self._particles.step(step, self._ahead.pop())

    def values(self) -> np.ndarray:
        self._U, Y = self._particles.factors()
        return np.ascontiguousarray(Y)

    def distances(self, values: np.ndarray, U: np.ndarray, Y: np.ndarray, largest: np.ndarray) -> float:
        return distance.to_low_rank(self._U, values, U, Y, largest)

    def snapshot(self) -> Snapshot:
        ensemble = self._particles.ensemble
        scale = {} if ensemble.scale is None else {"scale": ensemble.scale}
        return Snapshot({"U": ensemble.U, "R": ensemble.R, **scale}, {"Y": ensemble.stored}, {})

    def restore(self, snapshot: Snapshot, step: int) -> None:
        ensemble, shared = self._particles.ensemble, snapshot.shared
        ensemble.U, ensemble.R, ensemble.scale = shared["U"], shared["R"], shared.get("scale")
        ensemble.stored[...] = snapshot.columns["Y"]
