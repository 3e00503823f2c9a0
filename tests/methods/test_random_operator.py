"""A stiff operator that depends on the parameters, against each particle's own θ-method in dense matrices."""

import numpy as np
import pytest
import scipy.sparse
import scipy.stats

import dlr_mpi as dlr
from dlr_mpi.kernels.elimination import Elimination
from dlr_mpi.lowering import graph
from dlr_mpi.lowering.interpolation import interpolation
from dlr_mpi.lowering.tracing import trace
from dlr_mpi.methods.further import FurtherParticles

D, DT, STEPS = 36, 0.02, 8
H = 1 / (D + 1)
FACES = H * (np.arange(D + 1) + 0.5)[:, None]
WAVES = np.cos(np.pi * FACES * np.arange(3)) / [1.2, 1.6, 2.4]
MASS = scipy.sparse.diags_array([1 / 6, 2 / 3, 1 / 6], offsets=[-1, 0, 1], shape=(D, D))


def flow(conductivity, u, right=0.0):
    return np.diff(conductivity * np.diff(u, axis=0, prepend=0, append=right), axis=0) / H**2


def plate(t, u, p):
    square = np.pad(u.reshape(6, 6, -1), [(1, 1), (1, 1), (0, 0)])
    across, along = np.diff(square, 2, axis=0)[:, 1:-1], np.diff(square, 2, axis=1)[1:-1]
    return (4 * np.exp(p[0]) * across + np.exp(p[1]) * along).reshape(u.shape) + 1


# Each is affine in u, and all of it is implicit.
OPERATORS = {
    "log-normal": lambda t, u, p: flow(0.1 * np.exp(WAVES @ p), u) + 1,
    "a boundary value": lambda t, u, p: flow(0.1 * np.exp(WAVES @ p), u, 2.0),
    "a boundary value in time": lambda t, u, p: flow(np.exp(p[0]) * (0.1 + t), u, 1 + np.sin(9 * t)),
    "a random capacity": lambda t, u, p: flow(0.1 * np.exp(p[0]), u, 1.0) / (1 + FACES[1:] * p[1] ** 2),
    "layers": lambda t, u, p: flow(np.where(0.5 + 0.1 * p[0] > FACES, 0.3, 0.1), u) + p[1],
    "a ring": lambda t, u, p: 30 * np.exp(p[0] / 2) * (np.roll(u, 1, axis=0) - u) + FACES[1:],
    "a plate": plate,
}


def exact(f, p, theta=1.0, mass=None, steps=STEPS, dt=DT):
    N, X = np.eye(D) if mass is None else mass.toarray(), []
    for own in p.T:
        x = np.zeros(D)
        for step in range(steps):
            image = f((step + theta) * dt, np.eye(D, D + 1), np.tile(own[:, None], D + 1))
            A, g = image[:, :-1] - image[:, -1:], image[:, -1]
            x = np.linalg.solve(N - theta * dt * A, (N + (1 - theta) * dt * A) @ x + dt * g)
        X.append(x)
    return np.transpose(X)


def rod(f, theta=1.0, mass=None):
    return dlr.SDE(
        D, dlr.SemiImplicit(f, theta), None, np.zeros(D), parameters=lambda r: r.normal(3), mass=mass
    )


def simulation(f, rank, theta=1.0, mass=None, particles=300, **settings):
    sde = rod(f, theta, mass)
    sim = dlr.Simulation(sde, rank=rank, particles=particles, **{"t_end": STEPS * DT, "dt": DT} | settings)
    sim.run()
    return sim


def error(sim, expected):
    """Of the first particles, over their spread."""
    found = sim.U.T @ sim.Y[:, : expected.shape[1]]
    return np.linalg.norm(found - expected) / np.linalg.norm(expected - expected.mean(axis=1, keepdims=True))


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize(("theta", "mass"), [(1.0, None), (0.5, MASS)])
def test_each_particle_takes_its_own_step(name, theta, mass):
    sim = simulation(OPERATORS[name], dlr.Adaptive(1e-3, D), theta, mass)
    expected = exact(OPERATORS[name], sim.parameters[:, :20], theta, mass)
    np.testing.assert_allclose(sim.replay(range(20)), expected, atol=1e-11)
    assert error(sim, expected) < 1e-3


def near(place):
    return np.abs(FACES - place) < 0.02


CRACKS = {
    "in a window": lambda p: near(0.3) & (np.abs(p[1] - 0.4) < 1e-4),
    "by two conditions": lambda p: near(0.3) & (p[2] > 2.5) & (p[1] < 0.5) & (p[1] > 0.39),
    "smoothly": lambda p: near(0.3) * np.exp(-(((p[1] - 0.4) / 1e-4) ** 2)),
    "at random places": lambda p: near(p[2] / 4 - 0.4) & (np.abs(p[1] - 0.4) < 1e-4),
}


