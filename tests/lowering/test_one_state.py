"""Runs with vectorized=False, against Euler–Maruyama with the user's function on each particle."""

import math

import numpy as np
import pytest

import dlr_mpi as dlr
from tests.lowering.one_state_cases import CASES

DT, STEPS, PARTICLES = 0.02, 10, 400
INCREMENTS = DT**0.5 * np.random.default_rng(0).normal(size=(STEPS, 3, PARTICLES))


def waves(dim):
    return 0.03 * np.cos(np.outer(np.linspace(0, np.pi, dim), range(3)))


def simulation(rhs, start, **settings):
    sde = dlr.SDE(len(start), rhs, dlr.Additive(waves(len(start))), start, vectorized=False)
    settings = {"rank": dlr.Adaptive(1e-2, max=min(30, len(start))), "particles": PARTICLES} | settings
    return dlr.Simulation(
        sde, t_end=STEPS * DT, dt=DT, increments=lambda step, chosen: INCREMENTS[step][:, chosen], **settings
    )


def error_over_spread(sim, rhs, start):
    X = np.tile(start, (20, 1))
    for step in range(STEPS):
        X += (
            DT * np.array([rhs(step * DT, y.copy()) for y in X])
            + (waves(len(start)) @ INCREMENTS[step]).T[-20:]
        )
    missed = X.T - sim.U.T @ sim.Y[:, -20:]
    return np.sqrt((missed**2).sum(axis=0).mean() / sim.variance().sum())


@pytest.mark.parametrize("case", CASES)
def test_a_model_for_solve_ivp_is_traced_and_within_the_tolerance(case):
    rhs, start = case()
    sim = simulation(rhs, start)
    sim.run()
    assert "drift: traced" in sim.explain()
    assert error_over_spread(sim, rhs, start) < 1e-2


@pytest.mark.parametrize("case", CASES)
def test_without_the_flag_the_error_names_it(case):
    rhs, start = case()
    with pytest.raises((dlr.InputError, dlr.RunError), match="vectorized=False"):
        dlr.Simulation(dlr.SDE(len(start), rhs, None, start), rank=2, particles=400, t_end=1, dt=0.1).run()


def test_a_loop_that_branches_is_compiled_until_its_data_change():
    def uptake(c):
        return c / (1 + c) if c > 0 else 0.0

    class Stream:
        decay = np.ones(30)

        def rhs(self, t, y):
            rates = np.empty(len(y))
            for i in range(len(y)):
                rates[i] = y[i - 1] - y[i] - self.decay[i] * uptake(y[i]) + 0.1 * math.sin(t)
            return rates

    rhs = Stream().rhs
    start = np.linspace(-0.1, 1, 30)
    sim = simulation(rhs, start, rank=30)
    sim.run()
    assert "a loop that branches" in sim.explain() and "Numba compiles its loop" in sim.explain()
    assert error_over_spread(sim, rhs, start) < 1e-8

    sim = simulation(rhs, start, rank=30)
    Stream.decay[-1] = 5
    sim.run()
    assert error_over_spread(sim, rhs, start) < 1e-8


def test_a_loop_of_many_operations_is_compiled_rather_than_traced():
    def rhs(t, y):
        return [y[i - 1] - y[i] - 0.1 * y[i] ** 2 for i in range(len(y))]

    assert "Numba compiles its loop" in simulation(rhs, np.ones(100)).explain()
    assert "drift: traced" in simulation(rhs, np.ones(10)).explain()


def caught_by_name(t, y):
    try:
        return y * math.log(y[0])
    except ValueError:
        return -y


def caught_in_a_loop(t, y):
    rates = np.zeros(len(y))
    for i in range(len(y)):
        try:
            rates[i] = min(1 / float(max(y[i], 0)), 3)
        except:  # noqa: E722
            rates[i] = -1
    return rates


EXP = np.vectorize(math.exp)  # It overflows on large trial values.


def repelled(t, y):
    gaps = y[:, None] - y
    np.fill_diagonal(gaps, np.inf)
    return (1 / (1 + gaps**2)).sum(axis=1)


