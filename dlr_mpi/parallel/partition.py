"""Which process holds which particles."""

import bisect
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

# Numbers of particles: a range without gaps, or a tuple of scattered ones.
Particles = Sequence[int]


class Subset(NamedTuple):
    """Values of some particles. Each process holds the columns of those that lie in its share."""

    particles: Particles  # on all processes, in order
    values: np.ndarray  # (rows, those of them on this process)


def share(total: int, parts: int, index: int) -> slice:
    """Block `index` of `total` items cut into `parts` blocks, whose sizes differ by one at most."""
    size, larger = divmod(total, parts)
    start = index * size + min(index, larger)
    return slice(start, start + size + (index < larger))


def slices(count: int, width: int) -> Iterator[slice]:
    """`count` items cut into consecutive slices of `width` at most."""
    return (slice(first, min(first + width, count)) for first in range(0, count, width))


def scattered(count: int, total: int, salt: int) -> Particles:
    """One particle from each of `count` equal blocks of the ensemble, or all of it if that is no larger.

    Its place in the block is a hash of the block's number and `salt`. At one place in every block,
    samples that alternate, such as antithetic pairs, would show only one of their kinds.
    """
    if count >= total or count == 0:
        return range(min(count, total))
    blocks = np.arange(count + 1)
    edges = blocks * (total // count) + blocks * (total % count) // count
    mixed = split_mix(blocks[1:].astype(np.uint64) + np.uint64(salt << 40))
    return tuple((edges[:-1] + (mixed >> np.uint64(1)).astype(np.int64) % np.diff(edges)).tolist())


def split_mix(words: np.ndarray) -> np.ndarray:
    """A hash of each uint64, with SplitMix64's factors. Stored files depend on its values."""
    for factor in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        words = words * np.uint64(factor)
        words ^= words >> np.uint64(31)
    return words


def within(particles: Particles, block: slice) -> slice:
    """The positions in `particles`, which are in order, of those that lie in `block`."""
    return slice(bisect.bisect_left(particles, block.start), bisect.bisect_left(particles, block.stop))


def runs(particles: Particles) -> list[slice]:
    """`particles` as slices without gaps."""
    if isinstance(particles, range):
        return [slice(particles.start, particles.stop)]
    return [slice(particle, particle + 1) for particle in particles]
