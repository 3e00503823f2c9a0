"""Rates of convergence, from the errors of a study's runs."""

import math
from typing import NamedTuple

import numpy as np


class Line(NamedTuple):
    """The slope of log(error) against log(value), and its standard error."""

    slope: float = math.nan
    stderr: float = math.nan


def over_runs(errors: np.ndarray, state: np.ndarray) -> np.ndarray:
    """The root mean square of (variant, value, run) errors over the runs that are done.

    It is NaN where no run is done, and where one diverged: the others alone would look too good.
    """
    done = state == "done"
    norms = np.hypot.reduce(np.where(done, errors, 0.0), axis=2)
    usable = done.any(axis=2) & ~(state == "diverged").any(axis=2)
    return np.where(usable, norms / np.sqrt(np.maximum(done.sum(axis=2), 1)), np.nan)


def fit(values: np.ndarray, errors: np.ndarray) -> Line:
    """The least-squares line through the errors above 0. It needs two of them, and its standard error three."""
    usable = errors > 0
    if usable.sum() < 2:
        return Line()
    x, y = np.log(np.asarray(values, float)[usable]), np.log(errors[usable])
    if len(x) == 2:
        return Line(np.polyfit(x, y, 1)[0])
    (slope, _), covariance = np.polyfit(x, y, 1, cov=True)
    return Line(slope, math.sqrt(covariance[0, 0]))
