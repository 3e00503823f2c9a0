"""A result as tidy CSV, or a run's fields as XDMF."""

import csv
import functools
import itertools
import logging
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dlr_mpi.errors import InputError
from dlr_mpi.results import phrases, reader, sensitivity, series, updates
from dlr_mpi.results.answer import NUMBERS, Answer, Level, number_rows
from dlr_mpi.results.fields import cells_of, positions_of
from dlr_mpi.results.observable import ObservableSeries
from dlr_mpi.results.result import Run, quantile_levels
from dlr_mpi.results.stored_run import by_part
from dlr_mpi.results.study_result import StudyResult
from dlr_mpi.results.target import drafting
from dlr_mpi.results.wanted import Wanted
from dlr_mpi.results.xdmf import write_xdmf
from dlr_mpi.storage.run_file import FIELD_ERRORS, OBSERVABLE_PARTS

log = logging.getLogger("dlr_mpi")

_USUAL_LEVELS = (0.05, 0.5, 0.95)
# What a spreadsheet would run as a formula, or turn into a number, a date, a truth value or a blank.
_NOT_TEXT = re.compile(
    r"['\t\r\n].*|\s*[-+=@\uff0b\uff0d\uff1d\uff20].*"
    r"|\s*([\d\s.,:/%$()-]*\d\.?(e[-+]?\d+)?[\s.%)]*|true|false|nan|inf|infinity|n/?a|null|none)\s*",
    re.IGNORECASE | re.DOTALL,
)


def export(
    file: str | os.PathLike[str],
    table: str | os.PathLike[str],
    only: Sequence[str] | None = None,
    quantiles: Sequence[float] | None = None,
) -> Path:
    """Write the result in `file` to `table`, or `only` what is named of it, and return that path.

    A run's `quantiles` take a pass over all particles, so they are written only if asked for, here or in `only`.
    """
    asked = quantiles is not None or not {"quantile", "observable_quantile"}.isdisjoint(only or ())
    with reader.reading(file) as (_, result):
        is_run = isinstance(result, Run)
        levels = _levels(result, quantiles) if asked and is_run else []
        if isinstance(result, Run) and Path(table).suffix.lower() == ".xdmf":
            write_xdmf(result, table, only, levels)
            return Path(table)
        if (only or asked) and not is_run:
            option = "--only chooses among" if only else "--quantiles adds to"
            raise InputError(f"{option} a run's quantities, and {file} holds no run; leave it out")
        with drafting(table, ["csv", "xdmf"] if is_run else ["csv"]) as draft:
            if isinstance(result, Run):
                lines = _run_lines(result, only, levels)
            elif isinstance(result, sensitivity.Sensitivity):
                lines = _sensitivity_lines(result)
            else:
                lines = _study_lines(result) if isinstance(result, StudyResult) else _answer_lines(result)
            with draft.open("w", encoding="utf-8", newline="") as stream:
                csv.writer(stream, quoting=csv.QUOTE_NONNUMERIC).writerows(lines)
    return Path(table)


def _levels(result: Run, quantiles: Sequence[float] | None) -> list[float]:
    levels = quantile_levels("--quantiles", quantiles or _USUAL_LEVELS).tolist()
    if not len(result.file.kept_times):
        result.file.kept_at(None)  # This raises, and says how to keep particles.
    return list(dict.fromkeys(levels))


def as_text(name: str) -> str:
    """`name`, behind an apostrophe if a spreadsheet would take it for anything but text."""
    return f"'{name}" if _NOT_TEXT.fullmatch(name) else name


def _number(value: float) -> float | None:
    return None if math.isnan(value) else value


class _Series(NamedTuple):
    """The values that one quantity of one field or observable has in each row."""

    quantity: str
    values: np.ndarray | Callable[[float], np.ndarray]  # (t,) or (t, index); or quantiles at a kept time
    observable: str | None = None
    field: str | None = None
    components: slice | None = None  # if the index counts those
    times: np.ndarray | None = None  # of `values`, for a series of the updates, which has times of its own
    set: int | None = None  # the number of its set of readings


def _chosen_series(result: Run, only: Sequence[str] | None, levels: list[float]) -> Iterator[_Series]:
    whole = {
        "rank": result.rank,
        "error": result.error,
        "step_error": result.step_error,
        "spread": series.spread(result),
    }
    fields: dict = dict(result.fields) or {None: slice(0, result.file.dim)}
    of_fields = ["mean", "variance", *[*FIELD_ERRORS, "field_spread"] * bool(result.fields)]
    of_observables = {
        f"observable_{part}": part for part in (*OBSERVABLE_PARTS, "upper_bound") if result.observables
    }
    if levels:
        of_fields.append("quantile")
        of_observables["observable_quantile"] = "quantile"
    of_updates = [
        _Series(quantity, values, owner, times=times, set=number)
        for quantity, owner, number, times, values in updates.exported(result)
    ]
    more = [name for one in of_updates for name in (one.quantity, one.observable)]
    wanted = Wanted(only, [*whole, *of_fields, *of_observables, *fields, *result.observables, *more])
    owned = ({one.observable for one in of_updates}, {one.quantity for one in of_updates})
    owners, quantities = map(set, wanted.pairs(*owned))
    yield from (one for one in of_updates if one.observable in owners and one.quantity in quantities)
    yield from (_Series(quantity, whole[quantity]) for quantity in wanted.among(whole))
    for name, quantity in itertools.product(*wanted.pairs(fields, of_fields)):
        if quantity in FIELD_ERRORS:
            yield _Series(quantity, result.file.by_field(quantity)[name], field=name)
        elif quantity == "quantile":
            at = functools.partial(result.quantile, levels, components=fields[name])
            yield _Series(quantity, at, field=name, components=fields[name])
        elif quantity == "field_spread":
            yield _Series(quantity, series.spread(result, fields[name]), field=name)
        else:
            yield _Series(
                quantity, getattr(result, quantity)[:, fields[name]], field=name, components=fields[name]
            )
    for name, quantity in itertools.product(*wanted.pairs(result.observables, of_observables)):
        if quantity == "observable_quantile":
            if len(result.file.entries(name)):
                yield _Series(quantity, functools.partial(_quantiles, result.observables[name], levels), name)
            else:
                log.warning(
                    "%r gets no quantiles, as the file does not hold each particle's value of it.", name
                )
            continue
        values = _observable_part(result.observables[name], of_observables[quantity], result.file.particles)
        if quantity != "observable_upper_bound" or not np.isnan(values).all():
            yield _Series(quantity, values, observable=name)


