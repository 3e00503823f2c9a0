"""The particles of one simulation, with all that watches and steers them."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from dlr_mpi.common.flags import Flag
from dlr_mpi.control.review import THIN, Review
from dlr_mpi.control.scouts import collect
from dlr_mpi.diagnostics import statistics
from dlr_mpi.diagnostics.shadows import Shadows
from dlr_mpi.diagnostics.statistics import Moments, Statistics
from dlr_mpi.diagnostics.warnings import warnings_for
from dlr_mpi.ensemble import start
from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.ensemble.modes import condition
from dlr_mpi.ensemble.observing import Observer
from dlr_mpi.equation.schemes import SCHEMES
from dlr_mpi.errors import InputError, RunError
from dlr_mpi.methods import replicas
from dlr_mpi.methods.divergence import Diverged
from dlr_mpi.methods.exchange import VOTE_BITS, Exchange
from dlr_mpi.methods.further import ModeStep
from dlr_mpi.methods.step import Stepper
from dlr_mpi.methods.sweep import Sweep
from dlr_mpi.parallel.team import Team
from dlr_mpi.run.problem import Problem
from dlr_mpi.storage.checkpoint import Snapshot

_THIN = 1 << (VOTE_BITS - 1)  # the lower votes are the caller's


class Engine:
    """Making one is collective, and so is every method that does not say otherwise."""

    steps_done: int
    regularised_steps: int
    left_out: float  # by the start's fit, as a root mean square
    last_step: ModeStep
    ensemble: Ensemble
    _thin: bool  # whether this process found the last Gramian ill-conditioned; it says so in the next step

    @np.errstate(all="ignore")
    def __init__(
        self, problem: Problem, team: Team, snapshot: Snapshot | None = None, foreseen: int = 0
    ) -> None:
        """Start from `snapshot`, or else from the initial samples.

        The model must have passed its checks. The warnings that those have `foreseen` hold for every row.
        """
        self._foreseen = Flag(foreseen)
        settings, dynamics, sources = problem.settings, problem.dynamics, problem.sources
        self.problem, self._settings, self._team = problem, settings, team
        self.local = team.share(settings.particles)
        problem.model.forget()
        self.sweep = Sweep(problem.model, sources, settings, SCHEMES[settings.scheme])
        self._exchange = Exchange(team)
        self._stepper = Stepper(settings, self.sweep, dynamics.implicit, self._exchange, team)
        self._review = Review(dynamics, sources, settings, self.sweep, team)
        with team.together():
            self._shadows = Shadows(dynamics, sources, settings, team)
        if snapshot:
            self._restore(snapshot)
        else:
            self._begin()

    @property
    def t(self) -> float:
        return self._settings.grid.time(self.steps_done)

    @property
    def U(self) -> np.ndarray:
        """The modes in the user's units, so that X = UᵀY."""
        return self.ensemble.modes

    @property
    def rank(self) -> int:
        return len(self.ensemble.U)

    def Y(self, columns: slice = slice(None)) -> np.ndarray:
        """Columns of this process's Y, as a new array. Not collective."""
        return self.ensemble.Y(columns)

    def parameters(self, columns: slice = slice(None)) -> np.ndarray:
        """As `Y`, for the parameters."""
        return self.ensemble.p[:, columns].copy()

    @np.errstate(all="ignore")
    def observed(self, name: str, columns: slice = slice(None)) -> np.ndarray:
        """As `Y`, for an observable: (n,) or (entries, n)."""
        values = self._observer.reader(name, self.t)(columns)
        return values if self.problem.model.observable_shape(name) else values[0]

    @np.errstate(all="ignore")
    def step(self, votes: int = 0) -> int:
        """Take one step. Returns the bitwise or of every process's `votes`, of which there are four bits."""
        n, ensemble, exchange, grid = self.steps_done, self.ensemble, self._exchange, self._settings.grid
        self.problem.model.forget()
        try:
            if self._review.due:
                self._review.run(n, ensemble, exchange)
            if self._shadows.count:
                with exchange:
                    self._shadows.step()
            used, exchange.votes = ensemble.U, votes | self._thin * _THIN
            self._stepper.step(ensemble, n)
            if self._observer.running.state.size:
                with exchange:
                    self._observer.advance(grid.time(n + 1), grid.dt(n))
        except (InputError, RunError) as error:
            raise self._under_way(error) from None
        self.last_step = ModeStep(used, ensemble.U, ensemble.R, ensemble.scale)
        self._thin = self._stepper.conditioning > THIN
        self._review.after_step(ensemble, thin=bool(exchange.votes & _THIN))
        self.regularised_steps += self._stepper.alpha > 0
        if self._review.unmet or self._stepper.singular:
            self._raised |= Flag.RANK_AT_MAX if self._review.unmet else Flag.SINGULAR_GRAMIAN
        self.steps_done += 1
        return exchange.votes % _THIN

    def _under_way(self, error: Exception) -> Exception:
        """Say when the model failed. Once the run has begun, a wrong value from it is no longer bad input."""
        return (
            error if isinstance(error, Diverged | replicas.Apart) else RunError(f"at t = {self.t:g}, {error}")
        )

    @contextlib.contextmanager
    def _together(self) -> Iterator[None]:
        """Local work. It fails on all processes if it, or any work since the last step, has failed on one."""
        try:
            with self._exchange:
                yield
            self._exchange.raise_failure()
        except (InputError, RunError) as error:
            raise self._under_way(error) from None

    @np.errstate(all="ignore")
    def statistics(self, observables: bool = True) -> Statistics:
        """Of the whole ensemble, as it stands."""
        ensemble, team, model, shadows = self.ensemble, self._team, self.problem.model, self._shadows
        names, fields = list(model.equation.observables) if observables else [], model.equation.fields
        with self._together():
            moments = [statistics.moments_of_Y(ensemble), *(m for name in names for m in self._moments(name))]
        Y, *each = team.fold(moments, lambda a, b: list(map(Moments.merge, a, b)))
        # The last step's U has met no checksum yet.
        replicas.check(ensemble.U, ensemble.gramian, self.t, team)
        observed = {
            name: statistics.observed(each[2 * i], each[2 * i + 1], model.observable_shape(name))
            for i, name in enumerate(names)
        }
        measured = shadows.compare(ensemble, Y.mean @ ensemble.modes)
        found = statistics.summarise(
            ensemble.modes, Y, observed, measured.errors, measured.step_errors, fields
        )
        raised = (
            self._raised
            | self._foreseen
            | Flag(Flag.UNSTABLE_STEP * shadows.zigzag(ensemble, self.steps_done))
        )
        return dataclasses.replace(
            found, warnings=warnings_for(found, measured, fields, raised, self._settings, self.steps_done)
        )

    def _moments(self, name: str) -> tuple[Moments, Moments]:
        """Of an observable on this process's particles, and of what full order adds to it on its shadows."""
        read, paths, first = self._observer.reader(name, self.t), self._shadows.paths, self.local.start
        truth = paths.observed(name)
        twins = [truth[:, :0], *(read(slice(at - first, at - first + 1)) for at in paths.particles)]
        values = statistics.moments_of_observable(read, len(truth), len(self.ensemble.particles))
        return values, statistics.moments_of(truth - np.hstack(twins))

    @np.errstate(all="ignore")
    def try_pass(self, count: int) -> None:
        """A pass over `count` copies of local particles, to be timed. It is local, and moves no particle."""
        copies = self.ensemble.frame()
        columns = np.arange(count) % len(copies.particles)
        copies.store, copies.p = copies.store.take(columns, axis=1), copies.p.take(columns, axis=1)
        copies.particles = range(count)
        self.sweep.run(copies, max(self.steps_done - 1, 0))

    def clear_warnings(self) -> None:
        self._raised = Flag(0)

    def first_particles(self, count: int) -> np.ndarray:
        """Y of the first particles of the whole ensemble."""
        return self._team.sum(collect(self.ensemble, range(count)))

    def snapshot(self) -> Snapshot:
        """Its arrays are views, which the next step changes."""
        ensemble, review, running = self.ensemble, self._review, self._observer.running.state
        with self._together():
            counters = [self.steps_done, self.regularised_steps, self._raised]
        counters += [self._team.fold(self._thin, max), review.thin, review.due]
        shared = {
            **{name: getattr(ensemble, name) for name in ("U", "R", "gramian", "centre", "squares")},
            **({} if ensemble.scale is None else {"scale": ensemble.scale}),
            "counters": np.array(counters, np.int64),
            "left_out": np.array([self.left_out]),
        }
        columns = {"Y": ensemble.stored} | ({"running": running} if len(running) else {})
        return Snapshot(shared | review.state(), columns, self._shadows.state())

    def _restore(self, snapshot: Snapshot) -> None:
        shared, stored = snapshot.shared, snapshot.columns["Y"]
        store, particles = stored, range(self.local.start, self.local.stop)
        if len(stored) < self._settings.max_rank:
            store = np.zeros((self._settings.max_rank, len(particles)))
            store[: len(stored)] = stored
        with self._team.together():
            p = self.problem.sources.p(particles)
        self.ensemble = ensemble = Ensemble(
            np.array(shared["U"], order="C"), store, particles, p, shared.get("scale")
        )
        ensemble.R = np.array(shared["R"], order="C")
        if "squares" in shared:
            ensemble.note_sums(np.c_[shared["squares"], shared["centre"]], 1)
        else:
            self._take_sums()
        self.steps_done, self.regularised_steps, raised, *switches = shared["counters"].tolist()
        self._thin, self._review.thin, self._review.due = map(bool, switches)
        self._raised, self.left_out = Flag(raised), float(shared["left_out"][0])
        self._review.restore(shared, self.steps_done)
        self._shadows.restore(snapshot.subsets, self.steps_done)
        self._observer = Observer(self.problem.model, self._settings, ensemble)
        self._observer.running.state[...] = snapshot.columns.get("running", math.nan)

    def _begin(self) -> None:
        problem, team = self.problem, self._team
        self.ensemble, self.left_out = start.fit(
            problem.model.equation, problem.sources, self._settings, team
        )
        self._take_sums()
        self._thin = team.broadcast(condition(self.ensemble.squares, 0.0) > THIN)
        self._review.begin(self._thin)
        self.steps_done = self.regularised_steps = 0
        self._raised = Flag(0)
        self._observer = Observer(problem.model, self._settings, self.ensemble)
        with team.together():
            self._observer.begin(self.t)

    def _take_sums(self) -> None:
        """Of the stored particles, where no pass has."""
        stored = self.ensemble.frame()
        stored.R = np.eye(stored.R.shape[1])
        Y = self._team.fold(statistics.moments_of_Y(stored), Moments.merge)
        self.ensemble.note_sums(np.c_[Y.squares / Y.count + np.outer(Y.mean, Y.mean), Y.mean], 1)
