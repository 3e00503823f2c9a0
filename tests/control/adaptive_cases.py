"""Five models for the rank controller, and its true error on them against full order.

`python -m tests.control.adaptive_cases [case ...]` prints the table.
"""

import functools
import sys
from dataclasses import dataclass

import numpy as np

import dlr_mpi as dlr
from tests import equations, transcription
from tests.harness import ensemble, on_paths, rank_of
from tests.transcription import Equation

PARTICLES = 400
MAX_RANK = 60


def allen_cahn():
    """A fixed start, and forty noises of falling size."""
    return dlr.models.allen_cahn(dim=128), equations.allen_cahn(128), np.linspace(0, 1, 201)


def burgers():
    """A random wave steepens into a front."""
    return dlr.models.burgers(dim=128), equations.burgers(128), np.linspace(0, 0.5, 201)


def multiplicative():
    """The heat equation with a noise in proportion to u."""
    dim = 96
    A = 0.02 * equations.differences(dim)[1]
    B = 0.5 * equations.cosines(dim, 8) / (1 + np.arange(8)) ** 1.5
    start = 1 + np.exp(-40 * (equations.centres(dim) - 0.3) ** 2)
    sde = dlr.SDE(
        dim=dim, drift=dlr.Linear(A, implicit=True), noise=dlr.Diagonal(lambda t, x: x, B), initial=start
    )
    plain = Equation(lambda t, x: 0 * x, lambda t, x, dW: x * (B @ dW), 8, stiff=A)
    return sde, plain, np.linspace(0, 1, 201)


def moving_noise():
    """Two noisy spots cross a damped field."""
    dim = 96
    x = equations.centres(dim)
    A = 0.002 * equations.differences(dim)[1] - np.eye(dim)

    def spots(t):
        return np.exp(-(((x[:, None] - [0.15 + 0.7 * t, 0.8 - 0.4 * t]) / 0.08) ** 2))

    sde = dlr.SDE(dim=dim, drift=dlr.Linear(A), noise=dlr.Additive(spots), initial=np.zeros(dim))
    return sde, Equation(lambda t, u: A @ u, lambda t, u, dW: spots(t) @ dW, 2), np.linspace(0, 1, 201)


def falling_rank():
    """Diffusion wipes out all but a few of twenty initial modes."""
    dim = 96
    A = 0.1 * equations.differences(dim)[1]
    modes = equations.cosines(dim, 20)
    B = 0.2 * modes[:, :2]
    sde = dlr.SDE(
        dim=dim,
        drift=[dlr.Linear(A, implicit=True), dlr.Pointwise(lambda u: 0.1 * np.sin(u))],
        noise=dlr.Additive(B),
        initial=dlr.LowRank(modes, lambda random: random.normal(20)),
    )
    return sde, equations.semilinear(A, lambda u: 0.1 * np.sin(u), B, True), np.linspace(0, 1, 201)


CASES = {case.__name__: case for case in (allen_cahn, burgers, multiplicative, moving_noise, falling_rank)}


@dataclass
class Outcome:
    error: float  # the true one at the end, over the spread
    worst_error: float  # the largest at every twentieth step
    ranks: list[int]  # at the start and after each step
    least: int  # the least rank whose best fit of the full-order ensemble meets the tolerance at the end
    least_peak: int  # the largest such rank at every twentieth step


@functools.cache
def reference(name):
    """The model, its grid and increments, and the full-order ensemble at every twentieth step."""
    sde, plain, times = CASES[name]()
    dW = transcription.brownian_increments(times, plain.m, PARTICLES)
    start = ensemble(on_paths(sde, times, dW, rank=24, shadows=0))  # exact: no start has a higher rank
    path = transcription.full_order_path(plain, start, times, dW)
    return sde, times, dW, {step: X for step, X in enumerate(path, 1) if step % 20 == 0}


def measure(name, tolerance, **settings):
    sde, times, dW, truth = reference(name)
    sim = on_paths(sde, times, dW, rank=dlr.Adaptive(tolerance, MAX_RANK), **settings)
    ranks, errors, least = [rank_of(sim)], [], []
    for step in range(1, len(times)):
        sim.step()
        ranks.append(rank_of(sim))
        if step in truth:
            spread = transcription.spread(truth[step])
            errors.append(transcription.rms(ensemble(sim) - truth[step]) / spread)
            least.append(int(np.argmax(transcription.best_errors(truth[step]) <= tolerance * spread)))
    return Outcome(errors[-1], max(errors), ranks, least[-1], max(least))


if __name__ == "__main__":
    print("case            tolerance  error/tol  worst/tol  rank  least  peak  least peak")
    for name in sys.argv[1:] or CASES:
        for tolerance in (1e-2, 1e-3):
            found = measure(name, tolerance)
            print(
                f"{name:15} {tolerance:9.0e} {found.error / tolerance:10.2f} "
                f"{found.worst_error / tolerance:10.2f} {found.ranks[-1]:5} {found.least:6} "
                f"{max(found.ranks):5} {found.least_peak:11}"
            )
