"""The product of arrays whose axes carry labels, summed over some labels, as in `numpy.einsum`."""

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from dlr_mpi.lowering.tracing.linear import times, typed
from dlr_mpi.lowering.tracing.operands import as_array, dims_of
from dlr_mpi.lowering.tracing.standin import StandIn

Labels = list[Hashable]
Factor = tuple[Any, Labels]


def _arranged(factor: Factor, order: Labels) -> Any:
    """With its axes in `order`, and of length 1 for a label that it lacks."""
    array, labels = factor
    turn = [labels.index(label) for label in order if label in labels]
    array = array if turn == sorted(turn) else array.transpose(turn)
    lengths = iter(dims_of(array))
    return _shaped(array, [next(lengths) if label in labels else 1 for label in order])


def _shaped(array: Any, dims: Sequence[int]) -> Any:
    return array if dims_of(array) == tuple(dims) else array.reshape(dims)


def _summed(factor: Factor, keep: set[Hashable]) -> Factor:
    array, labels = factor
    axes = tuple(axis for axis, label in enumerate(labels) if label not in keep)
    return (array.sum(axes), [label for label in labels if label in keep]) if axes else factor


def _pair(x: Factor, other: Factor, keep: set[Hashable], length: dict[Hashable, int]) -> Factor:
    """A stand-in times another factor, summed over the labels that are not to be kept."""
    x, other = _summed(x, keep | {*other[1]}), _summed(other, keep | {*x[1]})
    shared = [label for label in x[1] if label in other[1]]
    new = [label for label in other[1] if label not in shared]
    if isinstance(other[0], StandIn) or not shared or keep & {*shared}:
        order = [*x[1][:-1], *new, *x[1][-1:]]
        return _summed((_arranged(x, order) * _arranged(other, order), order), keep)
    axis = x[1].index(shared[0])
    before, after = x[1][:axis], [label for label in x[1][axis:] if label not in shared]
    rows, columns = (math.prod(map(length.__getitem__, labels)) for labels in (new, shared))
    front, middle, back = ([length[label] for label in labels] for labels in (before, new, after))
    matrix = _shaped(_arranged(other, new + shared), (rows, columns))
    product = times(matrix, _shaped(_arranged(x, before + shared + after), [*front, columns, *back]), axis)
    return _shaped(product, front + middle + back), before + new + after


def contract(
    operands: Sequence[Any], labels: Sequence[Sequence[Hashable]], result: Sequence[Hashable]
) -> Any:
    arrays = [as_array(operand) for operand in operands]
    length: dict[Hashable, int] = {}
    for array, names in zip(arrays, labels, strict=True):
        for label, size in zip(names, dims_of(array), strict=True):
            if size != 1 and length.get(label, 1) not in (1, size):
                raise ValueError(f"axes of lengths {length[label]} and {size} meet")
            length[label] = size if size != 1 else length.get(label, 1)
    factors = [_plain(array, list(names), length) for array, names in zip(arrays, labels, strict=True)]
    x = factors.pop(next(i for i, array in enumerate(arrays) if isinstance(array, StandIn)))
    while factors:  # each time with the factor that leaves the least
        keeps = [{*result}.union(*(f[1] for f in factors if f is not factor)) for factor in factors]
        sizes = [
            math.prod(map(length.__getitem__, keep & {*x[1], *f[1]}))
            for f, keep in zip(factors, keeps, strict=True)
        ]
        best = sizes.index(min(sizes))
        x = _pair(x, factors.pop(best), keeps[best], length)
    product = _arranged(_summed(x, {*result}), list(result))
    dtype = np.result_type(*(array.dtype for array in arrays))
    return (
        product
        if product.dtype == dtype
        else typed(product * 1.0 if dtype.kind != "c" else product + 0j, dtype)
    )


def _plain(array: Any, labels: Labels, length: dict[Hashable, int]) -> Factor:
    """Without the axes that are only broadcast, and with the diagonal taken where a label repeats."""
    kept = [label for label, size in zip(labels, dims_of(array), strict=True) if size == length[label]]
    array = _shaped(array, [length[label] for label in kept])
    for label in [label for label, count in Counter(kept).items() for _ in range(count - 1)]:
        first = kept.index(label)
        second = kept.index(label, first + 1)
        array = np.moveaxis(np.diagonal(array, 0, first, second), -1, first)
        del kept[second]
    return array, kept
