"""A time stepper that the user already has gives its own numbers."""

import numba
import numpy as np
import pytest

import dlr_mpi as dlr
from tests.harness import warnings_in

START = np.array([1.0, -0.5, 0.3])
B = np.array([[0.2], [0.1], [0.0]])


def midpoint(t, x, dt):
    return x + dt * np.cos(t + dt / 2) * np.sin(x + dt / 2 * np.cos(t) * np.sin(x))


def in_place(t, x, dt):
    x[...] = midpoint(t, x, dt)
    return x


@pytest.mark.parametrize(
    ("f", "options"),
    [(midpoint, {}), (in_place, {}), (numba.njit(midpoint), {}), (midpoint, {"vectorized": False})],
)
def test_the_other_terms_and_the_noise_are_added_to_it(f, options):
    times, dW = [0, 0.1, 0.3, 0.35], np.random.default_rng(0).normal(size=(3, 1, 200))
    sde = dlr.SDE(3, [dlr.FlowMap(f), lambda t, x: -x], dlr.Additive(B), START, mass=2 * np.eye(3), **options)
    sim = dlr.Simulation(sde, rank=3, particles=200, times=times, increments=lambda n, some: dW[n][:, some])
    sim.run()
    X = START[:, None]
    for n, dt in enumerate(np.diff(times)):
        X = midpoint(times[n], X, dt) + (B @ dW[n] - dt * X) / 2
    assert np.allclose(sim.U.T @ sim.Y, X, rtol=0, atol=1e-13)


def test_it_is_traced_and_sampled_with_its_parameters():
    cells = np.linspace(0, 1, 600)[:, None]
    sde = dlr.SDE(
        600,
        dlr.FlowMap(lambda t, x, dt, p: midpoint(t, x, dt * p)),
        dlr.Additive(0.3 * np.cos(cells * [1, 4])),
        np.sin(3 * cells[:, 0]),
        parameters=lambda random: 1 + random.uniform(1),
    )
    sim = dlr.Simulation(sde, rank=dlr.Adaptive(1e-2, max=30), particles=20_000, t_end=0.5, dt=0.1)
    sim.run()
    errors = sim.U.T @ sim.Y[:, :100] - sim.replay(range(100))
    assert np.sqrt(np.sum(errors**2) / 100 / sim.variance().sum()) < 1e-2
    assert "sampled" in sim.explain()


def test_the_step_error_is_that_of_the_map():
    def step_error(dt):
        sim = dlr.Simulation(
            dlr.SDE(3, dlr.FlowMap(midpoint), None, START), rank=3, particles=9, t_end=1, dt=dt
        )
        sim.run()
        return sim.step_error()

    assert step_error(0.1) / step_error(0.05) == pytest.approx(4, rel=0.1)


def test_a_map_in_discrete_time(caplog):
    sde = dlr.SDE(1, dlr.FlowMap(lambda t, x, dt: 3.9 * x * (1 - x)), None, lambda random: random.uniform(1))
    sim = dlr.Simulation(sde, rank=1, particles=50, t_end=25, dt=1)
    sim.run()
    assert np.isnan(sim.step_error()) and not warnings_in(caplog)
    with pytest.raises(dlr.InputError, match="same state whatever dt is"):
        dlr.Simulation(sde, rank=1, particles=50, t_end=2.5, dt=1)


def test_a_stepper_that_overshoots_is_named(caplog):
    sde = dlr.SDE(3, dlr.FlowMap(lambda t, x, dt: x - 50 * dt * x), None, START)
    dlr.Simulation(sde, rank=1, particles=9, t_end=1, dt=0.05)
    assert "the step is unstable" in caplog.text


def test_refusals():
    with pytest.raises(dlr.InputError, match=r"f\(t, x, dt\)"):
        dlr.SDE(3, dlr.FlowMap(lambda t, x: x), None, START)
    with pytest.raises(dlr.InputError, match="FlowMap.*integrator"):
        dlr.Simulation(
            dlr.SDE(3, dlr.FlowMap(midpoint), None, START),
            rank=1,
            particles=9,
            t_end=1,
            dt=1,
            integrator="heun",
        )
