"""Assimilating readings into a run's engine, and what a row of its file holds of that."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from dlr_mpi.common import checks
from dlr_mpi.common.flags import Flag
from dlr_mpi.control.outlook import Outlook
from dlr_mpi.diagnostics.innovations import Evidence
from dlr_mpi.diagnostics.statistics import Moments, moments_of_observable
from dlr_mpi.equation.observations import Observations, error_of
from dlr_mpi.equation.schedule import Schedule
from dlr_mpi.errors import InputError, RunError
from dlr_mpi.lowering.graph import Matrix, evaluate
from dlr_mpi.methods import forecast
from dlr_mpi.methods.forecast import Inflation
from dlr_mpi.methods.kalman import Errors, Forecast, analyse
from dlr_mpi.methods.sensors import Affine, Prediction, Sensors
from dlr_mpi.methods.update import Gain, Update, move
from dlr_mpi.parallel.team import Team
from dlr_mpi.preflight.operators import operator_graph
from dlr_mpi.run.engine import Engine
from dlr_mpi.storage.filter_file import BY_HAND, RECORD
from dlr_mpi.storage.run_file import PARAMETER_MOMENTS

# Gains are kept for replays up to this size, since every process and every checkpoint holds them all.
_KEPT_BYTES = 200_000_000
# A gain counts as this much more, which bounds the number of datasets in a checkpoint.
_BYTES_BESIDE = 50_000
_TRIED = 7  # An operator is tried on this many particles, which is unlikely to be the length of another axis.


def check_can_update(particles: int) -> None:
    if particles < 2:
        raise InputError(
            "solver.particles is 1, but an update needs the ensemble's covariance; use thousands"
        )


def check_same_readings(digest: str, team: Team) -> None:
    """Collective."""
    message = (
        f"process {team.index} has other readings than process 0. They share one ensemble, so give all the same, "
        "and seed any random numbers that go into them"
    )
    team.raise_first(None if team.broadcast(digest) == digest else InputError(message))


class Filter:
    """The updates of one engine. Making one is collective, and so is each method that does not say otherwise."""

    def __init__(self, engine: Engine, schedule: Schedule, team: Team) -> None:
        self._engine, self._schedule, self._team = engine, schedule, team
        self._model, self._settings = engine.problem.model, engine.problem.settings
        self._updates = cast(list[Update], engine.state.ledger.changes)
        self.by_hand = 0  # the number of updates that are not in the schedule
        self._evidence: dict[int, Evidence] = {}  # by set
        self._last: dict[int, list[float] | None] = {}  # by set, the variances after its latest update
        self._kept_bytes = 0
        self._is_unchanged: dict[int, Callable[[], bool]] = {}  # for the functions that updates by hand had
        self._is_steered = any(self._settings.sample_error) or bool(self._settings.adaptive)
        self._alarm: tuple[int, str] = (-1, "")  # the step and the text of the latest
        self._sensors = {
            number: self._sensors_for(each, schedule.key(number), each.times.item(0))
            for number, each in enumerate(schedule.sets)
            if len(each.times)
        }
        for update in self._updates:  # A checkpoint has brought these, but not their operators.
            if (gain := update.gain) and gain.used is not None and update.set != BY_HAND:
                checks.settle(gain, node=self._sensors[update.set].node)
            elif gain and gain.observable:
                checks.settle(gain, node=self._model.observable(gain.observable, update.t))
            self._note(update)

    def assimilate_due(self) -> None:
        """Take in the scheduled readings of the present time. Call it at the start and after every step."""
        step = self._engine.steps_done
        # The spread changes fastest at first, so the outlook is renewed after 0, 1, 2, 4, 8... steps.
        if self._is_steered and step & (step - 1) == 0:
            for number in sorted(self._sensors.keys() - self._last.keys()):
                self._foresee(number)
        for number, row in self._schedule.due.get(step, ()):
            try:
                self.apply(self._analysed(self._schedule.sets[number], row, self._sensors[number], number))
            except InputError as error:  # Once the run has begun, a wrong value is no longer bad input.
                raise RunError(f"at t = {self._engine.t:g}, {error}") from None

    def analysed(self, readings: Observations) -> Update:
        """The update for a row that the user gives now. Nothing is changed yet."""
        key = "the operator of assimilate()"
        self._model.functions.findings.pop(key, None)  # The last one may have been another function.
        sensors, t = self._sensors_for(readings, key, self._engine.t), self._engine.t
        update = self._analysed(readings, 0, sensors, BY_HAND)
        if callable(readings.operator) and self._kept_bytes < _KEPT_BYTES:
            node, (x, p) = sensors.node, self._some_states(1)
            value = functools.partial(evaluate, node, {"x": x, "p": p}, t)
            with self._team.together():
                first = value().copy()
            self._is_unchanged[update.number] = lambda: np.array_equal(value(), first, equal_nan=True)
        return update

    def apply(self, update: Update) -> None:
        self._engine.apply(update)
        variances = None
        if self._is_steered:
            self._engine.expect(update.set, update.spreads_to_come)
            variances = self._outlook().present().tolist()
        gain = update.gain if self._kept_bytes < _KEPT_BYTES else None
        self._updates[-1] = dataclasses.replace(update, gain=gain, variances=variances, move=None)
        self._note(self._updates[-1])

    def record(self, first: int = 0) -> np.ndarray:
        """A `RECORD` for each update from number `first` on. Not collective."""
        names = RECORD.names or ()
        return np.array(
            [tuple(getattr(each, name) for name in names) for each in self._updates[first:]], RECORD
        )

    def warnings(self, after: int = -1) -> dict[Flag, str]:
        """Of the updates that came `after` so many steps. Not collective."""
        return {Flag.INNOVATION_LARGE: self._alarm[1]} if self._alarm[0] > after else {}

    def to_replay(self) -> list[Update]:
        """All updates, if each can be repeated."""
        with self._team.together():
            for update in self._updates:
                if update.gain is None:
                    raise InputError(
                        f"replay() needs the gains of all updates, but from t = {update.t:g} on they were not kept, "
                        f"since they passed {checks.size(_KEPT_BYTES)}; run in shorter legs, chained by start="
                    )
                is_lost = update.gain.used is not None and update.gain.node is None
                if is_lost or not self._is_unchanged.get(update.number, lambda: True)():
                    cause = "a checkpoint cannot hold a function" if is_lost else "it now gives other values"
                    raise InputError(
                        f"replay() needs the function that assimilate() was given at t = {update.t:g}, but {cause}; "
                        "make it one of the model's observables, and give assimilate() its name"
                    )
        return self._updates

    @np.errstate(all="ignore")
    def row(self) -> dict[str, Any]:
        """By dataset: the moments of the parameters and of what each set measures."""
        ensemble, values = self._engine.ensemble, dict[str, Any]()
        if self._model.q:
            moments = self._moments(lambda columns: ensemble.p[:, columns], self._model.q)
            values |= dict(zip(PARAMETER_MOMENTS, moments, strict=False))
        for number, sensors in self._sensors.items():
            names = (f"observations/{number}/{part}" for part in ("mean", "variance"))
            values |= dict(
                zip(names, self._band(sensors) or [np.full(sensors.node.size, np.nan)] * 2, strict=True)
            )
        return values

    def _band(self, sensors: Sensors) -> tuple[np.ndarray, ...]:
        """It is empty where the operator fails, since one may be defined at its readings' times alone."""
        ensemble, particles, team = self._engine.ensemble, self._settings.particles, self._team
        with contextlib.suppress(InputError, RunError):
            with team.together():
                predict = sensors.on(ensemble, self._engine.t)
            if not isinstance(predict, Affine):
                return self._moments(
                    lambda at: predict(forecast.particles_at(ensemble, at)), sensors.node.size
                )
            mean, covariance = forecast.moments(ensemble, particles, team)
            variance = (predict.lift @ covariance * predict.lift).sum(axis=1) * (1 - 1 / particles)
            return predict(mean[:, None])[:, 0], np.maximum(variance, 0.0)
        return ()

    def _moments(self, read: Callable[[slice], np.ndarray], entries: int) -> tuple[np.ndarray, ...]:
        with self._team.together():
            mine = moments_of_observable(read, entries, len(self._engine.ensemble.particles))
        total = self._team.fold(mine, Moments.merge)
        return total.mean, total.squares / total.count

    def _note(self, update: Update) -> None:
        evidence = self._evidence.get(update.set, Evidence()).after(update.innovation, update.count)
        if evidence.is_alarming:
            name = "assimilate()" if update.set == BY_HAND else self._schedule.name(update.set)
            is_full = self._engine.rank >= min(self._model.dim, self._settings.particles)
            self._alarm = update.step, evidence.warning(update.t, name, is_full)
        self._evidence[update.set], self._last[update.set] = evidence, update.variances
        self.by_hand += update.set == BY_HAND
        if update.gain:
            self._kept_bytes += update.gain.directions.nbytes + update.gain.weights.nbytes + _BYTES_BESIDE

    def _some_states(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """X and p of the first particles."""
        ensemble, k = self._engine.ensemble, len(self._engine.ensemble.stored)
        w = forecast.first_particles(ensemble, min(count, self._settings.particles), self._team)
        return ensemble.modes.T @ (ensemble.R @ w[:k]), w[k:]

    def _sensors_for(self, readings: Observations, key: str, t: float) -> Sensors:
        x, p = self._some_states(_TRIED)
        with self._team.together():
            node = operator_graph(self._model, readings, key, t, x, p)
        return Sensors(self._model, node, key, self._settings.particles, self._settings.trace)

    def _outlook(self) -> Outlook:
        return Outlook(self._engine.ensemble, self._model.equation.fields)

    @np.errstate(all="ignore")
    def _foresee(self, number: int) -> None:
        """Tell the steering what a set would leave of the present spread, before its first update."""
        readings = self._schedule.sets[number]
        with contextlib.suppress(InputError, RunError):  # The operator may be undefined on such early states.
            before = self._forecast(readings, 0, self._sensors[number])[0]
            self._engine.expect(number, self._outlook().to_come(before, len(readings.times), None))

    def _forecast(
        self, readings: Observations, row: int, sensors: Sensors
    ) -> tuple[Forecast, Inflation, Prediction, Errors, np.ndarray]:
        ensemble, team, particles = self._engine.ensemble, self._team, self._settings.particles
        used = np.flatnonzero(~np.isnan(readings.values[row]))
        errors = Errors(error_of(readings, row, used))
        with team.together():
            predict = sensors.on(ensemble, readings.times.item(row), used)
        before, inflation = forecast.forecast(ensemble, predict, errors, readings.inflation, particles, team)
        if not math.isfinite(np.square(before.sensed).sum() + np.square(before.predicted).sum()):
            raise InputError(
                f"{sensors.name} is NaN or infinite on some particles; look for a division by zero, or a log or "
                "root of a negative number"
            )
        return before, inflation, predict, errors, used

    @np.errstate(all="ignore")
    def _analysed(self, readings: Observations, row: int, sensors: Sensors, number: int) -> Update:
        engine, ensemble, k = self._engine, self._engine.ensemble, len(self._engine.ensemble.stored)
        before, inflation, predict, errors, used = self._forecast(readings, row, sensors)
        y = readings.values[row, used]
        analysis, to_come = analyse(before, y, errors, k), None
        later = len(readings.times) - row - 1
        if number == BY_HAND:  # Such calls may follow in every step.
            later = self._settings.grid.steps - engine.steps_done
        if self._is_steered and later:
            to_come = self._outlook().to_come(before, 1 + later, self._last.get(number))

        def whole(w: np.ndarray) -> np.ndarray:
            """Rows of w = [Ỹ; p] as rows of [X; p]."""
            return np.concatenate([w[..., :k] @ ensemble.R.T @ ensemble.modes, w[..., k:]], axis=-1)

        matrix = sensors.node.matrix if isinstance(sensors.node, Matrix) else None
        gain = Gain(
            directions=np.ascontiguousarray(whole(analysis.G.T)),
            target=analysis.W @ y,
            weights=np.ascontiguousarray(analysis.W if matrix is None else analysis.W @ matrix[used]),
            used=used if matrix is None else None,
            observable=readings.operator if isinstance(readings.operator, str) else None,
            inflation=inflation.factor,
            mean=None if inflation.factor == 1 else whole(inflation.mean),
            node=sensors.node if matrix is None else None,
        )
        done, sources = len(self._updates), engine.problem.sources
        return Update(
            step=engine.steps_done,
            number=done,
            t=engine.t,
            innovation=float(analysis.innovation),
            log_likelihood=float(analysis.log_likelihood),
            count=len(y),
            set=number,
            gain=gain,
            spreads_to_come=to_come,
            move=functools.partial(move, analysis, y, predict, inflation, sources, done),
        )
