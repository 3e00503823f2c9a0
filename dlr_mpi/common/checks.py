"""Checks of single values and of tables of keys, shared by Python calls and job files.

Each check takes the key under which the user knows the value, and returns the value in its plain form.
"""

import difflib
import inspect
import math
import os
import re
import reprlib
from collections.abc import Callable, Collection, Iterable, Mapping
from numbers import Integral, Real
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from dlr_mpi.errors import InputError

T = TypeVar("T")

_SHORT = reprlib.Repr()
_SHORT.maxstring = _SHORT.maxother = 120


def shown(value: Any) -> str:
    """A value as a message quotes it, cut short if it is long."""
    return _SHORT.repr(value.tolist() if isinstance(value, np.generic) else value)


def refuse(key: str, value: Any, way_out: str) -> InputError:
    """The error for a bad value: ``solver.dt is -1; use a number above 0``."""
    return InputError(f"{key} is {shown(value)}; {way_out}")


def integer(key: str, value: Any, *, least: int = 0, most: int | None = None) -> int:
    """A whole number from `least` to `most`. A float such as 1e5 counts as one."""
    value = _scalar(value)
    if not _is_real(value) or not (isinstance(value, Integral) or float(value).is_integer()):
        raise refuse(key, value, f"use a whole number{_about_quotes(value)}")
    if value < least:
        raise refuse(key, value, f"use {least:,} or more")
    if most is not None and value > most:
        raise refuse(key, value, f"use {most:,} or less")
    if not isinstance(value, Integral) and abs(value) > 2**53:
        raise refuse(key, value, "that is too large to be exact as a float, so write out its digits")
    return int(value)


def number(key: str, value: Any, *, above: float | None = None, least: float | None = None) -> float:
    """A finite number, greater than `above` and no less than `least`."""
    value = _scalar(value)
    if not _is_real(value):
        raise refuse(key, value, f"use a number{_about_quotes(value)}")
    if (isinstance(value, int) and value.bit_length() > 1023) or not math.isfinite(value):
        raise refuse(key, value, "use a finite number")
    if above is not None and value <= above:
        raise refuse(key, value, f"use a number above {above:g}")
    if least is not None and value < least:
        raise refuse(key, value, f"use {least:g} or more")
    return float(value)


def numbers(key: str, value: Any) -> np.ndarray:
    """A list of finite numbers, as a fresh one-dimensional float64 array."""
    if isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype.kind in "iuf":
        if np.isfinite(value).all():
            return np.array(value, dtype=np.float64)
    elif isinstance(value, str | bytes | Mapping) or not isinstance(_scalar(value), Iterable):
        raise refuse(key, value, "use a list of numbers, such as [0.5, 1.0]")
    return np.array([number(f"{key}[{i}]", item) for i, item in enumerate(value)], dtype=np.float64)


def flag(key: str, value: Any) -> bool:
    """True or False. A value that merely converts to one, such as 1 or a text, is refused."""
    if not isinstance(value, bool | np.bool_):
        raise refuse(key, value, "use true or false, without quotes")
    return bool(value)


def choice(key: str, value: Any, options: Collection[str]) -> str:
    """One of `options`, typed in any case and with any separator: "PS_SDE" is "ps-sde"."""
    if isinstance(value, str):
        for option in options:
            if _squashed(value) == _squashed(option):
                return option
    listed = ", ".join(map(repr, options))
    raise refuse(key, value, f"{_guess(value, options)}use one of {listed}")


def path(key: str, value: Any) -> Path:
    """A file name, with a leading ``~`` expanded."""
    name = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(name, str) or not name.strip() or re.search(r"[\x00-\x1f]", name):
        raise refuse(key, value, "use a file name, with / between folders")
    try:
        os.fsencode(name)
    except UnicodeEncodeError:
        raise refuse(key, value, "this locale cannot spell that name, so set PYTHONUTF8=1") from None
    return Path(os.path.expanduser(name))


def table(key: str, value: Any, known: Collection[str] | None = None, needed: Iterable[str] = ()) -> dict:
    """A mapping with text keys: all of `needed`, and none but `known` if that is given."""
    if not isinstance(value, Mapping) or not all(isinstance(name, str) for name in value):
        raise refuse(key, value, "use a table of names and values")
    prefix = f"{key}." if key else ""
    for name in value:
        if known is not None and name not in known:
            choices = f"The keys are {', '.join(known)}" if known else "It takes no keys"
            raise InputError(f"{prefix}{name} is not a known key. {suggestion(name, known)}{choices}")
    for name in needed:
        if name not in value:
            raise InputError(f"{prefix}{name} is missing; give it a value")
    return dict(value)


def arguments(key: str, value: Any, function: Callable) -> dict:
    """A table whose keys are right for ``function(**table)``."""
    parameters = inspect.signature(function).parameters.values()
    named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
    known = None if takes_any else [p.name for p in named]
    return table(key, value, known, [p.name for p in named if p.default is p.empty])


def build(key: str, value: Any, maker: Callable[..., T]) -> T:
    """``maker(**value)``, after checking the table's keys against its signature."""
    return maker(**arguments(key, value, maker))


def settle(frozen: object, **values: Any) -> None:
    """Give a frozen dataclass, while it is being made, the checked forms of its fields."""
    for name, value in values.items():
        object.__setattr__(frozen, name, value)


def suggestion(name: Any, options: Iterable[str]) -> str:
    """``"Did you mean 'rank'? "`` for the option nearest to `name`, or nothing if none is near."""
    by_spelling = {_squashed(option): option for option in options}
    typed = _squashed(str(name))[:100]
    near = [spelling for spelling in by_spelling if len(typed) > 2 and spelling.startswith(typed)]
    near = near or difflib.get_close_matches(typed, by_spelling, n=1, cutoff=0.6)
    return f"Did you mean {by_spelling[near[0]]!r}? " if near else ""


def size(count: float) -> str:
    """A number of bytes, for people: ``"2.4 GB"``."""
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} PB"


def _guess(name: Any, options: Iterable[str]) -> str:
    near = suggestion(name, options)
    return f"d{near[1:]}Otherwise " if near else ""


def _squashed(name: str) -> str:
    return re.sub(r"[\s_\-\u2010-\u2015]", "", name).casefold()


def _scalar(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value


def _is_real(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _about_quotes(value: Any) -> str:
    return (
        ", without quotes" if isinstance(value, str) and re.fullmatch(r"[-+.e_]*\d[-+.e_\d]*", value) else ""
    )
