"""What `sensitivity` is asked, checked once for Python and for job files."""

import dataclasses
from typing import Any

import numpy as np

from dlr_mpi.common import checks
from dlr_mpi.equation.sde import SDE, Equation, check_sde, with_observables
from dlr_mpi.equation.settings import Adaptive, SolverSettings
from dlr_mpi.errors import InputError
from dlr_mpi.estimators.arguments import checked_solver, named_observable
from dlr_mpi.estimators.batches import batch_settings
from dlr_mpi.estimators.sensitivity.design import GROUPS, Design, endless
from dlr_mpi.estimators.times import Times
from dlr_mpi.parallel.memory import memory_limit
from dlr_mpi.preflight.probe import Probe
from dlr_mpi.run.problem import Problem
from dlr_mpi.storage.run_file import numbered_parameters

MOST_PARAMETERS = 200  # The test of their independence takes some 10 seconds for so many.
_COPIES = 20  # The tallies, the intervals and the file hold about so many numbers for each product.
OTHER_INPUTS = "noise and start"


@dataclasses.dataclass(frozen=True, eq=False)
class Question:
    """The arguments of `sensitivity`. Its `sde` has the one observable, under `name`, or none for the whole state."""

    sde: SDE
    name: str | None
    times: Times
    rank: int | Adaptive | None
    atol: float
    confidence: float
    minutes: float | None
    design: Design = Design(0)  # `sized` sets these two, once the model has been tried.
    entries: int = 1

    @classmethod
    def of(
        cls,
        sde: Any,
        observable: Any = None,
        *,
        t_end: Any,
        dt: Any,
        atol: Any = 0.02,
        at: Any = None,
        confidence: Any = 0.95,
        rank: Any = None,
        integrator: Any = None,
        seed: Any = 0,
        minutes: Any = None,
    ) -> "Question":
        check_sde(sde)
        observables = (
            {} if observable is None else dict([named_observable(sde, observable, "sensitivity.observable")])
        )
        solver = checked_solver(sde, rank, t_end, dt, seed, integrator)
        if not 0 < (atol := checks.number("sensitivity.atol", atol)) < 1:
            raise checks.refuse(
                "sensitivity.atol", atol, "an index lies between 0 and 1, so use a value such as 0.02"
            )
        if not 0.5 <= (confidence := checks.number("sensitivity.confidence", confidence)) < 1:
            raise checks.refuse(
                "sensitivity.confidence", confidence, "use 0.5 or more but under 1, as in 0.95"
            )
        return cls(
            with_observables(sde, observables),
            next(iter(observables), None),
            Times.of(solver, at, "sensitivity.at"),
            None if rank is None else solver.rank,
            atol,
            confidence,
            None if minutes is None else checks.number("sensitivity.minutes", minutes, above=0),
        )

    def sized(self, probe: Probe) -> "Question":
        """With the sizes that trying the model has shown. It refuses a question that is too large."""
        model = probe.model
        entries = self.sde.dim if self.name is None else int(np.prod(model.observable_shape(self.name)))
        if model.q > MOST_PARAMETERS:
            raise InputError(
                f"the model has {model.q:,} parameters, and sensitivity takes {MOST_PARAMETERS} at most; draw those "
                "that need no index of their own as part of the start"
            )
        question = dataclasses.replace(self, design=Design(model.q), entries=entries)
        arrays = _COPIES * len(self.times.asked) + 2 * GROUPS * (self.name is not None)
        needed = 8 * (
            arrays * question.design.products * entries + GROUPS * question.design.width * model.dim
        )
        if not entries or needed > memory_limit():
            raise InputError(
                f"the indices of {model.q + 1} inputs for {entries:,} entries at {len(self.times.asked):,} times need "
                f"about {checks.size(needed)}, and this machine allows {checks.size(memory_limit())}; ask for fewer "
                "times, or for an observable with 1 or more entries, but fewer"
            )
        return question

    @property
    def equation(self) -> Equation:
        return Equation.of(self.sde)

    @property
    def inputs(self) -> tuple[str, ...]:
        return *(self.equation.parameter_names or numbered_parameters(self.design.q)), OTHER_INPUTS

    @property
    def parts(self) -> int:
        """How many of the solver's entries make one of the user's."""
        return 2 if self.name is None and self.equation.is_complex else 1

    @property
    def fields(self) -> list[slice]:
        """The solver's entries, in runs that have one unit each."""
        return (self.name is None and list(self.equation.fields.values())) or [slice(None)]

    @property
    def axes(self) -> tuple[str, ...]:
        """Those of an array of indices. Time and entry are there only if they were asked for."""
        entry = ("component",) if self.name is None else ("entry",) * (self.entries > 1)
        return ("input", *("t",) * np.ndim(self.times.at), *entry)  # type: ignore[arg-type]

    def settings(self, particles: int = GROUPS, tolerance: float = 0.0) -> SolverSettings:
        """For a run at low rank, or with no `tolerance` at full order."""
        return batch_settings(self.times, 0, self.rank, particles, tolerance).for_dim(self.equation.dim)

    @property
    def fewest_samples(self) -> int:
        """How many particles the model is tried on. An array may have only a few columns."""
        sources = self.equation.initial, self.equation.parameters
        return min(GROUPS, *(source.available or GROUPS for source in sources if source))

    def problem(self, particles: int, tolerance: float = 0.0, stream: int = 0) -> Problem:
        """Its particles are the rows of the design."""
        initial, parameters = (
            source and endless(source) for source in (self.equation.initial, self.equation.parameters)
        )
        settings = self.settings(particles, tolerance)
        return self.design.applied_to(Problem.of(self.sde, settings, stream, None, initial, parameters))

    def as_dict(self) -> dict[str, dict[str, Any]]:
        """The tables that a file records, and that a resume must agree with."""
        solver = self.times.solver.as_dict()
        return {
            "solver": {key: solver[key] for key in ("t_end", "dt", "seed", "integrator")}
            | {"rank": self.rank and solver["rank"]},
            "sensitivity": {
                "observable": self.name,
                "kind": self.name and getattr(self.sde.observables[self.name], "kind", None),
                "at": self.times.at,
                "atol": self.atol,
                "confidence": self.confidence,
            },
        }
