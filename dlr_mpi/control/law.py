"""The control law: how large a defect a step may have, so that the error stays under its goal.

An error e that a step multiplies by r, relative to the goal g, becomes after H more steps

    e_H² = (r^H e + c δ_drift Σ rʲ)² + δ_noise² Σ r²ʲ,        j = 0 ... H − 1,

where c is the cosine between the error and the drift's defect. Defects of the noise are independent. The *allowance*
for each kind is the δ that alone would make e_H = g. A step's *ratio* is the root sum of squares of its defects over
their allowances. It is to stay under 1, as in the step-size control of an ODE solver.
"""

import math
from dataclasses import dataclass

import numpy as np

from dlr_mpi.ensemble.scaling import NO_SPREAD
from dlr_mpi.equation.settings import error_allowed

# No rank undoes an error once made, so the rest of the goal is always left for the steps to come.
_MOST_SPENT = 0.8
_PRECISION = 1e-15  # Any step loses this part of |X| to rounding.
_IF_NO_SPREAD = 1e-10  # A run with no spread at all may lose this part of |X|.
# A few typical particles may by chance show this much less of a mean square than there is. The rest of it is rare.
_SHOWN = 4.0
# Where nearly all is rare, it counts this much more, since the term that caused it may well amplify it unseen.
_CAUTION = 4.0
_REDONE = 0.15  # A smaller excess is cheaper to make up for later than to take a step again.
_MOST_GROWTH = 5.0  # This bounds the logarithm of r^H, which comes from a single step of a few particles.


@dataclass(frozen=True)
class Yardstick:
    """What errors are measured against, in the units of U."""

    spread: float  # With named fields it is that of one field, since any one may get all the error.
    size: float
    scale: np.ndarray | None

    def goal(self, relative: float, absolute: float) -> float:
        rounding = 2 * _PRECISION if self.spread > NO_SPREAD * self.size else _IF_NO_SPREAD
        return error_allowed(relative, absolute, self.spread, self.scale) + rounding * self.size

    @property
    def rounding(self) -> float:
        """No allowance is under this, and so none is zero."""
        return max(_PRECISION * self.size, 1e-140)


def growth(rate: float, steps: float) -> float:
    """r^H, where `rate` is the logarithm of r."""
    return math.exp(min(rate * steps, _MOST_GROWTH))


def horizon(rate: float, least: int, remaining: int) -> float:
    """H: the rest of the run, or the e-folding time of the error, past which the present r tells little."""
    return min(remaining, max(1 / abs(rate), least)) if rate else remaining


def allowances(goal: float, carried: float, rate: float, steps: float, cosine: float = 1.0) -> np.ndarray:
    """The δ of the drift and of the noise, where `carried` is r^H e and `steps` is H."""
    carried = carried if carried < _MOST_SPENT * goal else _MOST_SPENT * goal
    rate = min(rate, _MOST_GROWTH / steps)

    def total(rate: float) -> float:
        return math.expm1(rate * steps) / math.expm1(rate) if rate else steps

    independent = math.sqrt((goal**2 - carried**2) / total(2 * rate))
    return np.array([min((goal - carried) / (cosine * total(rate)), independent), independent])


def is_too_much(ratio: float, defect: float, goal: float) -> bool:
    """Whether a step must be taken again, because what it has over its allowance is a sizeable part of the goal."""
    return bool(ratio > 1 and defect * (1 - 1 / ratio) > _REDONE * goal)


def split(whole: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """Mean squares as an ordinary share and a rare one, on a new last axis, given what `typical` particles show."""
    ordinary = np.minimum(whole, _SHOWN * typical)
    rare = np.divide(whole - ordinary, whole, out=np.zeros(whole.shape), where=whole > 0)
    return np.stack([ordinary, rare * whole * (1 + _CAUTION * rare**4) ** 2], axis=-1)


def ratio(shares: np.ndarray, allowed: np.ndarray) -> float:
    """Of the mean squares of some defects, whose allowances have the same shape."""
    return math.sqrt((shares / allowed**2).sum())
