"""A noise that is given by its covariance function, on a large grid."""

import time

import numpy as np

import dlr_mpi as dlr
from benchmarks.measure import peak_megabytes, report, sized
from dlr_mpi.equation.sde import Equation


def _matern(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    r = 3**0.5 * np.abs(x - y) / 0.2
    return (1 + r) * np.exp(-r)


def matern() -> None:
    """a Matérn covariance (ν = 3/2, length 0.2) at d = 100,000: its factor, and five steps of a diffusion"""
    d = sized(100_000)

    def drift(t: float, u: np.ndarray) -> np.ndarray:
        return np.diff(u, 2, axis=0, prepend=0, append=0) * d**2 - np.sin(u)

    began = time.perf_counter()
    x = np.arange(1, d + 1) / (d + 1)
    sde = dlr.SDE(d, dlr.SemiImplicit(drift), dlr.Correlated(_matern), np.sin(np.pi * x), coords=x)
    report("factoring it", time.perf_counter() - began, "s")
    report("eigenvectors", Equation.of(sde).noise["noise"].eigenvectors, "")
    report("peak memory, after the factor", peak_megabytes(), "MB", most=1000)
    dlr.Simulation(sde, rank=dlr.Adaptive(1e-2, max=24), particles=10_000, t_end=0.05, dt=0.01).run()
    report("peak memory, after the run", peak_megabytes(), "MB", most=1000)
