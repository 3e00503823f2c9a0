"""The pass over one process's particles: Ỹ, and the sums from which C and G come."""

import functools
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.ensemble.records import Record
from dlr_mpi.equation.schemes import Scheme
from dlr_mpi.equation.settings import SolverSettings
from dlr_mpi.equation.sources import Sources, Tile
from dlr_mpi.kernels.products import add_moments, multiplied
from dlr_mpi.lowering import machine
from dlr_mpi.lowering.lifts import Polynomial
from dlr_mpi.lowering.lowered import Form, Pass
from dlr_mpi.lowering.model import Model
from dlr_mpi.lowering.program import Program
from dlr_mpi.methods.projection import Projection
from dlr_mpi.parallel.partition import slices

_INCREMENTS = 48_000  # So many Brownian increments are drawn at once.


@dataclass(frozen=True, eq=False)
class Fit(Record):
    """The sample rows of a closed value, and its lifts. That of Y is for the coordinates `dual` @ X."""

    rows: np.ndarray
    lifts: Polynomial
    dual: np.ndarray

    def for_modes(self, modes: np.ndarray) -> Polynomial:
        if ("Y",) not in self.lifts:
            return self.lifts
        turn = np.zeros((len(modes), len(self.dual)))
        add_moments(modes, self.dual, turn)
        return self.lifts | {("Y",): multiplied(turn, self._of_Y).T}

    @functools.cached_property
    def _of_Y(self) -> np.ndarray:
        return np.ascontiguousarray(self.lifts["Y",].T)


class Sweep:
    """Steps Y for fixed modes. With no `scheme`, it takes no sums. Nothing here is collective."""

    program: Program  # of the last pass

    def __init__(
        self, model: Model, sources: Sources, settings: SolverSettings, scheme: Scheme | None
    ) -> None:
        self._model, self._sources, self._settings, self._scheme = model, sources, settings, scheme
        self.sampled: Collection[str] | None = None  # as `Form` takes it
        self.fits: Mapping[str, Fit] = {}
        self.sums = np.zeros((0, 0))  # as `Pass` has them
        # Where a term is taken in full, the pass stores these rows times what each particle's step has outside U.
        self.directions = np.zeros((0, model.dim))
        self._graphs: tuple[int, Any] = (-1, None)
        self._form: Form | None = None
        self._laid_out: tuple[Any, ...] = (None, None)
        self._dW = functools.cache(lambda count: machine.aligned(model.m * count).reshape(model.m, count))

    def form(self, step: int, rank: int) -> Form:
        """The equation in this step. Its functions are traced once in each."""
        settings, form = self._settings, self._form
        if self._graphs[0] != step:
            t, dt = settings.grid.time(step), settings.grid.dt(step)
            self._graphs = step, self._model.graphs(t, dt, settings.trace, settings.beta_value)
        graphs = self._graphs[1]
        if form is None or form.graphs is not graphs or form.rank != rank or form.sampled != self.sampled:
            form = self._form = Form(self._model, graphs, rank, settings.particles, self.sampled)
        return form

    def lay_out(self, step: int, rank: int) -> Pass:
        """The program for this step, which is the last one's if nothing but numbers has changed."""
        form, (last, fits) = self.form(step, rank), self._laid_out
        if self.fits is not fits or (form is not last and (rank, form.shape) != (last.rank, last.shape)):
            rows = {node.group: self.fits[node.group].rows for node in form.to_fit()}
            self._pass = Pass(self._model, form, rows, self._scheme, len(self.directions))
            self._projection = Projection(form, self._pass.columns, self._model.dim)
            self.sums = sums = self._pass.sums
            self.gramian, self._moments = sums[:, :rank], sums[:, rank + 1 :]  # Σ Ỹ Ỹᵀ, Σ Z featuresᵀ
            old_Z = self._scheme and not self._scheme.after_step
            self.C = self._moments[:, self._pass.columns[("Y",)]] if old_Z else self.gramian  # Σ Z Zᵀ
        self._laid_out = form, self.fits
        return self._pass

    def run(self, ensemble: Ensemble, step: int, into: np.ndarray | None = None) -> None:
        """Replace the stored particles by Ỹ = Y + U (a Δt + b ΔW), in place or `into` a new store, and take sums."""
        t, dt = self._settings.grid.time(step), self._settings.grid.dt(step)
        lowered, particles = self._bind(ensemble, step, t), ensemble.particles
        self.program, sums = lowered.program, lowered.sums
        program = self.program
        self._projection.weigh(ensemble.dual, dt, lowered.weights)
        if len(lowered.projections):
            outside = self._outside(ensemble.U)
            self._projection.weigh(
                np.ascontiguousarray(ensemble.scaled(outside.T).T), dt, lowered.projections
            )
        sums.fill(0.0)
        R, stored = ensemble.R, ensemble.stored
        ensemble.store = ensemble.store if into is None else into
        new = ensemble.store[: len(sums) + len(lowered.projections)]
        block = program.width * (max(_INCREMENTS // (self._model.m * program.width), 1) - 1 | 1)
        for columns in slices(len(particles), block):
            dW = self._dW(columns.stop - columns.start)
            self._sources.increments.fill(dW, step, dt, particles[columns])
            program.run(t, R, stored[:, columns], dW, ensemble.p[:, columns], new[:, columns], sums)
        if 0 in particles:  # every process learns of one particle, to take products about
            sums[:, len(sums)] = new[: len(sums), 0]
        self._dt = dt

    def G(self, ensemble: Ensemble) -> np.ndarray:
        """Σ Z Dᵀ, (k, d), in the ensemble's scaled components."""
        G = self._projection.lifted(
            self._moments, self._dt, bool(self._scheme and self._scheme.follows_noise)
        )
        return G if ensemble.scale is None else G / ensemble.scale

    def projected_defects(self, U: np.ndarray, turned: np.ndarray, store: np.ndarray) -> np.ndarray:
        """`directions` times what the last pass lost of each particle. It has no rows unless a term is in full."""
        rank, count = len(U), len(self._pass.projections)
        if not count:
            return store[:0]
        return store[rank : rank + count] - multiplied(self._outside(U) @ turned.T, store[:rank])

    def _outside(self, U: np.ndarray) -> np.ndarray:
        return self.directions - self.directions @ U.T @ U

    def features(self, step: int, Y: np.ndarray, tile: Tile) -> np.ndarray:
        """As the last pass took them for these particles."""
        return self._pass.features(self._settings.grid.time(step), Y, tile)

    def value(self, part: str, features: np.ndarray) -> np.ndarray:
        """a or b ΔW, (d, n), from columns of the latest `features`."""
        return self._projection.value(part, features)

    def _bind(self, ensemble: Ensemble, step: int, t: float) -> Pass:
        modes = ensemble.modes
        lowered, (form, fits) = self.lay_out(step, len(modes)), self._laid_out
        polynomials = lowered.bind(
            form, t, modes, lambda: ensemble.R @ ensemble.centre, lambda group: fits[group].for_modes(modes)
        )
        self._projection.take(form, polynomials)
        return lowered
