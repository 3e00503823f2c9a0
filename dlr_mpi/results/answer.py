"""What an estimate found, as it is returned and as it is read from its file."""

import dataclasses
import itertools
import json
import math
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dlr_mpi.common.durations import duration
from dlr_mpi.results.phrases import aligned
from dlr_mpi.results.stored import ResultFile, StoredFile, xarray

FOR_EACH = ("value", "low", "high", "tolerance", "bias")  # These have an entry for each number.
NUMBERS = (*FOR_EACH, "seconds", "plain_paths", "plain_seconds")
_MARKS = ("each_met", "rare")
_SHOWN = 12  # A printed answer lists so many numbers.


class Level(NamedTuple):
    """The first level gives the mean in steps of its `dt`, and each other what halving the step to its `dt` adds."""

    dt: float
    rank: int  # of its latest low-rank batch, or 0
    low_rank: int  # particles
    full_order: int  # particles, the replays among them
    mean: float
    correction: float  # the replays' part in the mean
    stderr: float
    seconds: float


@dataclass(frozen=True, repr=False, eq=False)
class Answer:
    """Means, probabilities or quantiles, with their intervals. Printing it shows what each level cost and gave.

    Attributes
    ----------
    value, low, high
        The estimate, and the ends of its interval. They are floats for one number, and otherwise arrays with the axes
        (time, entry, threshold) that were asked for.
    met, each_met
        Whether all intervals are within the tolerance, and whether each is. If not, `warnings` says why.
    rare
        Whether each number comes from subset simulation.
    integrator
        The one that gave the `levels`, which are those of the hardest number.
    """

    observable: str
    above: Any
    confidence: float
    value: Any = math.nan
    low: Any = math.nan
    high: Any = math.nan
    met: bool = False
    tolerance: Any = math.nan
    bias: Any = math.nan  # It bounds the bias of the shortest step, and is part of the interval.
    levels: tuple[Level, ...] = ()
    seconds: float = 0.0
    # Plain Monte Carlo needs so many paths, in the shortest step, for the same interval.
    plain_paths: float = math.nan
    plain_seconds: float = math.nan
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    at: Any = None
    quantile: Any = None
    integrator: str | None = None
    each_met: Any = False
    rare: Any = False

    def to_xarray(self) -> Any:
        """The numbers as an `xarray.Dataset`, on the axes t, entry, and above or quantile, as far as it has them."""
        axes = axes_of(self)
        variables = {name: (tuple(axes), getattr(self, name)) for name in (*FOR_EACH, *_MARKS)}
        facts = {"observable": self.observable, "confidence": self.confidence, "met": int(self.met)}
        single = {name: value for name, value in _asked(self).items() if np.ndim(value) == 0}
        return xarray().Dataset(variables, axes | single, facts | {"warnings": "\n".join(self.warnings)})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Answer) and _facts(self) == _facts(other)

    def __hash__(self) -> int:
        return hash(_facts(self))

    def __repr__(self) -> str:
        return f"<Answer: {headline(self)}>"

    def __str__(self) -> str:
        return "\n".join([*report(self), *(f"warning: {warning}" for warning in self.warnings)])


class StoredAnswer(ResultFile, Answer):
    """An `Answer` that `dlr_mpi.open` has read."""

    __setattr__ = object.__setattr__

    def __init__(self, file: StoredFile) -> None:
        ResultFile.__init__(self, file)

        def read(name: str, kind: type) -> Any:
            values: np.ndarray = np.asarray(file.dataset(name)[()]).astype(kind)
            return values if values.ndim else values.item()

        columns = [file.dataset(f"levels/{name}")[...].tolist() for name in Level._fields]
        asked = file.job["estimate"]
        facts = {key: asked.get(key) for key in ("observable", "above", "confidence", "at", "quantile")}
        facts |= {name: read(name, float) for name in NUMBERS} | {"met": read("met", bool)}
        facts |= {name: tuple(texts) for name, texts in json.loads(file.attrs["remarks"]).items()}
        if file.holds("rare"):
            facts |= {name: read(name, bool) for name in _MARKS} | {
                "integrator": file.attrs.get("integrator")
            }
        else:  # Release 0.2 gave one number, by counting and by Euler's scheme.
            facts |= {"each_met": facts["met"], "integrator": "euler"}
        Answer.__init__(self, **facts, levels=tuple(map(Level, *columns)))
        file.check_checksum(checksum(self))


def _facts(answer: Answer) -> str:
    """All that an answer holds, in a form in which NaN equals NaN."""
    fields = (getattr(answer, field.name) for field in dataclasses.fields(Answer))
    return json.dumps([each.tolist() if isinstance(each, np.ndarray) else each for each in fields])


def checksum(answer: Answer) -> int:
    names = (*NUMBERS, *_MARKS) if np.ndim(answer.value) else NUMBERS
    parts = [answer.met, *(getattr(answer, name) for name in names), *answer.levels]
    numbers = np.concatenate([np.ravel(part) for part in parts], dtype=float)
    return zlib.crc32(" ".join(number.hex() for number in numbers.tolist()).encode())


def _asked(answer: Answer) -> dict[str, Any]:
    asked = {"t": answer.at, "above": answer.above, "quantile": answer.quantile}
    return {name: value for name, value in asked.items() if value is not None}


