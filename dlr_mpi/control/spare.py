"""At a fixed rank: pointing modes that hold next to nothing where the solution is about to go.

The update of U follows only the part of the drift that is linear in Y. It would never turn an empty mode towards the
noise, nor leave a zero start. So while the Gramian is ill conditioned, the root tries the coming step on a panel,
and a mode that holds less than the step would lose is replaced by a direction of that loss.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from numba import types

from dlr_mpi.common.constants import GOLDEN
from dlr_mpi.control.algebra import Spectrum, sketching, square, variance
from dlr_mpi.control.context import Context
from dlr_mpi.control.panel import Held, Panel, blocks, panel_size, principal_axes
from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.ensemble.modes import ZERO_MODE, condition, confined, regularisation
from dlr_mpi.equation.schemes import SCHEMES
from dlr_mpi.kernels.compile import kernel
from dlr_mpi.kernels.products import IN, multiplied
from dlr_mpi.parallel.partition import scattered

_ILL_CONDITIONED = 1e6  # A Gramian with a larger condition number may have modes to spare.
# Where the Gramian is well conditioned the schemes stand as published, unless one step would lose this many times a
# mode's mean square. That is a start from a tiny cloud, whose modes are chance.
_CLEAR_CASE = 1e3
_EMPTY = 1e-10  # A mode is empty if it holds this part of the squared spread.
_LONGEST_WAIT = 16  # While every mode holds something, the whole panel is tried only after so many steps.
_FOR_THE_NOISE = 8  # So many particles tell in every step whether the noise has turned elsewhere.
_DEPENDENT = 1e4  # Past this condition number at a unit diagonal, the rows of Y are nearly dependent.
_SMALLEST = 1e-120  # In a solution that has died out to this size, the squares of small parts underflow.


@functools.lru_cache(maxsize=4)
def fixed_panel(rank: int, total: int) -> Panel:
    """Its first however many particles are spread through the ensemble. The numbers of a run depend on them."""
    particles = scattered(panel_size(rank), total, salt=0)
    return Panel.of(tuple(particles[at] for at in np.argsort(np.arange(len(particles)) * GOLDEN % 1)))


def refill(
    context: Context, step: int, ensemble: Ensemble, ill_conditioned: bool, at_once: bool = False
) -> None:
    """Replace spare modes, if that is due or wanted `at_once`; or else turn dependent ones. Collective."""
    panel = fixed_panel(len(ensemble.U), context.settings.particles)
    held = Held(panel, ensemble, context.team)
    Y, p = np.vsplit(held.gathered(np.vstack([held.Y, held.p])), [len(held.Y)])

    def new_modes() -> np.ndarray | None:
        trial = functools.partial(_Trial, context, step, ensemble, panel.particles, Y, p)
        axes, squares = principal_axes(Y, ensemble.gramian)
        empty = squares[-1] <= _EMPTY * (variance(Y) + _EMPTY * squares[0])
        due = at_once or empty or step & (step - 1) == 0 or step % _LONGEST_WAIT == 0
        modes = None
        if due or squares[-1] < trial(_FOR_THE_NOISE).lost_noise() / 4:
            modes = trial(len(panel.particles)).refilled(axes, squares, ill_conditioned)
        return axes @ ensemble.U if modes is None and ill_conditioned and is_dependent(ensemble) else modes

    take_modes(context, ensemble, new_modes)


def to_principal_axes(context: Context, ensemble: Ensemble, panel: Panel) -> None:
    """Turn the modes so that the rows of Y are uncorrelated. X stays as it is. Collective."""
    held = Held(panel, ensemble, context.team)
    Y = held.gathered(held.Y)
    take_modes(context, ensemble, lambda: principal_axes(Y, ensemble.gramian)[0] @ ensemble.U)


def take_modes(context: Context, ensemble: Ensemble, new_modes: Callable[[], np.ndarray | None]) -> None:
    """Project the ensemble on the orthonormal rows that the root works out, if it gives any. Collective."""

    def projected() -> tuple[np.ndarray, np.ndarray] | None:
        frame, modes = ensemble.frame(), new_modes()
        if modes is None:
            return None
        frame.project(modes, frame.scale)
        return frame.U, frame.R

    ensemble.U, ensemble.R = context.team.on_root(projected) or (ensemble.U, ensemble.R)


class _Trial:
    """The coming step at full order, on the first `count` particles of a panel, in the units of U."""

    def __init__(
        self,
        context: Context,
        step: int,
        ensemble: Ensemble,
        particles: tuple,
        Y: np.ndarray,
        p: np.ndarray,
        count: int,
    ) -> None:
        self._context, self._step, self._ensemble, self._Y = context, step, ensemble, Y[:, :count]
        self._drift, self._kick = np.empty((2, ensemble.U.shape[1], self._Y.shape[1]))
        for some in blocks(*self._drift.T.shape):
            X, tile = (
                multiplied(ensemble.modes.T, Y[:, some]),
                context.tile(step, particles[some], p[:, some]),
            )
            self._drift[:, some], self._kick[:, some] = map(
                ensemble.scaled, context.increments(step, X, tile)
            )

    def lost_noise(self) -> float:
        U = self._ensemble.U
        return square(self._kick - U.T @ (U @ self._kick)) / self._kick.shape[1]

    def refilled(self, axes: np.ndarray, squares: np.ndarray, ill_conditioned: bool) -> np.ndarray | None:
        """New modes, if some hold less than the step would lose in one direction outside them all."""
        context, ensemble, U, count = self._context, self._ensemble, self._ensemble.U, self._Y.shape[1]
        size = math.sqrt((square(self._Y) + square(self._drift) + square(self._kick)) / count)
        if not _SMALLEST < size < math.inf:  # The step itself finds and reports a NaN.
            return None
        # A component that is zero in every particle gets no part in any mode, so that rounding cannot seed it.
        present = (
            U[ensemble.gramian.diagonal() > 0].any(axis=0) | self._drift.any(axis=1) | self._kick.any(axis=1)
        )
        if present.sum() <= len(U):
            return confined(U, present)
        # A noise that is the same for all particles is taken by its matrix, which has no sampling error.
        matrix = context.dynamics.noise_factor(self._step, context.settings.beta_value, count)
        dt = context.settings.grid.dt(self._step)
        noise = self._kick / math.sqrt(count) if matrix is None else ensemble.scaled(matrix) * math.sqrt(dt)
        # A mode under this floor is rounding, unless the noise itself is hardly more.
        floor = np.clip(
            0.01 * (math.sqrt(square(noise)) or math.inf), *np.array([0.003, 0.1]) * ZERO_MODE * size
        )
        worth = squares * (1.0 if ill_conditioned else _CLEAR_CASE) + floor**2
        lost = sketching(U.shape[1]) @ self._lost(np.eye(len(U)), noise, 1.0)
        kept = len(U) if square(lost) <= worth[-1] else int((worth >= Spectrum(lost).squares[0]).sum())
        if kept == len(U):
            return None
        # Over the run, a defect of the drift adds up step by step, and one of the noise as a root.
        modes, lost = axes @ U, self._lost(axes[:kept], noise, math.sqrt(context.settings.grid.steps))
        wanted = Spectrum(np.hstack([lost, modes[kept:].T * np.sqrt(squares[kept:])]))
        return confined(np.vstack([modes[:kept], wanted.directions(len(U) - kept)]), present)

    def _lost(self, axes: np.ndarray, noise: np.ndarray, weight: float) -> np.ndarray:
        """What the modes along `axes` would lose: of the drift, times `weight`, what is not linear in Z; and noise."""
        settings, count, modes = self._context.settings, self._Y.shape[1], axes @ self._ensemble.U
        Z, unfitted, fitted = axes @ self._Y, np.eye(count), 0
        if SCHEMES[settings.scheme].after_step:
            Z += modes @ self._drift + modes @ self._kick
        if len(Z):
            _, singular, patterns = np.linalg.svd(Z, full_matrices=False)
            fitted, alpha = (
                int((singular > ZERO_MODE * singular[0]).sum()),
                regularisation(settings, self._ensemble.gramian, 1),
            )
            squares, patterns = singular[:fitted] ** 2, patterns[:fitted]
            unfitted -= patterns.T * (squares / (squares + count * alpha)) @ patterns
        # A fit to the panel is closer to the panel than it is to the ensemble.
        unfitted *= weight / math.sqrt(count - (fitted if count < settings.particles else 0))
        lost = np.hstack([self._drift @ unfitted, noise])
        lost -= modes.T @ (modes @ lost)
        return lost


def is_ill_conditioned(ensemble: Ensemble) -> bool:
    return ensemble.conditioning > _ILL_CONDITIONED


def is_dependent(ensemble: Ensemble) -> bool:
    """Whether a small mode is the difference of large rows of Y, where the rounding of the sums would drown it.

    Modes that are single components stay so.
    """
    return _is_dependent(ensemble.gramian) and bool(np.count_nonzero(ensemble.U) > len(ensemble.U))


@kernel(signature=types.boolean(IN))
def _is_dependent(gramian: np.ndarray) -> bool:
    k, largest, used = len(gramian), 0.0, 0
    for i in range(k):
        largest = max(largest, gramian[i, i])
    least, scaled = ZERO_MODE**2 * largest, np.zeros((k, k))
    for i in range(k):
        used += gramian[i, i] > least
        for j in range(k):
            if gramian[i, i] > least and gramian[j, j] > least:
                scaled[i, j] = gramian[i, j] / math.sqrt(gramian[i, i]) / math.sqrt(gramian[j, j])
        scaled[i, i] = 1.0
    return condition(scaled, 0.0) > _DEPENDENT * used > 0
