"""An SDE in three dimensions whose drift and noise lie in a plane that turns."""

import functools
import math

import numpy as np

from dlr_mpi import SDE, LowRank, MatrixFree, simd
from dlr_mpi.kernels.compile import kernel
from dlr_mpi.problem import checks


def projected(*, lam: float = 0.6, theta: float = 0.5) -> SDE:
    """dX = P a(X) dt + √(1 + 2|X|) P (dW₁, dW₂, dW₂)ᵀ, where P(t) projects on a turning plane.

    a = (λ sin x₁ − λ sin x₂ − θx₃, λx₁ − λx₂ − θx₃, λx₁ − λx₂ − θx₃)ᵀ, with λ = `lam` and θ = `theta`.
    The start is P(0) (u₁, u₂, 0)ᵀ, with u₁ and u₂ uniform on [1, 4].
    """
    return _build(lam, theta, noises=2)


def projected_degenerate(*, lam: float = 0.6, theta: float = 0.5) -> SDE:
    """As `projected`, with three Brownian motions: the noise matrix √(1 + 2|X|) P is square and singular."""
    return _build(lam, theta, noises=3)


def _build(lam: float, theta: float, noises: int) -> SDE:
    lam = checks.number("model.lam", lam)
    theta = checks.number("model.theta", theta)
    return SDE(
        dim=3,
        drift=lambda t, x: _drift(x, _normal(t), lam, theta),
        noise=MatrixFree(lambda t, x, dw: _noise(x, dw, _normal(t)), noises),
        initial=LowRank(
            (np.eye(3) - np.outer(_normal(0.0), _normal(0.0)))[:, :2],
            lambda random: 1 + 3 * random.uniform(2),
        ),
    )


@functools.lru_cache(maxsize=2)
def _normal(t: float) -> np.ndarray:
    """The plane's unit normal ν, so that P = I − ννᵀ."""
    return np.array([math.cos(t), math.sin(t), -1.0]) / math.sqrt(2)


@kernel
def _drift(x: np.ndarray, normal: np.ndarray, lam: float, theta: float) -> np.ndarray:
    n0, n1, n2 = normal[0], normal[1], normal[2]
    out = np.empty(x.shape)
    for j in range(x.shape[1]):
        first = lam * (simd.sin(x[0, j]) - simd.sin(x[1, j])) - theta * x[2, j]
        others = lam * (x[0, j] - x[1, j]) - theta * x[2, j]
        across = n0 * first + (n1 + n2) * others
        out[0, j] = first - across * n0
        out[1, j] = others - across * n1
        out[2, j] = others - across * n2
    return out


@kernel
def _noise(x: np.ndarray, dw: np.ndarray, normal: np.ndarray) -> np.ndarray:
    n0, n1, n2 = normal[0], normal[1], normal[2]
    w0, w1, w2 = dw[0], dw[1], dw[-1]  # with two motions, the second drives two components
    out = np.empty(x.shape)
    for j in range(x.shape[1]):
        size = math.sqrt(1 + 2 * math.sqrt(x[0, j] * x[0, j] + x[1, j] * x[1, j] + x[2, j] * x[2, j]))
        across = n0 * w0[j] + n1 * w1[j] + n2 * w2[j]
        out[0, j] = size * (w0[j] - across * n0)
        out[1, j] = size * (w1[j] - across * n1)
        out[2, j] = size * (w2[j] - across * n2)
    return out
