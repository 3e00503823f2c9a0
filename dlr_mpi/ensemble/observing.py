"""The observables of one process's low-rank particles."""

from collections.abc import Callable

import numpy as np

from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.ensemble.running import RunningValues
from dlr_mpi.equation.settings import SolverSettings
from dlr_mpi.lowering.lowered import Values
from dlr_mpi.lowering.model import Model
from dlr_mpi.lowering.program import NOTHING


class Observer:
    """Uses only exact structure, so an observable that is linear or local costs nothing in d. It is local."""

    def __init__(self, model: Model, settings: SolverSettings, ensemble: Ensemble) -> None:
        self._model, self._traced, self._ensemble = model, settings.trace, ensemble
        self._values = {name: Values(model, settings.particles) for name in model.equation.observables}
        self.running = RunningValues(model, len(ensemble.particles))

    def reader(self, name: str, t: float) -> Callable[[slice], np.ndarray]:
        """Gives the observable, (entries, n), for columns of the ensemble, until that next changes."""
        if name in self.running:
            return lambda columns: self.running[name][:, columns].copy()
        return self._present(name, t)

    def begin(self, t: float) -> None:
        self.running.begin(lambda name: self._present(name, t)(slice(None)))

    def advance(self, t: float, dt: float) -> None:
        """Take in a step of `dt` that has ended at `t`."""
        self.running.advance(lambda name: self._present(name, t)(slice(None)), dt)

    def _present(self, name: str, t: float) -> Callable[[slice], np.ndarray]:
        ensemble, values = self._ensemble, self._values[name]
        # X = (RᵀU)ᵀ Ỹ, which spares each particle the product with R.
        values.bind(
            [self._model.observable(name, t, self._traced)], t, ensemble.R.T @ ensemble.modes, ensemble.centre
        )
        return lambda columns: values(ensemble.stored[:, columns], NOTHING, ensemble.p[:, columns])