@pytest.mark.parametrize("name", CRACKS)
def test_a_few_particles_have_a_crack_that_no_sample_shows(name):
    def f(t, u, p):
        return flow(np.exp(0.1 * p[0] - 8 * CRACKS[name](p)), u) + 1

    p, cracked = np.random.default_rng(3).normal(size=(3, 1000)), [601, 777, 950]
    p[1:, cracked] = [[0.4] * 3, [2.6, 2.8, 2.7] if name != "at random places" else [2.6, 2.8, 4.5]]
    p[2, 0] = 5  # The extremes of each parameter are among the samples.
    sde = dlr.SDE(D, dlr.SemiImplicit(f), None, np.zeros(D), parameters=p)
    sim = dlr.Simulation(sde, rank=dlr.Adaptive(1e-2, D), particles=1000, t_end=STEPS * DT, dt=DT)
    sim.run()
    missed = sim.U.T @ sim.Y[:, cracked] - exact(f, p[:, cracked])
    assert np.linalg.norm(missed) < 1e-2 * np.sqrt(1000 * sim.variance().sum())


@pytest.mark.parametrize("trace", [True, False])
def test_full_rank_is_exact(trace):
    sim = simulation(OPERATORS["a boundary value"], D, mass=MASS, trace=trace)
    assert error(sim, exact(OPERATORS["a boundary value"], sim.parameters[:, :20], mass=MASS)) < 1e-11


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3])
def test_an_adaptive_rank_keeps_its_tolerance(tolerance):
    sim = simulation(OPERATORS["log-normal"], dlr.Adaptive(tolerance, 30), mass=MASS, particles=2000)
    assert error(sim, exact(OPERATORS["log-normal"], sim.parameters[:, :100], mass=MASS)) < tolerance
    assert len(sim.U) < 16
    assert "each particle" in sim.explain()


def test_the_tail_of_a_random_conductivity_at_a_low_fixed_rank():
    """The state is sin(π s) times an amplitude that falls with the conductivity."""
    source, rate = np.sin(np.pi * (FACES[1:] - H / 2)), 4 * np.sin(np.pi * H / 2) ** 2 / H**2
    sim = simulation(lambda t, u, p: flow(0.1 * np.exp(p[0]), u) + source, 3, particles=20_000, t_end=1)

    def amplitude(p):
        decay = 0.1 * np.exp(p) * rate
        return (1 - (1 + DT * decay) ** -50) / decay

    found = (sim.U.T @ sim.Y).max(axis=0) / source.max()
    np.testing.assert_allclose(found, amplitude(sim.parameters[0]), rtol=1e-8)
    assert (found > amplitude(-2.0)).mean() == pytest.approx(scipy.stats.norm.cdf(-2), abs=0.004)


def test_noise_a_reaction_and_a_second_implicit_term():
    B, A = 0.3 * np.sin(np.pi * FACES[1:] * [1, 2]), -np.diag(np.linspace(0, 30, D))
    dW = np.random.default_rng(0).normal(size=(STEPS, 2, 300)) * DT**0.5
    drift = [
        dlr.SemiImplicit(lambda t, u, p: flow(np.exp(p[0] - 2), u) + np.cos(u)),
        dlr.Linear(A, implicit=True),
    ]
    sde = dlr.SDE(D, drift, dlr.Additive(B), np.ones(D), parameters=lambda random: random.normal(1))
    settings = {"t_end": STEPS * DT, "dt": DT, "increments": lambda step, some: dW[step][:, some]}
    sim = dlr.Simulation(sde, rank=dlr.Adaptive(3e-3, 30), particles=300, **settings)
    sim.run()
    X = np.ones((D, 300))
    matrices = np.eye(D) - DT * (A + np.exp(sim.parameters[0] - 2)[:, None, None] * flow(1, np.eye(D)))
    for increments in dW:
        X = np.linalg.solve(matrices, (X + DT * np.cos(X) + B @ increments).T[..., None])[..., 0].T
    np.testing.assert_allclose(sim.replay([5, 7]), X[:, [5, 7]], atol=1e-12)
    assert error(sim, X) < 3e-3


def test_heuns_step_is_of_second_order():
    f = OPERATORS["log-normal"]
    sims = [simulation(f, D, particles=40, dt=dt, integrator="heun") for dt in (DT, DT / 2)]
    limit = exact(f, sims[0].parameters[:, :6], 0.5, steps=32 * STEPS, dt=DT / 32)
    assert error(sims[0], limit) / error(sims[1], limit) == pytest.approx(4, rel=0.2)


