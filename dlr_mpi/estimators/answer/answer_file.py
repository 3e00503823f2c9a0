"""What an estimate's file holds."""

from typing import Any

import numpy as np

from dlr_mpi.estimators.answer.state import State
from dlr_mpi.estimators.whole_file import Contents
from dlr_mpi.results.answer import FOR_EACH, NUMBERS, Answer, Level, axes_of, checksum
from dlr_mpi.storage.layout import Variable


def contents(answer: Answer, state: State) -> Contents:
    axes = axes_of(answer)
    variables = {
        name: Variable(tuple(axes) if name in FOR_EACH else (), value=getattr(answer, name))
        for name in NUMBERS
    }
    variables["met"] = Variable(dtype="i1", value=answer.met)
    for name in ("each_met", "rare"):
        variables[name] = Variable(tuple(axes), "i1", np.asarray(getattr(answer, name)))
    for name, kind in Level.__annotations__.items():
        column = [getattr(level, name) for level in answer.levels] or None
        variables[f"levels/{name}"] = Variable(("level",), "i8" if kind is int else "f8", column)
    attributes = {
        "remarks": {"notes": answer.notes, "warnings": answer.warnings},
        "integrator": answer.integrator,
        "checksum": checksum(answer),
    }
    # Release 0.2 would take any answer for one mean or chance at the end.
    is_plain = not axes and answer.at is None and answer.quantile is None
    version = 1 if is_plain else 3
    return Contents({**axes, "level": len(answer.levels)}, variables, attributes, version, state.as_json())


def compared(job: dict[str, Any]) -> dict[str, Any]:
    """The tables that must agree on a resume. Release 0.2 had only Euler's scheme, and did not record it."""
    asked = job["estimate"]
    return job | {"estimate": {"integrator": None if asked["refine"] else "euler"} | asked}
