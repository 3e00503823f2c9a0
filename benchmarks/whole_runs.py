"""A whole run of a model in the form of `plain_models`: by dlr-mpi, and at full order in NumPy and SciPy."""

import inspect
import os
import runpy
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse
from scipy.sparse.linalg import splu

import dlr_mpi as dlr
from benchmarks import plain_models
from benchmarks.measure import race, seconds, sized, tiny
from benchmarks.plain_models import Model

PARTICLES = 100_000
MOST_MODES = 128
TILES = (2, 4, 8, 16, 32, 64)
CHECKED = 64  # particles whose true error is measured


def models() -> dict[str, Callable[..., Model]]:
    """The six, or those of the file that --models names."""
    file = os.environ.get("DLR_BENCH_MODELS")
    return {make.__name__: make for make in (runpy.run_path(file)["MODELS"] if file else plain_models.MODELS)}


def build(make: Callable[..., Model], times: float = 1) -> Model:
    """The model with about `times` its own d."""
    size = next(iter(inspect.signature(make).parameters.values())).default
    axes = round(np.log2(len(make(32)["start"]) / len(make(16)["start"])))
    size = round(size * (times / 64 if tiny() else times) ** (1 / axes))
    return make(size if times == 1 else scipy.fft.next_fast_len(size))


def steps(model: Model) -> int:
    return round(model["t_end"] / model["dt"])


def equation(model: Model, **changes: Any) -> dlr.SDE:
    """`changes` are arguments of the `SDE`."""
    stiff = [] if model["stiff"] is None else [dlr.Linear(model["stiff"], implicit=True)]
    arguments = {
        "dim": len(model["start"]),
        "drift": [*stiff, model["drift"]],
        "noise": dlr.MatrixFree(model["noise"], model["m"]),
        "initial": model["start"],
    }
    if "parameters" in model:
        arguments["parameters"] = model["parameters"]
    return dlr.SDE(**arguments | changes)


def simulation(
    model: Model, particles: int, tolerance: float = 1e-2, integrator: str = "euler", **changes: Any
) -> dlr.Simulation:
    grid = {"t_end": model["t_end"], "dt": model["dt"]}
    if integrator != "euler":  # Released versions have no such argument.
        grid["integrator"] = integrator
    return dlr.Simulation(
        equation(model, **changes),
        rank=dlr.Adaptive(tolerance, min(MOST_MODES, len(model["start"]), particles)),
        particles=particles,
        **grid,
    )


class Run:
    """Called, it builds a simulation and runs it to its end; the last one is kept."""

    def __init__(self, make: Callable[[int], dlr.Simulation], particles: int = PARTICLES) -> None:
        self.make, self.particles = make, sized(particles)

    def __call__(self) -> None:
        self.sim = self.make(self.particles)
        self.sim.run()

    def warm(self) -> None:
        """Load or compile the kernels, by a few steps."""
        sim = self.make(min(self.particles, 5000))
        for _ in range(3):
            sim.step()

    def error(self) -> float:
        """The distance from full order over the spread, on particles that did not guide the run.

        They are drawn at random from the last half, so few if any of them are shadows or belong to the panel.
        """
        half = self.particles // 2
        chosen = np.sort(half + np.random.default_rng(0).choice(half, min(CHECKED, half), replace=False))
        distance = self.sim.U.T @ self.sim.Y[:, chosen] - self.sim.replay(chosen.tolist())
        return float(np.sqrt(np.mean(np.sum(distance**2, axis=0)) / self.sim.variance().sum()))


class FullOrder:
    """Euler–Maruyama and then the implicit solve, on a tile of particles that stays in cache for a whole run."""

    def __init__(self, model: Model, tile: int | None = None) -> None:
        self.model, self.random, self.factors = model, np.random.default_rng(0), None
        if model["stiff"] is not None:
            matrix = scipy.sparse.eye_array(len(model["start"])) - model["dt"] * model["stiff"]
            self.factors = splu(scipy.sparse.csc_array(matrix))
        trials = {n: lambda n=n: self.solve(n, 3) for n in ([tile] if tile else TILES)}
        times = race(trials, rounds=3)
        self.tile = min(times, key=lambda n: times[n] / n)

    def solve(self, n: int, count: int) -> np.ndarray:
        """`n` particles after `count` steps."""
        model, dt = self.model, self.model["dt"]
        x = np.repeat(model["start"][:, None], n, axis=1)
        p = [model["parameters"](_Random(self.random, n))] if "parameters" in model else []
        for step in range(count):
            dw = np.sqrt(dt) * self.random.standard_normal((model["m"], n))
            new = dt * model["drift"](step * dt, x, *p)
            new += model["noise"](step * dt, x, dw, *p)
            new += x
            x = new if self.factors is None else self.factors.solve(new)
        return x

    def seconds(self) -> float:
        """For one particle's whole run, from a sample of them."""
        tiles = max(1, 16 // self.tile)
        taken = seconds(lambda: [self.solve(self.tile, steps(self.model)) for _ in range(tiles)])
        return taken / (tiles * self.tile)


class _Random:
    """What a function for parameters draws from."""

    def __init__(self, generator: np.random.Generator, n: int) -> None:
        self.uniform = lambda rows: generator.random((rows, n))
        self.normal = lambda rows: generator.standard_normal((rows, n))
