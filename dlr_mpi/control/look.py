"""One look at the scouts, on the root: the rank, spare modes, the scales of fields and the rows of sampled terms."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dlr_mpi.control.adaptive import RankControl
from dlr_mpi.control.choice import Choice
from dlr_mpi.control.full_scouts import FullStep
from dlr_mpi.control.residuals import LocalErrors, Residuals, square, variance
from dlr_mpi.control.sampling import Sampling
from dlr_mpi.control.scouts import Sample, principal_axes
from dlr_mpi.control.spare import refill, tangled, worth_a_look
from dlr_mpi.control.trial import FOR_THE_LEAK, Trial
from dlr_mpi.control.watch import Limits, ModelWatch
from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.ensemble.modes import confined
from dlr_mpi.ensemble.scaling import MAYBE_ROUNDING, NO_SPREAD, scale_for
from dlr_mpi.equation.settings import SolverSettings
from dlr_mpi.equation.sources import Sources
from dlr_mpi.methods.dynamics import Dynamics

_SMALLEST = 1e-120  # of |X|: in a solution that has died out, squares of small parts underflow
_MORE_SCOUTS = 48  # than twice the rank
_SAMPLING_SCOUTS = 24  # that are enough where only fits are to be judged
_ALARMING = 16.0  # times the mean square that a look found or allowed, on one particle
_ROUNDING = 1e-14  # of a particle's size
_FAR_UNDER, _BROUGHT = 1e3, 4.0  # a field's unit over its spread; a step's factor on its variance


def scouts_for(rank: int) -> int:
    return 2 * rank + _MORE_SCOUTS


@dataclass(frozen=True, eq=False)
class Findings:
    """Of a look that need not be repeated in every step."""

    sampling: Choice | None
    strain: float  # the most that anything was over its allowance, as a factor
    limits: Limits


class Look:
    """Its methods change the `frame` that they are given, which is a copy of the ensemble's."""

    def __init__(
        self, dynamics: Dynamics, sources: Sources, settings: SolverSettings, sampling: Sampling
    ) -> None:
        self._dynamics, self._sources, self._settings, self._sampling = dynamics, sources, settings, sampling
        self.control = RankControl(settings.adaptive, settings.grid.span) if settings.adaptive else None
        self.model_watch = ModelWatch(dynamics)

    def at_spare_modes(self, step: int, frame: Ensemble, scouts: Sample, thin: bool) -> None:
        """For a fixed rank, with nothing else to choose."""
        U = frame.U
        scouts = scouts.first(scouts_for(len(U)))
        leak = square(frame.scaled(self._trial(step, frame, scouts.first(FOR_THE_LEAK)).leak(frame)))
        if worth_a_look(step, principal_axes(scouts.Y, frame.gramian)[1], variance(scouts.Y), leak):
            self._choose_modes(frame, self._trial(step, frame, scouts), thin)
        if thin and frame.U is U:
            self.untangle(frame, scouts)

    def at_everything(
        self,
        step: int,
        frame: Ensemble,
        samples: tuple[Sample, Sample],
        full: FullStep | None,
        thin: bool,
        age: int,
        ahead: int,
    ) -> Findings:
        """`samples` are the scouts and the pool. The last look was `age` steps ago; the next may be `ahead`."""
        (scouts, pool), (rank, dim), sampling = samples, frame.U.shape, self._sampling
        choosing = self.control or ((thin or step == 0) and rank < dim)
        count = scouts_for(rank) if choosing else _SAMPLING_SCOUTS
        trial = self._trial(step, frame, scouts.first(count))
        self.model_watch.take(trial)
        scale, strain = self._scale(trial, frame.scale)
        choice = sampling.review(frame, trial, scale, pool, ahead) if sampling.is_on else None
        if scale is not frame.scale:
            sample = trial.sample.turned(frame.rescale(scale))
            trial = dataclasses.replace(trial, sample=sample, modes=frame.modes)
        U, Y = frame.U, trial.sample.Y
        if choosing:
            strain = max(strain, self._choose_modes(frame, trial, thin, full, age))
        if choosing and thin and frame.U is U:
            self.untangle(frame, trial.sample)
        # A leak matters if it is over the allowance, or at a fixed rank if a spare mode could take it.
        error, leak = sum(sampling.limits.values()) or math.inf, math.inf
        if self.control:
            error, leak = (
                sum(sampling.limits.values()) + self.control.most_residual,
                self.control.budget.allowance,
            )
        elif choosing:
            leak = principal_axes(Y, frame.gramian)[1][-1]
        leak += square(frame.scaled(trial.leak(frame)))
        rounding = _ROUNDING**2 * frame.gramian.trace()
        limits = Limits(_ALARMING * (error * error + rounding), _ALARMING * (leak + rounding))
        return Findings(choice, max(strain, sampling.strain), limits)

    def untangle(self, frame: Ensemble, scouts: Sample) -> None:
        if tangled(frame):
            Y = scouts.Y[:, : min(scouts.scouts, scouts_for(len(frame.U)))]
            frame.project(principal_axes(Y, frame.gramian)[0] @ frame.U, frame.scale)

    def _trial(self, step: int, frame: Ensemble, sample: Sample) -> Trial:
        return Trial.of(self._dynamics, self._sources, step, frame.modes, sample, self._settings.beta_value)

    def _scale(self, trial: Trial, old: np.ndarray | None) -> tuple[np.ndarray | None, float]:
        """From the spreads after the step, since a field may have none before it; and the strain on the old."""
        if old is None:
            return None, 0.0
        self._dynamics.implicit.prepare(trial.step)
        after = self._dynamics.implicit(trial.states() + trial.drift + trial.kick)
        variances, squares = trial.variances(after), trial.mean_squares(after)
        before = trial.variances(trial.states())
        for field in trial.fields.values():
            # A tiny spread that is far under the field's unit, and that this step does not bring, is rounding.
            # In units of it, the field's mean would swamp all other fields.
            most = MAYBE_ROUNDING**2 * squares[field].sum(), (old[field][0] / _FAR_UNDER) ** 2
            if variances[field].sum() <= min(*most, _BROUGHT * before[field].sum()):
                variances[field] = 0.0
        scale = scale_for(trial.fields, variances, squares, old)
        assert scale is not None
        # A field with no spread has no unit in which a watch could tell that it has got some.
        if any(variances[f].sum() <= NO_SPREAD**2 * squares[f].sum() for f in trial.fields.values()):
            return scale, math.inf
        return scale, math.exp(np.abs(np.log(scale / old)).max()) - 0.5

    def _choose_modes(
        self, frame: Ensemble, trial: Trial, thin: bool, full: FullStep | None = None, age: int = 1
    ) -> float:
        """Returns the strain on the old ones."""
        settings, control, implicit = self._settings, self.control, self._dynamics.implicit
        factor = self._dynamics.noise_factor(trial.step, settings.beta_value, trial.sample.scouts)
        residuals = Residuals(settings, frame, trial, factor)
        if not _SMALLEST < residuals.size < math.inf:  # the step itself will find and report a NaN
            return math.inf
        # A component that is zero in every particle gets no part in any mode, so that rounding cannot seed it.
        present: Any = frame.U[frame.gramian.diagonal() > 0].any(axis=0)
        if not present.all():
            present |= trial.drift.any(axis=1) | trial.kick.any(axis=1)
        if control and full:
            implicit.prepare(trial.step)
            modes = control.choose(LocalErrors(residuals, implicit), full, age)
        elif present.sum() <= len(frame.U):
            modes = frame.U  # `confined` gives each component that is present a mode of its own
        else:
            modes = refill(residuals, thin, settings.grid.steps)
        if modes is not None:
            frame.project(confined(modes, present), frame.scale)
        return control.strain if control else 0.0 if modes is None else math.inf
