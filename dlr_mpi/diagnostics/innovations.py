"""Telling when a filter is surer of itself than its readings allow.

If all is well, o times an update's innovation is χ² with o degrees of freedom. Page's cumulative sum tests that against
the same law with `_TOO_LARGE` times the variance: it adds up the log-likelihood ratios, and starts anew at zero.
"""

import math
from dataclasses import dataclass

# The sum then rises when the innovations average over 1.39. A nonlinear model may reach 1.2 and still filter well.
_TOO_LARGE = 2.0
# For normal errors, a false alarm comes less often than once in e^15, or three million, updates.
_ALARM = 15.0
# One stray reading, or a first guess that was poor, is no lasting fault, so an alarm takes this many updates at least.
_FEWEST = 4


@dataclass(frozen=True)
class Evidence:
    """The evidence against one set of readings, from the `updates` since it was last zero."""

    weight: float = 0.0
    updates: int = 0
    total: float = 0.0  # of their innovations

    def after(self, innovation: float, values: int) -> "Evidence":
        ratio = values / 2 * (innovation * (1 - 1 / _TOO_LARGE) - math.log(_TOO_LARGE))
        weight = min(self.weight + min(ratio, _ALARM / _FEWEST), _ALARM)
        return Evidence(weight, self.updates + 1, self.total + innovation) if weight > 0 else Evidence()

    @property
    def is_alarming(self) -> bool:
        return self.weight >= _ALARM

    def warning(self, t: float, name: str, is_full_rank: bool) -> str:
        rank = "the rank is too low (raise it, or lower its tolerance); " * (not is_full_rank)
        return (
            f"By t = {t:g} the innovation of {name} had averaged {self.total / self.updates:.3g} over "
            f"{self.updates:,} updates, where it should be near 1, so the filter is too sure of itself and its "
            f"bands are too narrow. The likely causes: {rank}std is too small; the model has too little noise "
            "(add some, or use inflation)."
        )
