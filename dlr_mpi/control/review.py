"""When to look at the scouts. The root looks and tells the others, so no rounding can split the processes.

An adaptive rank, sampled terms and named fields need looks all through a run. The interval between them grows while
they find slack. In the steps between, a watch calls for one as soon as the model or the particles do something new.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dlr_mpi.control.choice import Choice
from dlr_mpi.control.full_scouts import FULL_ORDER_SCOUTS, FullScouts, FullStep
from dlr_mpi.control.look import Findings, Look, scouts_for
from dlr_mpi.control.sampling import Sampling
from dlr_mpi.control.scouts import Sample, Scouts
from dlr_mpi.control.spare import tangled
from dlr_mpi.control.thresholds import Thresholds
from dlr_mpi.control.watch import Limits, ParticleWatch
from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.equation.settings import SolverSettings
from dlr_mpi.equation.sources import Sources
from dlr_mpi.methods.dynamics import Dynamics
from dlr_mpi.methods.exchange import Exchange
from dlr_mpi.methods.sweep import Sweep
from dlr_mpi.parallel.team import Team

THIN = 1e6  # a Gramian with a larger condition number may have modes to spare
_LONGEST, _FEWEST_LOOKS = 128, 12  # steps between looks; looks in a run
_BEARABLE = 1.5  # a strain that keeps the interval; one of 1 or less doubles it, and a larger one cuts it


class Plan(NamedTuple):
    """What a look leaves with every process."""

    last: int = -1  # the step of the look
    next: int = 0
    most_error: float = math.inf  # the full-order scouts' sum of squares that calls for a look before then
    unmet: bool = False  # whether the tolerance is unmet at the largest rank


class Review:
    """It is `due` before every step, or else only while the Gramian is thin."""

    def __init__(
        self, dynamics: Dynamics, sources: Sources, settings: SolverSettings, sweep: Sweep, team: Team
    ) -> None:
        self._sweep, self._team, self._grid, beta = sweep, team, settings.grid, settings.beta_value
        self._sampling = sampling = Sampling(dynamics.model, sources, settings, sweep, dynamics.implicit)
        self._every_step = bool(
            sampling.is_on or settings.adaptive or len(dynamics.model.equation.fields) > 1
        )
        self._longest = min(max(settings.grid.steps // _FEWEST_LOOKS, 1), _LONGEST)
        self._scouts = Scouts(scouts_for(settings.max_rank), sampling.training, settings.particles)
        self._look = Look(dynamics, sources, settings, sampling)
        self._thresholds = Thresholds(dynamics.model, sources, self._scouts.listed)
        watched = self._scouts.listed[:FULL_ORDER_SCOUTS]
        self._particle_watch = ParticleWatch(dynamics, sources, settings, watched)
        own = range(settings.particles)[team.share(settings.particles)]
        self._full = FullScouts(dynamics, sources, beta, watched if settings.adaptive else (), own)
        self._plan = Plan()
        self._shape: Any = None  # of the equation in the last step, on the root
        self._loss = False  # whether this process saw one on a watched particle, in the last step
        self.due = True
        self.thin = False  # whether any process found the Gramian ill-conditioned, two steps ago

    @property
    def unmet(self) -> bool:
        return self._plan.unmet

    def begin(self, thin: bool) -> None:
        """Collective."""
        self.thin = thin
        with self._team.together():
            self._full.begin()

    def run(self, step: int, ensemble: Ensemble, exchange: Exchange) -> None:
        """Change the ensemble's modes and the sampled terms as step `step` needs. Collective."""
        if self._every_step:
            changed, alarm, is_tangled, bids = self._watch(step, ensemble, exchange)
            if changed or alarm or step >= self._plan.next:
                self._look_at_everything(step, ensemble, exchange, changed)
                return
            if is_tangled:
                scouts = self._scouts.gather(ensemble, step, self._team)[0]
                self._on_root(step, ensemble, exchange, lambda frame: self._look.untangle(frame, scouts))
            with exchange:
                self._particle_watch.try_step(step, ensemble, bids)
        elif len(ensemble.U) < ensemble.U.shape[1] and (self.thin or step == 0):
            scouts, look = (
                self._scouts.gather(ensemble, step, self._team)[0],
                self._look.at_spare_modes,
            )
            self._on_root(step, ensemble, exchange, lambda frame: look(step, frame, scouts, self.thin))

    def after_step(self, ensemble: Ensemble, thin: bool) -> None:
        self.thin, self.due = thin, thin or self._every_step
        self._loss = self._every_step and self._particle_watch.sees_loss(ensemble)

    def _watch(
        self, step: int, ensemble: Ensemble, exchange: Exchange
    ) -> tuple[bool, bool, bool, np.ndarray]:
        """Whether the model has changed, a particle calls for a look, the modes are tangled; and bids. Collective."""
        changed, is_tangled, errors = False, False, np.zeros(self._full.count)
        self._sampling.adopt(self._sampling.choice, step)
        bids = self._particle_watch.bids(step, ensemble)
        with exchange:
            errors = self._full.squared_errors(ensemble)
            self._full.step(step)
            if self._team.is_root:
                shape = self._sweep.form(step, len(ensemble.U)).shape
                reshaped = shape is not self._shape and shape != self._shape
                changed = self._look.model_watch.sees_change(step) or reshaped
                is_tangled = self.thin and len(ensemble.U) < ensemble.U.shape[1] and tangled(ensemble)
        votes = [exchange.has_failed, changed, is_tangled, self._loss]
        message = self._team.largest(np.concatenate([bids, votes, errors]))
        failed, changed, is_tangled, loss, *squares = message[len(bids) :].tolist()
        if failed:
            exchange.raise_failure()
        return (
            bool(changed),
            bool(loss) or sum(squares) > self._plan.most_error,
            bool(is_tangled),
            message[: len(bids)],
        )

    def _look_at_everything(self, step: int, ensemble: Ensemble, exchange: Exchange, changed: bool) -> None:
        def more_axes(Y: np.ndarray, leading: np.ndarray) -> np.ndarray:
            with exchange:
                graphs, t = self._sweep.form(step, len(Y)).graphs, self._grid.time(step)
                return self._thresholds.directions(graphs, t, ensemble, Y, leading)
            return leading[:0]

        samples = self._scouts.gather(ensemble, step, self._team, more_axes)
        self._particle_watch.axes = samples[0].axes
        full = self._full.last_step(self._team) if self._full.count else None
        findings, self._plan = self._on_root(
            step, ensemble, exchange, lambda frame: self._decide(step, frame, samples, full, changed)
        )
        self._sampling.adopt(findings.sampling or self._sampling.choice, step)
        self._particle_watch.limits = findings.limits

    def _decide(
        self, step: int, frame: Ensemble, samples: tuple[Sample, Sample], full: FullStep | None, changed: bool
    ) -> tuple[Findings, Plan]:
        age, control = step - self._plan.last, self._look.control
        longest = 1 if changed else min(2 * age, self._longest)
        findings = self._look.at_everything(step, frame, samples, full, self.thin, age, longest)
        interval = longest
        if not findings.strain <= 1:
            bearable = age * min(_BEARABLE / findings.strain, 1.0)
            interval = min(int(bearable), longest) if bearable > 1 else 1
        most_error = self._full.count * control.budget.limit(interval) if control else math.inf
        return findings, Plan(step, step + interval, most_error, bool(control and control.unmet))

    def _on_root(self, step: int, ensemble: Ensemble, exchange: Exchange, work: Any) -> Any:
        """What `work` gives for a copy of the ensemble's frame, which every process then takes. Collective."""

        def done() -> tuple[Any, Any, int]:
            frame = ensemble.frame()
            result = work(frame)
            sums = self._sweep.lay_out(step, len(frame.U)).sums.size
            self._shape = self._sweep.form(step, len(frame.U)).shape
            return result, None if frame.U is ensemble.U else (frame.U, frame.R, frame.scale), sums

        result, new, sums = self._team.on_root(done)
        if new:
            dual, watch = ensemble.dual, self._particle_watch
            ensemble.U, ensemble.R, ensemble.scale = new
            watch.axes = watch.axes @ dual @ ensemble.modes.T if len(watch.axes) else watch.axes
        exchange.expect(sums)
        return result

    def state(self) -> dict[str, np.ndarray]:
        """All that `restore` needs, but for `due` and `thin`. Only the root's is whole. Collective."""
        state = self._sampling.choice.as_arrays()
        if self._every_step:
            watch = self._particle_watch
            state |= {
                f"watch/{name}": a
                for name, a in (self._look.model_watch.state | {"axes": watch.axes}).items()
            }
            state["plan"] = np.array([*self._plan, self._team.fold(self._loss, max), *watch.limits], float)
        if self._look.control:
            state |= {
                "pilots": self._full.states(self._team),
                "unseen": np.array([self._look.control.unseen]),
            }
        return state

    def restore(self, state: dict[str, np.ndarray], step: int) -> None:
        """A checkpoint that has no plan gets a look at once. Collective."""
        self._sampling.adopt(Choice.from_arrays(state), step - 1)
        self.due |= self._every_step
        self._plan = Plan(step - 1, step)
        with self._team.together():
            if self._look.control:
                self._look.control.unseen = float(state["unseen"][0])
                self._full.begin(state["pilots"])
            if "plan" in state and step:
                last, following, most_error, unmet, loss, *limits = state["plan"].tolist()
                self._plan, self._loss = (
                    Plan(int(last), int(following), most_error, bool(unmet)),
                    bool(loss),
                )
                watches = {
                    name[6:]: np.array(a, order="C") for name, a in state.items() if name.startswith("watch/")
                }
                self._particle_watch.axes, self._particle_watch.limits = watches.pop("axes"), Limits(*limits)
                self._look.model_watch.state = watches
                self._shape = self._sweep.form(step - 1, len(state["U"])).shape
