"""A few particles stepped at full order too, which measure the low-rank error and that of the time step."""

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np

from dlr_mpi.diagnostics.instability import has_blown_up
from dlr_mpi.diagnostics.magnitudes import small_groups
from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.ensemble.full_order import FullOrder
from dlr_mpi.equation.halving import Bridge, HalvedGrid
from dlr_mpi.equation.sde import Equation
from dlr_mpi.equation.settings import SolverSettings
from dlr_mpi.equation.sources import Sources
from dlr_mpi.equation.values import nudged
from dlr_mpi.methods.dynamics import Dynamics
from dlr_mpi.parallel.partition import scattered, slices
from dlr_mpi.parallel.team import Team

_SALT = 1  # Checkpoints depend on which particles this picks. They are not those that steer the run.
_HALVED = 4  # One shadow in so many is also taken in half steps, which adds half to the shadows' cost.
_NUDGE = 1e-12  # This share of a value is more than the rounding of a stiff solve.
_PIECE = 2**13  # So many particles are searched at once, so that no array is as long as the ensemble.
_NOTABLE = 0.02  # A step error under this share of the spread is far from any warning.


@dataclass(frozen=True, eq=False)
class Measured:
    """What the shadows show. Each array has a mean square for each component, and is NaN where that is unknown."""

    errors: np.ndarray  # of their distance from the ensemble
    biases: np.ndarray  # of the part of it that they share
    step_errors: np.ndarray  # of their distance from the same paths in half steps
    sizes: np.ndarray
    variances: np.ndarray
    # These two cost three more steps. So they are 0 unless there are fields, small groups or a notable step error.
    cancelled: np.ndarray  # of what rounding may leave where larger components cancel
    next_variances: np.ndarray  # to be expected after the next step
    small: list[np.ndarray]  # the `small_groups` of every field


