"""How often the 95% interval of a Sobol index holds the true value, for models whose indices have a closed form.

    python -m tests.estimators.sensitivity_coverage [SEEDS [CASE ...]]

It fails if any one index is under 88%.
"""

import dataclasses
import functools
import logging
import math
import sys
import time
from unittest import mock

import numpy as np

import dlr_mpi as dlr
from dlr_mpi.estimators.answer.work import Work


def ishigami_function(t, x, p):
    return np.sin(p[0]) + 7 * np.sin(p[1]) ** 2 + 0.1 * p[2] ** 4 * np.sin(p[0])


ISHIGAMI = dlr.SDE(1, None, None, [0.0], parameters=lambda random: math.pi * (2 * random.uniform(3) - 1))


def ishigami_indices():
    """The first-order and the total ones."""
    one, two, both = (1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * math.pi**8 * 8 / 225
    return np.array([[one, two, 0, 0], [one + both, two, both, 0]]) / (one + two + both)


class Rod:
    """A heat equation with random sources, a noise and a random start. All are normal, and act linearly."""

    def __init__(self, cells, sources=2, dt=0.05):
        self.x = x = (np.arange(cells) + 1) / (cells + 1)
        self.A = 0.05 * (cells + 1) ** 2 * (np.eye(cells, k=1) + np.eye(cells, k=-1) - 2 * np.eye(cells))
        self.sources = np.exp(-(((x[:, None] - np.linspace(0.25, 0.75, sources)) / 0.2) ** 2))
        self.B, self.start, self.dt = (
            0.2 * np.sin(np.pi * np.outer(x, [1, 3])),
            0.3 * np.sin(2 * np.pi * x)[:, None],
            dt,
        )
        self.sde = dlr.SDE(
            cells,
            [dlr.Linear(self.A, implicit=True), lambda t, x, p: self.sources @ p],
            dlr.Additive(self.B),
            dlr.LowRank(self.start, lambda random: random.normal(1)),
            parameters=lambda random: 1 + random.normal(sources),
            coords=x,
        )

    def variances(self, t):
        """What each input adds to each component's variance in implicit Euler steps, (input, component)."""
        step = np.linalg.inv(np.eye(len(self.A)) - self.dt * self.A)
        response, others = 0 * self.sources, self.start
        for _ in range(round(t / self.dt)):
            response, others = (
                step @ (response + self.dt * self.sources),
                step @ np.c_[others, self.dt**0.5 * self.B],
            )
        return np.vstack([response.T**2, (others**2).sum(axis=1)])

    def indices(self, t):
        """There are no interactions, so these are both the first-order and the total ones."""
        return self.variances(t) / self.variances(t).sum(axis=0)


small_rod = functools.cache(lambda: Rod(24))


def ishigami(seed):
    return dlr.sensitivity(
        ISHIGAMI, ishigami_function, t_end=1, dt=1, atol=0.05, seed=seed
    ), ishigami_indices()


def dear_full_order():
    """Plan as for a large model, since one this small would be left to full order."""
    of = Work.of
    return mock.patch.object(Work, "of", lambda problem: dataclasses.replace(of(problem), full=1e4))


def low_rank(seed):
    """At rank 2, the low-rank particles alone would be far off, so the replays must put them right."""
    with dear_full_order():
        result = dlr.sensitivity(small_rod().sde, t_end=0.2, dt=0.05, atol=0.1, rank=2, seed=seed)
    return result, np.array([small_rod().indices(0.2)] * 2)


def heavy_tail(seed):
    """A product of two log-normals, of which the second comes from the noise."""
    sde = dlr.SDE(1, None, dlr.Additive([[0.5]]), [0.0], parameters=lambda random: random.normal(1))
    result = dlr.sensitivity(
        sde, lambda t, x, p: np.exp(0.8 * p[0] + x[0]), t_end=1, dt=1, atol=0.1, seed=seed
    )
    first = np.expm1([0.64, 0.25]) / math.expm1(0.89)
    return result, np.array([first, 1 - first[::-1]])


CASES = {f.__name__: f for f in (ishigami, low_rank, heavy_tail)}


def held(result, truth):
    """Which intervals hold the true indices, (first or total, input, ...)."""
    _, low, high = np.swapaxes([result.first, result.total], 0, 1)
    return (low <= truth) & (truth <= high)


def main(seeds=200, *names):
    logging.getLogger("dlr_mpi").setLevel(logging.ERROR)
    least = 1.0
    for name in names or CASES:
        began = time.process_time()
        runs = list(map(CASES[name], range(int(seeds))))
        shares = np.mean([held(*run) for run in runs], axis=0)
        print(
            f"{name}: {shares.mean():.1%} of the intervals of {seeds} seeds hold the truth, and {shares.min():.1%} "
            f"for the worst of {shares.size} indices; {sum(result.met for result, _ in runs)} met; "
            f"{time.process_time() - began:.0f} s",
            flush=True,
        )
        least = min(least, shares.min())
    return least < 0.88


if __name__ == "__main__":
    sys.exit(bool(main(*sys.argv[1:])))
