"""The built-in models are the equations that their docstrings state."""

import numpy as np
import pytest

import dlr_mpi as dlr
from dlr_mpi import models
from tests import equations, transcription
from tests.harness import assert_close, ensemble, final, on_paths

TIMES = np.linspace(0, 0.05, 11)


def square(nx, ny):
    """Allen-Cahn on a square with its three largest noise modes."""
    A = np.kron(equations.differences(nx)[1], np.eye(ny)) + np.kron(np.eye(nx), equations.differences(ny)[1])
    x, y = np.repeat(equations.centres(nx), ny), np.tile(equations.centres(ny), nx)
    B = 0.3 * np.array([1 + 0 * x, np.cos(np.pi * y) / 4, np.cos(np.pi * x) / 4]).T
    return equations.semilinear(0.01 * A, lambda u: u - u**3, B, True)


CASES = {
    "projected": (models.projected, {}, equations.projected()),
    "other constants": (models.projected, {"lam": 1, "theta": -2}, equations.projected(False, 1, -2)),
    "degenerate": (models.projected_degenerate, {}, equations.projected(degenerate=True)),
    "sadr": (models.sadr, {}, equations.sadr()),
    "sadr implicit": (models.sadr, {"dim": 12, "implicit": True}, equations.sadr(12, True)),
    "allen-cahn": (models.allen_cahn, {"dim": 12}, equations.allen_cahn(12)),
    "allen-cahn explicit": (models.allen_cahn, {"dim": 9, "implicit": False}, equations.allen_cahn(9, False)),
    "allen-cahn square": (models.allen_cahn, {"dim": [3, 4], "noises": 3}, square(3, 4)),
    "burgers": (models.burgers, {"dim": 12}, equations.burgers(12)),
    "burgers explicit": (models.burgers, {"dim": 12, "implicit": False}, equations.burgers(12, False)),
}


@pytest.mark.parametrize("name", CASES)
def test_at_full_rank_a_model_is_its_equation(name):
    build, parameters, plain = CASES[name]
    sde = build(**parameters)
    dW = transcription.brownian_increments(TIMES, plain.m, 60)
    sim = on_paths(sde, TIMES, dW, rank=sde.dim)
    start = ensemble(sim)
    assert_close(final(sim), transcription.full_order(plain, start, TIMES, dW))


def start_of(sde, rank, particles=20_000):
    return ensemble(dlr.Simulation(sde, rank=rank, particles=particles, t_end=1e-3, dt=1e-3))


def test_projected_starts_from_a_projected_square():
    u = np.linalg.lstsq(equations.projector(0.0)[:, :2], start_of(models.projected(), 2), rcond=None)[0]
    np.testing.assert_allclose([u.min(axis=1), u.max(axis=1)], [[1, 1], [4, 4]], atol=2e-3)
    np.testing.assert_allclose(np.cov(u), 0.75 * np.eye(2), atol=0.03)


def test_sadr_starts_from_normal_cosines():
    X = start_of(models.sadr(), 5)
    weights = np.linalg.lstsq(equations.cosines(25, 5), X, rcond=None)[0]
    assert_close(equations.cosines(25, 5) @ weights, X)
    np.testing.assert_allclose(weights @ weights.T / X.shape[1], np.eye(5), atol=0.04)


def test_burgers_starts_from_a_random_wave():
    X = start_of(models.burgers(dim=16), 2)
    phase = 2 * np.pi * equations.centres(16)
    np.testing.assert_allclose(X.mean(axis=1), np.sin(phase), atol=4e-3)
    np.testing.assert_allclose(X.std(axis=1), 0.1, rtol=0.03)


def test_allen_cahn_starts_from_a_front_or_a_disc():
    assert_close(start_of(models.allen_cahn(dim=16), 1, 1)[:, 0], np.tanh(10 * (equations.centres(16) - 0.4)))
    sde = models.allen_cahn(dim=(6, 8))
    x, y = np.repeat(equations.centres(6), 8), np.tile(equations.centres(8), 6)
    assert_close(sde.coords, np.array([x, y]).T)
    assert_close(start_of(sde, 1, 1)[:, 0], np.tanh(10 * (0.3 - np.hypot(x - 0.5, y - 0.5))))


@pytest.mark.parametrize(
    ("build", "key", "value"),
    [
        (models.projected, "lam", "big"),
        (models.projected_degenerate, "theta", float("nan")),
        (models.sadr, "dim", 1),
        (models.sadr, "dim", 2.5),
        (models.sadr, "dim", 10**12),
        (models.sadr, "diffusion", -1),
        (models.sadr, "implicit", "yes"),
        (models.sadr, "points", 0),
        (models.allen_cahn, "dim", [8, 8, 8]),
        (models.allen_cahn, "dim", [10**5, 10**5]),
        (models.allen_cahn, "dim", "128x128"),
        (models.allen_cahn, "noises", 0),
        (models.burgers, "viscosity", -0.1),
    ],
)
def test_a_bad_parameter_is_named(build, key, value):
    with pytest.raises(dlr.InputError, match=f"model.{key} is"):
        build(**{key: value})
