"""An unstable step is named before the run, and a stable one raises no alarm."""

import h5py
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import dlr_mpi as dlr
from tests.harness import warnings_in


def laplacian(n):
    return n * n * scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def wave(n, damping=0.2):
    eye = scipy.sparse.eye_array(n)
    return scipy.sparse.block_array([[None, eye], [laplacian(n), -damping * eye]], format="csr")


def simulation(drift, dim, dt, t_end=1.0, parameters=None, initial=None, **settings):
    noise = dlr.Additive(0.1 * np.linspace(0, 1, dim)[:, None])
    initial = np.zeros(dim) if initial is None else initial
    sde = dlr.SDE(dim, drift, noise, initial, parameters=parameters)
    return dlr.Simulation(sde, **{"rank": min(dim, 6), "particles": 60, "t_end": t_end, "dt": dt} | settings)


def alarms(caplog):
    return [message for message in warnings_in(caplog) if "unstable" in message]


@pytest.mark.parametrize("form", [lambda A: A, aslinearoperator])
@pytest.mark.parametrize("n", [100, 1000])
def test_a_linear_wave_that_must_blow_up_is_refused(n, form):
    with pytest.raises(dlr.InputError, match=r"solver.dt is .* unstable"):
        simulation(dlr.Linear(form(wave(n))), 2 * n, 0.5 / n)


FORMS = {
    "Linear": lambda A: dlr.Linear(A),
    "Linear of t": lambda A: dlr.Linear(lambda t: A),
    "plain": lambda A: lambda t, x: A @ x - 0.1 * np.sin(x),
    "remainder": lambda A: dlr.SemiImplicit(lambda t, x: A @ np.sin(x) - 0.01 * x),
    "beside Crank-Nicolson": lambda A: [dlr.Linear(0.01 * A, implicit=True, theta=0.5), lambda t, x: A @ x],
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("n", "courant"), [(20, 0.5), (400, 0.5), (400, 0.05)])
def test_an_explicit_wave_is_named_before_the_run(form, n, courant, caplog):
    simulation(FORMS[form](wave(n)), 2 * n, courant / n, t_end=(20 if courant > 0.1 else 200) / n)
    (alarm,) = alarms(caplog)
    assert "solver.dt" in alarm


def test_a_foreseen_instability_marks_the_rows_and_no_advice_is_for_the_rank(tmp_path, caplog):
    simulation(FORMS["plain"](wave(40)), 80, 0.01, rank=3).run(dlr.Output(tmp_path / "run.h5", every=0.5))
    assert len(alarms(caplog)) == 1
    assert not any("higher rank" in message for message in warnings_in(caplog))
    with h5py.File(tmp_path / "run.h5") as file:
        assert file["flags"][-1] & 16


def test_a_wave_split_as_symplectic_euler_is_judged_by_its_courant_number(caplog):
    n, A = 150, wave(150, 0.0)
    halves = [dlr.Linear(scipy.sparse.triu(A, k=n), implicit=True), lambda t, x: scipy.sparse.tril(A) @ x]
    simulation(halves, 2 * n, 0.9 / n)
    assert not alarms(caplog)
    simulation(halves, 2 * n, 1.2 / n)
    assert alarms(caplog)


def random_coefficient(spread, theta=1):
    L = laplacian(50)
    return {
        "drift": [dlr.Linear(L, implicit=True, theta=theta), lambda t, x, p: (p[0] - 1) * (L @ x)],
        "parameters": lambda random: 0.5 + spread * random.uniform(1),
    }


L, LARGE = laplacian(50), laplacian(500)
ROUGH = np.random.default_rng(0).normal(size=50)
STABLE = {
    "growth": {"drift": lambda t, x: 4 * x},
    "fast logistic growth": {"drift": lambda t, x: 60 * x * (1 - x * x)},
    "slow oscillation": {"drift": lambda t, x: np.kron(np.eye(25), [[0, 6], [-6, 0]]) @ x},
    "held by an implicit term": {"drift": [dlr.Linear(L, implicit=True), lambda t, x: 0.5 * (L @ x)]},
    "a random coefficient": random_coefficient(1.0),
    "a random coefficient, found": {
        "drift": dlr.SemiImplicit(lambda t, x, p: p[0] * (L @ x)),
        "parameters": lambda random: np.exp(0.5 * random.normal(1)),
    },
    "Crank-Nicolson": {"drift": dlr.Linear(L, implicit=True, theta=0.5), "initial": ROUGH},
    "Crank-Nicolson with growth": {
        "drift": dlr.SemiImplicit(lambda t, x: L @ x + 5 * np.sin(x), theta=0.5),
        "initial": 1e-3 * (-1.0) ** np.arange(50),
    },
    "a wave by Crank-Nicolson": {
        "drift": [dlr.Linear(wave(250, 0.0), implicit=True, theta=0.5), lambda t, x: -0.1 * x**3],
        "dim": 500,
    },
    "advection held by diffusion": {
        "drift": [dlr.Linear(0.02 * LARGE, implicit=True), lambda t, x: 500 * (np.roll(x, 1, 0) - x)],
        "dim": 500,
    },
    "a jump": {"drift": lambda t, x: -np.sign(x)},
    "a root": {"drift": lambda t, x: 1 - np.sqrt(np.abs(x))},
    "unlike sizes": {"drift": lambda t, x: [-x[0], -(x[1] ** 3)], "dim": 2, "initial": [1e12, 1.0]},
}


