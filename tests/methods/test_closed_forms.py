"""With the engine's own random numbers, moments match what is known exactly."""

import h5py
import numpy as np
import pytest

import dlr_mpi as dlr
from tests.harness import assert_close, ensemble, final, samples, small_model

PARTICLES = 40_000


def assert_moments(sim, mean, variance, kurtosis=3.0, bias=0.0):
    """Within four standard errors, and a relative `bias` for the time step."""
    assert np.all(abs(sim.mean() - mean) <= 4 * np.sqrt(variance / PARTICLES) + bias * abs(mean))
    assert np.all(abs(sim.variance() / variance - 1) <= 4 * np.sqrt((kurtosis - 1) / PARTICLES) + bias)


@pytest.mark.parametrize("scheme", ["ps-sde", "em", "ps-em"])
def test_ornstein_uhlenbeck_in_a_plane_of_a_larger_space(scheme):
    plane = np.linalg.qr(np.random.default_rng(0).standard_normal((10, 2)))[0]
    rates, sizes = np.array([1.0, 2.0]), np.array([0.7, 0.4])
    sde = dlr.SDE(
        dim=10,
        drift=dlr.Linear(-(plane * rates) @ plane.T),
        noise=dlr.Additive(plane * sizes),
        initial=dlr.LowRank(plane, lambda random: 2 + 0.5 * random.normal(2)),
    )
    sim = dlr.Simulation(sde, rank=2, particles=PARTICLES, t_end=0.5, dt=2e-3, scheme=scheme)
    sim.run()
    decay = np.exp(-rates * 0.5)
    variance = 0.25 * decay**2 + sizes**2 * (1 - decay**2) / (2 * rates)
    assert_moments(sim, plane @ (2 * decay), plane**2 @ variance, bias=5e-3)


def test_geometric_brownian_motion():
    growth, volatility = np.array([0.3, -0.2, 0.0]), np.array([0.2, 0.3, 0.25])
    sde = dlr.SDE(
        dim=3,
        drift=dlr.Linear(np.diag(growth)),
        noise=dlr.Diagonal(lambda t, x: volatility[:, None] * x),
        initial=np.array([1.0, 2.0, 3.0]),
    )
    sim = dlr.Simulation(sde, rank=3, particles=PARTICLES, t_end=1.0, dt=5e-3)
    sim.run()
    mean = np.array([1.0, 2.0, 3.0]) * np.exp(growth)
    assert_moments(sim, mean, mean**2 * np.expm1(volatility**2), kurtosis=4.7, bias=3e-3)


def brownian_motion(**settings):
    sde = dlr.SDE(dim=2, drift=dlr.Forcing([1.0, 0.0]), noise=dlr.Additive(np.eye(2)), initial=[0.0, 0.0])
    return dlr.Simulation(sde, **{"rank": 2, "particles": PARTICLES} | settings)


def test_a_shortened_last_step_has_less_noise():
    sim = brownian_motion(t_end=1.1, dt=1.0)
    assert sum(1 for _ in sim.steps()) == 2
    assert sim.t == 1.1
    assert_moments(sim, np.array([1.1, 0]), np.full(2, 1.1))


def test_each_step_of_an_uneven_grid_has_its_own_noise():
    sim = brownian_motion(times=[1.0, 1.01, 1.5, 4.0])
    for time in (0.01, 0.5, 3.0):
        sim.step()
        assert_moments(sim, np.array([time, 0]), np.full(2, time))


@pytest.mark.parametrize(("t_end", "dt", "steps"), [(0.07, 0.01, 7), (0.3, 0.1, 3), (1.1, 0.1, 11)])
def test_rounding_adds_no_sliver_of_a_step(t_end, dt, steps):
    sim = brownian_motion(t_end=t_end, dt=dt, particles=2)
    assert sum(1 for _ in sim.steps()) == steps
    assert sim.t == t_end


def test_a_seed_fixes_the_paths_and_another_seed_gives_others():
    first, again, other = (final(brownian_motion(t_end=1, dt=0.5, seed=seed)) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert abs(np.corrcoef(first[0], other[0])[0, 1]) < 4 / np.sqrt(PARTICLES)
    assert len(np.unique(first[0])) == PARTICLES


def test_a_smaller_ensemble_is_a_prefix_of_a_larger_one():
    sde, _ = small_model(lambda random: random.normal(7) + random.uniform(7), "coloured")
    small, large = (final(dlr.Simulation(sde, rank=7, particles=M, t_end=0.1, dt=0.02)) for M in (37, 5000))
    assert_close(small, large[:, :37])


def test_mean_and_variance_are_numpys():
    sim = dlr.Simulation(small_model(samples(300))[0], rank=3, particles=300, t_end=0.1, dt=0.02)
    for _ in sim.steps():
        assert_close(sim.mean(), ensemble(sim).mean(axis=1), 1e-13)
        assert_close(sim.variance(), ensemble(sim).var(axis=1), 1e-13)


def test_looking_at_a_run_does_not_change_it():
    watched, alone = (
        dlr.Simulation(dlr.models.sadr(), rank=5, particles=99, t_end=0.1, dt=0.01) for _ in "ab"
    )
    for _ in watched.steps():
        watched.mean(), watched.variance(), watched.error(), watched.Y
    np.testing.assert_array_equal(ensemble(watched), final(alone))


def test_observables_are_means_with_standard_errors(tmp_path):
    observables = {"energy": lambda t, x: (x * x).sum(axis=0), "ends": lambda t, x: t * x[[0, -1]]}
    sde = dlr.SDE(
        dim=7,
        drift=lambda t, x: -x,
        noise=dlr.Additive(np.eye(7)),
        initial=samples(900),
        observables=observables,
    )
    sim = dlr.Simulation(sde, rank=3, particles=900, t_end=0.1, dt=0.05)
    sim.run(dlr.Output(tmp_path / "run.h5"))
    with h5py.File(tmp_path / "run.h5") as file:
        for name, observable in observables.items():
            values = observable(0.1, ensemble(sim))
            assert_close(file[f"observables/{name}/mean"][-1], values.mean(axis=-1))
            assert_close(file[f"observables/{name}/stderr"][-1], values.std(axis=-1, ddof=1) / 30, 1e-3)
