import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from scipy.spatial.distance import cdist

import dlr_mpi as dlr
from dlr_mpi.equation import covariance
from dlr_mpi.equation.sde import Equation

X = np.linspace(0, 1, 300)
PLANE = np.random.default_rng(0).uniform(size=(300, 2))


def matern(distance):
    r = 5**0.5 * distance / 0.5
    return (1 + r + r**2 / 3) * np.exp(-r)


def table(coords):
    return matern(cdist(*[coords.reshape(len(coords), -1)] * 2))


def factor(given, dim=300, tolerance=1e-3, initial=0.0, **more):
    sde = dlr.SDE(dim, None, dlr.Correlated(given, tolerance), np.full(dim, initial), **more)
    equation = Equation.of(sde)
    return equation.users_states(equation.noise["noise"].B(0))


@pytest.mark.parametrize(
    ("given", "coords"),
    [
        (table(X), X),
        (table(X).astype(np.float32), X),
        (scipy.sparse.csr_array(table(X)), X),
        (aslinearoperator(table(PLANE)), PLANE),
        (lambda a, b: matern(abs(a - b)), X),
        (lambda a, b: matern(abs(a[:, None] - b)), X),
        (lambda a, b: matern(cdist(a, b)), X),
        (lambda a, b: matern(cdist(a, b)), PLANE),
        (lambda a, b: matern(np.linalg.norm(a - b, axis=-1)), PLANE),
    ],
)
def test_it_keeps_the_leading_eigenvectors(given, coords):
    C, B = table(coords), factor(given, coords=coords)
    sizes = np.linalg.eigvalsh(C)
    assert np.abs(np.linalg.eigvalsh(C - B @ B.T)).sum() < 1.3e-6 * sizes.sum()
    assert np.trace(C - B @ B.T) < 1e-6 * sizes.sum()
    assert B.shape[1] <= 1 + (np.cumsum(sizes) > 1e-6 * sizes.sum()).sum()


@pytest.mark.parametrize("as_matrix", [False, True])
def test_rounding_changes_no_sign_and_breaks_no_tie(as_matrix):
    """On a ring, all variances are equal and the eigenvalues come in pairs."""
    ring, factors = np.arange(200) / 200, []
    for seed in (0, 1):
        rounding = 1 + 2e-16 * np.random.default_rng(seed).normal(size=(200, 200))
        C = np.exp(np.cos(2 * np.pi * (ring[:, None] - ring))) * rounding
        given = C if as_matrix else lambda a, b, C=C: C[a.astype(int), b.astype(int)]
        factors.append(factor(given, 200, coords=np.arange(200)))
    np.testing.assert_allclose(*factors, rtol=0, atol=1e-9)


def test_a_run_has_that_covariance_and_explains_it():
    C = np.array([[2.0, 1, 3], [1, 1, 2], [3, 2, 5]])
    sde = dlr.SDE(3, None, dlr.Correlated(C.tolist()), np.zeros(3))
    sim = dlr.Simulation(sde, rank=3, particles=20_000, t_end=0.5, dt=0.25)
    sim.run()
    np.testing.assert_allclose(np.cov(sim.U.T @ sim.Y), 0.5 * C, rtol=0.05)
    assert "keeps 2 eigenvectors" in sim.explain()


def test_a_small_field_keeps_its_noise():
    C = np.kron(np.diag([1e10, 1e-10]), table(X[::3]))
    B = factor(C, 200, fields={"large": 100, "small": 100})
    np.testing.assert_allclose((B**2).sum(axis=1), C.diagonal(), rtol=1e-4)


def test_fields_that_share_their_coords_are_independent():
    B = factor(lambda a, b: matern(abs(a - b)), 600, coords=X, fields={"u": 300, "v": 300})
    np.testing.assert_allclose(B @ B.T, np.kron(np.eye(2), table(X)), atol=1e-4)


def test_a_complex_noise_is_circular():
    C = table(X) * np.exp(3j * (X[:, None] - X))
    for given in (C, lambda a, b: matern(abs(a - b)) * np.exp(3j * (a - b))):
        B = factor(given, initial=0j, coords=X)
        np.testing.assert_allclose(B @ B.conj().T, C, atol=1e-4)
        np.testing.assert_allclose(B @ B.T, 0, atol=1e-12)


def test_no_square_array_is_made(monkeypatch):
    # The room for the columns is never touched, but is counted here.
    monkeypatch.setattr(covariance, "MOST_COLUMNS", 100)
    x = np.linspace(0, 1, 8000)
    waves = np.cos(np.outer(x, range(3)))
    operator = LinearOperator((8000, 8000), lambda v: waves @ (waves.T @ v), dtype=float)
    for given in (operator, lambda a, b: np.exp(-((a - b) ** 2))):
        tracemalloc.start()
        factor(given, 8000, coords=x)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 8000**2 / 2  # bytes


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (np.tril(table(X)), "not symmetric"),
        (table(X) - 0.01 * np.eye(300), "negative eigenvalue"),
        (np.eye(300)[::-1], "negative eigenvalue"),
        (aslinearoperator(-table(X)), "negative eigenvalue"),
        (np.full((300, 300), np.nan), "NaN"),
        (np.ones(300), r"needs shape \(300, 300\)"),
        (table(X) + 0j, "the state is real"),
        (lambda a, b: abs(a - b) < 0.2, "negative eigenvalue"),
        (lambda a, b: abs(a - b), "negative eigenvalue"),
        (lambda a, b: -np.exp(-abs(a - b)), "negative variance"),
        (lambda a, b: np.exp(b - a), "not symmetric"),
        (lambda a, b: np.sin(a - b) / (a - b), "distance 0"),
        (lambda a, b: 1.0, r"returned shape \(\)"),
        (lambda r: np.exp(-r), r"f\(a, b\)"),
        (lambda a, b: np.exp(-abs(a - b)), "too rough"),
        (scipy.sparse.eye_array(300), "too rough"),
    ],
)
def test_refusals(given, message, monkeypatch):
    monkeypatch.setattr(covariance, "MOST_COLUMNS", 100)
    with pytest.raises(dlr.InputError, match=message):
        factor(given, coords=X)


def test_a_function_needs_coords():
    with pytest.raises(dlr.InputError, match="give it coords"):
        factor(lambda a, b: a * b)
