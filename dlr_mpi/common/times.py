"""Times as people give them: as a fraction, with few digits, or in single precision."""

import re
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from dlr_mpi.common import checks

# A time counts as a time of the grid only if it lies within this share of a step.
NEAR = 0.02
# A number with fewer digits than this is taken as exact: 0.3 is not a rounded 1/3.
ROUNDED_DIGITS = 4

_DECIMAL = r"(?:\d{1,30}\.?\d{0,30}|\.\d{1,30})(?:[eE][-+]?\d{1,2})?"
_FRACTION = re.compile(rf"\s*([-+]?{_DECIMAL})\s*/\s*({_DECIMAL})\s*", re.ASCII)


def time(key: str, value: Any, *, above: float | None = None) -> float:
    """A finite number greater than `above`, which may be written as text such as ``"1/252"``."""
    if isinstance(value, str) and "/" in value:
        match = _FRACTION.fullmatch(value)
        if not match or not Fraction(match[2]):
            raise checks.refuse(key, value, 'use a number, or one number over another, such as "1/252"')
        value = float(Fraction(match[1]) / Fraction(match[2]))
    return checks.number(key, value, above=above)


def digits(value: float) -> int:
    """The significant digits that it takes to type `value`."""
    return len(Decimal(repr(value)).normalize().as_tuple().digits)


def uncertainty(value: float) -> float:
    """How far `value` may lie from the number that was meant, by its last digit or by single precision."""
    count = digits(value)
    last_place = 10.0 ** (Decimal(value).adjusted() + 1 - count)
    return max(1e-6 * abs(value), 0.501 * last_place * (count >= ROUNDED_DIGITS))


def from_single(value: float) -> float:
    """The short decimal that single precision turns into `value`, such as 0.01; or else `value`."""
    # A value with only a few significant bits was not rounded: 2⁻²⁰ is exact in any precision.
    if not 1e-30 < abs(value) < 1e30 or float(np.float32(value)) != value or _bits(value) <= 14:
        return value
    short = float(str(np.float32(value)))
    return short if digits(short) <= 6 else value


def _bits(value: float) -> int:
    return len(f"{abs(value.as_integer_ratio()[0]):b}".rstrip("0"))
