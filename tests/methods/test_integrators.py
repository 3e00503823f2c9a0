"""The integrators have the orders that they claim, by measured slopes, with every kind of term."""

import numba
import numpy as np
import pytest
import scipy.integrate
import scipy.interpolate
import scipy.linalg
import scipy.sparse

import dlr_mpi as dlr

STAGED = ["heun", "rk4"]
A = np.array([[-1.0, 2.0, 0.0], [-2.0, -0.5, 1.0], [0.0, 0.3, -2.0]])
MASS = np.array([[2.0, 0.5, 0.0], [0.5, 2.0, 0.5], [0.0, 0.5, 1.0]])
START = np.array([1.0, -0.5, 0.3])


def states(sde, **solver):
    sim = dlr.Simulation(sde, **{"rank": sde.dim, "particles": 4, "shadows": 0, "t_end": 1} | solver)
    sim.run()
    return sim.U.T @ sim.Y


def slope(errors):
    """Of errors at steps that halve."""
    return np.log2(errors[-2] / errors[-1])


def forced(t, x):
    return np.cos(3 * t) * np.sin(x) + t


def varying(t):
    return (1 + np.sin(2 * t)) * A


def push(t):
    return np.cos(3 * t) * START


# By name: the terms, the same drift as one function, and whether a term is implicit.
DRIFTS = {
    "function": (lambda t, x: A @ x + forced(t, x), lambda t, x: A @ x + forced(t, x), False),
    "compiled": (numba.njit(lambda t, x: t - x * x), lambda t, x: t - x * x, False),
    "declared": (
        [
            dlr.Linear(varying),
            dlr.Forcing(push),
            dlr.Pointwise(np.sin),
            dlr.Quadratic(lambda u, v: -u * v[::-1]),
        ],
        lambda t, x: varying(t) @ x + push(t) + np.sin(x) - x * x[::-1],
        False,
    ),
    "implicit": ([dlr.Linear(A, implicit=True), forced], lambda t, x: A @ x + forced(t, x), True),
    "trapezoid with a mass": (
        [dlr.Linear(varying, implicit=True, mass=MASS, theta=0.5), forced],
        lambda t, x: np.linalg.solve(MASS, varying(t) @ x) + forced(t, x),
        True,
    ),
    "own solve": (
        [dlr.Linear(A, implicit=True, solve=lambda dt, b: np.linalg.solve(np.eye(3) - dt * A, b)), forced],
        lambda t, x: A @ x + forced(t, x),
        True,
    ),
    "semi-implicit": (
        dlr.SemiImplicit(lambda t, x: varying(t) @ x + forced(t, x), theta=0.7),
        lambda t, x: varying(t) @ x + forced(t, x),
        True,
    ),
}


@pytest.mark.parametrize("integrator", STAGED)
@pytest.mark.parametrize("name", DRIFTS)
def test_the_order_without_noise(integrator, name):
    terms, drift, implicit = DRIFTS[name]
    exact = scipy.integrate.solve_ivp(drift, (0, 1), START, rtol=1e-12, atol=1e-13, method="DOP853").y[:, -1:]
    sde = dlr.SDE(3, terms, None, START)
    errors = [np.linalg.norm(states(sde, dt=dt, integrator=integrator) - exact) for dt in (1 / 16, 1 / 32)]
    assert slope(errors) == pytest.approx(4 if integrator == "rk4" and not implicit else 2, abs=0.25)


def bent(t, x):
    return 1 + np.sin(x)


@pytest.mark.parametrize(("integrator", "order"), [("euler", 1), ("heun", 2), ("rk4", 2)])
@pytest.mark.parametrize("linear", [{}, {"implicit": True}, {"implicit": True, "theta": 0.5}])
def test_the_weak_order_with_an_additive_noise_and_a_nonlinear_drift(integrator, order, linear):
    """The chain's stationary law comes from one step on quadrature nodes, so there is no sampling error."""
    x = np.linspace(-5, 7, 241)
    nodes, weights = np.polynomial.hermite_e.hermegauss(10)
    density = np.exp(2 * (x - np.cos(x) - x * x))  # of dX = (1 + sin X − 2 X) dt + dW
    start, normals = np.repeat(x, len(nodes))[None], np.tile(nodes, len(x))[None]
    sde = dlr.SDE(1, [dlr.Linear([[-2.0]], **linear), bent], dlr.Additive([[1.0]]), start)

    def error(dt):
        ends = states(
            sde,
            particles=start.size,
            t_end=dt,
            dt=dt,
            integrator=integrator,
            increments=lambda step, particles: dt**0.5 * normals[:, particles],
        ).reshape(len(x), -1)
        chain = np.einsum(
            "j,ijk->ik", weights / weights.sum(), scipy.interpolate.CubicSpline(x, np.eye(len(x)))(ends)
        )
        law = np.linalg.matrix_power(chain, round(16 / dt))[len(x) // 2]
        return np.linalg.norm([(law - density / density.sum()) @ f for f in (x, x * x)])

    assert slope([error(1 / 32), error(1 / 64)]) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("integrator", STAGED)
def test_a_noise_that_changes_in_time_keeps_the_weak_order(integrator):
    sde = dlr.SDE(1, lambda t, x: -x, dlr.Additive(lambda t: [[np.exp(t)]]), [0.0])

    def error(steps):
        # Particle n has a unit of noise in step n alone, so their squares add up to the variance.
        def increments(step, particles):
            return np.eye(steps)[[step], particles] / steps**0.5

        ends = states(sde, particles=steps, dt=1 / steps, integrator=integrator, increments=increments)
        return abs(np.sum(ends**2) - (np.exp(2) - np.exp(-2)) / 4)

    assert slope([error(8), error(16)]) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("integrator", STAGED)
@pytest.mark.parametrize(
    ("sense", "rate"), [(lambda noise: noise, 0.5), (dlr.Stratonovich, 0.5 + 0.8**2 / 2)]
)
def test_a_noise_that_depends_on_the_state_keeps_its_sense(integrator, sense, rate):
    sde = dlr.SDE(1, lambda t, x: 0.5 * x, sense(dlr.Diagonal(lambda t, x: 0.8 * x)), [1.0])
    ends = states(sde, particles=40_000, dt=0.02, integrator=integrator)
    assert ends.mean() == pytest.approx(np.exp(rate), rel=0.02)


def test_a_stage_stays_within_its_step():
    table = scipy.interpolate.interp1d([0, 0.3], [1, 1])  # it refuses a time past its end, as 0.2 + 0.1 is
    sde = dlr.SDE(1, dlr.Forcing(lambda t: [table(t) * (t >= 0.2)]), None, [0.0])
    assert states(sde, t_end=0.3, dt=0.1, integrator="rk4") == pytest.approx(0.1, rel=1e-12)


DIM = 200
CELLS = np.arange(1, DIM + 1) / (DIM + 1)
LAPLACIAN = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(DIM, DIM)) * (DIM + 1) ** 2
WAVES = np.sin(np.pi * np.outer(CELLS, [1, 2, 3]))
HEAT = 0.05 * LAPLACIAN.tocsr()


