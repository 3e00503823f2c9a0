"""A batch of independent particles, at full order or at low rank with replays.

With g̃ a particle's quantity at low rank, g that at full order, and π its chance of being replayed,

    g̃ + [replayed] (g − g̃) / π

has the mean of g, whatever the low-rank run did. A first set is replayed for certain, and its errors set π.
"""

import dataclasses

import numpy as np

from dlr_mpi.estimators.answer.paths import LowRankRun, Paths
from dlr_mpi.estimators.answer.sample import Piece, Sample
from dlr_mpi.estimators.answer.state import Order, Route, Tally, norm

_GROUPS = 1024  # Their scatter gives the standard error to 2%.
_EXTREMES, _TYPICAL = 32, 48  # The first set has so many extreme values, and so many particles at random.
FIRST_REPLAYS = _EXTREMES + _TYPICAL + 48  # The last are about those with the outermost states.
_SCATTERED = 0.05  # Replays from all over the batch take at least this share of the low-rank run's work.
_ROUNDING = 10.0  # No particle has so many times the largest rounding among the replayed ones.
_FALL = 3  # With this power of the distance from a threshold, π falls off beyond the largest error.


def batch(paths: Paths, order: Order, first: int, stream: int, reach: np.ndarray) -> Tally | Route:
    """`first` counts the level's particles so far. If low rank is of no use, only the route comes back. Collective."""
    count, kind = order.particles, paths.question.kind
    problems = paths.problems(order.level, range(first, first + count), stream, order.tolerance)
    groups = np.arange(count) * min(count, _GROUPS) // count
    sizes, own = np.bincount(groups), np.full(reach.shape, float(kind != "mean"))
    if not order.tolerance:
        sample = Sample([Piece(paths.at_full_order(problems, range(count)), np.ones(count), groups)], sizes)
        return dataclasses.replace(sample.tally(kind, paths.points, reach, own), full_order=count)
    run = paths.at_low_rank(problems)
    if run is None:
        return paths.route(run, order.tolerance, 1.0)

    def replay(particles: np.ndarray) -> np.ndarray:
        return paths.at_full_order(problems, tuple(particles.tolist()))

    # All processes hold the very same values, so they choose the same replays.
    values, random = run.values, np.random.default_rng([paths.question.times.solver.seed, stream])
    typical = random.choice(count, min(_TYPICAL, count), replace=False)
    broken = np.flatnonzero(~np.isfinite(values.sum(axis=(0, 1))))
    values[..., broken] = 0.0
    certain = np.unique(np.concatenate([typical, broken, run.outermost, _extremes(values[0])]))
    rough = Sample([Piece(values, np.ones(count), groups)], sizes).tally(kind, paths.points, 0 * reach, own)
    true = replay(certain)
    _snap_constants(values, true, certain)
    errors = true - values[..., certain]
    values[..., certain] = true
    errors[..., np.isin(certain, broken)] = 0.0
    chance, unseen, lasting = _chances(paths, run, rough, errors, np.isin(certain, typical))
    chance[certain] = 0.0
    chosen = np.flatnonzero(random.random(count) < chance)
    weights, stands_for = np.ones(count), 1 / chance[chosen]
    weights[chosen] -= stands_for
    pieces = [Piece(values, weights, groups), Piece(replay(chosen), stands_for, groups[chosen])]
    tally = Sample(pieces, sizes).tally(kind, paths.points, reach, np.maximum(own, unseen))
    return dataclasses.replace(
        tally,
        correction=tally.mean - rough.mean,
        low_rank=count,
        full_order=len(certain) + len(chosen),
        route=paths.route(run, order.tolerance, lasting),
    )


def _snap_constants(values: np.ndarray, true: np.ndarray, certain: np.ndarray) -> None:
    """Where all replays give one value, as on a boundary, take the rounding about it out of the low-rank `values`."""
    for place in zip(*np.nonzero((true == true[..., :1]).all(axis=2)), strict=True):
        row, constant = values[place], true[place][0]
        gaps = np.abs(row - constant)
        row[gaps <= _ROUNDING * gaps[certain].max()] = constant