def _quantiles(of: ObservableSeries, levels: list[float], t: float) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # A quantile between two infinite values is NaN.
        return np.quantile(of.values(t), levels, axis=-1)


def _observable_part(of: ObservableSeries, part: str, particles: int) -> np.ndarray:
    """An event that no particle shows has an upper bound in place of a standard error of 0."""
    if part == "upper_bound":
        return np.where(
            phrases.alike(of.mean, of.stderr, of.corrected, 0), phrases.chance_of_unseen(particles), np.nan
        )
    values = getattr(of, part)
    if part.endswith("stderr"):
        return np.where(
            (values == 0) & ((of.mean if part == "stderr" else of.corrected) == 0), np.nan, values
        )
    return values


def _run_lines(result: Run, only: Sequence[str] | None, levels: list[float]) -> Iterator[Sequence[Any]]:
    chosen, kept = list(_chosen_series(result, only, levels)), set(result.file.kept_times.tolist())
    names = ["observable", *["field"] * bool(result.fields), *["level"] * bool(levels)]
    nowhere = [None] * positions_of(result, slice(0, 1)).shape[1]
    cells = {
        name: cells_of(result, of.mean.shape[1])
        for name, of in result.observables.items()
        if of.mean.ndim > 1
    }
    yield ["t", "quantity", *names, "index", *"xyz"[: len(nowhere)], "value"]
    for (row, t), one in itertools.product(
        enumerate(result.t.tolist()), [s for s in chosen if s.times is None]
    ):
        parts: Iterable[tuple[float | None, np.ndarray]]
        if callable(one.values):
            parts = zip(levels, one.values(t), strict=True) if t in kept else ()
        else:
            parts = [(None, one.values[row])]
        field = cells.get(one.observable or "")
        placed = one.components or (field.components if field else None)
        named = ((level, *part) for level, values in parts for part in by_part(one.quantity, values))
        for level, quantity, values in named:
            keys = {
                "observable": one.observable and as_text(one.observable),
                "field": one.field and as_text(one.field),
                "level": level,
            }
            owners = [keys[name] for name in names]
            indices: Iterable = (
                itertools.count(one.components.start if one.components else 0) if values.ndim else [None]
            )
            places: Iterable = positions_of(result, placed).tolist() if placed else itertools.repeat(nowhere)
            for value, index, place in zip(np.ravel(values).tolist(), indices, places, strict=False):
                yield [t, quantity, *owners, index, *place, _number(value)]
    for one in chosen:
        if one.times is not None:
            owners = [one.observable and as_text(one.observable), *[None] * (len(names) - 1)]
            for t, value in zip(one.times.tolist(), np.asarray(one.values).tolist(), strict=True):
                yield [t, one.quantity, *owners, one.set, *nowhere, _number(value)]


def _answer_lines(answer: Answer) -> Iterator[Sequence[Any]]:
    if np.ndim(answer.value):
        yield from ([_number(x) if isinstance(x, float) else x for x in row] for row in number_rows(answer))
        return
    yield ["quantity", "level", "value"]
    yield from (
        [name, None, _number(float(getattr(answer, name)))] for name in (*NUMBERS, "confidence", "met")
    )
    for at, level in enumerate(answer.levels):
        yield from ([name, at, value] for name, value in zip(Level._fields, level, strict=True))


def _sensitivity_lines(result: sensitivity.Sensitivity) -> Iterator[Sequence[Any]]:
    positions = sensitivity.positions_of(result).tolist()
    owners = [
        [as_text(name)] for name, shape in (result.fields or {}).items() for _ in range(math.prod(shape))
    ]
    variance = result.variance.reshape(len(result.t), -1).tolist()
    places = ["field"] * bool(owners) + ["index", *"xyz"[: len(positions[0])]]
    yield ["order", "input", "t", *places, "value", "low", "high", "variance"]
    for kind in sensitivity.KINDS:
        numbers = np.stack([sensitivity.unfolded(result, part) for part in getattr(result, kind)], axis=-1)
        for (i, name), (j, t) in itertools.product(
            enumerate(map(as_text, result.inputs)), enumerate(result.t.tolist())
        ):
            for entry, each in enumerate(numbers[i, j].tolist()):
                place = [*(owners[entry] if owners else ()), entry, *positions[entry]]
                yield [kind, name, t, *place, *map(_number, each), variance[j][entry]]


def _study_lines(study: StudyResult) -> Iterator[Sequence[Any]]:
    yield ["variant", study.vary, "run", "state", "error_sup", "error_final"]
    for place in np.ndindex(study.state.shape):
        variant, value, run = place
        errors = (_number(float(error)) for error in (study.error_sup[place], study.error_t[place][-1]))
        yield [
            as_text(study.variants[variant]),
            study.values[value].item(),
            run,
            str(study.state[place]),
            *errors,
        ]