@pytest.mark.parametrize(
    ("rhs", "verdict"),
    [
        (caught_by_name, "`except` clause"),
        (caught_in_a_loop, "`except` clause"),
        (lambda t, y: np.unwrap(y), "numpy.unwrap"),
        (lambda t, y: -EXP(y), "drift: traced"),
        (lambda t, y: np.apply_along_axis(lambda row: row * (row.max() < 2.9), 0, y), "apply_along_axis"),
        (repelled, "drift: traced"),
    ],
)
def test_one_particle_in_a_corner_gets_the_functions_own_values(rhs, verdict):
    X = np.random.default_rng(0).uniform(0.5, 1, (6, PARTICLES))
    X[:2, 123] = -2, 3
    sde = dlr.SDE(6, rhs, None, X, vectorized=False)
    sim = dlr.Simulation(sde, rank=6, particles=PARTICLES, t_end=DT, dt=DT)
    sim.run()
    assert verdict in sim.explain()
    np.testing.assert_allclose(sim.U.T @ sim.Y, X + DT * np.transpose([rhs(0, y) for y in X.T]), atol=1e-12)


def of_one_state(name):
    """Each kind of function of the state, with `p` last. `name` picks an axis for the particles, or none."""
    column = np.arange(1.0, 5) if name == "one" else np.arange(1.0, 5)[:, None]
    return dlr.SDE(
        4,
        [
            dlr.SemiImplicit(lambda t, x, p: np.diff(x, 2, axis=0, prepend=0, append=0) + p[0] * np.sin(x)),
            dlr.Quadratic(lambda u, v: -0.1 * column * u * v[0]),
        ],
        [
            dlr.Stratonovich(dlr.Diagonal(lambda t, x, p: 0.1 * column * np.cos(x))),
            dlr.General(lambda t, x, p: 0.1 * np.stack([x, column * p[1]], axis=1), 2),
            dlr.MatrixFree(lambda t, x, dw, p: 0.1 * column * x[0] * dw[0], 1),
        ],
        np.ones(4),
        {
            "ends": lambda t, x, p: [x[0], x[-1] * p[0]],
            "top": dlr.Running(lambda t, x, p: x.max(axis=0), "max"),
        },
        parameters=lambda random: random.uniform(2),
        vectorized=name != "one",
    )


@pytest.mark.parametrize("trace", [True, False])
def test_every_kind_of_function_may_take_one_state(trace):
    one, tiles = (
        dlr.Simulation(of_one_state(name), rank=4, particles=120, t_end=0.06, dt=DT, trace=trace)
        for name in ("one", "tiles")
    )
    one.run(), tiles.run()
    np.testing.assert_allclose(one.U.T @ one.Y, tiles.U.T @ tiles.Y, atol=1e-9)
    for name in ("ends", "top"):
        np.testing.assert_allclose(one.observe()[name].mean, tiles.observe()[name].mean)
    assert "not traced" not in one.explain()


@pytest.mark.parametrize(
    ("drift", "start", "settings"),
    [
        (dlr.FlowMap(lambda t, y, dt: np.array([y[0] * math.exp(-dt), max(y[1], 0.0)])), [1.0, 2.0], {}),
        (lambda t, y: [-y[0] if y[1] > t else 0.0, 0], [1.0, 2.0], {"integrator": "rk4"}),
        (lambda t, y: np.array([-y[0] * abs(y[1]) / 2, 0]), [1.0, 2j], {"integrator": "rk4"}),
    ],
)
def test_steppers_stages_and_complex_states_are_traced_too(drift, start, settings):
    sde = dlr.SDE(2, drift, None, start, vectorized=False)
    sim = dlr.Simulation(sde, rank=1, particles=2000, t_end=0.2, dt=DT, **settings)
    sim.run()
    assert "drift: traced" in sim.explain()
    np.testing.assert_allclose(sim.mean(), [math.exp(-0.2), start[1]], rtol=1e-8)


def test_a_wrong_shape_is_told_for_one_state():
    sde = dlr.SDE(3, lambda t, y: y[:2], None, np.ones(3), vectorized=False)
    with pytest.raises(dlr.InputError, match=r"drift returned shape \(2,\), but it needs shape \(3,\)"):
        dlr.Simulation(sde, rank=1, particles=10, t_end=1, dt=0.1)
