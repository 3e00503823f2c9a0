"""How often an answer's 95% interval holds the true value, for questions whose answers are known.

    python -m tests.estimators.coverage [SEEDS [CASE ...]]

It fails if a case is under 91%, or a rare event under 88%. Models this small would be left to full order, so the cases
that are about low rank count that as far dearer than it is.
"""

import contextlib
import dataclasses
import functools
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


def forcing_between_steps(seed):
    """Four levels in a row meet the start of the forcing at the same time."""
    sde = dlr.SDE(1, lambda t, x: (t >= 0.52) + 0 * x, dlr.Additive([[0.05]]), [0.0])
    return dlr.estimate(sde, first, t_end=1, dt=0.05, rtol=0.005, seed=seed), 0.48


# In steps of 1, these models forget their state. So their numbers at different times are independent, and one estimate
# tries hundreds of intervals.
TIMES = {"t_end": 201, "dt": 1, "at": np.arange(2, 202), "refine": False}
WHITE = dlr.SDE(2, lambda t, x: -x, dlr.Additive(np.eye(2)), [0.0, 0.0])
PLACES = np.linspace(0, 1, 150)
WAVES = 0.4 * np.cos(np.pi * np.outer(PLACES, range(3)))
ECHO = dlr.SDE(
    dim=300,
    drift=lambda t, x: np.vstack([0 * x[:150], np.cos(x[:150] + 1)]) - x,
    noise=dlr.Additive(np.vstack([WAVES, 0 * WAVES])),
    initial=np.zeros(300),
)


def default_route(seed):
    """The rank is left to `estimate`, so it is adaptive, and the cosine is sampled."""
    with dear_full_order(1e5):
        answer = dlr.estimate(ECHO, lambda t, x: x[[150, 225]], atol=0.009, seed=seed, **TIMES)
    return answer, math.cos(1) * np.exp(-(WAVES[[0, 75]] ** 2).sum(axis=1) / 2)


def many_means(seed):
    return dlr.estimate(WHITE, lambda t, x: x**2, rtol=0.05, seed=seed, **TIMES), 1.0


def many_chances(seed):
    return dlr.estimate(WHITE, lambda t, x: x, above=1.5, rtol=0.1, seed=seed, **TIMES), norm.sf(1.5)


def many_quantiles(seed):
    return dlr.estimate(WHITE, lambda t, x: x, quantile=0.95, rtol=0.04, seed=seed, **TIMES), norm.ppf(0.95)


OU = dlr.SDE(1, lambda t, x: -x, dlr.Additive([[1.0]]), [0.0])
OU_SPREAD = math.sqrt(-math.expm1(-2) / 2)  # at t = 1


def curve(seed):
    """From 0.2 to 1e-9, in the limit of short steps. The last two are too rare to count."""
    above = np.array([0.5, 1.5, 3, 4])
    answer = dlr.estimate(OU, first, t_end=1, dt=0.25, above=above, rtol=0.3, seed=seed)
    return answer, norm.sf(above / OU_SPREAD)


def quantile(seed):
    """At a rank that is too low."""
    with dear_full_order():
        asked = {"quantile": 0.999, "rtol": 0.02, "rank": 5, "refine": False}
        answer = dlr.estimate(CHAIN, total, t_end=1, dt=0.5, seed=seed, **asked)
    return answer, norm.ppf(0.999) * math.sqrt(variances(2).sum())


def rare_quantile(seed):
    answer = dlr.estimate(OU, first, t_end=1, dt=1, quantile=1e-7, rtol=0.01, refine=False, seed=seed)
    return answer, norm.ppf(1e-7)


RARE = {"rtol": 0.3, "refine": False}


def rare_at_the_end(seed):
    above = norm.isf(1e-9) * math.sqrt(variances(2).sum())
    return dlr.estimate(CHAIN, total, t_end=1, dt=0.5, above=above, seed=seed, **RARE), 1e-9


def rare_parameter_or_start(seed):
    """There are two ways: a uniform parameter, or a log-normal start, is large."""
    sde = dlr.SDE(1, None, None, lambda random: np.exp(random.normal(1)), parameters=lambda r: r.uniform(1))
    larger = lambda t, x, p: np.maximum(x[0], (1 - p[0]) ** -0.3)  # noqa: E731
    answer = dlr.estimate(sde, larger, t_end=1, dt=1, above=200, seed=seed, **RARE)
    return answer, norm.sf(math.log(200)) + 200 ** (-1 / 0.3)


