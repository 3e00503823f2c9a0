"""How often an answer's 95% interval holds the true value, for questions that have a closed form.

    python -m tests.estimators.coverage [SEEDS [CASE ...]]

It fails if a case is under 92%. Models this small would be left to full order, so the cases that are about low rank
count that as far dearer than it is.
"""

import contextlib
import dataclasses
import logging
import math
import sys
import time
from unittest import mock

import numpy as np
from scipy.stats import norm

import dlr_mpi as dlr
from dlr_mpi.estimators.answer.work import Work

RATES = np.array([0.2, 0.5, 0.8, 1.1, 1.4, 1.7])
SIZES = np.array([1.0, 0.7, 0.5, 0.4, 0.3, 0.2])
CHAIN = dlr.SDE(6, dlr.Linear(-np.diag(RATES)), dlr.Additive(np.diag(SIZES)), np.zeros(6))


def variances(steps=None):
    """Of CHAIN's components at t = 1, exactly or in so many Euler steps."""
    if steps is None:
        return SIZES**2 * -np.expm1(-2 * RATES) / (2 * RATES)
    return SIZES**2 / steps * sum((1 - RATES / steps) ** (2 * n) for n in range(steps))


def growth(rate, volatility):
    """Geometric Brownian motion from 1, whose mean at t = 1 is exp(rate)."""
    return dlr.SDE(1, lambda t, x: rate * x, dlr.Diagonal(lambda t, x: volatility * x), [1.0])


def first(t, x):
    return x[0]


def energy(t, x):
    return (x * x).sum(axis=0)


def total(t, x):
    return x.sum(axis=0)


def numbers(answer):
    """All of an answer but its times."""
    ends = np.ravel([answer.value, answer.low, answer.high]).tolist()
    return [*ends, *(x for level in answer.levels for x in level[:-1])]


@contextlib.contextmanager
def dear_full_order(work=3000.0):
    """Plan as for a large model, on which a replay costs many low-rank particles."""
    of = Work.of
    with (
        mock.patch.object(Work, "of", lambda problem: dataclasses.replace(of(problem), full=work)),
        mock.patch.object(Work, "steering", 50 * work),
    ):
        yield


def low_rank(seed):
    """Rank 2 of 6 loses a fifth of the mean."""
    with dear_full_order():
        answer = dlr.estimate(CHAIN, energy, t_end=1, dt=0.25, rtol=0.02, rank=2, refine=False, seed=seed)
    return answer, variances(4).sum()


def long_step(seed):
    """One step gives 2.5 for 4.48."""
    return dlr.estimate(growth(1.5, 0.3), first, t_end=1, dt=1, rtol=0.03, seed=seed), math.exp(1.5)


def rare_event(seed):
    """A probability of 1e-3, with low rank and steps that both change it."""
    sde = dlr.SDE(6, dlr.Linear(-np.diag(RATES)), dlr.Additive(np.diag(SIZES**3)), np.zeros(6))
    above = norm.isf(1e-3) * math.sqrt((variances() * SIZES**4).sum())
    with dear_full_order():
        return dlr.estimate(sde, total, t_end=1, dt=0.25, rtol=0.4, above=above, rank=3, seed=seed), 1e-3


def heavy_tail(seed):
    """A log-normal whose logarithm has a spread of 2, and whose skewness is over 400."""
    sde = dlr.SDE(1, lambda t, x: -0.1 * x, dlr.Additive([[2.1]]), [0.0])
    answer = dlr.estimate(sde, lambda t, x: np.exp(x[0]), t_end=1, dt=0.25, rtol=0.2, seed=seed)
    return answer, math.exp(2.1**2 * -math.expm1(-0.2) / 0.2 / 2)


def heavy_tail_alone(seed):
    """The same with no allowance for the step's bias, which would hide a miss."""
    sde = dlr.SDE(1, None, dlr.Additive([[2.0]]), [0.0])
    answer = dlr.estimate(sde, lambda t, x: np.exp(x[0]), t_end=1, dt=1, rtol=0.2, refine=False, seed=seed)
    return answer, math.exp(2)


def rare_event_alone(seed):
    """Likewise, at a rank that puts many particles on the wrong side."""
    above = norm.isf(1e-3) * math.sqrt(variances(2).sum())
    with dear_full_order():
        asked = {"rtol": 0.3, "above": above, "rank": 5, "refine": False}
        return dlr.estimate(CHAIN, total, t_end=1, dt=0.5, seed=seed, **asked), 1e-3


def hidden_event(seed):
    """The event lies in a component that only rare particles stir, and that the modes leave out."""

    def drift(t, x):
        return np.vstack([0 * x[:2], 0.02 * (x[0] > 2.2) * np.sign(np.sin(9 * x[1]))])

    sde = dlr.SDE(3, drift, dlr.Additive(np.eye(3)[:, :2]), np.zeros(3))
    with dear_full_order(1e5):
        asked = {"atol": 1.5e-4, "above": 0.005, "rank": 2, "refine": False}
        answer = dlr.estimate(sde, lambda t, x: x[2], t_end=1, dt=0.5, seed=seed, **asked)
    return answer, norm.sf(2.2 / 0.5**0.5) / 2


CASES = {
    f.__name__: f
    for f in (low_rank, long_step, rare_event, heavy_tail, heavy_tail_alone, rare_event_alone, hidden_event)
}


def main(seeds=200, *names):
    logging.getLogger("dlr_mpi").setLevel(logging.ERROR)
    least = 1.0
    for name in names or CASES:
        began = time.process_time()
        answers, truths = zip(*map(CASES[name], range(int(seeds))), strict=True)
        held = np.mean([answer.low <= truths[0] <= answer.high for answer in answers])
        errors = np.array([answer.value - truths[0] for answer in answers]) / truths[0]
        print(
            f"{name}: {held:.1%} of {seeds} hold the true value, {sum(a.met for a in answers)} met; relative error "
            f"{errors.mean():+.2g} +/- {errors.std():.2g}; {time.process_time() - began:.0f} s",
            flush=True,
        )
        least = min(least, held)
    return least < 0.92


if __name__ == "__main__":
    sys.exit(bool(main(*sys.argv[1:])))
