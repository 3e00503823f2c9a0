"""Refusing inputs that are plainly dependent, for which Sobol indices are not defined."""

from typing import Any

import numpy as np
from scipy import special

from dlr_mpi.equation.sde import Equation
from dlr_mpi.errors import InputError
from dlr_mpi.preflight.probe import samples_of

_SAMPLES = 2**15  # These show a correlation of 0.04, which moves an index by about the default tolerance.
# An array of initial samples is costlier to read, and only a few sums count.
_START_SAMPLES, _START_AXES = 2**10, 4
_BINS = 8  # So many show a curved dependence, such as that of a point on a circle.
_FALSE_ALARM = 1e-7  # This is the chance that independent inputs are refused.


def check_independence(equation: Equation, names: tuple[str, ...]) -> None:
    """Test every pair of parameters. If they and the initial samples are both arrays, their columns are paired too."""
    parameters, initial = equation.parameters, equation.initial
    if not parameters:
        return
    p = samples_of(parameters, _spread(parameters.available, _SAMPLES))
    if pair := _dependent_pair(p, range(len(p))):
        raise InputError(
            f"the parameters {names[pair[0]]!r} and {names[pair[1]]!r} depend on each other, and Sobol indices need "
            "independent inputs; make the independent numbers that they come from the parameters, and compute "
            "these two inside the model's functions"
        )
    if parameters.available and initial.available:
        columns = _spread(min(parameters.available, initial.available), _START_SAMPLES)
        weights = np.random.default_rng(0).normal(size=(_START_AXES, equation.dim))
        sums = np.hstack(
            [weights @ samples_of(initial, columns[at : at + 32]) for at in range(0, len(columns), 32)]
        )
        if pair := _dependent_pair(np.vstack([samples_of(parameters, columns), sums]), range(len(p))):
            raise InputError(
                f"the initial samples depend on the parameter {names[pair[0]]!r}, column by column, and Sobol "
                "indices need independent inputs; give a start that is independent of the parameters"
            )


def _spread(available: int | None, most: int) -> Any:
    """A function's first samples, or columns from all over an array, which may be sorted."""
    if not available or available <= most:
        return range(available or most)
    return tuple(np.sort(np.random.default_rng(0).choice(available, most, replace=False)).tolist())


def _dependent_pair(samples: np.ndarray, tested: range) -> tuple[int, int] | None:
    """The most plainly dependent pair of rows, of which the first is among those `tested`, if there is one.

    Each row is cut into bins at its quantiles. The G-test of two rows' table of counts finds any kind of dependence,
    and the correlation of their bins' numbers finds a weak monotone one sooner.
    """
    count = samples.shape[1]
    bins = min(_BINS, max(int((count / 20) ** 0.5), 2))  # The test needs some 20 samples in a cell.
    codes = [_bins_of(row, bins) for row in samples]
    least, pair = _FALSE_ALARM / (2 * len(tested) * len(samples)), None
    for i in tested:
        for j in range(i + 1, len(samples)):
            table = np.bincount(codes[i] * bins + codes[j], minlength=bins * bins).reshape(bins, bins)
            table = table[table.any(axis=1)][:, table.any(axis=0)]
            if min(table.shape) < 2:  # A constant depends on nothing.
                continue
            expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / count
            ratio = 2 * special.xlogy(table, table / expected).sum()
            chance = special.chdtrc((len(table) - 1) * (table.shape[1] - 1), ratio)
            if expected.min() >= 5:  # With a rare value, the correlation is far from normal.
                chance = min(chance, special.chdtrc(1, count * np.corrcoef(codes[i], codes[j])[0, 1] ** 2))
            if chance < least:
                least, pair = chance, (i, j)
    return pair


def _bins_of(row: np.ndarray, bins: int) -> np.ndarray:
    distinct = np.unique(row)
    edges = distinct if len(distinct) <= bins else np.quantile(row, np.arange(1, bins) / bins)
    return np.searchsorted(edges, row)
