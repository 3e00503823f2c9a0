"""Choosing components or particles as NumPy's indices do, without listing a slice of a billion."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dlr_mpi.common import checks


@dataclass(frozen=True)
class Selection:
    """Positions along an axis. `axis` indexes the answer: 0 drops the axis, for a single number."""

    positions: range | np.ndarray
    axis: Any

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def indices(self) -> np.ndarray:
        chosen = self.positions
        return np.arange(chosen.start, chosen.stop, chosen.step) if isinstance(chosen, range) else chosen

    def pieces(self, size: int) -> Iterator[tuple[Any, slice, Any]]:
        """Yield each piece's places in the answer, its span of up to `size` on the axis, and its places in that."""
        if isinstance(self.positions, range) and self.positions.step > 0:
            count = max(1, size // self.positions.step)
            for start in range(0, len(self), count):
                part = self.positions[start : start + count]
                yield slice(start, start + count), slice(part[0], part[-1] + 1), slice(None, None, part.step)
            return
        order = np.argsort(self.indices, kind="stable")
        rising = self.indices[order]
        start = 0
        while start < len(rising):
            stop = min(start + size, int(np.searchsorted(rising, rising[start] + size)))
            near = rising[start:stop]
            yield order[start:stop], slice(near[0], near[-1] + 1), near - near[0]
            start = stop


def select(key: str, index: Any, length: int) -> Selection:
    """Check `index`, which the user knows as `key`, against an axis of `length`. None is all of it."""
    way_out = f"use a slice, a mask of length {length:,}, or whole numbers from 0 to {length - 1:,}"
    try:
        if index is None or isinstance(index, slice):
            return Selection(range(length)[index or slice(None)], slice(None))
        array = np.asarray(index)
        if array.dtype == bool and array.shape == (length,):
            return Selection(np.flatnonzero(array), slice(None))
        whole = array.dtype.kind in "iu" or not array.size
        if whole and array.ndim <= 1 and ((-length <= array) & (array < length)).all():
            return Selection(np.atleast_1d(array).astype(np.int64) % length, slice(None) if array.ndim else 0)
    except (TypeError, ValueError):
        pass
    raise checks.refuse(key, index, way_out)


def listed(times: np.ndarray) -> str:
    """Times for a message: all of a few, or the ends of many."""
    texts = [repr(time) for time in (times if len(times) <= 12 else times[[0, 1, 2, -2, -1]]).tolist()]
    if len(times) <= 12:
        return ", ".join(texts)
    return f"{', '.join(texts[:3])}, ..., {', '.join(texts[3:])} ({len(times):,} times)"
