"""The peers in NumPy and SciPy. They work in place wherever an array is as large as X."""

from typing import Protocol

import numpy as np
import scipy.sparse
from scipy.linalg import blas
from scipy.sparse.linalg import splu


class Model(Protocol):
    m: int

    def start(self, random: np.random.Generator, particles: int) -> np.ndarray: ...

    def drift(self, t: float, X: np.ndarray, dt: float, out: np.ndarray, spare: np.ndarray) -> None:
        """out = a dt."""

    def noise(self, t: float, X: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """b, as a matrix and a factor for each particle, if there is one."""


class Sadr:
    m = 5

    def __init__(self, dim: int = 25) -> None:
        below, above = 0.05 * dim**2 + 0.005 * dim, 0.05 * dim**2 - 0.005 * dim
        middle = np.full(dim, -below - above)
        middle[[0, -1]] += below, above
        diagonals = np.full(dim - 1, below), middle, np.full(dim - 1, above)
        A = scipy.sparse.diags_array(diagonals, offsets=(-1, 0, 1), format="csr")
        self.A = A.toarray() if dim < 50 else A
        self.modes = np.cos(np.pi * np.outer((np.arange(dim) + 0.5) / dim, np.arange(5)))
        self.B = self.modes * 0.5 ** np.arange(5)

    def start(self, random: np.random.Generator, particles: int) -> np.ndarray:
        return self.modes @ random.standard_normal((5, particles))

    def drift(self, t: float, X: np.ndarray, dt: float, out: np.ndarray, spare: np.ndarray) -> None:
        np.sin(X, out=out)
        out *= 0.01 * dt
        out += np.matmul(dt * self.A, X, out=spare) if len(X) < 50 else (dt * self.A) @ X

    def noise(self, t: float, X: np.ndarray) -> tuple[np.ndarray, None]:
        return self.B, None


class Projected:
    m = 2
    # The drift before projection, as a linear map of (x₁, x₂, x₃, sin x₁, sin x₂)
    MIX = np.array([[0, 0, -0.5, 0.6, -0.6], [0.6, -0.6, -0.5, 0, 0], [0.6, -0.6, -0.5, 0, 0]])
    COLUMNS = np.array([[1.0, 0], [0, 1], [0, 1]])

    @staticmethod
    def projector(t: float) -> np.ndarray:
        normal = np.array([np.cos(t), np.sin(t), -1])
        return np.eye(3) - np.outer(normal, normal) / 2

    def start(self, random: np.random.Generator, particles: int) -> np.ndarray:
        return self.projector(0)[:, :2] @ random.uniform(1, 4, (2, particles))

    def drift(self, t: float, X: np.ndarray, dt: float, out: np.ndarray, spare: np.ndarray) -> None:
        mix = dt * self.projector(t) @ self.MIX
        np.matmul(mix[:, 3:], np.sin(X[:2], out=spare[:2]), out=out)
        out += np.matmul(mix[:, :3], X, out=spare)

    def noise(self, t: float, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = np.einsum("in,in->n", X, X)
        np.sqrt(size, out=size)
        size *= 2
        size += 1
        return self.projector(t) @ self.COLUMNS, np.sqrt(size, out=size)


class FullOrder:
    """Euler-Maruyama on all of X."""

    def __init__(self, model: Model, particles: int, dt: float) -> None:
        self.model, self.dt, self.t = model, dt, 0.0
        self.random = np.random.default_rng(0)
        self.X = model.start(self.random, particles)
        self.drift, self.spare = np.empty_like(self.X), np.empty_like(self.X)
        self.normals = np.empty((model.m, particles))

    def evaluate(self) -> np.ndarray:
        """Fill `drift` with a dt, and return the matrix whose product with `normals` is b dW."""
        self.model.drift(self.t, self.X, self.dt, self.drift, self.spare)
        matrix, factor = self.model.noise(self.t, self.X)
        self.random.standard_normal(out=self.normals)
        if factor is not None:
            self.normals *= factor
        self.t += self.dt
        return np.sqrt(self.dt) * matrix

    def step(self) -> None:
        self.X += np.matmul(self.evaluate(), self.normals, out=self.spare)
        self.X += self.drift


class Transcription(FullOrder):
    """The scheme ps-sde, with X formed at every step. The noise goes straight into the modes."""

    def __init__(self, model: Model, particles: int, dt: float, rank: int) -> None:
        super().__init__(model, particles, dt)
        self.U = np.linalg.eigh(self.X @ self.X.T)[1][:, : -rank - 1 : -1].T.copy()
        self.Y = self.U @ self.X
        self.Z = np.empty_like(self.Y)

    def step(self) -> None:
        U, Y, Z = self.U, self.Y, self.Z
        np.matmul(U.T, Y, out=self.X)
        np.matmul(U @ self.evaluate(), self.normals, out=Z)
        Z += Y
        Z += np.matmul(U, self.drift, out=Y)
        G = Z @ self.drift.T
        Q, R = np.linalg.qr((U + np.linalg.solve(Z @ Z.T, G - G @ U.T @ U)).T)
        self.U = Q.T
        np.matmul(R, Z, out=Y)


class ImplicitSadr:
    """Full order with the linear part implicit. SuperLU's solves are faster than LAPACK's gttrs."""

    def __init__(self, dim: int, particles: int, dt: float) -> None:
        model, self.random, self.dt = Sadr(dim), np.random.default_rng(0), dt
        self.factors = splu(scipy.sparse.csc_array(scipy.sparse.eye_array(dim) - dt * model.A))
        self.X, self.B = np.asfortranarray(model.start(self.random, particles)), np.asfortranarray(model.B)
        self.spare, self.normals = np.empty_like(self.X), np.empty((model.m, particles))

    def step(self) -> None:
        X, normals = self.X, self.random.standard_normal(out=self.normals)
        blas.daxpy(np.sin(X, out=self.spare).ravel("F"), X.ravel("F"), a=0.01 * self.dt)
        self.X = self.factors.solve(blas.dgemm(np.sqrt(self.dt), self.B, normals, 1.0, X, overwrite_c=True))