class Shadows:
    """The shadows of this process's particles, so that they need no communication to keep up.

    Only the methods that say so are collective.
    """

    def __init__(self, dynamics: Dynamics, sources: Sources, settings: SolverSettings, team: Team) -> None:
        self._dynamics, self._sources, self._team = dynamics, sources, team
        share = team.share(settings.particles)
        everyone = scattered(settings.shadows, settings.particles, _SALT)
        self.count = len(everyone)
        self.paths = FullOrder(dynamics, sources, everyone, share)
        bridged = replace(sources, increments=Bridge(sources.increments, sources.seed, sources.stream))
        half = Dynamics(dynamics.model, HalvedGrid(dynamics.grid), dynamics.trace)
        self.halved = FullOrder(half, bridged, tuple(everyone[::_HALVED]), share, running=False)

    def step(self) -> None:
        """The twins in half steps are NaN from the first step that the model cannot take."""
        halved = self.halved
        self.paths.step()
        halved.steps_done = 2 * self.paths.steps_done - 2
        if halved.particles and not math.isnan(halved.X[0, 0]):
            # A model may be defined at the grid's own times alone, and a solve or a map for its steps alone.
            try:
                halved.step(checked=False)
                halved.step(checked=False)
            except Exception:
                halved.X = np.full(halved.X.shape, math.nan)

    def compare(self, ensemble: Ensemble, mean: np.ndarray) -> Measured:
        """With the ensemble, whose mean is given. Collective."""
        X, halved, team = self.paths.X, self.halved, self._team
        if not self.count:
            unknown = np.full(len(X), math.nan)
            return Measured(unknown, unknown, unknown, unknown, unknown, unknown, unknown, [])
        sums = [_squares(X)]
        for centre in (ensemble.modes.T @ ensemble.Y_of(self.paths.particles), mean[:, None]):
            gap = X - centre
            sums += [gap.sum(axis=1), _squares(gap)]
        twins = [self.paths.particles.index(particle) for particle in halved.particles]
        sums.append(_squares(X[:, twins] - halved.X) * (self.count / len(halved.everyone)))
        sizes, bias, errors, offset, squares, step_errors = team.sum(np.array(sums)) / self.count
        variances = np.clip(squares - offset**2, 0.0, sizes)
        equation = self._dynamics.model.equation
        small = _small_groups(equation, np.nan_to_num(sizes))
        is_notable = step_errors.sum() > _NOTABLE**2 * variances.sum()
        tries_next_step = len(equation.fields) > 1 or team.broadcast(bool(small) or is_notable)
        cancelled, offset, squares = (
            team.sum(self._ahead(mean)) / self.count if tries_next_step else np.zeros((3, len(X)))
        )
        errors = np.nan_to_num(errors, nan=math.inf, posinf=math.inf)
        return Measured(errors, bias**2, step_errors, sizes, variances, cancelled, squares - offset**2, small)

    def _ahead(self, mean: np.ndarray) -> np.ndarray:
        """Three sums for each component, from a trial of the next step.

        They are the squares by which it would feel a nudge of the states in every step so far, its distances from the
        `mean` without noise, and their squares. The noise adds its own squares to those, and no product with them,
        whose mean is 0 and whose scatter would hide the rest.
        """
        dynamics, paths = self._dynamics, self.paths
        if paths.particles:
            with contextlib.suppress(Exception):  # If the real steps meet this too, they report it.
                step = min(paths.steps_done, dynamics.grid.steps - 1)
                tile = self._sources.tile(paths.particles, step, dynamics.grid.dt(step), paths.p)
                calm = tile._replace(dW=np.zeros(tile.dW.shape))
                after = dynamics.step(step, paths.X, calm)
                felt = _squares(dynamics.step(step, nudged(paths.X, _NUDGE), calm) - after)
                noise = _squares(dynamics.step(step, paths.X, tile) - after)
                after -= mean[:, None]
                return np.nan_to_num([felt * paths.steps_done, after.sum(axis=1), _squares(after) + noise])
        return np.zeros((3, len(paths.X)))

    def see_a_blow_up(self, ensemble: Ensemble, steps_done: int) -> bool:
        """Whether an unstable step has taken over the particle or shadow that is farthest out. Collective.

        An unstable mode carries its particle away from the others, unless it takes them all.
        """
        farthest, team = (-1.0, np.empty(0), np.empty(0)), self._team
        centre = ensemble.modes.T @ (ensemble.R @ ensemble.centre)[:, None]
        if ensemble.particles:
            i = _farthest_column(ensemble.stored, ensemble.centre)
            X = np.hstack([ensemble.modes.T @ ensemble.Y(slice(i, i + 1)), self.paths.X])
            p = np.hstack([ensemble.p[:, [i]], self.paths.p])
            distances = np.nan_to_num(_squares(ensemble.scaled(X - centre).T), posinf=0.0)
            i = int(distances.argmax())
            farthest = distances[i], X[:, [i]], p[:, [i]]
        _, x, p = team.fold_to_root(farthest, lambda a, b: b if b[0] > a[0] else a)
        return team.on_root(lambda: has_blown_up(self._dynamics, steps_done, x, p, centre, ensemble.scaled))


def _farthest_column(Y: np.ndarray, centre: np.ndarray) -> int:
    best = -math.inf, 0
    for piece in slices(Y.shape[1], _PIECE):
        some = Y[:, piece]
        distances = np.einsum("kn,kn->n", some, some) - 2 * np.einsum("k,kn->n", centre, some)
        if distances.max() > best[0]:
            best = distances.max(), piece.start + int(distances.argmax())
    return best[1]


def _small_groups(equation: Equation, squares: np.ndarray) -> list[np.ndarray]:
    """Those of every field. The two parts of a complex component count as one."""
    parts = 2 if equation.is_complex else 1
    return [
        (field.start + parts * group[:, None] + np.arange(parts)).ravel()
        for field in equation.fields.values() or [slice(0, len(squares))]
        if not equation.on_mesh
        for group in small_groups(np.sqrt(squares[field].reshape(-1, parts).sum(axis=1)))
    ]


def _squares(array: np.ndarray) -> np.ndarray:
    return np.einsum("in,in->i", array, array)
