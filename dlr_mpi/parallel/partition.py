"""Which process holds which particles."""


def share(total: int, parts: int, index: int) -> slice:
    """Block `index` of `total` items cut into `parts` blocks, whose sizes differ by one at most."""
    size, larger = divmod(total, parts)
    start = index * size + min(index, larger)
    return slice(start, start + size + (index < larger))


def evenly_spaced(count: int, total: int) -> range:
    """`count` particles spread through an ensemble of `total`, or all of it if that is smaller."""
    count = min(count, total)
    stride = total // count if count else 1
    return range(0, count * stride, stride)


def within(particles: range, block: slice) -> slice:
    """The positions in `particles` of those that lie in `block`."""
    first, last = (
        min(len(range(particles.start, edge, particles.step)), len(particles))
        for edge in (block.start, block.stop)
    )
    return slice(first, last)
