"""A few particles stepped at full order too, which measure the low-rank error and that of the time step."""

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np

from dlr_mpi.diagnostics.magnitudes import small_groups
from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.ensemble.full_order import FullOrder
from dlr_mpi.equation.halving import Bridge, HalvedGrid
from dlr_mpi.equation.settings import SolverSettings
from dlr_mpi.equation.sources import Sources, Tile
from dlr_mpi.equation.values import nudged
from dlr_mpi.methods.dynamics import Dynamics
from dlr_mpi.parallel.partition import Particles, scattered, within
from dlr_mpi.parallel.team import Team

_SALT = 1  # Checkpoints depend on which particles this picks. They are not those that steer the run.
_HALVED = 4  # one shadow in so many is also taken in half steps
_WATCHED = 8  # particles that show an unstable step where there are no shadows
_NUDGE = 1e-12  # more than the rounding of a stiff solve


@dataclass(frozen=True, eq=False)
class Measured:
    """What the shadows show. Each array has a mean square for each component, and is NaN where that is unknown."""

    errors: np.ndarray  # of their distance from the ensemble
    biases: np.ndarray  # of the part of it that they share
    step_errors: np.ndarray  # of their distance from the same paths in half steps
    sizes: np.ndarray
    variances: np.ndarray
    # These two are taken only where there are fields or small groups, and are 0 elsewhere.
    cancelled: np.ndarray  # of what rounding may leave where larger components cancel
    next_variances: np.ndarray  # after a step without noise
    small: list[np.ndarray]  # the `small_groups` of every field


class Shadows:
    """The shadows of this process's particles, so that they need no communication to keep up.

    Only the methods that say so are collective.
    """

    def __init__(self, dynamics: Dynamics, sources: Sources, settings: SolverSettings, team: Team) -> None:
        self._dynamics, self._sources, self._team = dynamics, sources, team
        share, everyone = (
            team.share(settings.particles),
            scattered(settings.shadows, settings.particles, _SALT),
        )
        watched = everyone or scattered(_WATCHED, settings.particles, _SALT)
        self._watched, self.count = watched[within(watched, share)], len(everyone)
        self.paths = FullOrder(dynamics, sources, everyone, share)
        bridged = replace(sources, increments=Bridge(sources.increments, sources.seed, sources.stream))
        half = Dynamics(dynamics.model, HalvedGrid(dynamics.grid))
        self.halved = FullOrder(half, bridged, tuple(everyone[::_HALVED]), share, running=False)

    def step(self) -> None:
        """The twins in half steps are NaN from the first step that the model cannot take."""
        halved = self.halved
        self.paths.step()
        halved.steps_done = 2 * self.paths.steps_done - 2
        if halved.particles and not math.isnan(halved.X[0, 0]):
            try:
                halved.step()
                halved.step()
            except (
                Exception
            ):  # A model may be defined at the grid's own times alone, and a solve for its steps.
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
        fields = equation.fields
        small = [
            part.start + group
            for part in fields.values() or [slice(0, len(X))]
            if not equation.on_mesh
            for group in small_groups(np.sqrt(np.nan_to_num(sizes[part])))
        ]
        unlike = len(fields) > 1 or team.broadcast(bool(small))
        cancelled, offset, squares = (
            team.sum(self._ahead(mean)) / self.count if unlike else np.zeros((3, len(X)))
        )
        errors = np.nan_to_num(errors, nan=math.inf, posinf=math.inf)
        return Measured(errors, bias**2, step_errors, sizes, variances, cancelled, squares - offset**2, small)

    def _ahead(self, mean: np.ndarray) -> np.ndarray:
        """Three sums for each component, from a step without noise.

        They are the squares by which it would feel a nudge of the states in every step so far, its distances
        from the `mean`, and their squares.
        """
        dynamics, paths = self._dynamics, self.paths
        if paths.particles:
            with contextlib.suppress(Exception):  # if the real steps meet this too, they report it
                step, calm = min(paths.steps_done, dynamics.grid.steps - 1), self._calm(paths.particles)
                after = dynamics.step(step, paths.X, calm)
                felt = _squares(dynamics.step(step, nudged(paths.X, _NUDGE), calm) - after)
                after -= mean[:, None]
                return np.nan_to_num([felt * paths.steps_done, after.sum(axis=1), _squares(after)])
        return np.zeros((3, len(paths.X)))

    def _calm(self, particles: Particles) -> Tile:
        return Tile(particles, np.zeros((self._dynamics.model.m, len(particles))), self._sources.p(particles))

    def zigzag(self, ensemble: Ensemble, steps_done: int) -> bool:
        """Whether the explicit drift would reverse and enlarge them twice running: an unstable step. Collective.

        It is judged against the implicit terms alone, which at theta = 0.5 reverse stiff modes harmlessly.
        """
        dynamics, particles, excess = self._dynamics, self._watched, np.zeros(2)
        if particles:
            X = self.paths.X if self.count else ensemble.modes.T @ ensemble.Y_of(particles)
            with contextlib.suppress(Exception):
                step, calm = min(steps_done, dynamics.grid.steps - 1), self._calm(particles)
                for i in range(2):
                    size, held = np.linalg.norm(X), dynamics.solved(step, X.copy())
                    X = dynamics.step(step, X, calm)
                    excess[i] = -np.vdot(X, held) - (1 + 1e-6) * size * np.linalg.norm(held)
        return bool((self._team.sum(excess) > 0).all())


def _squares(array: np.ndarray) -> np.ndarray:
    return np.einsum("in,in->i", array, array)
