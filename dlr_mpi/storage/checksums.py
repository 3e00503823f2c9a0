"""Checksums, and reading back the datasets that have them.

What one process writes whole, such as a row of statistics, has a CRC-32. The particles and their modes are read in
parts, so their columns are cut into blocks with a checksum each, and a small read checks little more than it asked
for. A block's checksum is a sum over its numbers, so processes that share a block add up their parts.
All of this is part of the file format, which docs/files.md gives.
"""

import functools
import math
import zlib

import h5py
import numpy as np

from dlr_mpi.errors import InputError
from dlr_mpi.parallel.partition import split_mix

SUFFIX = "_checksums"
_BLOCK_NUMBERS = 1 << 14
_CACHED_BLOCKS = 4  # So many blocks are summed at a time, so that they stay in cache.


def crc(values: np.ndarray, place: int = 0) -> int:
    """The CRC-32 of an array's bytes. It starts from its `place` plus 1, so that a misplaced array fails too."""
    return zlib.crc32(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data, place + 1)


def block_width(shape: tuple[int, ...]) -> int:
    """The columns in a block of an array that is (rows, columns) or (columns,)."""
    return max(_BLOCK_NUMBERS // max(math.prod(shape[:-1]), 1), 1)


def block_count(shape: tuple[int, ...]) -> int:
    return -(-shape[-1] // block_width(shape))


def partial_sums(values: np.ndarray, first: int, width: int) -> np.ndarray:
    """What `values`, (rows, n) from column `first` on, add to each block that they touch. Zeros add nothing."""
    if np.iscomplexobj(values):  # The odd factor tells the two parts apart.
        return partial_sums(values.real, first, width) + np.uint64(3) * partial_sums(
            values.imag, first, width
        )
    rows, count = values.shape
    weights, lead = _weights(rows, width), first % width
    sums = np.zeros(-(-(lead + count) // width), np.uint64)
    for block in range(0, len(sums), _CACHED_BLOCKS):
        blocks, start = min(_CACHED_BLOCKS, len(sums) - block), block * width - lead
        bits = values[:, max(start, 0) : start + blocks * width].view(np.uint64)
        words = np.zeros((rows, blocks * width), np.uint64)
        # Without the shift, an even number of changed signs would cancel.
        np.bitwise_xor(bits, bits >> np.uint64(32), out=words[:, max(-start, 0) :][:, : bits.shape[1]])
        sums[block : block + blocks] = np.einsum("rbw,rw->b", words.reshape(rows, blocks, width), weights)
    return sums


def finished(sums: np.ndarray, first_block: int = 0) -> np.ndarray:
    """Whole blocks' checksums. None is 0 for a block of zeros, which a hole in the file would match."""
    return sums + np.arange(first_block + 1, first_block + 1 + len(sums), dtype=np.uint64)


def read_columns(
    dataset: h5py.Dataset, index: tuple[int, ...], columns: slice, rows: int | None = None
) -> np.ndarray:
    """``dataset[index][..., columns]``, refused if it is damaged. `columns` has no gaps.

    With `rows`, only so many are read, and the others must have been written as zeros.
    """
    shape = dataset.shape[len(index) :]
    start, stop, _ = columns.indices(shape[-1])
    leading = (*index, slice(rows)) if len(shape) > 1 else index
    table = dataset.parent.get(dataset.name + SUFFIX)
    if table is None or start >= stop or not dataset.size:
        return dataset[(*leading, columns)]
    width = block_width(shape)
    first, last = start // width, -(-stop // width)
    sums = np.zeros(last - first, np.uint64)

    def read(begin: int, end: int) -> np.ndarray:
        values = np.asarray(dataset[(*leading, slice(begin, end))], np.result_type(dataset.dtype, float))
        added = partial_sums(np.atleast_2d(values), begin, width)
        sums[begin // width - first :][: len(added)] += added
        return values

    values = read(start, stop)
    # The checksums also cover the rest of the first and the last block.
    for begin, end in ((first * width, start), (stop, min(last * width, shape[-1]))):
        if begin < end:
            read(begin, end)
    found = finished(sums, first)
    stored = table[(*index, slice(first, last))]
    if not np.array_equal(found, stored):
        block = first + (int(np.argmax(found != stored)) if found.shape == stored.shape else 0)
        raise InputError(
            f"{dataset.file.filename} is damaged: columns {block * width:,} to "
            f"{min((block + 1) * width, shape[-1]) - 1:,} of {dataset.name[1:]}{list(map(int, index)) or ''} do not "
            "match their checksum; restore it from a copy"
        )
    return values


@functools.lru_cache(maxsize=8)
def _weights(rows: int, width: int) -> np.ndarray:
    """An odd number for each place in a block, so that the order counts."""
    return split_mix(np.arange(1, rows * width + 1, dtype=np.uint64)).reshape(rows, width) | np.uint64(1)
