"""A model and the solver's arguments, checked together and ready to make an engine."""

import dataclasses
import functools
import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from dlr_mpi.common import checks
from dlr_mpi.control.outlook import START_SHARE
from dlr_mpi.ensemble.ensemble import pieces
from dlr_mpi.equation.initial import Samples, read_from
from dlr_mpi.equation.observations import listed
from dlr_mpi.equation.schedule import Schedule
from dlr_mpi.equation.sde import SDE, Equation, check_sde
from dlr_mpi.equation.settings import SolverSettings
from dlr_mpi.errors import InputError
from dlr_mpi.methods.dynamics import Dynamics
from dlr_mpi.parallel.team import Team
from dlr_mpi.preflight.operators import operator_prints
from dlr_mpi.run import identity, origin
from dlr_mpi.run.continuation import Kept, find_start, settings_after
from dlr_mpi.run.engine import Engine, Snapshot
from dlr_mpi.run.failing import guard_script
from dlr_mpi.run.filtering import check_can_update, check_same_readings
from dlr_mpi.run.preflight import check_run
from dlr_mpi.run.problem import Problem
from dlr_mpi.run.resources import check_memory

log = logging.getLogger("dlr_mpi")

_PROBED_PARTICLES = 4
_PIECE = 2**14  # particles


class Setup:
    """Every check that is quick. Making one is collective."""

    def __init__(self, sde: SDE, arguments: Mapping[str, Any]) -> None:
        """`arguments` are the keywords of `Simulation`."""
        arguments = dict(arguments)
        self.team = team = Team.of(arguments.pop("comm", None))
        guard_script(team)
        self.sde = sde
        self.increments = arguments.pop("increments", None)
        start, observations = arguments.pop("start", None), arguments.pop("observations", None)
        if not (start is None or isinstance(start, Kept)):
            start = team.on_root(functools.partial(find_start, start))
        self.start: Kept | None = start
        with team.together():
            check_sde(sde)
            self.equation = equation = Equation.of(sde)
            if self.start:
                settings = settings_after(self.start, arguments, equation)
                _check_parameters(self.start, equation.parameters)
            else:
                settings = checks.build("solver", arguments, SolverSettings)
            done = self.start.assimilated_until if self.start else None
            self.schedule = schedule = Schedule(settings.grid, listed(observations), done)
            unused = schedule.warnings()
            if schedule.sets:
                check_can_update(settings.particles)
                settings = dataclasses.replace(settings, cuts=schedule.cuts)
            self.settings = settings.for_dim(equation.dim)
        identity.check_agreement(team, {"model": {"dim": sde.dim}, "solver": self.settings.as_dict()})
        check_same_readings(schedule.digest(), team)
        check_memory(self.settings, equation.dim, team)
        probe, dynamics = check_run(sde, self.settings, team, self.increments, *self._kept())
        self._probe, self._unused = probe, [dynamics]
        self.warned = probe.warned
        with team.together():
            self._operators = operator_prints(probe, schedule)
        for warning in unused if team.is_root else ():
            log.warning("%s", warning)
        self.observables = {name: probe.model.observable_shape(name) for name in sde.observables}
        self.parameters = probe.model.q
        # Streams count the continuations, so none replays the noise of a run before it.
        self.stream = self.start.history.stream + 1 if self.start else 0
        if self.start and not self.start.is_last_row and team.is_root:
            log.warning(
                "The last particles in %s are from t = %g, before that run's end; going on from there.",
                self.start.path,
                self.start.t,
            )
        self.origin = team.on_root(self._origin)

    def _origin(self) -> origin.Origin:
        """Find where the particles come from, and log the warnings about that."""
        if start := self.start:
            found = origin.continued(self.sde, self.settings, start.history, start.particles, start.q)
        else:
            found = origin.fresh(self._probe, self.increments is None)
        for warning in found.warnings:
            log.warning("%s", warning)
        return found

    def engine(self, snapshot: Snapshot | None = None) -> Engine:
        """Make the start, which may take long, or restore `snapshot`. Collective."""
        with self.team.together():
            # The first run takes over the model that the checks have built, with its factorisations.
            problem = self.problem(self._unused.pop() if self._unused else None)
        return Engine(
            problem, self.team, snapshot, self.warned, START_SHARE if self.schedule.updates else 1.0
        )

    def problem(self, dynamics: Dynamics | None = None) -> Problem:
        return Problem.of(self.sde, self.settings, self.stream, self.increments, *self._kept(), dynamics)

    def _kept(self) -> tuple[Samples | None, Samples | None]:
        """The initial samples and the parameters that a start hands over."""
        if not (start := self.start):
            return None, None
        initial = read_from("initial", start.Y, start.particles, start.U.T)
        takes_over = start.q and self.equation.parameters
        return initial, read_from("parameters", start.parameters, start.particles) if takes_over else None

    def solver_table(self) -> dict[str, Any]:
        """The solver's settings as a file records them."""
        return {
            **self.settings.as_dict(),
            "start": self.start and self.start.name,
            "stream": self.stream,
            "increments": self.increments is not None,
        }

    def probe(self) -> dict[str, Any]:
        """The values that tell this model, start and increments from any other."""
        # Readings to come may change, and the times at which the model is tried must not change with them.
        uncut = dataclasses.replace(self.settings, cuts=()) if self.settings.cuts else self.settings
        probe = identity.probe(self.sde, uncut, self._probe)
        few = slice(0, min(_PROBED_PARTICLES, self.settings.particles))
        if self.start:
            X = self.start.U.T @ self.start.Y(few)
            probe["start"] = X[:: max(len(X) // 64, 1)].ravel().tolist()
        if self.increments is not None:
            probe["increments"] = np.ravel(np.asarray(self.increments(0, few), dtype=float))[:256].tolist()
        parameters = self._kept()[1] or self.equation.parameters
        if parameters and parameters.available:  # a resume reads them again, and any one may have changed
            probe["table of parameters"] = _sketch(parameters, self.settings.particles)
        return probe | self._operators


def _check_parameters(start: Kept, own: Samples | None) -> None:
    if own and start.q and (q := len(own.values(0, 0, range(1)))) != start.q:
        raise InputError(
            f"the model has {q} parameters a particle, but solver.start, {start.name}, holds {start.q}, which "
            "the run would take over; use a model with that many"
        )


def _sketch(table: Samples, particles: int) -> list[float]:
    """Each row's sum with random weights, in a unit of its own, and those units."""
    random, total = np.random.default_rng(0), 0.0
    unit = np.abs(table.values(0, 0, range(min(particles, _PIECE)))).max(axis=1) + np.finfo(float).tiny ** 0.5
    for piece in pieces(range(particles), _PIECE):
        total += table.values(0, 0, piece) @ random.normal(size=len(piece)) / unit
    return [*np.ravel(total), *np.log(unit)]
