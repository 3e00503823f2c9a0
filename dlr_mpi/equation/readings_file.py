"""A table of readings, as people and spreadsheets save one: a column of times, and one for each sensor.

The reader never guesses a number. What could mean two things is refused, with its line.
"""

import array
import csv
import io
import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dlr_mpi.common import checks
from dlr_mpi.common.text import decoded
from dlr_mpi.errors import InputError

MAX_BYTES = 100_000_000  # This is about ten million readings, which take some seconds to read.
# In order of precedence: a file with tabs or semicolons may have commas in its numbers.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_SAMPLE = 20  # The delimiter is chosen by this many lines that begin like a number.
_GAPS = {"", "na", "n/a", "nan", "-nan", "#n/a", "#nv", "<na>", "null", "none", "-"}

_NUMBER = re.compile(r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[ed][-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([., '\u2019])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?", re.ASCII)
_DECIMAL_OR_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_DATE = re.compile(
    r"(\d{1,4}([-/.])\d{1,2}\2\d{1,4}|\d{1,2}[- ][a-z]{3,9}[- ]\d{2,4}|\d+:\d\d|\d{4}-\d\d)", re.I
)
_TIME_NAME = re.compile(r"[#% ]*(t(\b|_)|time|day|hour|minute|second|year|step)", re.I)
# A spreadsheet's errors, such as #DIV/0!, are no comments.
_COMMENT = re.compile(r"#(?!N/A$|NV$|[A-Z/0]+[!?]$)")
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u2009": " "})


class Table(NamedTuple):
    times: np.ndarray  # (rows,), in the file's order
    values: np.ndarray  # (rows, sensors), with NaN for a gap
    names: tuple[str, ...]  # of the sensors, or empty if the file has no header


def read_table(file: Path, sensors: int | None) -> Table:
    """Read `file`, which must have a column for each of `sensors` if that number is known."""
    text = _text(file)
    delimiter = _delimiter(text)
    rows, numbers = _rows(text, delimiter, file), _Numbers(file, delimiter)
    header, (line, first) = _header(rows, file)
    header = _trimmed(header, 0)
    width = 1 + sensors if sensors else max(len(header), len(first))
    flat = array.array("d")
    for line, cells in itertools.chain([(line, first)], rows):  # noqa: B020
        if header and _trimmed(cells, 0) == header:  # Files that were joined repeat their header.
            continue
        if _COMMENT.match(cells[0]):
            continue
        _refuse_date(cells[0], file, line)
        if len(cells := _trimmed(cells, width)) != width:
            source = f"the operator measures {sensors}" if sensors else f"the table begins with {width - 1}"
            hint = ". A decimal comma needs semicolons between the columns" * (
                delimiter == "," and len(cells) > width
            )
            raise InputError(
                f"{file}, line {line}: it needs {width} columns, and has {len(cells)}. They are the time, and then the "
                f"values, of which {source}. Leave the cell of a missing value empty{hint}"
            )
        row = [numbers.read(cell, line, column) for column, cell in enumerate(cells, 1)]
        if math.isnan(row[0]):
            if all(map(math.isnan, row)):
                continue
            raise InputError(f"{file}, line {line}: its values have no time; put it in the first column")
        flat.extend(row)
    numbers.check_marks()
    table = np.array(flat).reshape(-1, width)
    while not sensors and width > max(len(header), 2) and np.isnan(table[:, width - 1]).all():
        width -= 1  # A delimiter at the end of each line is no sensor.
    names = tuple(header[1:]) if len(header) == width else ()
    return Table(table[:, 0], table[:, 1:width], names)


def _text(file: Path) -> str:
    try:
        with file.open("rb") as stream:
            raw = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"the readings in {file} cannot be read: {error.strerror}; check the name") from None
    if len(raw) > MAX_BYTES:
        raise InputError(
            f"{file} is larger than the {checks.size(MAX_BYTES)} that a table of readings may have; "
            "load it yourself, and pass the arrays to Observations"
        )
    if "\0" in (text := decoded(raw)):
        raise InputError(f"{file} is not a text file; save the table as CSV")
    return text.translate(_TYPOGRAPHY)


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.lower()) or _GROUPED.fullmatch(cell))


def _is_value(cell: str) -> bool:
    return cell.lower() in _GAPS or _is_number(cell)


def _delimiter(text: str) -> str:
    """The one that cuts most lines into a time and values."""
    starts = re.finditer(r"""^[ "']*[-+.,]?\d.*""", text, re.MULTILINE)
    sample = [start[0][:10_000] for start in itertools.islice(starts, _SAMPLE)]

    def score(delimiter: str) -> tuple[int, int]:
        rows = [_cells(next(_reader([line], delimiter))) for line in sample]
        rows = [row for row in rows if len(row) > 1 and (_is_number(row[0]) or _DATE.match(row[0]))]
        return len(rows), sum(all(map(_is_value, row[1:])) for row in rows)

    return max(_DELIMITERS, key=score)


def _reader(lines: Iterator[str] | list[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _cells(row: list[str]) -> list[str]:
    return [cell.strip().strip("'") for cell in row]


def _rows(text: str, delimiter: str, file: Path) -> Iterator[tuple[int, list[str]]]:
    """The number and the cells of each line that is not blank. A stray quote never swallows the next line."""
    for number, line in enumerate(io.StringIO(text), 1):
        try:
            cells = _cells(next(_reader([line], delimiter), []))
        except csv.Error as error:
            raise InputError(f"{file}, line {number}: {error}; save the table as CSV") from None
        if any(cells):
            yield number, cells


def _trimmed(cells: list[str], width: int) -> list[str]:
    """`cells` without the empty ones at their end, beyond `width`."""
    end = len(cells)
    while end > width and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _header(rows: Iterator[tuple[int, list[str]]], file: Path) -> tuple[list[str], tuple[int, list[str]]]:
    """Read past the titles and comments. Returns the header, or an empty one, and the first row of readings."""
    above: list[list[str]] = []
    for line, cells in rows:
        time, *others = cells
        has_values = all(map(_is_value, others)) and any(map(_is_number, others))
        # A header may number its sensors. Other values after a missing or mistyped time are readings.
        numbered = not above and all(map(str.isdigit, others)) and not re.search(r"\d", time)
        is_header = numbered or _TIME_NAME.match(time) or _COMMENT.match(time) or time.endswith(":")
        if (_is_number(time) and others) or (has_values and not is_header):
            return _names(above, cells, file), (line, cells)
        if any(map(_is_number, others)):
            _refuse_date(time, file, line)
        above.append(cells)
    raise InputError(
        f"{file} has no row of readings; write a line for each time, with the model's time first and then the "
        "values, with commas, semicolons or tabs between"
    )


def _names(above: list[list[str]], first: list[str], file: Path) -> list[str]:
    """The first line of those right above the readings that has a name for each of their columns."""
    needed = max(len(_trimmed(first, 0)), 2)
    wide = itertools.takewhile(lambda cells: len(_trimmed(cells, 0)) >= needed, reversed(above))
    names = [[], *wide][-1]
    for column, name in enumerate(names, 1):
        if re.match(r"time\b|t$", name.replace("Time", "time")) and not _TIME_NAME.match(names[0]):
            raise InputError(f"{file} has {name!r} in column {column}; move the times to the first column")
    return names


def _refuse_date(cell: str, file: Path, line: int) -> None:
    if _DATE.match(cell) and not _is_number(cell):
        raise InputError(
            f"{file}, line {line}: {checks.shown(cell)} is a date or a clock time, but the first column needs the "
            "model's time; write numbers in the units of dt, such as days since the start"
        )


class _Numbers:
    """Reads cells, and makes sure that the whole file has one decimal mark."""

    def __init__(self, file: Path, delimiter: str) -> None:
        self._file, self._delimiter = file, delimiter
        self._first: dict[str, tuple[int, str]] = {}  # for each mark, the first line and cell with it
        self._plain_comma = False  # whether some comma cannot be one between thousands

    def read(self, cell: str, line: int, column: int) -> float:
        text = cell.lower()
        if text in _GAPS:
            return math.nan
        if not _NUMBER.fullmatch(text):
            if not (grouped := _GROUPED.fullmatch(text)):
                wanted = "a number, or leave it empty for a gap" if column > 1 else "the model's time"
                raise InputError(
                    f"{self._file}, line {line}: column {column} has {checks.shown(cell)}, which is not a "
                    f"number; write {wanted}"
                )
            text = text.replace(grouped[1], "")
        if "," in text:
            self._first.setdefault(",", (line, cell))
            self._plain_comma = self._plain_comma or not _DECIMAL_OR_THOUSANDS.fullmatch(cell)
        elif "." in text:
            self._first.setdefault(".", (line, cell))
        if math.isinf(value := float(text.replace(",", ".").replace("d", "e"))):
            raise InputError(f"{self._file}, line {line}: column {column} has {cell}, which is too large")
        return value

    def check_marks(self) -> None:
        way_out = "write all numbers with the same decimal mark, and with none between thousands"
        if len(self._first) == 2:
            (earlier, one), (line, other) = sorted(self._first.values())
            raise InputError(
                f"{self._file}, line {line}: it has {other!r}, but line {earlier} has {one!r}; {way_out}"
            )
        # Semicolons come from the countries that write a decimal comma.
        if "," in self._first and not self._plain_comma and self._delimiter != ";":
            line, cell = self._first[","]
            raise InputError(
                f"{self._file}, line {line}: the comma in {cell!r} may mark decimals or thousands; write a "
                "decimal point, and no mark between thousands"
            )
