"""What a few whole paths show of the step's bias, where the differences between levels may show nothing.

Two levels agree by accident if the observable is flat where both land, or if both meet a change of the model at the
same step. So the probe looks at the observable on paths extrapolated to shorter steps, and on grids that are moved.
"""

import dataclasses

import numpy as np
import scipy.special

from dlr_mpi.ensemble.running import RunningValues
from dlr_mpi.errors import InputError, RunError
from dlr_mpi.estimators.answer.inputs import widened
from dlr_mpi.estimators.answer.paths import Paths
from dlr_mpi.estimators.answer.state import Reach, norm
from dlr_mpi.estimators.batches import Interrupted
from dlr_mpi.estimators.times import all_times, on_times
from dlr_mpi.methods.divergence import Diverged
from dlr_mpi.parallel.partition import Particles
from dlr_mpi.run.problem import Problem

# So many particles show a doubled variance clearly. A large model takes fewer, down to those on moved grids.
PARTICLES = 128
_MOVED, _MOST_NUMBERS = 32, 2**21
_CLEAR = 3.0  # Only the part of a mean beyond so many standard errors counts, so that chaos is no bias.
_UNSTABLE = 3.0  # Long steps are unstable if they scatter so many spreads about the short ones.
_ROUNDING = 1e-9  # A smaller spread, relative to the values, is none.
_FARTHEST = 6.0  # A threshold counts as so many spreads from the mean at most.
# The grid moves by these shares of a step. A jump of the model falls between two of them, or costs under 5% of a step.
_MOVES = (0.31, 0.63, 0.95)
RUNS, PATHS = 1.5 + len(_MOVES), 1.5 * PARTICLES + len(_MOVES) * _MOVED  # They are a probe's work.
# With inputs four times as wide, an event of 1e-9 comes to one particle in 15. Of arrays, more columns are read.
_WIDER, _SURVEYED, _SURVEYED_COLUMNS = (2.0, 4.0), 128, 4096


