"""What an estimate found, as it is returned and as it is read from its file."""

import json
import math
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from dlr_mpi.common.durations import duration
from dlr_mpi.errors import InputError
from dlr_mpi.results.stored import ResultFile, StoredFile

NUMBERS = ("value", "low", "high", "tolerance", "bias", "seconds", "plain_paths", "plain_seconds")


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


@dataclass(frozen=True, repr=False)
class Answer:
    """A mean or a probability, with its interval. Printing it shows what each level cost and gave.

    Attributes
    ----------
    value, low, high
        The estimate, and the ends of its interval.
    met
        Whether the interval is within the tolerance. If not, `warnings` says why.
    """

    observable: str
    above: float | None
    confidence: float
    value: float = math.nan
    low: float = math.nan
    high: float = math.nan
    met: bool = False
    tolerance: float = math.nan
    bias: float = math.nan  # the bound on that of the shortest step, which is part of the interval
    levels: tuple[Level, ...] = ()
    seconds: float = 0.0
    plain_paths: float = math.nan  # that plain Monte Carlo needs, in the shortest step, for the same interval
    plain_seconds: float = math.nan
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"<Answer: {headline(self)}>"

    def __str__(self) -> str:
        return "\n".join([*report(self), *(f"warning: {warning}" for warning in self.warnings)])


class StoredAnswer(ResultFile, Answer):
    """An `Answer` that `dlr_mpi.open` has read."""

    __setattr__ = object.__setattr__

    def __init__(self, file: StoredFile) -> None:
        ResultFile.__init__(self, file)
        columns = [file.dataset(f"levels/{name}")[...].tolist() for name in Level._fields]
        facts = {key: file.job["estimate"][key] for key in ("observable", "above", "confidence")}
        facts |= {name: float(file.dataset(name)[()]) for name in NUMBERS}
        facts |= {name: tuple(texts) for name, texts in json.loads(file.attrs["remarks"]).items()}
        Answer.__init__(self, **facts, met=bool(file.dataset("met")[()]), levels=tuple(map(Level, *columns)))
        if checksum(self) != file.attrs["checksum"]:
            raise InputError(
                f"{file.path} is damaged: its numbers do not match their checksum; restore it from a copy"
            )


def checksum(answer: Answer) -> int:
    numbers = [
        answer.met,
        *(getattr(answer, name) for name in NUMBERS),
        *(x for row in answer.levels for x in row),
    ]
    return zlib.crc32(" ".join(float(number).hex() for number in numbers).encode())


def subject(answer: Answer) -> str:
    return (
        f"mean of {answer.observable}"
        if answer.above is None
        else f"P({answer.observable} > {answer.above:g})"
    )


def headline(answer: Answer) -> str:
    """The answer in a line, with the digits that its interval warrants."""
    if not answer.levels:
        return f"{subject(answer)}: no answer yet"
    size, width = max(abs(answer.low), abs(answer.high)), answer.high - answer.low
    digits = min(max(math.ceil(math.log10(size / width)) + 2, 2), 15) if width else 15
    value, low, high = (f"{x:.{digits}g}" for x in (answer.value, answer.low, answer.high))
    unmet = "" if answer.met else " (tolerance not met)"
    return (
        f"{subject(answer)} = {value}, from {low} to {high} at {100 * answer.confidence:g}% confidence{unmet}"
    )


def report(answer: Answer) -> Iterator[str]:
    """The lines of the answer, its levels and its notes."""
    yield headline(answer)
    if not answer.levels:
        return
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
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    yield ""
    yield from ("  ".join(map(str.rjust, row, widths)) for row in rows)
    yield ""
    if math.isnan(answer.bias):
        yield "This is the answer of the scheme at that dt: the interval leaves out the step's bias."
    else:
        yield f"The interval allows {answer.bias:.2g} for the bias of the shortest step."
    yield (
        f"It took {duration(answer.seconds)}. Plain Monte Carlo would take about {duration(answer.plain_seconds)}, "
        f"for {answer.plain_paths:,.0f} paths at dt = {answer.levels[-1].dt:.4g}."
    )
    yield from answer.notes
