"""A plan's state as a `Sensitivity`, and as the contents of its file."""

import dataclasses
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dlr_mpi.estimators.sensitivity.plan import Counts, Plan
from dlr_mpi.estimators.sensitivity.tally import Tally
from dlr_mpi.estimators.whole_file import Contents
from dlr_mpi.results.sensitivity import FACTS, Indices, Sensitivity, arrays_of, checksum
from dlr_mpi.storage.layout import Variable, opened

_NAMED = 3  # A warning names so many numbers, and counts the rest.


def result_of(plan: Plan, remarks: tuple[str, ...]) -> Sensitivity:
    """`remarks` are the warnings that are known before any batch."""
    question, counts, tally = plan.question, plan.counts, plan.tally
    bounds, inputs = tally.bounds(question.confidence), question.inputs
    lengths = {"input": len(inputs), "t": len(question.times.asked)}
    shape = tuple(lengths.get(axis, question.entries) for axis in question.axes)
    # An estimate may fall outside [0, 1], where the true index cannot.
    ends = [np.clip(bounds.value + side * bounds.half, 0, 1).reshape(2, *shape) for side in (0, -1, 1)]
    missing = plan.missing_rows()
    return Sensitivity(
        observable=question.name,
        inputs=inputs,
        t=np.array(question.times.asked, float),
        axes=question.axes,
        first=Indices(*(part[0] for part in ends)),
        total=Indices(*(part[1] for part in ends)),
        variance=np.nan_to_num(tally.variance()).reshape(shape[1:]),
        atol=question.atol,
        confidence=question.confidence,
        met=bool(counts.rows and not missing.any()),
        rows=counts.rows,
        replays=counts.replays,
        rank=counts.rank,
        seconds=counts.seconds,
        warnings=(*remarks, *_shortfalls(plan, missing)),
        coords=None if question.name else question.sde.coords,
        fields=None if question.name else question.sde.fields and dict(question.sde.fields),
    )


def _shortfalls(plan: Plan, missing: np.ndarray) -> Iterator[str]:
    question, hopeless = plan.question, plan.hopeless(missing)

    def named(which: np.ndarray) -> str:
        places = [
            f"{question.axes[-1]} {entry} " * (question.entries > 1)
            + f"at t = {question.times.asked[time]:g}"
            for time, entry in np.argwhere(which)[:_NAMED]
        ]
        rest = int(which.sum()) - len(places)
        listed = ", ".join(places) + f" and {rest:,} more" * bool(rest)
        return f"The indices {'of ' * (question.entries > 1)}{listed} are not within atol = {question.atol:g}"

    if hopeless.any():
        yield (
            f"{named(hopeless)}, and would need {missing[hopeless].min():.1g} more rows or over, since a few rare "
            "particles carry their variance. Use a larger atol or a milder observable, such as a logarithm, or give "
            "`minutes` to go on for so long."
        )
    if (waiting := (missing > 0) & ~hopeless).any():
        out_of_time = question.minutes and plan.counts.seconds >= 60 * question.minutes
        yield named(waiting) + (
            f" after minutes = {question.minutes:g}; give it more time." if out_of_time else " yet."
        )


def contents(plan: Plan, result: Sensitivity) -> Contents:
    """The tally is too large for JSON, so it has datasets of its own."""
    axes: dict[str, Any] = {"input": list(result.inputs), "t": result.t}
    if result.axes[-1] not in axes:
        axes[result.axes[-1]] = np.arange(plan.question.entries)
    arrays, sums = arrays_of(result), vars(plan.tally)
    variables = {
        name: Variable(result.axes[len(result.axes) - values.ndim :], value=values)
        for name, values in arrays.items()
    }
    for name, values in sums.items():
        axes[f"restart/{name}_number"] = values.size  # netCDF readers want every axis named.
        variables[f"restart/{name}"] = Variable((f"restart/{name}_number",), value=values.ravel())
    if (coords := result.coords) is not None:
        along = "component" if len(coords) == plan.question.entries else "point"
        axes = dict(zip((along, "axis"), coords.shape, strict=False)) | axes
        variables["coords"] = Variable((along, "axis")[: coords.ndim], value=coords)
    attributes = {
        "facts": {name: getattr(result, name) for name in (*FACTS, "axes")},
        "fields": result.fields,
        "checksum": checksum(arrays.values()),
    }
    state = {"counts": dataclasses.asdict(plan.counts), "checksum": checksum(sums.values())}
    return Contents(axes, variables, attributes, 3, state)


def restore(plan: Plan, path: Path, state: Mapping[str, Any]) -> None:
    """Take up what `contents` gave to the file in `path`."""
    with opened(path, "sensitivity") as file:
        sums = {
            name: file[f"restart/{name}"][...].reshape(empty.shape)
            for name, empty in vars(plan.tally).items()
        }
        if checksum(sums.values()) != state["checksum"]:
            raise ValueError("its sums do not match their checksum")
        plan.tally, plan.counts = Tally(**sums), Counts(**state["counts"])
