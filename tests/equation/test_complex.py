"""Complex states against the same scheme in NumPy's complex arithmetic."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import dlr_mpi as dlr
from dlr_mpi.equation.sde import Equation
from dlr_mpi.lowering.autonomy import ignores_time

D, COUNT, STEPS, DT = 4, 30, 3, 0.05
random = np.random.default_rng(0)


def drawn(*shape):
    return random.normal(size=shape) + 1j * random.normal(size=shape)


A, B, F, Z0, M = (
    0.3 * drawn(D, D) - np.eye(D),
    0.1 * drawn(D, 2),
    drawn(D),
    drawn(D, COUNT),
    np.eye(D) + 0.1 * drawn(D, D),
)
DW = DT**0.5 * random.normal(size=(STEPS, D, COUNT))


def cubic(t, z):
    return -(0.1 + 0.2j) * abs(z) ** 2 * z


def solve(dt, b):
    return np.linalg.solve(np.eye(D) - dt * A, b)


# Each has the term, its explicit value, and whether A is implicit.
DRIFTS = {
    "function": (cubic, cubic, False),
    "real values": (lambda t, z: z.imag, lambda t, z: z.imag, False),
    "linear": (dlr.Linear(lambda t: t * A), lambda t, z: t * A @ z, False),
    "operator": (dlr.Linear(aslinearoperator(A)), lambda t, z: A @ z, False),
    "forcing": (dlr.Forcing(F), lambda t, z: F[:, None], False),
    "pointwise": (dlr.Pointwise(np.sin), lambda t, z: np.sin(z), False),
    "quadratic": (dlr.Quadratic(lambda u, v: u * v[::-1].conj()), lambda t, z: z * z[::-1].conj(), False),
    "implicit": (dlr.Linear(scipy.sparse.csr_array(A), implicit=True), lambda t, z: 0, True),
    "solve": (dlr.Linear(aslinearoperator(A), implicit=True, solve=solve), lambda t, z: 0, True),
    "semi-implicit": (dlr.SemiImplicit(lambda t, z: A @ z + cubic(t, z)), cubic, True),
}
NOISES = {
    "additive": (dlr.Additive(B), lambda z, dw: B @ dw[:2]),
    "white": (dlr.Diagonal(lambda t, z: 0.3j * z), lambda z, dw: 0.3j * z * dw),
    "diagonal": (dlr.Diagonal(lambda t, z: z, lambda t: B), lambda z, dw: z * (B @ dw[:2])),
    "general": (dlr.General(lambda t, z: B[..., None] * z[:, None], 2), lambda z, dw: z * (B @ dw[:2])),
    "free": (dlr.MatrixFree(lambda t, z, dw: B @ dw * z[0], 2), lambda z, dw: B @ dw[:2] * z[0]),
    "stratonovich": (dlr.Stratonovich(dlr.Diagonal(lambda t, z: z, B)), lambda z, dw: z * (B @ dw[:2])),
}
CASES = [
    *((drift, "additive", {}) for drift in DRIFTS),
    *(("function", noise, {}) for noise in list(NOISES)[1:]),
    ("semi-implicit", "diagonal", {"mass": M}),
    ("quadratic", "free", {"vectorized": False}),
    ("function", "white", {"vectorized": False}),
]


@pytest.mark.parametrize(("drift", "noise", "more"), CASES)
def test_every_term_and_noise(drift, noise, more):
    (term, a, implicit), (kind, b), Z, mass = DRIFTS[drift], NOISES[noise], Z0, more.get("mass", np.eye(D))
    for n, dw in enumerate(DW):
        kick = (b(Z, dw) + b(Z + b(Z, dw), dw)) / 2 if noise == "stratonovich" else b(Z, dw)
        Z = np.linalg.solve(mass - implicit * DT * A, mass @ Z + a(n * DT, Z) * DT + kick)
    m = D if noise == "white" else 2
    sim = dlr.Simulation(
        dlr.SDE(D, term, kind, Z0, {"power": lambda t, z: abs(z[0]) ** 2}, **more),
        rank=2 * D, particles=COUNT, t_end=STEPS * DT, dt=DT, increments=lambda n, some: DW[n, :m, some],
    )  # fmt: skip
    sim.run()
    assert sim.Y.dtype == float
    np.testing.assert_allclose(sim.U.T @ sim.Y, Z, atol=1e-10)
    np.testing.assert_allclose(sim.mean(), Z.mean(axis=1), atol=1e-10)
    np.testing.assert_allclose(sim.variance(), Z.var(axis=1), atol=1e-10)
    np.testing.assert_allclose(sim.observe()["power"].mean, (abs(Z[0]) ** 2).mean())


def test_a_function_that_ignores_the_time_is_known_to():
    for f, expected in ((cubic, True), (lambda t, z: t * z, False)):
        assert ignores_time(Equation.of(dlr.SDE(D, f, None, F)).drift["drift"].f) == expected


@pytest.mark.parametrize(
    ("initial", "variance"),
    [
        (F, 0 * F.real),
        (F.tolist(), 0 * F.real),
        (lambda random: F[:, None] + 1j * random.normal(D), np.ones(D)),
        (dlr.LowRank(np.c_[F, 1j * F], lambda random: [[1], [0]] + random.normal(2)), 2 * abs(F) ** 2),
        (dlr.LowRank(np.eye(D), lambda random: F[:, None] * (1 + random.normal(1))), abs(F) ** 2),
    ],
)
def test_every_kind_of_initial_data(initial, variance):
    sim = dlr.Simulation(dlr.SDE(D, None, None, initial), rank=5, particles=4000, t_end=1, dt=1)
    np.testing.assert_allclose(sim.mean(), F, rtol=0.1)
    np.testing.assert_allclose(sim.variance(), variance, rtol=0.1, atol=1e-20)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial": Z0.real}, "only a complex `initial`"),
        ({"observables": {"first": lambda t, z: z[0]}}, "observables and parameters are always real"),
        ({"drift": lambda t, z: z[1:]}, r"returned shape \(3, 7\), but it needs shape \(4, 7\)"),
        ({"drift": dlr.Linear(np.eye(2 * D))}, r"needs shape \(4, 4\)"),
        ({"drift": dlr.Pointwise(np.sin, points=2)}, "has points"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(dlr.InputError, match=message):
        sde = dlr.SDE(**{"dim": D, "drift": DRIFTS["forcing"][0], "noise": None, "initial": Z0, **changes})
        dlr.Simulation(sde, rank=2, particles=COUNT, t_end=1, dt=DT)
