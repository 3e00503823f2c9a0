"""The particles of one simulation, with the steering and the diagnostics that follow them."""

import contextlib
import dataclasses
from collections.abc import Iterator

import numpy as np

from dlr_mpi.common.flags import Flag
from dlr_mpi.control.context import Context
from dlr_mpi.control.panel import Held, Panel
from dlr_mpi.control.steering import ILL_CONDITIONED_VOTE, Steering, first_decisions
from dlr_mpi.diagnostics import statistics
from dlr_mpi.diagnostics.shadows import Shadows
from dlr_mpi.diagnostics.statistics import Moments, Statistics
from dlr_mpi.diagnostics.warnings import warnings_for
from dlr_mpi.ensemble import records, start
from dlr_mpi.ensemble.change import Change
from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.ensemble.observing import Observer
from dlr_mpi.ensemble.state import Ledger, State
from dlr_mpi.equation.schemes import SCHEMES
from dlr_mpi.equation.sources import Tile
from dlr_mpi.errors import InputError, RunError
from dlr_mpi.lowering.verification import verify
from dlr_mpi.methods import replicas
from dlr_mpi.methods.divergence import Diverged
from dlr_mpi.methods.exchange import Exchange
from dlr_mpi.methods.further import ModeStep
from dlr_mpi.methods.step import Stepper
from dlr_mpi.methods.sweep import Sweep
from dlr_mpi.parallel.team import Team
from dlr_mpi.run import older_states
from dlr_mpi.run.problem import Problem
from dlr_mpi.storage.checkpoint import Snapshot


