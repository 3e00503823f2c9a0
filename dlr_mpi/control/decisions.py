"""All that the steering remembers from step to step. It is the same on every process, and part of a checkpoint."""

import math
from dataclasses import dataclass, field

import numpy as np

from dlr_mpi.control.panel import Panel
from dlr_mpi.ensemble.records import Record
from dlr_mpi.lowering.lowered import PARTS
from dlr_mpi.methods.sweep import Fit


@dataclass(frozen=True)
class MarginRow(Record):
    """One row of a long comparison that few particles pass."""

    margin: int
    row: int
    side: int  # 0 if those few have the largest values, and 1 if they have the least


@dataclass
class Sampled(Record):
    """How the sampling of the drift, or of the noise, stands."""

    fits: dict[str, Fit] = field(default_factory=dict)
    fitted_at: int = 0  # the step
    wanted: float = 0.0  # the misfit that a step may have
    expected: float = 0.0  # the misfit of a step, when the fits were made
    stale: bool = False
    effort: int = 0
    in_full_until: int = 0  # the step at which to try again
    wait: int = 1  # how many steps it will be taken in full, if the next fits fail


@dataclass
class Decisions(Record):
    tracked: tuple[int, ...]  # the particles that tell the error so far
    ill_conditioned: bool  # whether any process found the Gramian so, in the last step
    last_estimate: int = -1  # the step
    next_estimate: int = 0

    # The last estimate leaves these for the checks.
    panel: Panel = field(default_factory=Panel)
    margin_rows: list[MarginRow] = field(default_factory=list)
    draws: int = 1  # how many particles come from each depth of a tail
    # For each part of the defect, these are its ordinary and rare allowances, and its typical mean square.
    allowed: np.ndarray = field(default_factory=lambda: np.full((4, 2), np.inf))
    typical: np.ndarray = field(default_factory=lambda: np.zeros(4))
    excess: float = 0.0  # of the checks' squared ratios since then

    rare_error: float = 0.0  # the sum of the rare defects, which the tracking particles cannot show
    unmet: bool = False  # whether the error is over the tolerance at the largest rank
    sampled: dict[str, Sampled] = field(default_factory=lambda: {part: Sampled() for part in PARTS})
    spreads_to_come: dict[int, np.ndarray] = field(default_factory=dict)  # See outlook.py.

    def add_rare_error(self, shares: np.ndarray, dropped: float = 0.0) -> None:
        """Add a step's rare defects, as if those of the drift all lined up."""
        drift, noise = shares[:, 1].reshape(-1, 2).sum(axis=0)
        self.rare_error = math.sqrt((self.rare_error + math.sqrt(drift)) ** 2 + noise + dropped)
