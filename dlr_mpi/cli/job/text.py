"""A job file's bytes, as any editor saves them, to text and then to tables."""

import re
import tomllib
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dlr_mpi.common import checks
from dlr_mpi.common.text import decoded
from dlr_mpi.errors import InputError

MAX_BYTES = 16_000_000
_UNREADABLE = "\N{REPLACEMENT CHARACTER}"

# What a line that TOML refuses may look like, and what to say then. The first match counts.
_HINTS = (
    (rf"^[^#]*{_UNREADABLE}", "Its code page is unknown, so save the file as UTF-8"),
    (r"[\u2018\u2019\u201c\u201d\u201e]", 'Use straight quotes, as in "sadr"'),
    (r'=\s*"[^"]*\\', "Write / between folders, or put the name in single quotes"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case"),
    (r"=\s*(None|null|)\s*(#|$)", "To get the default, leave the line out"),
    (r"=\s*[-+]?\d+[, ']\d", "A number has a point for decimals and _ between thousands: 0.01, 100_000"),
    (r"[=\[,]\s*[-+]?(\.\d|\d+\.(?!\d))", "Put a digit on both sides of the point: 0.5, 1.0"),
    (r"=\s*[-+]?[\d.]+\s*[/*^]", 'A job does no arithmetic, so write 0.001 or 1e-3; a time may be "1/252"'),
    (r"^\s*(;|//|%)", "A comment starts with #"),
    (r"^\s*[\w.-]+\s*:", "Write key = value"),
    (r"^[^\"'{]*=\s*(?!true|false)[A-Za-z~/.]", 'Put text in quotes, as in name = "sadr"'),
)


def read(file: Path) -> str:
    """The text of a job file, with plain line ends."""
    try:
        with file.open("rb") as stream:
            raw = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"the job file {file} cannot be read: {error.strerror}. "
            "Check its name, or make a starter job with `dlr-mpi init`"
        ) from None
    if raw.startswith(b"\x89HDF"):
        raise InputError(f"{file} is an HDF5 file, not a job; give the TOML file that describes the run")
    if len(raw) > MAX_BYTES:
        raise InputError(
            f"{file} is larger than the {checks.size(MAX_BYTES)} that a job may have; "
            "keep large arrays in files of their own, and load them in the model's function"
        )
    text = decoded(raw)
    if "\0" in text:
        raise InputError(f"{file} is not a text file; save the job as plain text, in UTF-8")
    return text


def parse(text: str, file: Path) -> dict[str, Any]:
    """The tables in `text`. Bytes of an unknown code page may stand in comments, but not in values."""
    lines = text.split("\n")
    try:
        tables = tomllib.loads(text)
        unreadable = next((string for string in _strings(tables) if _UNREADABLE in string), None)
    except tomllib.TOMLDecodeError as error:
        raise InputError(_explain(str(error), lines, file)) from None
    except (RecursionError, ValueError):
        raise InputError(f"{file} has a value that is too long or too deeply nested; simplify it") from None
    if unreadable is not None:
        piece = next(piece for piece in re.split(r"[\n\\\"]", unreadable) if _UNREADABLE in piece)
        holding = (n for n, line in enumerate(lines, 1) if piece in line and not line.strip().startswith("#"))
        raise InputError(
            f"{file}, line {next(holding, 1)}: {checks.shown(unreadable)} has a character in a code page "
            "that the file does not name; save the file as UTF-8"
        )
    return tables


def line_of(key: str, text: str) -> int | None:
    """The line that sets a dotted key, or else the inline table around it. None if there is no such line."""
    table = ""
    for number, line in enumerate(text.split("\n"), 1):
        if header := re.match(r"\s*\[+([\w. -]+)\]+\s*(#|$)", line):
            table = header[1].replace(" ", "") + "."
            if table == f"{key}.":
                return number
        elif (name := re.match(r"\s*([\w.-]+)\s*=", line)) and f"{key}.".startswith(f"{table}{name[1]}."):
            return number
    return None


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in [*value, *value.values()] if isinstance(value, dict) else value:
            yield from _strings(item)


def _explain(complaint: str, lines: list[str], file: Path) -> str:
    cause, _, place = complaint.rpartition(" (at ")
    at = re.match(r"line (\d+), column (\d+)", place)
    number = int(at[1]) if at else max(n for n, line in enumerate(lines, 1) if line.strip())
    line = lines[number - 1]
    culprit = line[int(at[2]) - 1 :][:1] if at else ""
    hints = [hint for pattern, hint in _HINTS if re.search(pattern, line[:500])]
    if "overwrite" in cause or "twice" in cause:
        hints = ["It is given twice, so remove one"]
    elif not culprit.isascii() and not any(re.search(pattern, culprit) for pattern, _ in _HINTS):
        hints = [f"Retype the {unicodedata.name(culprit, 'character')} at column {at and at[2]} as ASCII"]
    way_out = hints[0] if hints else "A job is TOML: [table] lines and key = value lines"
    return f"{file}, line {number}: {checks.shown(line.strip())} cannot be read ({cause}). {way_out}"
