"""The cheapest way to given half-widths: how many more levels, and how many more particles on each."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dlr_mpi.estimators.answer.interval import Interval

_HARDEST = 256  # Only so many numbers, those farthest from their aims, are planned for in a round.
_MOST_MORE_LEVELS = 64  # No machine takes 2^64 steps.
_MOST_T = 1.3  # Student's t counts as so many times z at most, since it falls as the sample grows.


class Allocation(NamedTuple):
    work: float
    particles: np.ndarray  # more on each level, those that don't exist yet included


@np.errstate(all="ignore")
def allocate(
    interval: Interval, aims: np.ndarray, cost: Callable[[int], float], opening: Callable[[int], float]
) -> Allocation:
    """`cost(level)` is the work of a particle, and `opening(level)` that of adding the level.

    With spreads σ and costs C, Giles's choice n ∝ σ/√C gives a sampling error of t A / √work, with A = Σ σ √C. The
    errors of the last two levels also add B / √work to the bound on the bias. The sum is least if the two parts share
    what the clear bias leaves of the aim as (t A)^(2/3) to B^(2/3).
    """
    hardest = np.argsort(-np.nan_to_num(interval.half / aims))[:_HARDEST]
    aims, ratio, tail = aims[hardest], interval.ratio[hardest], interval.tail[hardest]
    t = np.minimum(interval.t[hardest], _MOST_T * interval.question.z)
    bias = interval.clear_bias[hardest] / aims
    spreads, unseen = (np.nan_to_num(each[:, hardest] / aims) for each in (interval.spreads, interval.unseen))
    counts, bias, opened = interval.particles.astype(float), np.nan_to_num(bias), 0.0
    decay = np.clip(np.nan_to_num(spreads[-1] / spreads[len(spreads) - 2], nan=1), 0.5, 1)
    best = Allocation(math.inf, np.zeros(len(counts) + interval.question.refine))
    for _ in range(_MOST_MORE_LEVELS):
        costs = np.array([[cost(level)] for level in range(len(counts))])
        # Each error counts twice: once in the bound, and once in the difference that it stands beside.
        in_bias = np.zeros(spreads.shape)
        in_bias[-1], in_bias[len(counts) - 2] = 2 * tail, 2 * tail * ratio
        roots = np.hypot(spreads, unseen / np.sqrt(np.maximum(counts, interval.particles[-1]))) * np.sqrt(
            costs
        )
        sampling, doubt = (t * roots.sum(axis=0)) ** (2 / 3), (in_bias * roots).sum(axis=0) ** (2 / 3)
        rest = (1 - bias) / (sampling + doubt)
        errors = np.fmin(rest * sampling / t * np.sqrt(roots / roots.sum(axis=0)), rest * doubt / in_bias)
        # These are the n for which σ²/n + unseen²/n² is the error squared.
        variances = (spreads / errors) ** 2
        needed = np.nan_to_num((variances + np.hypot(variances, 2 * unseen / errors)) / 2, posinf=math.inf)
        more = np.maximum(needed.max(axis=1) - counts[:, 0], 0)
        work = opened + more @ costs[:, 0] if (bias < 1).all() else math.inf
        if best.work <= work and best.work < math.inf:
            break
        if work < best.work:
            best = Allocation(float(work), more)
        if not interval.question.refine:
            break
        opened, bias = opened + opening(len(counts)), bias * ratio
        spreads, unseen = np.vstack([spreads, decay * spreads[-1]]), np.vstack([unseen, unseen[-1]])
        counts = np.vstack([counts, [0.0]])
    return best
