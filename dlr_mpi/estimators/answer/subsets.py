"""A batch for a rare event, by subset simulation (Au and Beck 2001) with soft thresholds.

A particle is its normals ξ, and its score S(ξ) is the observable in the steps of level 0. Stage k holds particles
from the density φ(ξ) G_k(S) / Z_k, where G_0 = 1 and G_k(S) = G_{k-1}(S) · min(1, exp((S − b_k) / h_k)). With
r = G_{k+1} / G_k at a particle of stage k, and r = 0 at the last,

    Z_{k+1} = Z_k E_k[r]        and        E[g] = Σ_k Z_k E_k[(1 − r) g]        for any g.

So each particle leaves the weight Z_k (1 − r) in a sample of the whole distribution, and is resampled in proportion
to r. Then it tries the move ξ → √(1 − s²) ξ + s η, which keeps φ, and takes it by Metropolis's rule for G.

The identity holds for any score, even one that changes between stages. So the score may come from a low-rank run,
whose modes are those of the paths on their way to the event, while g is corrected by replays. Groups of particles
are resampled apart, and their scatter gives the interval.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special

from dlr_mpi.equation.brownian import Brownian
from dlr_mpi.estimators.answer.inputs import Table, static_rows
from dlr_mpi.estimators.answer.paths import LowRankRun, Paths
from dlr_mpi.estimators.answer.probe import at_wide_inputs
from dlr_mpi.estimators.answer.sample import Piece, Sample
from dlr_mpi.estimators.answer.state import Order, Route, Tally, norm
from dlr_mpi.estimators.coupling import Refined, Summed
from dlr_mpi.parallel.partition import slices

# With so many particles, a group's own estimate of 1e-9 scatters by 60%, and is not yet very skewed.
GROUP = 200
FEWEST_GROUPS = 4
MOST_NORMALS = 2**26  # A batch keeps them and their proposed moves, in 512 MB.
# A stage keeps this share of the weight, h is this many mean excesses of the score over its median, and s is tuned
# to this share of accepted moves. Variance times work has a flat minimum there, for normal and log-normal tails.
KEPT, _SOFTNESS, _ACCEPTED = 0.6, 0.75, 0.4
_REACHED = 0.25  # The last stage has this share of its particles in the event.
RAREST = 1e-20  # No stage goes below this chance, or below a 20th of atol.
_PLATEAU = 1e-6  # Scores that stop rising at a smaller chance give a bound, and at a larger one nothing.
_REPLAYING, _FEWEST_REPLAYS = 0.05, 32  # The replays of a stage take this share of its low-rank work.
# A stage with this share on both sides of a threshold has so many times the replays.
_NEAR, _NEAR_REPLAYS = 0.02, 16
_ROWS = 2**18  # So many normals are moved at a time, within the cache.
_WIDE, _SUDDEN = 2048, 0.1  # So many wide particles are tried, and this share of their events may be sudden.


class _Stage(NamedTuple):
    threshold: float  # b
    softness: float  # h
    chance: float  # Z


def batch(paths: Paths, order: Order, stream: int, reach: np.ndarray) -> Tally | Route | str:
    """If low rank does not serve, only the route comes back. A text says why the method does not. Collective."""
    question, count = paths.question, order.particles
    sign = -1 if question.kind == "quantile" and paths.points[0] < 0.5 else 1
    tails = np.minimum(paths.points, 1 - paths.points) if question.kind == "quantile" else None
    floor = max(RAREST, question.atol / 20) if tails is None else 0.0
    chains, stages = _Chains(paths, order, stream), list[_Stage]()
    left, weights, columns = _Left(paths, order, stream, chains), np.ones(count), np.arange(count)
    values = chains.start()

    def log_potential(values: np.ndarray, stages: list[_Stage]) -> np.ndarray:
        return sum((np.minimum(sign * values - b, 0) / h for b, h, _ in stages), np.zeros(count))

    while values is not None:
        chance = weights.mean()
        beyond = np.mean(values[:, None] > paths.points, axis=0) if tails is None else tails / chance
        stage = None if beyond.min() >= _REACHED or chance < floor else _next(sign * values, chance)
        left.begin_stage(chance, bool(((beyond > _NEAR) & (beyond < 1 - _NEAR)).any()))
        ratios = np.exp(log_potential(values, [stage])) if stage else np.zeros(count)
        if left.add(columns, values, weights * (1 - ratios)) > (stage.softness if stage else math.inf):
            return paths.route(chains.run, order.tolerance, 1.0)
        if not stage:
            break
        stages.append(stage)
        chosen, weights = _resampled(weights * ratios, chains.random)
        before = values[chosen]
        if (both := chains.propose(columns[chosen], before)) is None:
            return paths.route(None, order.tolerance, 1.0)
        now, proposed = (log_potential(each, stages) for each in both)
        ratios = np.exp(now - log_potential(before, stages))  # They are 1 unless the score has changed.
        left.add(np.arange(count), both[0], weights * (1 - ratios))
        weights = weights * ratios
        accepted = np.log(chains.random.random(count)) < proposed - now
        columns, values = np.arange(count) + count * accepted, np.where(accepted, both[1], both[0])
        chains.step = min(chains.step * math.exp(accepted.mean() - _ACCEPTED), 1.0)
    else:
        return paths.route(None, order.tolerance, 1.0)
    if beyond.min() < _REACHED and (tails is not None or chance > max(_PLATEAU, floor)):
        return f"{question.name} is flat at {np.median(values):g}, so that no values lead up to the event"
    if not paths.estimator.levels and _has_sudden_way(paths, stream, sign, stages, np.median(sign * values)):
        return "the event also comes about suddenly, in a way that the values below it don't lead up to"
    return left.tally(reach, tails, chance)


def _next(scores: np.ndarray, chance: float) -> _Stage | None:
    """The stage that keeps the share `KEPT` of the particles' weight, or None if the scores rise no further."""
    median = np.median(scores)
    softness = 2 * _SOFTNESS * np.maximum(scores - median, 0).mean()
    if not softness > 1e-13 * abs(median):
        return None
    scaled = (scores - median) / softness
    # The lower half is kept whole at the least score, and no particle keeps 1/e beyond the greatest.
    above = scipy.optimize.brentq(
        lambda b: np.exp(np.minimum(scaled - b, 0)).mean() - KEPT,
        scaled.min(),
        scaled.max() + 1,
        maxiter=2000,
    )
    return _Stage(median + above * softness, softness, KEPT * chance)