class Engine:
    """Making one is collective, and so is every method that does not say otherwise."""

    last_step: ModeStep

    @np.errstate(all="ignore")
    def __init__(
        self,
        problem: Problem,
        team: Team,
        snapshot: Snapshot | None = None,
        foreseen: int = 0,
        start_share: float = 1.0,
    ) -> None:
        """Start from `snapshot`, or else from the initial samples.

        The model must have passed its checks. The warnings that those have `foreseen` hold for every row.
        The fit of the initial samples aims at `start_share` of an adaptive rank's tolerance.
        """
        self._foreseen = Flag(foreseen)
        settings, dynamics, sources = problem.settings, problem.dynamics, problem.sources
        self.problem, self._settings, self._team = problem, settings, team
        self.local = team.share(settings.particles)
        problem.model.forget()
        self.sweep = Sweep(problem.model, sources, settings, SCHEMES[settings.scheme])
        self._exchange = exchange = Exchange(team)
        self._stepper = Stepper(settings, self.sweep, dynamics, exchange, team)
        with team.together():
            self._shadows = shadows = Shadows(dynamics, sources, settings, team)
        self._ledger = ledger = self._restore(snapshot) if snapshot else self._begin(start_share)
        context = Context(settings, dynamics, sources, self.sweep, exchange, team)
        self._steering = Steering(context, self._stepper, ledger.steering)
        self._observer = Observer(problem.model, settings, self.ensemble)
        carried = {"shadows": shadows.paths, "halved": shadows.halved, "tracked": self._steering.tracked}
        self.state = State(ledger, self.ensemble, self._observer.running, carried)
        shadows.paths.steps_done = self._steering.tracked.steps_done = ledger.steps_done
        with team.together():
            if snapshot:
                self.state.take_particles(snapshot.columns, snapshot.subsets)
            else:
                self._observer.begin(self.t)

    @property
    def steps_done(self) -> int:
        return self._ledger.steps_done

    @property
    def regularised_steps(self) -> int:
        return self._ledger.regularised_steps

    @property
    def left_out(self) -> float:
        """By the start's fit, as a root mean square."""
        return self._ledger.left_out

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
        ledger, ensemble, exchange, stepper = self._ledger, self.ensemble, self._exchange, self._stepper
        n, grid = ledger.steps_done, self._settings.grid
        try:
            with exchange:
                self._verify(n)
                self._shadows.step()
            self._steering.step(ensemble, n, votes)
            if self._observer.running.state.size:
                with exchange:
                    self._observer.advance(grid.time(n + 1), grid.dt(n))
        except (InputError, RunError) as error:
            raise self._under_way(error) from None
        self.last_step = ModeStep(stepper.used, ensemble.U, stepper.R, ensemble.scale)
        ledger.regularised_steps += stepper.alpha > 0
        if ledger.steering.unmet or stepper.singular:
            ledger.warnings |= (
                Flag.RANK_AT_MAX.value if ledger.steering.unmet else Flag.SINGULAR_GRAMIAN.value
            )
        ledger.steps_done += 1
        return exchange.votes % ILL_CONDITIONED_VOTE

    def _verify(self, n: int) -> None:
        """The shadows check the model's functions as they step. A process that has none takes a few particles."""
        grid, ensemble = self._settings.grid, self.ensemble

        def states() -> tuple[np.ndarray, Tile]:
            few = ensemble.particles[:2]
            tile = self.problem.sources.tile(few, n, grid.dt(n), ensemble.p[:, :2].copy())
            return ensemble.modes.T @ ensemble.Y_of(few), tile

        if ensemble.particles and not self._shadows.paths.particles:
            verify(self.problem.model, grid.time(n), grid.dt(n), states)

    @np.errstate(all="ignore")
    def apply(self, change: Change) -> None:
        """Change every particle now, between two steps."""
        with self._together():
            self.state.apply(change)
        self._take_sums()
        with self._together():
            if self._observer.running.state.size:
                self._observer.advance(self.t, 0.0)

    def expect(self, source: int, spreads: np.ndarray | None) -> None:
        """Note the spread of each field that changes from a `source` will leave, or that none is to come."""
        self._steering.expect(self.steps_done, source, self._team.broadcast(spreads))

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
        raised = Flag(self._ledger.warnings) | self._foreseen
        if Flag.UNSTABLE_STEP not in raised and shadows.see_a_blow_up(ensemble, self.steps_done):
            raised |= Flag.UNSTABLE_STEP
        updated = bool(self._ledger.changes)
        warnings = warnings_for(
            found, measured, model.equation, raised, self._settings, self.steps_done, updated
        )
        return dataclasses.replace(found, warnings=warnings)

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
        self._ledger.warnings = 0

    def first_particles(self, count: int) -> np.ndarray:
        """Y of the first particles of the whole ensemble."""
        held = Held(Panel.of(tuple(range(count))), self.ensemble, self._team)
        return self._team.sum(held.placed(held.Y))

    def snapshot(self) -> Snapshot:
        """Its arrays are views, which the next step changes."""
        with self._together():
            return Snapshot(*self.state.as_arrays())

    def _restore(self, snapshot: Snapshot) -> Ledger:
        shared, stored = snapshot.shared, snapshot.columns["Y"]
        store, particles = stored, range(self.local.start, self.local.stop)
        if len(stored) < self._settings.max_rank:
            store = np.zeros((self._settings.max_rank, len(particles)))
            store[: len(stored)] = stored
        with self._team.together():
            p = self.problem.sources.p(particles)
        self.ensemble = Ensemble(np.array(shared["U"], order="C"), store, particles, p, shared.get("scale"))
        self.ensemble.R = np.array(shared["R"], order="C")
        if "squares" in shared:
            self.ensemble.note_sums(np.c_[shared["squares"], shared["centre"]], 1)
        else:
            self._take_sums()
        if "ledger" in shared:
            return records.from_arrays(shared, "ledger")
        return older_states.ledger_of(snapshot, self._settings, self.local)

    def _begin(self, share: float) -> Ledger:
        problem, settings = self.problem, self._settings
        if (rank := settings.adaptive) and share < 1:
            rank = dataclasses.replace(rank, tolerance=share * rank.tolerance, atol=share * rank.atol)
            settings = dataclasses.replace(settings, rank=rank)
        self.ensemble, left_out = start.fit(problem.model.equation, problem.sources, settings, self._team)
        self._take_sums()
        return Ledger(self._team.broadcast(first_decisions(self.ensemble, settings.particles)), left_out)

    def _take_sums(self) -> None:
        """Of the stored particles, where no pass has."""
        stored = self.ensemble.frame()
        stored.R = np.eye(stored.R.shape[1])
        Y = self._team.fold(statistics.moments_of_Y(stored), Moments.merge)
        self.ensemble.note_sums(np.c_[Y.squares / Y.count + np.outer(Y.mean, Y.mean), Y.mean], 1)