@pytest.mark.parametrize("integrator", ["heun", "rk4"])
def test_a_stable_step_of_several_stages_raises_no_alarm(integrator, caplog):
    for case in STABLE.values():
        simulation(**{"dim": 50, "dt": 0.01, "t_end": 0.5, "integrator": integrator} | case)
    assert not alarms(caplog)


def test_chaos_is_no_instability(caplog):
    def lorenz_96(t, x):
        return (np.roll(x, -1, 0) - np.roll(x, 2, 0)) * np.roll(x, 1, 0) - x + 8

    simulation(lorenz_96, 40, 0.05, t_end=50, initial=8 + ROUGH[:40], integrator="rk4")
    assert not alarms(caplog)


@pytest.mark.parametrize(("integrator", "limit"), [("euler", 2), ("heun", 2), ("rk4", 2.785)])
def test_each_integrator_has_its_own_limit(integrator, limit, caplog):
    """Beyond it, Heun's step and RK4 enlarge a stiff mode without reversing it, as real growth does."""

    def heat(drift, share):
        simulation(drift, 500, share * limit / 1e6, t_end=5e-4, integrator=integrator)

    heat(lambda t, x: LARGE @ x + 1e4 * x, 0.97)
    assert not alarms(caplog)
    heat(lambda t, x: LARGE @ x + 1e4 * x, 1.05)
    assert len(alarms(caplog)) == 1
    with pytest.raises(dlr.InputError, match=f"use dt = {int(9.51 * limit) / 10}e-06"):
        heat(dlr.Linear(LARGE), 1.05)


def test_rk4_holds_a_wave_up_to_its_courant_number(caplog):
    simulation(FORMS["plain"](wave(400)), 800, 1.3 / 400, integrator="rk4")
    assert not alarms(caplog)
    simulation(FORMS["plain"](wave(400)), 800, 1.5 / 400, integrator="rk4")
    (alarm,) = alarms(caplog)
    assert "rk4" not in alarm


def test_a_remainder_that_enlarges_what_crank_nicolson_reverses(caplog):
    simulation([dlr.Linear(L, implicit=True, theta=0.5), lambda t, x: -0.005 * (L @ x)], 50, 0.01)
    (alarm,) = alarms(caplog)
    assert "theta=1" in alarm and "SemiImplicit" not in alarm


@pytest.mark.slow
@pytest.mark.parametrize("name", STABLE)
def test_a_stable_step_raises_no_alarm(name, caplog, tmp_path):
    simulation(**{"dim": 50, "dt": 0.01, "t_end": 0.5} | STABLE[name]).run(
        dlr.Output(tmp_path / "run.h5", every=0.1)
    )
    assert not alarms(caplog)


def test_a_random_coefficient_beyond_twice_its_implicit_part(caplog):
    simulation(dim=50, dt=0.01, **random_coefficient(1.8))
    assert alarms(caplog)


@pytest.mark.parametrize("dim", [150, 300])
def test_plain_upwind_advection_is_judged_by_its_courant_number(dim, caplog):
    upwind = dim * (np.eye(dim, k=-1) - np.eye(dim))
    simulation(lambda t, x: upwind @ x, dim, 0.9 / dim)
    assert not alarms(caplog)
    simulation(lambda t, x: upwind @ x, dim, 1.5 / dim)
    assert alarms(caplog)


@pytest.mark.parametrize("shadows", [0, 32])
def test_a_step_that_turns_unstable_late_is_a_warning_with_or_without_shadows(shadows, caplog):
    rate = np.array(1.0)
    sim = simulation(lambda t, x: -rate * x, 6, 0.05, initial=np.ones(6), shadows=shadows)
    assert not alarms(caplog)
    for t in sim.steps():
        rate[...] = 60 if t > 0.7 else 1
    assert len(alarms(caplog)) == 1


@pytest.mark.parametrize(
    ("integrator", "theta", "remainder"),
    [("euler", 0.5, -0.004), ("euler", 1, 1.5), ("heun", 1, 3), ("rk4", 0.5, 1.5)],
)
def test_a_blow_up_of_a_few_particles_is_a_warning_without_shadows(integrator, theta, remainder, caplog):
    """Only a state that the start does not show sets it off, and only in one particle in fifty."""

    def drift(t, x, p):
        return remainder * (p > 0.98) * (np.abs(x).max(axis=0) > 1e-3) * (L @ x)

    drift = [dlr.Linear(L, implicit=True, theta=theta), drift]
    solver = {"rank": 50, "particles": 400, "shadows": 0, "integrator": integrator, "t_end": 1}
    sim = simulation(drift, 50, 0.01, parameters=lambda random: random.uniform(1), **solver)
    assert not alarms(caplog)
    sim.run()
    assert np.abs(sim.mean()).max() > 1e3
    (alarm,) = alarms(caplog)
    assert "SemiImplicit" not in alarm


def test_a_wave_that_stiffens_late_is_foreseen(caplog):
    def drift(t, x):
        return np.array([x[1], -(1 + 5000 * (t > 0.6)) * x[0]])

    dlr.Simulation(dlr.SDE(2, drift, None, [1, 0]), rank=2, particles=9, t_end=1, dt=0.01, shadows=0)
    assert "solver.dt is 0.01, at which the step is unstable" in caplog.text
