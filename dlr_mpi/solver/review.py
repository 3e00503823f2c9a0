"""The choices between steps: the rank, spare modes, and the points of sampled terms.

They are made from the scouts, a few particles spread evenly through the ensemble, so they don't depend on
the number of processes. The root makes them and tells the others, so no rounding can split the processes.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dlr_mpi.parallel.partition import evenly_spaced, within
from dlr_mpi.parallel.team import Team
from dlr_mpi.problem.brownian import Increments
from dlr_mpi.problem.implicit import Implicit
from dlr_mpi.problem.initial import Initial, samples
from dlr_mpi.problem.noise import Noise
from dlr_mpi.problem.sde import SDE
from dlr_mpi.problem.settings import SolverSettings
from dlr_mpi.solver.adaptive import PILOTS, RankControl
from dlr_mpi.solver.ensemble import Ensemble
from dlr_mpi.solver.full_order import add_drift, add_noise
from dlr_mpi.solver.modes import ZERO_MODE, condition
from dlr_mpi.solver.outlook import Outlook
from dlr_mpi.solver.sampled import Sampled
from dlr_mpi.solver.spare import refill

THIN = 1e6  # a Gramian with a larger condition number may have modes to spare
_TANGLED = 1e4


def collect(ensemble: Ensemble, particles: range) -> np.ndarray:
    """Y of `particles`, with zeros for those that other processes hold."""
    Y = np.zeros((len(ensemble.U), len(particles)))
    mine = within(particles, slice(ensemble.particles.start, ensemble.particles.stop))
    Y[:, mine] = ensemble.Y_of(particles[mine])
    return Y


class Review:
    """`drift` is the explicit drift as a pass should take it."""

    def __init__(
        self,
        sde: SDE,
        noises: Sequence[Noise],
        settings: SolverSettings,
        brownian: Increments,
        implicit: Implicit,
        team: Team,
    ) -> None:
        self._sde, self._noises, self._settings = sde, noises, settings
        self._brownian, self._implicit, self._team = brownian, implicit, team
        self._sampled = {i: Sampled(term) for i, term in enumerate(sde._explicit) if term._points}
        self.drift = [self._sampled.get(i, term) for i, term in enumerate(sde._explicit)]
        self.every_step = bool(self._sampled or settings.adaptive)
        self.unmet = False
        count = max([2 * settings.max_rank + 48, *(term.scouts_needed for term in self._sampled.values())])
        self._scouts = evenly_spaced(count, settings.particles)
        self._control: RankControl | None = None

    def begin(self, initial: Initial, stream: int) -> None:
        """Set out the pilots. Collective."""
        if self._settings.adaptive:
            pilots = self._scouts[self._chosen]
            self._take_pilots(
                self._team.on_root(lambda: samples(initial, self._settings.seed, stream, pilots))
            )

    @property
    def _chosen(self) -> slice:
        among = evenly_spaced(PILOTS, len(self._scouts))
        return slice(among.start, among.stop, among.step)

    def _take_pilots(self, pilots: np.ndarray) -> None:
        adaptive, grid = self._settings.adaptive, self._settings.grid
        assert adaptive is not None
        self._control = RankControl(adaptive, grid.time(grid.steps) - grid.time(0), self._chosen, pilots)

    def run(self, step: int, ensemble: Ensemble, gramian: np.ndarray, thin: bool) -> None:
        """Change the ensemble's modes and the sampled terms as step `step` needs. Collective."""
        Y = self._team.sum_to_root(collect(ensemble, self._scouts))
        modes, fits, self.unmet = self._team.on_root(lambda: self._choose(step, ensemble, Y, gramian, thin))
        if modes is not None:
            ensemble.U, ensemble.R = modes
        for i, state in fits.items():
            self._sampled[i].restore(state)

    def _choose(
        self, step: int, ensemble: Ensemble, Y: np.ndarray, gramian: np.ndarray, thin: bool
    ) -> tuple[Any, ...]:
        settings, U = self._settings, ensemble.U
        t, dt = settings.grid.time(step), settings.grid.dt(step)
        fits = {i: term.state() for i, term in self._sampled.items() if term.follow(t, U, Y)}
        if not (self._control or ((thin or step == 0) and len(U) < self._sde.dim)):
            return None, fits, False
        dW = np.empty((self._sde._noise._width(t), len(self._scouts)))
        self._brownian.fill(dW, step, dt, self._scouts)
        outlook = Outlook(self._sde, self._noises, settings, step, U, Y, gramian, dW)
        if not math.isfinite(outlook.size):  # the step itself will find the particle, and report it
            return None, fits, False
        modes = (
            self._adapt(self._control, outlook)
            if self._control
            else refill(outlook, thin, settings.grid.steps)
        )
        if modes is None and thin and _tangled(gramian):
            modes = outlook.axes[0] @ U
        unmet = self._control is not None and self._control.unmet
        return None if modes is None else (modes, modes @ U.T @ ensemble.R), fits, unmet

    def _adapt(self, control: RankControl, outlook: Outlook) -> np.ndarray | None:
        X, t, dt = control.pilots, outlook.t, outlook.dt
        drift = add_drift(np.zeros_like(X), self._sde, t, dt, X)
        kick = add_noise(np.zeros_like(X), self._noises, t, X, outlook.dW[:, control.chosen].copy())
        self._implicit.prepare(t, dt)
        return control.choose(outlook, drift, kick, self._implicit)

    def state(self) -> dict[str, np.ndarray]:
        """All that `restore` needs. Collective."""
        state = {
            f"sampled_{i}_{name}": array
            for i, term in self._sampled.items()
            for name, array in term.state().items()
        }
        if self._control:
            state["pilots"] = self._control.pilots
        return self._team.broadcast(state)

    def restore(self, state: dict[str, np.ndarray]) -> None:
        for i, term in self._sampled.items():
            term.restore({name: state[f"sampled_{i}_{name}"] for name in term.state()})
        if self._settings.adaptive:
            self._take_pilots(state["pilots"])


def _tangled(gramian: np.ndarray) -> bool:
    """Whether a small mode is the difference of large rows of Y, where the sums' rounding would drown it."""
    size = np.sqrt(np.abs(gramian.diagonal()))
    used = size > ZERO_MODE * size.max()
    if not used.any():
        return False
    return (
        condition(gramian[np.ix_(used, used)] / np.outer(size[used], size[used]), 0.0) > _TANGLED * used.sum()
    )
