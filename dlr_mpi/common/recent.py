"""Keeping the latest few values of something that takes long to make."""

from typing import Any, TypeVar

T = TypeVar("T")


def remember(known: dict[Any, T], key: Any, value: T, most: int) -> T:
    """Put `value` under a new `key`, and return it. If `known` has the `most` entries already, its oldest goes."""
    if len(known) == most:
        del known[next(iter(known))]
    known[key] = value
    return value