@functools.cache
def passing(level, steps, both_sides):
    """The chance that OU's steps of 0.05 pass a level, by carrying the density of those that have not on a mesh."""
    edges = np.linspace(-level if both_sides else -7, level, 1501)
    middles, spread = (edges[1:] + edges[:-1]) / 2, math.sqrt(0.05)
    moves = norm.pdf(middles[:, None], 0.95 * middles, spread) * (edges[1] - edges[0])
    leaves = norm.sf(level, 0.95 * middles, spread) * (1 + both_sides)
    masses, chance = norm.pdf(middles, 0, spread) * (edges[1] - edges[0]), 0.0
    for _ in range(steps - 1):
        chance, masses = chance + leaves @ masses, moves @ masses
    return chance


def _rare_maximum(seed, level, t_end, both_sides=False):
    peak = dlr.Running((lambda t, x: np.abs(x[0])) if both_sides else first, "max")
    answer = dlr.estimate(OU, peak, t_end=t_end, dt=0.05, above=level, seed=seed, **RARE)
    return answer, passing(level, 20 * t_end, both_sides)


def rare_maximum(seed):
    """3.27e-6."""
    return _rare_maximum(seed, 3.5, 2)


def rare_at_many_times(seed):
    """Over 200 steps."""
    return _rare_maximum(seed, 4.0, 10)


def rare_on_both_sides(seed):
    """1.42e-8."""
    return _rare_maximum(seed, 4.5, 5, both_sides=True)


def _reaction(t, u):
    return 2 * np.diff(u, 2, axis=0, prepend=u[:1], append=u[-1:]) + np.sin(2 * u) - u


REACTING = dlr.SDE(150, _reaction, dlr.Additive(2 * WAVES), np.zeros(150))


@functools.cache
def brute_force(level=2.6, steps=6, count=300_000, least=3.0):
    """The chance that REACTING's cell 40 ends above `level`, in NumPy, to about 2%.

    Only paths whose total noise in that cell is over `least` standard deviations are stepped, which stand for 2e8.
    """
    random, along = np.random.default_rng(0), np.tile(WAVES[40], steps)
    along /= np.linalg.norm(along)
    hits = []
    for _ in range(count // 500):
        normals, out = random.normal(size=(3 * steps, 500)), norm.isf(norm.sf(least) * random.random(500))
        normals += np.outer(along, out - along @ normals)
        u = np.zeros((150, 500))
        for dw in np.split(normals * math.sqrt(0.1), steps):
            u += 0.1 * _reaction(0, u) + 2 * WAVES @ dw
        hits += out[u[40] > level].tolist()
    assert min(hits) > least + 0.2, "paths that were left out may reach the level"
    return norm.sf(least) * len(hits) / count


def rare_in_a_field(seed):
    """A nonlinear field, at an adaptive rank and sampled. Counting would cost about as much, so it is put off."""
    with dear_full_order(1e5), mock.patch("dlr_mpi.estimators.answer.plan._RARE_GAIN", 0.1):
        answer = dlr.estimate(REACTING, lambda t, u: u[40], t_end=0.6, dt=0.1, above=2.6, seed=seed, **RARE)
    return answer, brute_force()


MANY = (default_route, many_means, many_chances, many_quantiles)
SINGLE = (
    *(low_rank, long_step, rare_event, heavy_tail, heavy_tail_alone, rare_event_alone, hidden_event),
    *(forcing_between_steps, curve, quantile),
)
BY_SUBSETS = (
    *(rare_quantile, rare_at_the_end, rare_parameter_or_start),
    *(rare_maximum, rare_at_many_times, rare_on_both_sides, rare_in_a_field),
)
CASES = {case.__name__: case for case in (*MANY, *SINGLE, *BY_SUBSETS)}


def share_held(results, narrowed=1.0):
    """Of the intervals of some (answer, truth), each shrunk about its value by a factor."""
    return np.mean(
        [
            (narrowed * (a.low - a.value) <= truth - a.value)
            & (truth - a.value <= narrowed * (a.high - a.value))
            for a, truth in results
        ]
    )


def main(seeds=200, *names):
    logging.getLogger("dlr_mpi").setLevel(logging.ERROR)
    failed = False
    for name in names or CASES:
        case, began = CASES[name], time.process_time()
        results = [case(seed) for seed in range(max(int(seeds) // 40, 1) if case in MANY else int(seeds))]
        errors = np.array([answer.value / truth - 1 for answer, truth in results])
        print(
            f"{name}: {share_held(results):.1%} of {errors.size} hold the true value, and "
            f"{share_held(results, 0.72):.1%} if 28% narrower; {sum(a.met for a, _ in results)} of {len(results)} met; "
            f"relative error {errors.mean():+.2g} +/- {errors.std():.2g}; {time.process_time() - began:.0f} s",
            flush=True,
        )
        failed |= share_held(results) < (0.88 if case in BY_SUBSETS else 0.91)
    return failed


if __name__ == "__main__":
    sys.exit(bool(main(*sys.argv[1:])))