def _resampled(weights: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Systematic resampling within each group: the particles that are chosen, and their new weights."""
    sums = np.cumsum(weights.reshape(-1, GROUP) + np.finfo(float).tiny, axis=1)
    groups, totals = np.arange(len(sums))[:, None], sums[:, -1:]
    places = groups + (np.arange(GROUP) + random.random(groups.shape)) / GROUP
    chosen = np.searchsorted((groups + sums / totals).ravel(), places.ravel())
    return chosen, np.repeat(totals / GROUP, GROUP)


class _Chains:
    """The particles' normals, followed by those of their proposed moves. Every process of the team holds them all."""

    def __init__(self, paths: Paths, order: Order, stream: int) -> None:
        self._paths, self._count, self._is_low_rank = paths, order.particles, bool(order.tolerance)
        seed = paths.question.times.solver.seed
        self.random, self._normals = np.random.default_rng([seed, stream]), Brownian(seed, stream, "moves")
        (self.problem,) = paths.problems(0, range(2 * self._count), stream, order.tolerance)
        with paths.team.together():
            self.rows = static_rows(self.problem)
        height = sum(self.rows.values()) + self.problem.sources.m * self.problem.settings.grid.steps
        self.normals = np.zeros((height, 2 * self._count), np.float32)
        self._driven = Table(self.rows, self.normals).drive(self.problem)
        self.step, self._draws = 1.0, 0
        self.run: LowRankRun | None = None

    def start(self) -> np.ndarray | None:
        """Draw independent particles, and give their values."""
        columns = np.arange(self._count)
        self._move(columns)
        both = self.propose(columns + self._count, np.zeros(self._count))
        if both is not None:
            self.normals[:, : self._count] = self.normals[:, self._count :]
        return None if both is None else both[1]

    def propose(self, columns: np.ndarray, values: np.ndarray) -> np.ndarray | None:
        """Keep the particles in `columns`, which had those `values`, and give theirs and their proposals', (2, n)."""
        self._move(columns)
        if not self._is_low_rank:
            proposed = self._paths.at_full_order([self._driven], range(self._count, 2 * self._count))
            return np.array([values, proposed[0, 0]])
        self.run = self._paths.at_low_rank([self._driven])
        return self.run.values.reshape(2, -1) if self.run and np.isfinite(self.run.values).all() else None

    def _move(self, columns: np.ndarray) -> None:
        count, rows = self._count, max(_ROWS // self._count, 1)
        for some in slices(len(self.normals), rows):
            block = self.normals[some]
            kept, fresh = block.take(columns, axis=1), np.empty((len(block), count))
            self._normals.fill(fresh, self._draws, self.step**2, range(count))
            self._draws += 1
            block[:, :count] = kept
            np.add(math.sqrt(1 - self.step**2) * kept, fresh, out=block[:, count:], casting="same_kind")


class _Left:
    """The weighted sample that the stages leave, with a share of it replayed at full order in the level's steps."""

    def __init__(self, paths: Paths, order: Order, stream: int, chains: _Chains) -> None:
        self._paths, self._order, self._stream, self._chains = paths, order, stream, chains
        self._groups = np.arange(order.particles) // GROUP
        self._runs = paths.problems(order.level, range(order.particles), stream)
        self._rough: list[Piece] = []
        self._replayed: list[Piece] = []
        self._waiting: list[tuple[np.ndarray, Piece]] = []
        self._share, self._most_share, self._chance, self._replays = 1.0, 0.0, 1.0, 0

    def begin_stage(self, chance: float, is_near: bool) -> None:
        """Set the share that is replayed. A level's pairs take about as much work as its stages."""
        order, run, work = self._order, self._chains.run, self._paths.work
        cheapness = (2 * run.work + work.steering / order.particles) / work.full if run else 1.0
        share = cheapness / (4 * 2**order.level) if order.level else _REPLAYING * cheapness
        share *= _NEAR_REPLAYS if is_near else 1
        self._share, self._chance = min(max(share, _FEWEST_REPLAYS / order.particles), 1.0), chance
        self._most_share = max(self._most_share, self._share)

    def add(self, columns: np.ndarray, values: np.ndarray, weights: np.ndarray) -> float:
        """Take in the particles in `columns`. It returns the spread of their low-rank errors, if it has seen that."""
        order, run, some = self._order, self._chains.run, np.flatnonzero(weights)
        self._rough.append(Piece(values[None, None, some], weights[some], self._groups[some]))
        if not (order.level or run):
            return 0.0
        chances = self._share * np.minimum(2 * np.abs(weights) / self._chance, 1)
        some = np.flatnonzero(self._chains.random.random(len(weights)) < chances)
        piece = Piece(values[None, None, some], weights[some] / chances[some], self._groups[some])
        self._waiting.append((self._chains.normals[:, columns[some]], piece))
        if order.level and sum(len(piece.weights) for _, piece in self._waiting) < order.particles / 2:
            return 0.0
        return self._replay()

    def _replay(self) -> float:
        normals, pieces = zip(*self._waiting, strict=True)
        rough = Piece(*(np.concatenate(part, axis=-1) for part in zip(*pieces, strict=True)))
        table = Table(self._chains.rows, np.hstack(normals))
        fine, *coarse = self._runs
        count = len(rough.weights)
        self._waiting, self._replays = [], self._replays + count
        if coarse:
            midpoints = Brownian(fine.sources.seed, self._stream, f"bridge{len(self._replayed)}")
            fine = table.drive(fine, Refined(fine.on_paths(midpoints), 2**self._order.level, table))
            runs = [fine, table.drive(coarse[0], Summed(fine, 2))]
        else:
            runs = [table.drive(fine)]
        values = self._paths.at_full_order(runs, range(count))
        self._replayed.append(rough._replace(values=values))
        if coarse or not count:
            return 0.0
        self._replayed.append(rough._replace(weights=-rough.weights))
        errors = (values - rough.values).ravel()
        return float(norm(errors - errors.mean()) / math.sqrt(count))

    def tally(self, reach: np.ndarray, tails: np.ndarray | None, last: float) -> Tally:
        """`tails` are the chances beyond the quantiles, if there are any, and `last` is that of the last stage."""
        paths, order, run = self._paths, self._order, self._chains.run
        if self._waiting:
            self._replay()
        kind, sizes = paths.question.kind, np.bincount(self._groups)
        rough = Sample(self._rough, sizes).tally(kind, paths.points, 0 * reach, 0 * reach)
        share = self._most_share if order.level or run else 1.0
        # A particle near a threshold weighs about as much as the chance. One that none has passed has a bound.
        bound = np.where(rough.mean > 0, 0.0, last * order.particles / paths.question.z**2)
        unseen = np.maximum(rough.mean / share, bound) if tails is None else tails / share
        pieces = self._replayed if order.level else self._rough + self._replayed
        tally = Sample(pieces, sizes).tally(kind, paths.points, reach, unseen[None])
        scored = order.particles * (len(self._rough) + 1) // 2
        return dataclasses.replace(
            tally,
            correction=(tally.mean - rough.mean) * (not order.level),
            low_rank=scored * bool(run),
            full_order=self._replays + scored * (not run),
            route=run and paths.route(run, order.tolerance, 0.0),
        )


def _has_sudden_way(paths: Paths, stream: int, sign: int, stages: list[_Stage], top: float) -> bool:
    """Whether scores as high as `top` also come about in a way that the stages can't have followed.

    If those lie β standard deviations out, inputs that are β/2 times as wide give many such scores, by every way.
    On a way that the stages follow, three quarters of those inputs still give the score that lies β/3 out.
    """
    if not stages:
        return False
    out = -scipy.special.ndtri([stage.chance for stage in stages])
    factor, lower = max(out[-1] / 2, 1.0), np.interp(out[-1] / 3, out, [stage.threshold for stage in stages])
    (problem,) = paths.problems(0, range(_WIDE), stream)
    high = np.flatnonzero(sign * at_wide_inputs(paths, problem, factor, range(_WIDE))[0] > top)
    falls = sign * at_wide_inputs(paths, problem, 0.75 * factor, tuple(high.tolist()))[0] < lower
    return bool(falls.sum() > _SUDDEN * len(high) + 2)
