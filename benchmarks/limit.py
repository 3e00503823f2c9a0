"""The machine's limit: a step's arithmetic at the rate of dgemm, plus its normals and its sines."""

import numpy as np

from benchmarks.measure import race, report
from dlr_mpi import simd
from dlr_mpi.kernels import philox
from dlr_mpi.kernels.compile import kernel


def flops(d: int, k: int, model: int) -> int:
    """For a particle: X, U a and G; C and R Y; and the model's own."""
    return 3 * 2 * d * k + 2 * 2 * k * k + model


# name: (flops, normals, sines) for a particle and a step. In sadr the linear term takes two k × k products,
# the noise a k × m one, and the reaction d multiplications. In projected the drift takes 17 operations,
# and the noise 22 and a d × k product.
WORK = {"sadr": (flops(25, 5, 3 * 2 * 25 + 25), 5, 25), "projected": (flops(3, 2, 17 + 22 + 12), 2, 2)}


@kernel
def _sines(x: np.ndarray, repeats: int) -> None:
    for _ in range(repeats):
        x[0] = simd.sin(x)[-1]


@kernel
def _normals(out: np.ndarray, repeats: int) -> None:
    unlisted = np.empty(0, np.int64)
    for repeat in range(repeats):
        philox.normals(out, 1, 0, unlisted, repeat, 1.0)


def seconds_per_particle(name: str) -> float:
    """The normals and sines are the package's own, in cache: they are the fastest at hand."""
    square = np.random.default_rng(0).standard_normal((3, 768, 768))
    angles, out = square[0, :2].flatten(), np.empty((2, 768))
    times = race(
        {
            "dgemm": lambda: np.matmul(square[0], square[1], out=square[2]),
            "normals": lambda: _normals(out, 1000),
            "sines": lambda: _sines(angles, 1000),
        }
    )
    each = np.array(list(times.values())) / [2 * 768**3, 1000 * out.size, 1000 * out.size]
    report("dgemm", 1e-9 / each[0], "Gflop/s")
    report("a normal", 1e9 * each[1], "ns")
    report("a sine", 1e9 * each[2], "ns")
    return float(each @ WORK[name])