def axes_of(answer: Answer) -> dict[str, np.ndarray]:
    """The values along each axis of the answer's arrays, by the axis's name."""
    listed = {name: np.array(value, float) for name, value in _asked(answer).items() if np.ndim(value)}
    axes = {"t": listed.pop("t")} if "t" in listed else {}
    if np.ndim(answer.value) > len(axes) + len(listed):
        axes["entry"] = np.arange(answer.value.shape[len(axes)])
    return axes | listed


def number_rows(answer: Answer) -> Iterator[list[Any]]:
    """A table of an answer with axes: the names of the columns, and then a row for each number."""
    axes, names = axes_of(answer), (*FOR_EACH, *_MARKS)
    yield [*axes, *FOR_EACH, "met", "method"]
    places = itertools.product(*(axis.tolist() for axis in axes.values()))
    for place, *numbers, met, rare in zip(
        places, *(getattr(answer, name).ravel().tolist() for name in names), strict=True
    ):
        yield [*place, *numbers, int(met), _method(rare)]


def _method(rare: bool) -> str:
    return "subset simulation" if rare else "counting"


def subject(answer: Answer) -> str:
    name, when = answer.observable, f" at t = {answer.at:g}" if isinstance(answer.at, float) else ""
    if answer.quantile is not None:
        return f"{'quantiles' if np.ndim(answer.quantile) else f'{answer.quantile:.12g} quantile'} of {name}{when}"
    if answer.above is not None:
        return f"P({name} > {'threshold' if np.ndim(answer.above) else f'{answer.above:g}'}){when}"
    return f"mean of {name}{when}"


def _digits(value: float, low: float, high: float) -> list[str]:
    """The three with the digits that the interval warrants."""
    size, width = max(abs(low), abs(high)), high - low
    digits = min(max(math.ceil(math.log10(size / width)) + 2, 2), 15) if 0 < width < math.inf else 15
    return [f"{x:.{digits}g}" for x in (value, low, high)]


def headline(answer: Answer) -> str:
    """The answer in a line."""
    if not answer.levels:
        return f"{subject(answer)}: no answer yet"
    confidence = f"at {100 * answer.confidence:g}% confidence"
    if np.ndim(answer.value):
        unmet = "" if answer.met else f" (tolerance not met for {np.count_nonzero(~answer.each_met):,})"
        return f"{subject(answer)}: {answer.value.size:,} numbers, each {confidence}{unmet}"
    value, low, high = _digits(answer.value, answer.low, answer.high)
    unmet = "" if answer.met else " (tolerance not met)"
    return f"{subject(answer)} = {value}, from {low} to {high} {confidence}{unmet}"


def _numbers(answer: Answer) -> Iterator[str]:
    """Some of the numbers, evenly spread."""
    count, (names, *every) = len(axes_of(answer)), number_rows(answer)
    rows = [[*names[: count + 3], "method" * bool(answer.rare.any()), ""]]
    for at in np.unique(np.linspace(0, len(every) - 1, _SHOWN).round().astype(int)):
        *numbers, met, method = every[at]
        place = [f"{x:.12g}" for x in numbers[:count]]
        rows.append(
            [
                *place,
                *_digits(*numbers[count : count + 3]),
                method * bool(answer.rare.any()),
                "not met" * (not met),
            ]
        )
    yield from ("", *aligned(rows))
    if len(every) > _SHOWN:
        yield f"These are {_SHOWN} of the {len(every):,} numbers."


def report(answer: Answer) -> Iterator[str]:
    """The lines of the answer, its levels and its notes."""
    yield headline(answer)
    if not answer.levels:
        return
    if np.ndim(answer.value):
        yield from _numbers(answer)
    rows = [["dt", "rank", "low-rank", "full-order", "gave", "by replays", "stderr", "time"]]
    for at, level in enumerate(answer.levels):
        rank, correction = (str(level.rank), f"{level.correction:+.2g}") if level.low_rank else ("-", "-")
        gave = f"{level.mean:+.3g}" if at else f"{level.mean:.6g}"
        counts = (f"{count:,}" for count in (level.low_rank, level.full_order))
        rows.append(
            [
                f"{level.dt:.4g}",
                rank,
                *counts,
                gave,
                correction,
                f"{level.stderr:.2g}",
                duration(level.seconds),
            ]
        )
    yield from ("", *aligned(rows))
    yield ""
    if np.all(answer.rare):
        yield "The event is too rare to count, so the particles come from subset simulation."
    if np.isnan(answer.bias).all():
        yield f'This is the answer of "{answer.integrator}" at that dt: the interval leaves out the step\'s bias.'
    else:
        allows = "intervals allow up to" if np.ndim(answer.bias) else "interval allows"
        yield f'The {allows} {np.nanmax(answer.bias):.2g} for the bias of the shortest step of "{answer.integrator}".'
    yield (
        f"It took {duration(answer.seconds)}. Plain Monte Carlo would take about {duration(answer.plain_seconds)}, "
        f"for {answer.plain_paths:,.0f} paths at dt = {answer.levels[-1].dt:.4g}."
    )
    yield from answer.notes