def test_particles_that_the_interpolation_misses_get_their_exact_coefficients(monkeypatch):
    def narrow(coefficients, p, tolerance):
        return interpolation(coefficients, p / 4, tolerance)

    for fit in (narrow, lambda *arguments: None):
        monkeypatch.setattr("dlr_mpi.methods.galerkin.interpolation", fit)
        sim = simulation(OPERATORS["log-normal"], 18)
        assert error(sim, exact(OPERATORS["log-normal"], sim.parameters[:, :40])) < 1e-5


def test_coefficients_need_few_rows_and_keep_their_sign():
    s, p = np.linspace(0, 1, 2000)[:, None], np.random.default_rng(0).normal(size=(2, 1000))
    node = trace(
        lambda p: np.vstack([1 + 0 * p[0], np.exp(2 * p[0] + np.cos(3 * s) * p[1])]), graph.Input(2, (), "p")
    )[0]
    fit, values = interpolation(node, p[:, :500], 1e-3), graph.evaluate(node, {"p": p[:, 500:]})
    good = ~fit.fails(values[fit.rows])
    assert fit.lift.shape[1] < 16 and good.mean() > 0.99
    np.testing.assert_allclose(
        fit.lift @ values[fit.rows[: fit.lift.shape[1]]][:, good], values[:, good], rtol=5e-3
    )


@pytest.mark.parametrize("count", [1, 16, 21])
def test_elimination_fills_in_any_pattern(count):
    random = np.random.default_rng(count)
    pattern = scipy.sparse.csr_array(
        (random.uniform(size=(40, 40)) < 0.06) | np.eye(40, dtype=bool), dtype=int
    )
    pattern.data = random.permutation(pattern.nnz)
    values, right = random.normal(size=(pattern.nnz, count)), random.normal(size=(40, count))
    values[pattern.diagonal()] += 10
    elimination = Elimination(pattern)
    found = elimination.solved(elimination.factorised(values), right.copy())
    for own, x, b in zip(values.T, found.T, right.T, strict=True):
        matrix = scipy.sparse.csr_array((own[pattern.data], pattern.indices, pattern.indptr))
        np.testing.assert_allclose(matrix @ x, b, atol=1e-13)


def test_a_particle_with_a_singular_matrix_is_named():
    p = np.ones((1, 50))
    p[0, 7] = -1 / DT
    sde = dlr.SDE(3, dlr.SemiImplicit(lambda t, u, p: -p * u), None, np.ones(3), parameters=p)
    with pytest.raises((dlr.InputError, dlr.RunError), match=r"singular.*parameters \[-50"):
        dlr.Simulation(sde, rank=3, particles=50, t_end=DT, dt=DT).run()


def test_further_particles_follow_the_recorded_modes():
    """A study's reference pushes particles through a run's steps. The run's own must come out as they did."""
    sim = dlr.Simulation(
        rod(OPERATORS["a boundary value"], 0.7, MASS), rank=6, particles=200, t_end=3 * DT, dt=DT
    )
    engine = sim._runner.engine()
    problem = engine.problem
    further = FurtherParticles(problem.model, problem.settings, problem.sources, range(9), engine.U)
    for step in range(3):
        engine.step()
        further.step(step, engine.last_step)
    np.testing.assert_allclose(further.factors()[1], engine.Y(slice(0, 9)), atol=1e-9)


def test_parameters_that_measurements_change_are_solved_with_their_new_values():
    f = OPERATORS["log-normal"]
    sim = dlr.Simulation(rod(f), rank=20, particles=300, t_end=2 * DT, dt=DT)
    sim.step()
    before = sim.parameters.copy()
    sim.assimilate([0.019], [2], std=0.002)
    X, p = sim.U.T @ sim.Y[:, :10], sim.parameters[:, :10]
    assert np.abs(p - before[:, :10]).max() > 0.1
    sim.step()
    expected = [
        np.linalg.solve(np.eye(D) - DT * (f(0, np.eye(D), own[:, None]) - 1), x + DT)
        for x, own in zip(X.T, p.T, strict=True)
    ]
    assert error(sim, np.transpose(expected)) < 1e-4
    np.testing.assert_allclose(sim.replay(range(10)), np.transpose(expected), atol=1e-6)


def test_a_matrix_as_a_function_of_the_parameters_is_pointed_to_semi_implicit():
    drift = dlr.Linear(lambda t, p: p[0] * MASS, implicit=True)
    with pytest.raises(dlr.InputError, match=r"takes the arguments \(t, p\).*SemiImplicit"):
        dlr.SDE(D, drift, None, np.zeros(D), parameters=lambda r: r.normal(1))
