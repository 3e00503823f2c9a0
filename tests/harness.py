"""Driving the engine through its public interface, and a small model that has one of everything."""

import logging

import numpy as np
import scipy.sparse

import dlr_mpi as dlr
from tests.transcription import Equation

DIM, NOISES = 7, 3
TIMES = np.linspace(0, 0.2, 11)

_random = np.random.default_rng(1)
A = _random.standard_normal((DIM, DIM)) / 3 - np.eye(DIM)
B = _random.standard_normal((DIM, NOISES)) / 2
F = _random.standard_normal(DIM)
MASS = np.eye(DIM) + 0.2 * (np.eye(DIM, k=1) + np.eye(DIM, k=-1))


def samples(particles, dim=DIM, seed=2):
    """Samples of full rank, with clear gaps between their singular values."""
    random = np.random.default_rng(seed)
    basis = np.linalg.qr(random.standard_normal((dim, dim)))[0]
    return (basis * 0.7 ** np.arange(dim)) @ random.standard_normal((dim, particles)) + 0.3


def drift(t, x):
    return A @ x + np.sin(x) + np.cos(t) * F[:, None]


def amplitude(t, x):
    return 0.3 * np.cos(x + t)


def noise_matrix(t, x):
    return B[:, :, None] * np.cos(x + t)[:, None, :] + 0.1 * x[None, :NOISES]


def noise_product(t, x, dw):
    return np.einsum("imn,mn->in", noise_matrix(t, x), dw)


def noises():
    """name: (the engine's noise, b dW in plain NumPy, m)"""
    return {
        "additive": (dlr.Additive(B), lambda t, x, dw: B @ dw, NOISES),
        "sparse": (dlr.Additive(scipy.sparse.csr_array(B)), lambda t, x, dw: B @ dw, NOISES),
        "moving": (
            dlr.Additive(lambda t: B + t * A[:, :3]),
            lambda t, x, dw: (B + t * A[:, :3]) @ dw,
            NOISES,
        ),
        "diagonal": (dlr.Diagonal(amplitude), lambda t, x, dw: amplitude(t, x) * dw, DIM),
        "coloured": (dlr.Diagonal(amplitude, B), lambda t, x, dw: amplitude(t, x) * (B @ dw), NOISES),
        "general": (dlr.General(noise_matrix, NOISES), noise_product, NOISES),
        "matrix-free": (dlr.MatrixFree(noise_product, NOISES), noise_product, NOISES),
    }


def small_model(initial, noise="additive", terms=drift):
    """The SDE, and the same as an `Equation` if `terms` add up to `drift`."""
    term, b_dW, m = noises()[noise]
    return dlr.SDE(dim=DIM, drift=terms, noise=term, initial=initial), Equation(drift, b_dW, m)


def on_paths(sde, times, dW, **settings):
    """A simulation on the increments dW, (steps, m, particles), not yet run."""
    return dlr.Simulation(
        sde, particles=dW.shape[2], times=times, increments=lambda step, block: dW[step][:, block], **settings
    )


def ensemble(sim, comm=None):
    """X, gathered over `comm` if one is given."""
    X = sim.U.T @ sim.Y
    return X if comm is None else np.hstack(comm.allgather(X))


def final(sim, comm=None):
    sim.run()
    return ensemble(sim, comm)


def rank_of(sim):
    return len(sim.U)


def assert_close(actual, expected, tolerance=1e-10):
    """Equal to within `tolerance` of the largest entry."""
    assert np.shape(actual) == np.shape(expected)
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def warnings_in(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]
