"""Two cheap tests for the steps between looks. Each may call for a look; neither is collective."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from dlr_mpi.control.residuals import square
from dlr_mpi.control.trial import Trial
from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.equation.settings import SolverSettings
from dlr_mpi.equation.sources import Sources, Tile
from dlr_mpi.kernels.compile import kernel
from dlr_mpi.kernels.products import multiplied
from dlr_mpi.lowering import graph
from dlr_mpi.lowering.model import Graphs
from dlr_mpi.methods.dynamics import Dynamics
from dlr_mpi.parallel.partition import Particles

_ENTRIES = 25_000  # of the watched states together
_FEWEST, _MOST = 2, 16  # watched states
_AT_ONCE = 4  # fewer particles cost hardly less, so a large model tries so many in every few steps
_SUDDEN = 0.25  # of the last step's change: a rate of change that changes by more is not smooth
_ROUNDING = 1e-12  # of a value
_STANDS_FOR = 16  # particles, each outermost one
_NUMBER = 2**40 - 1  # the bits of a bid that hold a particle's number
_TINY = 1e-300
_TILE = 1016
_CALLS = graph.Call | graph.Varying | graph.Bilinear | graph.Operator


def _count(dim: int) -> int:
    return min(max(_ENTRIES // dim, _FEWEST), _MOST)


class ModelWatch:
    """Calls the model on the same arguments in every step, but for t. So it sees any change of the model itself."""

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics = dynamics
        self._graphs: Graphs | None = None
        self.state: dict[str, np.ndarray] = {}  # the arguments, the last values, and any change in those

    def take(self, trial: Trial) -> None:
        """Watch scouts of this trial from here on, and the outermost outliers of its tails."""
        pairs = itertools.zip_longest(range(trial.sample.scouts), trial.sample.outermost())
        columns = [column for pair in pairs for column in pair if column is not None][
            : _count(len(trial.drift))
        ]
        varies = "change" in self.state
        dW, p = (array.take(columns, axis=1) for array in trial.tile[1:])
        self.state = {"X": trial.states(columns), "dW": dW, "p": p}
        self.state["values"] = self._values(trial.step)
        if varies:
            self.state["change"] = self.state["values"] - self._values(trial.step - 1)

    def sees_change(self, step: int) -> bool:
        """Whether the step's length, or a term in any field, has left its smooth course. Call it once in each step."""
        state, grid = self.state, self._dynamics.grid
        if not state or abs(grid.dt(step) - grid.dt(step - 1)) > _SUDDEN * grid.dt(step):
            return True
        last, last_change = state["values"], state.pop("change", None)
        values = state["values"] = self._values(step)
        if last_change is None and np.array_equal(values, last):
            return False
        change = values - last
        last_change = np.zeros(change.shape) if last_change is None else last_change
        sudden, fields = False, self._dynamics.model.equation.fields.values()
        for part in itertools.product(range(len(values)), fields or [slice(None)]):
            rounding = _ROUNDING**2 * square(values[part])
            smooth = _SUDDEN**2 * square(last_change[part]) + rounding
            sudden |= not square(change[part] - last_change[part]) <= smooth
            if square(change[part]) > rounding:
                state["change"] = change
        return sudden

    def _values(self, step: int) -> np.ndarray:
        """Of each term that calls a user's function."""
        model, grid = self._dynamics.model, self._dynamics.grid
        X, dW, p = (self.state[name] for name in ("X", "dW", "p"))
        graphs = model.graphs(grid.time(step), grid.dt(step))
        if graphs is not self._graphs:
            every = dict.fromkeys([*graphs.drift.values(), *graphs.noise.values()])
            self._terms = [
                term for term in every if any(isinstance(n, _CALLS) for n in graph.in_order([term]))
            ]
            self._graphs, self._evaluator = graphs, graph.Evaluator(self._terms)
        values = np.empty((len(self._terms), *X.shape))
        for term, value in self._evaluator(model.inputs(X, Tile(range(X.shape[1]), dW, p)), grid.time(step)):
            values[self._terms.index(term)] = value
        return values


class Limits(NamedTuple):
    """The squares that one step may lose of a typical particle."""

    error: float = math.inf  # but for the noise outside the modes
    leak: float = math.inf  # of the noise


