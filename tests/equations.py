"""The built-in models' equations, from their definitions, in dense NumPy."""

import numpy as np

from tests.transcription import Equation


def projector(t):
    V = np.array([[np.cos(t), np.sin(t), 1.0] / np.sqrt(2), [np.sin(t), -np.cos(t), 0.0]])
    return V.T @ V


def projected(degenerate=False, lam=0.6, theta=0.5):
    columns = np.eye(3) if degenerate else np.array([[1.0, 0], [0, 1], [0, 1]])

    def a(t, x):
        linear = lam * x[0] - lam * x[1] - theta * x[2]
        return projector(t) @ [lam * np.sin(x[0]) - lam * np.sin(x[1]) - theta * x[2], linear, linear]

    def b_dW(t, x, dW):
        return np.sqrt(1 + 2 * np.linalg.norm(x, axis=0)) * (projector(t) @ columns @ dW)

    return Equation(a, b_dW, columns.shape[1])


def centres(cells):
    return (np.arange(cells) + 0.5) / cells


def differences(cells, ends="symmetric"):
    """The centred first and second differences, with ghost cells as `np.pad` makes them."""
    padded = np.pad(np.eye(cells), [(1, 1), (0, 0)], mode=ends)
    return (padded[2:] - padded[:-2]) * cells / 2, (padded[2:] - 2 * padded[1:-1] + padded[:-2]) * cells**2


def cosines(cells, count):
    return np.cos(np.pi * np.outer(centres(cells), np.arange(count)))


def semilinear(A, nonlinear, B, implicit):
    if implicit:
        return Equation(lambda t, x: nonlinear(x), lambda t, x, dW: B @ dW, B.shape[1], stiff=A)
    return Equation(lambda t, x: A @ x + nonlinear(x), lambda t, x, dW: B @ dW, B.shape[1])


def sadr(dim=25, implicit=False):
    first, second = differences(dim)
    B = cosines(dim, 5) / 2.0 ** np.arange(5)
    return semilinear(0.05 * second - 0.01 * first, lambda u: 0.01 * np.sin(u), B, implicit)


def allen_cahn(dim=256, implicit=True):
    B = 0.3 * cosines(dim, 40) / (1 + np.arange(40)) ** 2
    return semilinear(0.01 * differences(dim)[1], lambda u: u - u * u * u, B, implicit)


def burgers(dim=256, implicit=True):
    first, second = differences(dim, "wrap")
    x = centres(dim)
    B = np.array([0.2 * wave(2 * np.pi * i * x) / i**2 for i in (1, 2, 3) for wave in (np.sin, np.cos)]).T
    return semilinear(0.02 * second, lambda u: -first @ (u * u) / 2, B, implicit)
