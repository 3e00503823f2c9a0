"""An SDE with the settings, the randomness and the start of one run."""

from dataclasses import dataclass, replace
from typing import Any

from dlr_mpi.equation.brownian import Brownian, Increments, Supplied
from dlr_mpi.equation.grid import SplitGrid
from dlr_mpi.equation.initial import Samples
from dlr_mpi.equation.sde import SDE, Equation
from dlr_mpi.equation.settings import SolverSettings
from dlr_mpi.equation.sources import Sources
from dlr_mpi.equation.splitting import SplitIncrements
from dlr_mpi.lowering.model import Model
from dlr_mpi.methods.dynamics import Dynamics
from dlr_mpi.preflight.probe import Probe


@dataclass(frozen=True, eq=False)
class Problem:
    """All that an `Engine`, or `FullOrder`, is made from. Making one calls the model, and is not collective."""

    settings: SolverSettings
    dynamics: Dynamics
    sources: Sources

    @classmethod
    def of(
        cls,
        sde: SDE,
        settings: SolverSettings,
        stream: int = 0,
        increments: Any = None,
        initial: Samples | None = None,
        parameters: Samples | None = None,
        dynamics: Dynamics | None = None,
    ) -> "Problem":
        """`increments` is the user's function. `initial` and `parameters` replace the model's own.

        `dynamics` are those that the checks have made for the same arguments, if no other run uses them.
        """
        equation = Equation.of(sde)
        initial, parameters = initial or equation.initial, parameters or equation.parameters
        dynamics = dynamics or Dynamics(Probe(equation, settings, initial, parameters).model, settings.grid)
        dynamics.trace = settings.trace
        paths: Increments = Brownian(settings.seed, stream) if increments is None else Supplied(increments)
        if isinstance(settings.grid, SplitGrid):
            paths = SplitIncrements(paths, settings.grid, Brownian(settings.seed, stream, "split"))
        sources = Sources(initial, parameters, paths, dynamics.model.m, settings.seed, stream)
        return cls(settings, dynamics, sources)

    def on_paths(self, increments: Increments) -> "Problem":
        """With other Brownian increments, such as those that couple it to another run."""
        return self.with_sources(increments=increments)

    def with_sources(self, **changes: Any) -> "Problem":
        """With some fields of its `sources` replaced."""
        return replace(self, sources=replace(self.sources, **changes))

    @property
    def model(self) -> Model:
        return self.dynamics.model
