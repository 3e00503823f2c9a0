"""What a sensitivity analysis found, as it is returned and as it is read from its file."""

import dataclasses
import json
import math
import zlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from dlr_mpi.common.durations import duration
from dlr_mpi.results.phrases import aligned
from dlr_mpi.results.stored import ResultFile, StoredFile, xarray

KINDS = ("first", "total")
# A file keeps these attributes of a `Sensitivity` as one JSON object.
FACTS = ("observable", "atol", "confidence", "met", "rows", "replays", "rank", "seconds", "warnings")
_LISTED = 4  # A printed table gives each number if there are no more than so many, and else a summary.


class Indices(NamedTuple):
    """Sobol indices and the ends of their intervals. They are NaN where the variance is zero."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Sensitivity:
    """The shares of a variance that each input accounts for. Printing it gives a table.

    Attributes
    ----------
    first, total
        Each has the arrays `value`, `low` and `high`. A first-order index is the share that an input causes alone,
        and a total one includes its interactions with the others.
    axes
        The names of those arrays' axes: ``"input"``, then ``"t"`` if `at` was a list, and then ``"component"`` for the
        whole state or ``"entry"`` for an observable with several.
    inputs
        The names of the q parameters, and then ``"noise and start"`` for all other randomness.
    t
        The times that were asked for.
    variance
        The variance that is shared out. It has the axes after the first.
    met
        Whether every interval is within `atol` of its value. If not, `warnings` says why.
    """

    observable: str | None
    inputs: tuple[str, ...]
    t: np.ndarray
    axes: tuple[str, ...]
    first: Indices
    total: Indices
    variance: np.ndarray
    atol: float
    confidence: float
    met: bool
    rows: int  # of the design, each with q + 3 particles
    replays: int  # the rows among them that were run at full order
    rank: int  # the largest of a low-rank run, or 0
    seconds: float
    warnings: tuple[str, ...]
    coords: np.ndarray | None = None  # These two are the model's, and are set for the whole state only.
    fields: Mapping[str, tuple[int, ...]] | None = None

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` of ``first``, ``first_low``, ``first_high``, the same for ``total``, and ``variance``."""
        variables = {
            name: (self.axes[-values.ndim :][: values.ndim], values)
            for name, values in arrays_of(self).items()
        }
        coords: dict[str, Any] = {"input": list(self.inputs), "t": self.t if "t" in self.axes else self.t[0]}
        if self.axes[-1] in ("component", "entry"):
            coords[self.axes[-1]] = np.arange(self.variance.shape[-1])
        if (positions := positions_of(self)).size:
            coords |= {axis: ("component", along) for axis, along in zip("xyz", positions.T, strict=False)}
        if self.fields:
            coords["field"] = (
                "component",
                np.repeat(list(self.fields), list(map(math.prod, self.fields.values()))),
            )
        attributes = {
            "observable": subject(self),
            "atol": self.atol,
            "confidence": self.confidence,
            "met": int(self.met),
        }
        return xarray().Dataset(variables, coords, attributes)

    def __repr__(self) -> str:
        return f"<Sensitivity: {headline(self)}>"

    def __str__(self) -> str:
        return "\n".join([*report(self), *(f"warning: {warning}" for warning in self.warnings)])


class StoredSensitivity(ResultFile, Sensitivity):
    """A `Sensitivity` that `dlr_mpi.open` has read."""

    __setattr__ = object.__setattr__

    def __init__(self, file: StoredFile) -> None:
        ResultFile.__init__(self, file)
        facts = json.loads(file.attrs["facts"])
        facts["warnings"] = tuple(facts["warnings"])
        first, total = (
            Indices(*(file.dataset(kind + end)[...] for end in ("", "_low", "_high"))) for kind in KINDS
        )
        shapes = json.loads(file.attrs.get("fields", "{}"))
        Sensitivity.__init__(
            self,
            **{name: facts[name] for name in FACTS},
            inputs=tuple(file.dataset("input").asstr()[...]),
            t=file.dataset("t")[...],
            axes=tuple(facts["axes"]),
            first=first,
            total=total,
            variance=file.dataset("variance")[...],
            coords=file.dataset("coords")[...] if file.holds("coords") else None,
            fields={name: tuple(shape) for name, shape in shapes.items()} or None,
        )
        file.check_checksum(checksum(arrays_of(self).values()))


