"""Assimilating readings into a run's engine, and what a row of its file holds of that."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dlr_mpi.common.flags import Flag
from dlr_mpi.diagnostics.innovations import Evidence
from dlr_mpi.diagnostics.statistics import Moments, moments_of_observable
from dlr_mpi.equation.observations import Observations, error_of
from dlr_mpi.equation.schedule import Schedule
from dlr_mpi.errors import InputError, RunError
from dlr_mpi.lowering.graph import Matrix
from dlr_mpi.methods import forecast
from dlr_mpi.methods.kalman import Errors, analyse
from dlr_mpi.methods.sensors import Affine, Sensors
from dlr_mpi.methods.update import Update, move
from dlr_mpi.parallel.team import Team
from dlr_mpi.preflight.operators import operator_graph
from dlr_mpi.run.engine import Engine
from dlr_mpi.storage.filter_file import BY_HAND, RECORD
from dlr_mpi.storage.run_file import PARAMETER_MOMENTS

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
        self._updates: list[Update] = []
        self.by_hand = 0  # the number of updates that are not in the schedule
        self._evidence: dict[int, Evidence] = {}  # by set
        self._alarm: tuple[int, str] = (-1, "")  # the step and the text of the latest
        self._sensors = {
            number: self._sensors_for(each, schedule.key(number), each.times.item(0))
            for number, each in enumerate(schedule.sets)
            if len(each.times)
        }

    def assimilate_due(self) -> None:
        """Take in the scheduled readings of the present time."""
        for number, row in self._schedule.due.get(self._engine.steps_done, ()):
            try:
                self.apply(self._analysed(self._schedule.sets[number], row, self._sensors[number], number))
            except InputError as error:  # Once the run has begun, a wrong value is no longer bad input.
                raise RunError(f"at t = {self._engine.t:g}, {error}") from None

    def analysed(self, readings: Observations) -> Update:
        """The update for a row that the user gives now. Nothing is changed yet."""
        key = "the operator of assimilate()"
        self._model.functions.findings.pop(key, None)  # The last one may have been another function.
        return self._analysed(readings, 0, self._sensors_for(readings, key, self._engine.t), BY_HAND)

    def apply(self, update: Update) -> None:
        self._engine.apply(update)  # type: ignore[attr-defined]
        self._note(dataclasses.replace(update, move=None))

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
        """Not collective."""
        for update in self._updates:
            if update.operator is not None and update.node is None:
                raise InputError(
                    f"replay() needs the function that assimilate() was given at t = {update.t:g}, before the run "
                    "was resumed, and a checkpoint cannot hold a function; make it one of the model's observables, "
                    "and give assimilate() its name"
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
        self._evidence[update.set] = evidence
        self.by_hand += update.set == BY_HAND
        self._updates.append(update)

    def _sensors_for(self, readings: Observations, key: str, t: float) -> Sensors:
        ensemble, settings, k = self._engine.ensemble, self._settings, len(self._engine.ensemble.stored)
        w = forecast.first_particles(ensemble, min(_TRIED, settings.particles), self._team)
        with self._team.together():
            node = operator_graph(
                self._model, readings, key, t, ensemble.modes.T @ (ensemble.R @ w[:k]), w[k:]
            )
        return Sensors(self._model, node, key, settings.particles, settings.trace)

    @np.errstate(all="ignore")
    def _analysed(self, readings: Observations, row: int, sensors: Sensors, number: int) -> Update:
        engine, team, particles = self._engine, self._team, self._settings.particles
        ensemble, k = engine.ensemble, len(engine.ensemble.stored)
        used = np.flatnonzero(~np.isnan(readings.values[row]))
        y, errors = readings.values[row, used], Errors(error_of(readings, row, used))
        with team.together():
            predict = sensors.on(ensemble, engine.t, used)
        before, inflation = forecast.forecast(ensemble, predict, errors, readings.inflation, particles, team)
        if not math.isfinite(np.square(before.sensed).sum() + np.square(before.predicted).sum()):
            raise InputError(
                f"{sensors.name} is NaN or infinite on some particles; look for a division by zero, or a log or "
                "root of a negative number"
            )
        analysis = analyse(before, y, errors, k)

        def whole(w: np.ndarray) -> np.ndarray:
            """Rows of w = [Ỹ; p] as rows of [X; p]."""
            return np.concatenate([w[..., :k] @ ensemble.R.T @ ensemble.modes, w[..., k:]], axis=-1)

        matrix = sensors.node.matrix if isinstance(sensors.node, Matrix) else None
        name = readings.operator if isinstance(readings.operator, str) else ""
        return Update(
            step=engine.steps_done,
            number=len(self._updates),
            t=engine.t,
            innovation=float(analysis.innovation),
            log_likelihood=float(analysis.log_likelihood),
            count=len(y),
            set=number,
            operator=name if matrix is None else None,
            inflation=inflation.factor,
            mean=np.empty(0) if inflation.factor == 1 else whole(inflation.mean),
            directions=whole(analysis.G.T),
            target=analysis.W @ y,
            weights=analysis.W if matrix is None else analysis.W @ matrix[used],
            used=used if matrix is None else used[:0].copy(),
            node=sensors.node if matrix is None else None,
            move=functools.partial(
                move, analysis, y, predict, inflation, engine.problem.sources, len(self._updates)
            ),
        )
