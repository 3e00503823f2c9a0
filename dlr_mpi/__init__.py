"""Large ensembles of stochastic differential equations, by dynamical low-rank approximation on MPI."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dlr_mpi import models, simd
    from dlr_mpi.equation.initial import LowRank
    from dlr_mpi.equation.observations import Observations
    from dlr_mpi.equation.sde import SDE
    from dlr_mpi.equation.settings import Adaptive
    from dlr_mpi.equation.terms import (
        Additive,
        Correlated,
        Diagonal,
        FlowMap,
        Forcing,
        General,
        Linear,
        MatrixFree,
        Pointwise,
        Quadratic,
        Running,
        SemiImplicit,
        Stratonovich,
    )
    from dlr_mpi.errors import InputError, RunError, Stopped
    from dlr_mpi.estimators.answer.estimate import estimate
    from dlr_mpi.estimators.sensitivity.sensitivity import sensitivity
    from dlr_mpi.estimators.study.study import Study
    from dlr_mpi.lowering.tracing.linear_map import linear_map
    from dlr_mpi.results.answer import Answer
    from dlr_mpi.results.reader import Result, StudyResult, open
    from dlr_mpi.results.sensitivity import Sensitivity
    from dlr_mpi.run.output import Output
    from dlr_mpi.run.simulation import Simulation

__version__ = "0.3.0"

__all__ = [
    "SDE",
    "Adaptive",
    "Additive",
    "Answer",
    "Correlated",
    "Diagonal",
    "FlowMap",
    "Forcing",
    "General",
    "InputError",
    "Linear",
    "LowRank",
    "MatrixFree",
    "Observations",
    "Output",
    "Pointwise",
    "Quadratic",
    "Result",
    "RunError",
    "Running",
    "SemiImplicit",
    "Sensitivity",
    "Simulation",
    "Stopped",
    "Stratonovich",
    "Study",
    "StudyResult",
    "estimate",
    "linear_map",
    "models",
    "open",
    "sensitivity",
    "simd",
]

# Names load on first use, so that reading a result does not pay for importing Numba.
_HOMES = {
    "estimators.study.study": ("Study",),
    "estimators.answer.estimate": ("estimate",),
    "results.answer": ("Answer",),
    "estimators.sensitivity.sensitivity": ("sensitivity",),
    "results.sensitivity": ("Sensitivity",),
    "errors": ("InputError", "RunError", "Stopped"),
    "equation.initial": ("LowRank",),
    "equation.terms": (
        "Additive",
        "Correlated",
        "Diagonal",
        "FlowMap",
        "Forcing",
        "General",
        "Linear",
        "MatrixFree",
        "Pointwise",
        "Quadratic",
        "Running",
        "SemiImplicit",
        "Stratonovich",
    ),
    "equation.observations": ("Observations",),
    "equation.sde": ("SDE",),
    "equation.settings": ("Adaptive",),
    "lowering.tracing.linear_map": ("linear_map",),
    "run.output": ("Output",),
    "run.simulation": ("Simulation",),
    "results.reader": ("Result", "StudyResult", "open"),
}


def __getattr__(name: str) -> Any:
    if name in ("models", "simd"):
        return importlib.import_module(f"dlr_mpi.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"dlr_mpi.{home}"), name)
    raise AttributeError(f"module 'dlr_mpi' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
