"""Maps of Sobol indices, against the same design at full order in NumPy."""

import time

import numpy as np
import scipy.sparse
from scipy.linalg import lapack

import dlr_mpi as dlr
from benchmarks.measure import peak_megabytes, report, tiny

DT, STEPS, TILE = 0.01, 100, 16


class Reactor:
    """Reaction and diffusion along a tube, with two uncertain rates, six uncertain sources and a noise."""

    def __init__(self, cells: int) -> None:
        self.x = x = (np.arange(cells) + 0.5) / cells
        diagonals = [np.ones(cells - 1), np.r_[-1, np.full(cells - 2, -2.0), -1], np.ones(cells - 1)]
        self.diffusion = 0.02 * cells**2 * scipy.sparse.diags_array(diagonals, offsets=[-1, 0, 1])
        self.sources = np.exp(-(((x[:, None] - np.linspace(0.1, 0.9, 6)) / 0.1) ** 2))
        self.B = 0.1 * np.cos(np.pi * np.outer(x, np.arange(4)))
        self.start = 0.5 + 0.3 * np.cos(np.pi * x)

    def reaction(self, t: float, u: np.ndarray, p: np.ndarray) -> np.ndarray:
        return u * (p[0] - p[1] * u * u) + self.sources @ p[2:]

    def sde(self) -> dlr.SDE:
        drift = [dlr.Linear(self.diffusion, implicit=True), self.reaction]
        return dlr.SDE(
            len(self.x),
            drift,
            dlr.Additive(self.B),
            self.start,
            coords=self.x,
            parameters=lambda r: 0.5 + r.uniform(8),
        )

    def seconds_a_path(self) -> float:
        """In tiles that fit in the cache, with LAPACK's tridiagonal solve, and without forming the indices."""
        random = np.random.default_rng(0)
        factors = lapack.dpttrf(1 - DT * self.diffusion.diagonal(), -DT * self.diffusion.diagonal(1))[:2]
        began = time.process_time()
        for _ in range(4):
            u, p = np.repeat(self.start[:, None], TILE, axis=1), 0.5 + random.random((8, TILE))
            for step in range(STEPS):
                u += DT * self.reaction(step * DT, u, p) + self.B @ random.normal(0, DT**0.5, (4, TILE))
                u = np.ascontiguousarray(lapack.dpttrs(*factors, u)[0])
        return (time.process_time() - began) / (4 * TILE)


def sensitivity() -> None:
    """Maps of the indices of 8 parameters at d = 4,096, to 0.02, in CPU time; NumPy is scaled from a sample."""
    reactor = Reactor(128 if tiny() else 4096)
    dlr.sensitivity(reactor.sde(), t_end=3 * DT, dt=DT, atol=0.5)  # This loads the kernels.
    before, began = reactor.seconds_a_path(), time.process_time()
    result = dlr.sensitivity(reactor.sde(), t_end=STEPS * DT, dt=DT, atol=0.1 if tiny() else 0.02)
    ours = time.process_time() - began
    if not result.met:
        raise RuntimeError(str(result))
    # Intervals that are narrower than was asked for earn nothing.
    widest = max(
        np.maximum(of.high - of.value, of.value - of.low).max() for of in (result.first, result.total)
    )
    paths = round(result.rows * (len(result.inputs) + 2) * (widest / result.atol) ** 2)
    theirs = paths * (before + reactor.seconds_a_path()) / 2
    report("by dlr-mpi", ours, "s")
    report(f"by {paths:,} paths in NumPy", theirs, "s")
    report("faster by", theirs / ours, "times", least=200)
    report("peak memory", peak_megabytes(), "MB")