def _extremes(values: np.ndarray) -> np.ndarray:
    """The particles with the least and the greatest values of some of the series."""
    rows = values[:: -(-len(values) // (_EXTREMES // 2))]
    each = min(_EXTREMES // 2 // len(rows), values.shape[1] // 2)
    ranked = np.argpartition(rows, [each - 1, -each])
    return np.hstack([ranked[:, :each], ranked[:, -each:]]).ravel()


def _chances(
    paths: Paths, run: LowRankRun, rough: Tally, errors: np.ndarray, is_typical: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Each particle's π; what an unseen error would add to each number's sum; and the mean π in a far larger batch.

    Let a replay change a particle's quantity by e typically and by E at most. Let σ be the spread that the number can
    afford, and c the work at low rank over that at full order. Then π = max(√c e/σ, e²/σ², 2 z E / (σ √n)). The first
    minimises variance times work. The second keeps the added variance under σ². By the third, errors too rare to be
    in the sample matter little.
    """
    question, values = paths.question, run.values
    count = values.shape[2]
    shape = (values.shape[1], len(paths.points))
    cheapness = run.work / paths.work.full
    is_flat = np.zeros((shape[0], 1), bool)
    if question.kind == "mean":
        change = (errors[0] - errors[1:].sum(axis=0)).T
        typical, largest = norm(change[is_typical]) / np.sqrt(is_typical.sum()), np.abs(change).max(axis=0)
        # Where low rank gets most values exactly, the observable is flat, and an error may be a whole jump.
        is_flat = np.median(np.abs(errors[0]), axis=1) == 0
        typical, largest = typical[:, None], np.maximum(largest, is_flat * rough.jump)[:, None]
    else:  # Up to half of the particles near a threshold lie on its wrong side.
        typical, largest = np.full(shape, 0.5), np.ones(shape)
    spread = _affordable(paths, rough).reshape(shape)
    lasting = np.maximum(np.sqrt(cheapness) * typical / spread, (typical / spread) ** 2)
    needed = np.fmax(lasting, 2 * question.z * largest / (spread * np.sqrt(count)))
    lasting, needed = (np.clip(np.nan_to_num(each), _SCATTERED * cheapness, 1) for each in (lasting, needed))
    if question.kind == "mean":
        chance = needed.max()
        return np.full(count, chance), largest * np.sqrt(1 - chance) / chance, float(lasting.max())
    chance, margins = np.full(count, min(_SCATTERED * cheapness, 1)), np.abs(errors).max(axis=(0, 2))
    for series in np.flatnonzero(margins):
        for of_run in values[:, series]:
            thresholds = paths.points if question.kind == "above" else np.quantile(of_run, paths.points)
            for threshold, most in zip(thresholds, needed[series], strict=True):
                nearness = margins[series] / np.maximum(np.abs(of_run - threshold), margins[series])
                np.maximum(chance, most * nearness**_FALL, out=chance)
    unseen = (margins > 0)[:, None] * np.sqrt(1 - needed) / needed
    return chance, unseen, float(chance.mean() * (lasting / needed).max())


def _affordable(paths: Paths, rough: Tally) -> np.ndarray:
    """The spread of a particle's quantity at which each number would need as many particles as the hardest one."""
    spread = np.hypot(rough.squares, paths.question.z * np.maximum(rough.unseen, rough.jump))
    spread, aims = spread / np.sqrt(rough.particles), paths.estimator.aims
    if aims is not None:
        spread = np.where(np.isfinite(aims), aims * np.nan_to_num(spread / aims).max(), np.inf)
    # A quantile's spread is wanted as that of the chance beyond it.
    return spread / rough.unseen if paths.question.kind == "quantile" else spread
