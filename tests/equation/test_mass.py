"""`SDE(mass=M)` against M dX = a dt + b dW, stepped by dense NumPy."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import dlr_mpi as dlr

D, COUNT, STEPS, DT = 6, 40, 4, 0.05
random = np.random.default_rng(0)
M = np.eye(D) / 3 + 0.03 * random.normal(size=(D, D))
A = -np.eye(D) + 0.2 * random.normal(size=(D, D))
B, F, X0 = 0.1 * random.normal(size=(D, 2)), random.normal(size=D), random.normal(size=(D, COUNT))
DW = DT**0.5 * random.normal(size=(STEPS, D, COUNT))


def solve(dt, b):
    return np.linalg.solve(M - dt * A, b)


# Each has the term, its explicit value, and the weight of A at the step's end if it is implicit.
DRIFTS = {
    "function": (lambda t, x: np.sin(x) + t, lambda t, x: np.sin(x) + t, None),
    "linear": (dlr.Linear(A), lambda t, x: A @ x, None),
    "forcing": (dlr.Forcing(lambda t: t * F), lambda t, x: t * F[:, None], None),
    "pointwise": (dlr.Pointwise(np.sin), lambda t, x: np.sin(x), None),
    "quadratic": (dlr.Quadratic(lambda u, v: 0.1 * u * v[::-1]), lambda t, x: 0.1 * x * x[::-1], None),
    "implicit": (dlr.Linear(A, implicit=True, theta=0.5), lambda t, x: 0 * x, 0.5),
    "solve": (dlr.Linear(aslinearoperator(A), implicit=True, solve=solve), lambda t, x: 0 * x, 1),
    "semi-implicit": (dlr.SemiImplicit(lambda t, x: A @ x + np.cos(x)), lambda t, x: np.cos(x), 1),
}
NOISES = {
    "additive": (dlr.Additive(B), lambda t, x, dw: B @ dw[:2]),
    "of time": (dlr.Additive(lambda t: t * B), lambda t, x, dw: t * B @ dw[:2]),
    "diagonal": (dlr.Diagonal(lambda t, x: 0.1 * x), lambda t, x, dw: 0.1 * x * dw),
    "general": (dlr.General(lambda t, x: B[..., None] * x[:, None], 2), lambda t, x, dw: x * (B @ dw[:2])),
    "free": (dlr.MatrixFree(lambda t, x, dw: B @ dw * x[0], 2), lambda t, x, dw: B @ dw[:2] * x[0]),
    "stratonovich": (dlr.Stratonovich(dlr.Diagonal(lambda t, x: x, B)), lambda t, x, dw: x * (B @ dw[:2])),
}
CASES = [
    *((drift, "additive") for drift in DRIFTS),
    *(("semi-implicit", noise) for noise in list(NOISES)[1:]),
]


@pytest.mark.parametrize(
    ("drift", "noise", "mass"),
    [*((*case, M) for case in CASES), ("function", "diagonal", np.diag(np.diag(M)))],
)
def test_every_term_and_noise_goes_through_the_mass(drift, noise, mass):
    (term, a, theta), (kind, b), X = DRIFTS[drift], NOISES[noise], X0
    for n, dw in enumerate(DW):
        load = b(n * DT, X, dw)
        if noise == "stratonovich":
            load = (load + b(n * DT, X + np.linalg.solve(mass, load), dw)) / 2
        X = X + np.linalg.solve(mass, a(n * DT, X) * DT + load)
        if theta:
            X = solve(theta * DT, (mass + (1 - theta) * DT * A) @ X)
    m = D if noise == "diagonal" else 2
    sim = dlr.Simulation(
        dlr.SDE(D, term, kind, X0, mass=scipy.sparse.csr_array(mass)),
        rank=D, particles=COUNT, t_end=STEPS * DT, dt=DT, increments=lambda n, some: DW[n, :m, some],
    )  # fmt: skip
    sim.run()
    np.testing.assert_allclose(sim.U.T @ sim.Y, X, atol=1e-10)
    np.testing.assert_allclose(sim.replay([0, 7]), X[:, [0, 7]], atol=1e-10)


def rod(n, scale=1.0, points=None):
    """Linear elements on (0, 1), with a reaction that is no polynomial."""
    h = 1 / (n + 1)
    x = h * np.arange(1, n + 1)
    K = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)) / h
    mass = scipy.sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) * h / 6
    waves = np.sin(np.pi * np.outer(x, [1, 2, 3]))
    drift = dlr.SemiImplicit(lambda t, u: -0.1 * (K @ u) + mass @ np.sin(3 * u))
    if points:
        drift = [dlr.Linear(-0.1 * K, implicit=True), dlr.Pointwise(lambda u: h * np.sin(3 * u), points)]
    return dlr.SDE(n, drift, dlr.Additive(0.3 * mass @ waves), waves[:, 0], mass=scale * mass)


@pytest.mark.parametrize("points", [None, 40])
def test_rows_are_sampled_before_the_solve(points):
    sde = rod(1000, points=points)
    sim = dlr.Simulation(sde, rank=dlr.Adaptive(1e-2, max=20), particles=2000, t_end=0.2, dt=0.02)
    sim.run()
    missed = sim.U.T @ sim.Y[:, 100:150] - sim.replay(range(100, 150))
    assert (missed**2).sum(axis=0).mean() < 1e-4 * sim.variance().sum()
    operations = int(sim.explain().split("takes about ")[1].split()[0].replace(",", ""))
    assert operations < 8000


def test_a_resume_notices_another_mass(tmp_path):
    def simulation(scale):
        return dlr.Simulation(rod(8, scale), rank=3, particles=20, t_end=0.2, dt=0.05)

    simulation(1).run(output := dlr.Output(tmp_path / "rod.h5"))
    simulation(1).run(output, resume=True)
    with pytest.raises(dlr.InputError, match="other values"):
        simulation(1.01).run(output, resume=True)


@pytest.mark.parametrize(
    ("drift", "mass", "message"),
    [
        (dlr.Linear(A), np.diag([0.0, 1, 1, 1, 1, 0]), "2 of its rows are zero"),
        (dlr.Linear(A), np.ones((D, D)), "mass is singular"),
        (dlr.Linear(A), np.eye(D + 1), r"mass has shape \(7, 7\)"),
        (dlr.Linear(A), lambda t: M, "constant matrix"),
        (dlr.Linear(A, mass=M), M, "and so has the SDE"),
        (dlr.Linear(-A @ A.T), M / 100, "would blow up"),
        (dlr.Linear(A, implicit=True, solve=solve), 2 * M, r"\(mass - dt A\)"),
    ],
)
def test_refusals(drift, mass, message):
    with pytest.raises(dlr.InputError, match=message):
        dlr.Simulation(dlr.SDE(D, drift, None, X0, mass=mass), rank=2, particles=COUNT, t_end=1, dt=DT)
