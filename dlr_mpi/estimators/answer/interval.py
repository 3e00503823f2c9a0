"""From an estimator's levels to values and intervals. docs/answers.md has the formulas."""

import numpy as np
import scipy.special

from dlr_mpi.estimators.answer.question import Question
from dlr_mpi.estimators.answer.state import Estimator, norm

FEWEST_LEVELS = 3  # Two differences are the least that show whether they shrink.
# Fewer particles off a value that all others share don't show how far off they can be.
FEWEST_EXCEPTIONS = 16
FEW_GROUPS = 4  # An error that rests on fewer comes from a heavy tail.
_SLOWEST = 0.9  # Differences that keep more than this at a halving don't count as shrinking.
_ROUNDING = 1e-12  # Differences under this share of the value are none.
_WIDENING = 1.4  # A halving that multiplies the variance by more lets through what longer steps wiped out.
_SEARCHED = 8  # After so many levels, a variance that still grows gets a warning in place of a further level.


def fewest_levels(question: Question) -> int:
    return FEWEST_LEVELS if question.refine else 1


class Interval:
    """The estimator must have its first levels. Arrays have an entry for each number, after an axis for the levels."""

    @np.errstate(all="ignore")
    def __init__(self, question: Question, estimator: Estimator, varies: np.ndarray | None) -> None:
        """`varies` is the survey's finding, as in `State`."""
        self.question, self.estimator, levels = question, estimator, estimator.levels

        def stacked(name: str) -> np.ndarray:
            return np.array([getattr(level, name) for level in levels])

        self.particles, self.means = stacked("particles")[:, None], stacked("mean")
        self.exceptions, self.jump = stacked("exceptions").sum(axis=0), stacked("jump").max(axis=0)
        surveyed = True if varies is None else np.repeat(varies[estimator.series], len(estimator.points))
        self.constant = (self.exceptions == 0) & ~np.asarray(surveyed)
        self.grounded = self.constant | (self.exceptions >= FEWEST_EXCEPTIONS) | (question.kind != "mean")

        # A sample with no exception says little, so z² of them are counted in, as in Agresti and Coull's interval.
        least = float(question.kind == "above" and not estimator.rare)
        unseen = np.maximum(np.maximum(stacked("unseen"), self.jump), least)
        self.unseen = max(question.z, np.sqrt(2)) * unseen * ~self.constant
        self.spreads = stacked("squares") / np.sqrt(self.particles)
        self.errors = np.hypot(stacked("squares"), self.unseen) / self.particles
        self.stderr = norm(self.errors)
        # The error rests on so many groups in effect, which are the degrees of freedom of Student's t.
        self.groups = np.nan_to_num(
            (self.stderr / norm(stacked("fourths") / self.particles, 4)) ** 4, nan=np.inf
        )
        self.t = scipy.special.stdtrit(np.clip(self.groups, 2, 1e6), (1 + question.confidence) / 2)
        self.sampling = self.t * self.stderr

        self.least, self.most = (0.0, 1.0) if question.kind == "above" else (-np.inf, np.inf)
        self.value = np.clip(self.means.sum(axis=0), self.least, self.most)
        self.ratio, self.bias, self.clear_bias = (np.zeros_like(self.value) for _ in range(3))
        self.settled, self.damped = np.ones(len(self.value), bool), np.zeros(len(self.value), bool)
        if question.refine:
            self._bound_bias()
        self.half, self.tolerance = self.sampling + self.bias, question.tolerance(self.value)
        # The tolerance may turn out to be this wide, if the true value lies at the far end of the interval.
        self.widest_tolerance = question.tolerance(np.abs(self.value) + self.half)
        self.met = self.settled & self.grounded & (self.half <= self.tolerance) & (self.tolerance > 0)
        self.met &= (self.groups >= FEW_GROUPS) | (not estimator.rare)

    @property
    def tail(self) -> np.ndarray:
        """All further differences together, over the last."""
        return self.ratio / (1 - self.ratio)

    def _bound_bias(self) -> None:
        question, levels = self.question, self.estimator.levels
        (before, last), (error_before, error) = np.abs(self.means[-2:]), self.errors[-2:]
        rounding, expected = _ROUNDING * np.abs(self.value), question.ratio(self.estimator.integrator)
        # The ratio of the last two differences counts as it stands if both are clear, or else as the least it can be.
        is_clear = np.minimum(before - 4 * error_before, last - 4 * error) > rounding
        least = np.maximum(last - 2 * error - rounding, 0) / (before + 2 * error_before + rounding)
        measured = np.nan_to_num(np.where(is_clear, last / before, least))
        # An order above 1 is relied on only as far as the differences show it.
        most = np.fmin((last + 2 * error) / np.maximum(before - 2 * error_before, 0), 0.5)
        self.ratio = np.clip(np.maximum(measured, most), expected, _SLOWEST)

        def series(errors: float) -> np.ndarray:
            return self.tail * np.maximum(
                last + errors * error, self.ratio * (before + errors * error_before)
            )

        reach = self.estimator.reaches[len(levels) - 2]
        hidden = reach.distance
        if question.kind == "above":
            # Within twice that distance on both sides lies four times the chance that the differences foretell.
            near = np.maximum(levels[-1].near, 0)
            hidden = near - 2 * np.sqrt(near * self.unseen[-1] / self.particles[-1]) - 3 * series(1)
        self.bias, self.clear_bias = (np.maximum(np.maximum(series(errors), hidden), 0) for errors in (1, -1))
        self.damped = reach.widening > _WIDENING
        self.settled = (measured < _SLOWEST) & ~(self.damped & (len(levels) < _SEARCHED))