def test_a_rough_start_does_not_ring():
    rough = 1.0 * (abs(CELLS - 0.5) < 0.2)
    sde = dlr.SDE(DIM, dlr.Linear(HEAT, implicit=True), None, rough)
    exact = scipy.linalg.expm(0.5 * HEAT.toarray()) @ rough
    assert abs(states(sde, rank=1, t_end=0.5, dt=0.05, integrator="heun")[:, 0] - exact).max() < 1e-3


@pytest.mark.parametrize("integrator", STAGED)
@pytest.mark.parametrize("rank", [12, dlr.Adaptive(1e-2, max=30)])
def test_a_stiff_field_at_low_rank_follows_its_replays(integrator, rank):
    sde = dlr.SDE(
        DIM,
        dlr.SemiImplicit(lambda t, u: HEAT @ u + u - u**3),
        dlr.Additive(0.3 * WAVES),
        lambda random: 1.0 * (abs(CELLS - 0.5) < 0.2)[:, None] + 0.2 * WAVES @ random.normal(3),
    )
    sim = dlr.Simulation(sde, rank=rank, particles=2000, t_end=0.5, dt=0.05, integrator=integrator)
    sim.run()
    errors = sim.U.T @ sim.Y[:, :100] - sim.replay(range(100))
    assert np.sqrt(np.sum(errors**2) / 100 / sim.variance().sum()) < 1e-2


def test_a_resume_with_another_integrator_is_refused(tmp_path):
    sde, output = dlr.SDE(3, forced, None, START), dlr.Output(tmp_path / "run.h5")
    solver = {"rank": 1, "particles": 4, "t_end": 1, "dt": 0.5}
    dlr.Simulation(sde, **solver, integrator="heun").run(output)
    with pytest.raises(dlr.InputError, match="solver.integrator was .heun. and is now .euler."):
        dlr.Simulation(sde, **solver).run(output, resume=True)
    with pytest.raises(dlr.InputError, match="solver.integrator is .rk45.*rk4"):
        dlr.Simulation(sde, **solver, integrator="rk45")


def test_a_study_measures_each_integrator_s_order(tmp_path):
    study = dlr.Study(
        dlr.SDE(3, forced, None, START),
        {"rank": 3, "particles": 3, "t_end": 1},
        vary="dt",
        values=[1 / 16, 1 / 32],
        runs=1,
        reference={"full": True, "dt": 1 / 128, "integrator": "rk4"},
        variants={name: {"integrator": name} for name in ("euler", *STAGED)},
    )
    study.run(tmp_path / "study.h5")
    with dlr.open(tmp_path / "study.h5") as result:
        assert result.slope == pytest.approx([1, 2, 4], abs=0.2)


@pytest.mark.parametrize(("integrator", "order"), [("euler", 1), ("heun", 2), ("rk4", 4)])
def test_the_step_error_falls_at_the_integrator_s_order_and_is_most_of_the_true_error(integrator, order):
    for steps in (10, 20):
        sde = dlr.SDE(2, dlr.Linear([[0, 1], [-1, 0]]), None, [1, 0])
        sim = dlr.Simulation(sde, rank=2, particles=8, t_end=1, dt=1 / steps, integrator=integrator)
        sim.run()
        true_error = np.linalg.norm(sim.mean() - [np.cos(1), -np.sin(1)])
        assert sim.step_error() == pytest.approx((1 - 2.0**-order) * true_error, rel=0.03)


def test_stages_with_an_additive_noise_and_implicit_terms_are_sampled():
    """A stage holds the noise, which no row of the drift at the step's start can tell."""
    drift = [dlr.Linear(HEAT, implicit=True), lambda t, u: np.sin(u)]
    sde = dlr.SDE(DIM, drift, dlr.Additive(WAVES), WAVES[:, 0])
    sim = dlr.Simulation(
        sde, rank=dlr.Adaptive(1e-2, max=30), particles=5000, t_end=1, dt=0.05, integrator="heun"
    )
    sim.step()
    assert "with the drift at" in sim.explain()