def probe(paths: Paths, level: int, stream: int) -> Reach:
    """It raises `Diverged` if the level's longer step is of no use. Collective."""
    count = min(
        PARTICLES, max(_MOST_NUMBERS // paths.question.equation.dim, _MOVED), paths.question.available
    )
    problems = paths.problems(level, range(count), stream)
    with paths.team.together():
        (fine, coarse, on_coarse_grid, extrapolated) = _extrapolated(paths, problems, count)
    spread, scatter = (_spread(values) for values in (fine, fine - coarse))
    is_smooth = np.array([len(np.unique(row)) == count for row in fine])  # A jump scatters by itself.
    if np.mean(is_smooth & (scatter > _UNSTABLE * spread + _ROUNDING * np.abs(fine).max(axis=1))) > 0.5:
        raise Diverged(f"steps of {problems[1].settings.grid.dt(0):g} scatter the paths")
    distance = _shift(paths, on_coarse_grid, extrapolated) / 2
    if level > 1:
        # On a grid that moves, a smooth model's values change evenly. What departs from that is a step's worth.
        moved = [paths.at_full_order([_moved(paths, problems[0], move)], range(_MOVED))[0] for move in _MOVES]
        for move, values in zip(_MOVES[:-1], moved, strict=False):
            uneven = _shift(
                paths, fine[:, :_MOVED], values - move / _MOVES[-1] * (moved[-1] - fine[:, :_MOVED])
            )
            distance = np.maximum(distance, uneven / _MOVES[-2])
    widening = _stretch(coarse, fine) ** 2
    return paths.team.broadcast(Reach(distance.ravel(), np.repeat(widening, len(paths.points))))


def _extrapolated(paths: Paths, problems: list[Problem], count: int) -> np.ndarray:
    """The values of both runs; and with only the longer steps observed, those of the fine run and of one beyond it.

    That lies twice as far on as all further halvings are expected to go, in the mean and spread of each component.
    """
    question, name, model = paths.question, paths.question.name, problems[0].model
    ratio = question.ratio(paths.estimator.integrator)
    factor, grid = 2 * ratio / (1 - ratio), problems[1].settings.grid
    values, running = np.zeros((4, len(paths.estimator.series), count)), RunningValues(model, 2 * count)
    for done, ((fine, coarse), rows, entries) in enumerate(paths.side_by_side(problems, range(count))):
        if not (len(rows) or name in running):
            continue
        centred = fine.X - fine.X.mean(axis=1, keepdims=True)
        widened_by = 1 - np.minimum(_stretch(fine.X, coarse.X), 2)
        change = _clear(fine.X - coarse.X)[:, None] + widened_by[:, None] * centred
        node, t = model.observable(name, grid.time(done)), grid.time(done)
        states = np.hstack([fine.X, fine.X + factor * change]), np.hstack([fine.p, fine.p])
        try:
            present = node.at(t, *states[: len(node.operands)]).copy()
        except Exception:  # An observable need not be defined on states that the model never reaches.
            present = np.tile(node.at(t, *(fine.X, fine.p)[: len(node.operands)]), 2)
        if name in running:
            given = {name: present}.__getitem__
            running.advance(given, grid.dt(done - 1)) if done else running.begin(given)
            present = running[name]
        values[:, rows] = [
            *(run.observed(name)[entries] for run in (fine, coarse)),
            *np.hsplit(present[entries], 2),
        ]
    values[3] = np.where(np.isfinite(values[3]), values[3], values[2])
    return np.where(np.isfinite(values).all(axis=0), values, 0.0)  # It is left to a batch to report a NaN.


def _moved(paths: Paths, problem: Problem, share: float) -> Problem:
    """The same ΔW on a grid whose times are later by a `share` of a step, but for those that are asked for."""
    grid = problem.settings.grid
    times = all_times(grid)
    later = times + share * np.append(np.diff(times), 0)
    kept = [0, *paths.question.times.steps(grid)]
    later[kept] = times[kept]
    moved = Problem.of(paths.question.sde, on_times(problem.settings, later))
    return dataclasses.replace(moved, sources=problem.sources).on_paths(_AsOn(problem))


@dataclasses.dataclass
class _AsOn:
    """The increments of a problem, whatever the length of the step."""

    problem: Problem

    def fill(self, out: np.ndarray, step: int, dt: float, particles: Particles) -> None:
        self.problem.sources.increments.fill(out, step, self.problem.settings.grid.dt(step), particles)


def _shift(paths: Paths, values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """How far each number's place in the distribution lies in `others` from where it is in `values`."""
    spread, kind = _spread(values)[:, None], paths.question.kind
    if kind == "above":
        place = np.nan_to_num((paths.points - values.mean(axis=1, keepdims=True)) / spread)
    else:
        place = scipy.special.ndtri(paths.points) if kind == "quantile" else paths.points
    stretch = _stretch(values, others) - 1
    return np.abs(
        _clear(others - values)[:, None] + np.clip(place, -_FARTHEST, _FARTHEST) * spread * stretch[:, None]
    )


def _spread(values: np.ndarray) -> np.ndarray:
    return norm((values - values.mean(axis=1, keepdims=True)).T) / np.sqrt(values.shape[1])


def _clear(values: np.ndarray) -> np.ndarray:
    """The mean of each row, less what chance could have given."""
    mean = values.mean(axis=1)
    return np.sign(mean) * np.maximum(np.abs(mean) - _CLEAR * _spread(values) / np.sqrt(values.shape[1]), 0)


def _stretch(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The spread of each row of `others` over that of `values`, or 1 if chance could have given that.

    For n pairs with the correlation ρ, the logarithm of that ratio has the variance (1 − ρ²) / n.
    """
    floor = _ROUNDING * np.maximum(np.abs(values), np.abs(others)).max(axis=1)
    spreads = [_spread(each) + floor for each in (values, others)]
    old, new = (
        (each - each.mean(axis=1, keepdims=True)) / spread[:, None]
        for each, spread in zip((values, others), spreads, strict=True)
    )
    ratio, correlation = spreads[1] / spreads[0], np.mean(old * new, axis=1)
    return np.where(np.log(ratio) ** 2 > _CLEAR**2 * (1 - correlation**2) / values.shape[1], ratio, 1.0)


def survey(paths: Paths, stream: int) -> np.ndarray:
    """Which series vary at all, when the noise, the start and the parameters are far wider than they are. Collective.

    That tells a constant, such as a boundary's value, from a payoff that no particle has happened to reach.
    """
    question = paths.question
    count = min(_SURVEYED_COLUMNS if question.arrays else _SURVEYED, question.available)
    (problem,) = paths.problems(0, range(count), stream)
    values = [paths.at_full_order([problem], range(count))[0]]
    values += [at_wide_inputs(paths, problem, factor, range(min(count, _SURVEYED))) for factor in _WIDER]
    found = np.hstack(values)
    return (np.isfinite(found) & (found != found[:, :1])).any(axis=1)


def at_wide_inputs(paths: Paths, problem: Problem, factor: float, particles: Particles) -> np.ndarray:
    """The values (series, n), or NaN where the model does not bear such inputs. Collective."""
    try:
        return paths.at_full_order([widened(problem, factor)], particles, strict=False)[0]
    except Interrupted:
        raise
    except (InputError, RunError):
        return np.full((len(paths.estimator.series), len(particles)), np.nan)