class ParticleWatch:
    """Tries each step in full on a few particles as they then are, which may have moved past a threshold.

    They are scouts, and the outermost particles along the axes of the last census, all by turns. At a fixed rank
    only the error in Ỹ counts, which is that of the sampled terms.
    """

    def __init__(
        self, dynamics: Dynamics, sources: Sources, settings: SolverSettings, scouts: Particles
    ) -> None:
        self._dynamics, self._sources, self._settings, self._scouts = dynamics, sources, settings, scouts
        each_step = max(_count(dynamics.model.dim) * 3 // 4, 1)
        self._every = -(-_AT_ONCE // each_step)
        self._count = self._every * each_step
        self._tail_share = min(_STANDS_FOR / settings.particles, 1.0)
        self.limits = Limits()
        self.axes = np.zeros((0, 0))  # rows, that act on Y
        self._tried: tuple[Any, ...] | None = None

    def _turn(self, step: int) -> list[int]:
        """Of each three in a row, the first is a scout, and the others the two ends of an axis."""
        turn, waiting = divmod(step, self._every)
        places = range(turn * self._count, (turn + 1) * self._count)
        return [] if waiting else list(places[: 3 * max(len(self.axes), 1)])

    def bids(self, step: int, ensemble: Ensemble) -> np.ndarray:
        """Numbers whose largest over the processes tell `try_step` the outermost particles."""
        ends = [(at // 3 % len(self.axes), at % 3) for at in self._turn(step) if at % 3 and len(self.axes)]
        bids = np.zeros(self._count)
        if ends:
            rows = np.array([self.axes[axis] * (3 - 2 * end) for axis, end in ends]) @ ensemble.R
            _bid(rows, rows @ ensemble.centre, ensemble.store, ensemble.particles.start, bids.view(np.int64))
        return bids

    def try_step(self, step: int, ensemble: Ensemble, bids: np.ndarray) -> None:
        """Before the pass, on those of this step's particles that this process holds."""
        shares = {bid & _NUMBER: self._tail_share for bid in bids.view(np.int64).tolist() if bid}
        shares |= {self._scouts[at // 3 % len(self._scouts)]: 1.0 for at in self._turn(step) if at % 3 == 0}
        mine = tuple(particle for particle in shares if particle in ensemble.particles)
        if not mine or self.limits == Limits():
            return
        dynamics, U, Y = self._dynamics, ensemble.U, ensemble.Y_of(mine)
        X, tile = ensemble.modes.T @ Y, self._sources.tile(mine, step, dynamics.grid.dt(step))
        drift, kick = dynamics.increments(step, X, tile, self._settings.beta_value)
        kick = ensemble.scaled(kick)
        held = U @ kick
        kept = U.T @ held
        if self._settings.adaptive:
            dynamics.implicit.prepare(step)
            expected = ensemble.scaled(dynamics.implicit(X + drift + ensemble.unscaled(kept)))
        else:
            expected = Y + U @ ensemble.scaled(drift) + held
        self._tried = mine, np.array([shares[particle] for particle in mine]), expected, _squares(kick - kept)

    def sees_loss(self, ensemble: Ensemble) -> bool:
        """After the step, on the same particles."""
        tried, self._tried = self._tried, None
        if tried is None:
            return False
        mine, shares, expected, leaks = tried
        if self._settings.adaptive:
            found = ensemble.U.T @ ensemble.Y_of(mine)
        else:
            found = ensemble.stored[:, np.array(mine) - ensemble.particles.start]
        errors = _squares(found - expected)
        return bool((shares * errors).max() > self.limits.error or (shares * leaks).max() > self.limits.leak)


def _squares(columns: np.ndarray) -> np.ndarray:
    return np.einsum("in,in->n", columns, columns)


@kernel
def _bid(rows: np.ndarray, centre: np.ndarray, store: np.ndarray, first: int, bids: np.ndarray) -> None:
    """A bid is the leading bits of a distance past `centre`, and then the particle's number, which breaks ties."""
    for start in range(0, store.shape[1], _TILE):
        along = multiplied(rows, store[: rows.shape[1], start : start + _TILE])
        for i in range(len(rows)):
            row, middle, best = along[i], centre[i], bids[i]
            bits = row.view(np.int64)
            for j in range(len(row)):
                row[j] = row[j] - middle if row[j] - middle > _TINY else _TINY
            for j in range(len(row)):
                best = max(best, bits[j] & ~_NUMBER | first + start + j)
            bids[i] = best
