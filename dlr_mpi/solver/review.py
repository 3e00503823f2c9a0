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
from dlr_mpi.solver.outlook import Outlook, principal_axes, square, variance
from dlr_mpi.solver.sampled import Sampled
from dlr_mpi.solver.spare import refill, worth_a_look

THIN = 1e6  # a Gramian with a larger condition number may have modes to spare
_TANGLED = 1e4
_MORE_SCOUTS = 48  # than twice the rank
_SENTRIES = 8  # scouts that watch the noise between full looks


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
        count = max(
            [2 * settings.max_rank + _MORE_SCOUTS, *(term.scouts_needed for term in self._sampled.values())]
        )
        self._scouts = evenly_spaced(count, settings.particles)
        # In this order, by the golden ratio, the first however many are spread through the ensemble too.
        self._order = np.argsort(np.arange(len(self._scouts)) * 0.6180339887 % 1)
        self._control: RankControl | None = None

    def begin(self, initial: Initial, stream: int) -> None:
        """Set out the pilots. Collective."""

        def pilots() -> np.ndarray:
            each = (self._scouts[at : at + 1] for at in self._order[:PILOTS])
            return np.hstack([samples(initial, self._settings.seed, stream, one) for one in each])

        if self._settings.adaptive:
            self._take_pilots(self._team.on_root(pilots))

    def _take_pilots(self, pilots: np.ndarray) -> None:
        adaptive, grid = self._settings.adaptive, self._settings.grid
        assert adaptive is not None
        self._control = RankControl(adaptive, grid.time(grid.steps) - grid.time(0), pilots)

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
        """The new U and R or None, the sampled terms' new fits, and whether a tolerance is unmet."""
        settings, U = self._settings, ensemble.U
        t, dt = settings.grid.time(step), settings.grid.dt(step)
        Y = Y.take(self._order, axis=1)
        fits = {i: term.state() for i, term in self._sampled.items() if term.follow(t, U, Y)}
        if not (self._control or ((thin or step == 0) and len(U) < self._sde.dim)):
            return None, fits, False

        dW = np.empty((self._sde._noise._width(t), len(self._scouts)))
        self._brownian.fill(dW, step, dt, self._scouts)
        count = 2 * len(U) + _MORE_SCOUTS
        Y, dW = Y[:, :count], dW.take(self._order[:count], axis=1)
        modes = None
        if self._control or self._may_refill(step, U, Y, dW, gramian):
            outlook = Outlook(self._sde, self._noises, settings, step, U, Y, gramian, dW)
            if math.isfinite(outlook.size):  # if not, the step itself will find the particle and report it
                modes = (
                    self._adapt(self._control, outlook)
                    if self._control
                    else refill(outlook, thin, settings.grid.steps)
                )
        if modes is None and thin and _tangled(gramian):
            modes = principal_axes(Y, gramian)[0] @ U
        unmet = self._control is not None and self._control.unmet
        return None if modes is None else (modes, modes @ U.T @ ensemble.R), fits, unmet

    def _may_refill(
        self, step: int, U: np.ndarray, Y: np.ndarray, dW: np.ndarray, gramian: np.ndarray
    ) -> bool:
        X = U.T @ Y[:, :_SENTRIES]
        kick = add_noise(
            np.zeros_like(X), self._noises, self._settings.grid.time(step), X, dW[:, :_SENTRIES].copy()
        )
        leak = square(kick - U.T @ (U @ kick)) / X.shape[1]
        return worth_a_look(step, principal_axes(Y, gramian)[1], variance(Y), leak)

    def _adapt(self, control: RankControl, outlook: Outlook) -> np.ndarray | None:
        X, t, dt = control.pilots, outlook.t, outlook.dt
        drift = add_drift(np.zeros_like(X), self._sde, t, dt, X)
        kick = add_noise(np.zeros_like(X), self._noises, t, X, outlook.dW[:, :PILOTS].copy())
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