def arrays_of(result: Sensitivity) -> dict[str, np.ndarray]:
    """By their names in a file."""
    named = {
        kind + end: values
        for kind in KINDS
        for end, values in zip(("", "_low", "_high"), getattr(result, kind), strict=True)
    }
    return named | {"variance": result.variance}


def checksum(arrays: Iterable[np.ndarray]) -> int:
    total = 0
    for array in arrays:
        total = zlib.crc32(np.asarray(array, "<f8").tobytes(), total)
    return total


def unfolded(result: Sensitivity, values: np.ndarray) -> np.ndarray:
    """An array of indices as (input, time, entry), whichever of those axes it has."""
    return values.reshape(len(result.inputs), len(result.t), -1)


def positions_of(result: Sensitivity) -> np.ndarray:
    """The `coords` of every entry, (entry, axis). There is no axis if the model has none."""
    entries = result.variance.size // len(result.t)
    return (
        np.empty((entries, 0))
        if result.coords is None
        else np.resize(result.coords, (entries, result.coords[0].size))
    )


def subject(result: Sensitivity) -> str:
    return result.observable or "the state"


def headline(result: Sensitivity) -> str:
    if not result.rows:
        return f"Sobol indices of {subject(result)}: no answer yet"
    within = f"each within {result.atol:g}" if result.met else f"not all within {result.atol:g}"
    return f"Sobol indices of {subject(result)}, {within} at {100 * result.confidence:g}% confidence"


def report(result: Sensitivity) -> Iterator[str]:
    """The lines of a table: each number if they are few, and else a summary at a few of the times."""
    yield headline(result)
    if not result.rows:
        return
    first, total = ([unfolded(result, part) for part in indices] for indices in (result.first, result.total))
    variance = result.variance.reshape(len(result.t), -1)
    shown = np.unique(np.linspace(0, len(result.t) - 1, _LISTED).round().astype(int))
    for time in shown:
        when, entries = f"t = {result.t[time]:g}", variance.shape[1]
        if entries > _LISTED:
            what = "components" if result.observable is None else "entries"
            heading = f"{when}: the mean over {entries:,} {what}, weighted by variance (least to most)"
            cells = [[_summary(row[time], variance[time]) for row in kind[0]] for kind in (first, total)]
            yield from _table(heading, result.inputs, *cells)
            continue
        for entry in range(entries):
            heading = f"{when}{f', {result.axes[-1]} {entry}' * (entries > 1)}: variance {variance[time, entry]:.3g}"
            cells = [list(map(_cell, *(part[:, time, entry] for part in kind))) for kind in (first, total)]
            yield from _table(heading, result.inputs, *cells)
    yield ""
    if len(shown) < len(result.t):
        yield f"The table shows {len(shown)} of {len(result.t):,} times."
    if flat := int(np.isnan(first[0][0]).sum()):
        yield f"For {flat:,} of {variance.size:,} numbers no particle showed a variance, so their indices are NaN."
    width = len(result.inputs) + 2
    low_rank = f"{result.rows * width:,} particles at rank {result.rank} or less, and " * bool(result.rank)
    yield f"It took {duration(result.seconds)}, for {low_rank}{result.replays * width:,} at full order."
    yield "These are the indices of the scheme at its dt: the intervals leave out the step's bias."


def _cell(value: float, low: float, high: float) -> str:
    return "-" if math.isnan(value) else f"{value:.3f} ({low:.3f} to {high:.3f})"


def _summary(values: np.ndarray, variance: np.ndarray) -> str:
    known = ~np.isnan(values) & (variance > 0)
    if not known.any():
        return "-"
    return _cell(np.average(values[known], weights=variance[known]), values[known].min(), values[known].max())


def _table(heading: str, *columns: Iterable[str]) -> Iterator[str]:
    rows = [("input", "first-order", "total"), *zip(*columns, strict=True)]
    yield from ("", heading, *aligned(rows, str.ljust))
