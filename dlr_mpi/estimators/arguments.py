"""The checks of the arguments that `estimate` and `sensitivity` share."""

from typing import Any

from dlr_mpi.common import checks
from dlr_mpi.equation.sde import SDE, Equation
from dlr_mpi.equation.settings import MAX_PARTICLES, SolverSettings
from dlr_mpi.equation.terms import Running


def checked_solver(sde: SDE, rank: Any, t_end: Any, dt: Any, seed: Any, integrator: Any) -> SolverSettings:
    """The settings that all batches begin from. Each batch then sets its own rank and particles."""
    return SolverSettings(
        rank=1 if rank is None else rank,
        particles=MAX_PARTICLES,
        t_end=t_end,
        dt=dt,
        seed=seed,
        integrator="euler" if integrator is None else integrator,
    ).for_dim(Equation.of(sde).dim)


def named_observable(sde: SDE, given: Any, key: str) -> tuple[str, Any]:
    """A name for the observable that a user gave by name or as a function, and that function."""
    if isinstance(given, str):
        if given not in sde.observables:
            known = ", ".join(map(repr, sde.observables)) or "none, so give it one, or pass a function"
            way_out = (
                f"the model has no such observable. {checks.suggestion(given, sde.observables)}It has {known}"
            )
            raise checks.refuse(key, given, way_out)
        return given, sde.observables[given]
    if not (callable(given) or isinstance(given, Running)):
        raise checks.refuse(key, given, "use a name, a function f(t, x) or a Running")
    name = str(getattr(given.f if isinstance(given, Running) else given, "__name__", ""))
    name = name if name.isidentifier() else "the observable"
    return f"the {given.kind} of {name}" if isinstance(given, Running) else name, given
