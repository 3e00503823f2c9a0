"""The rank follows a tolerance."""

import numpy as np
import pytest

import dlr_mpi as dlr
from tests import equations, harness
from tests.control import adaptive_cases
from tests.harness import DIM, ensemble, final, on_paths, rank_of, samples, small_model, warnings_in
from tests.transcription import Equation, brownian_increments, full_order, rms, spread

TIMES = np.linspace(0, 0.5, 51)


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [1e-2, 1e-3])
@pytest.mark.parametrize("name", adaptive_cases.CASES)
def test_the_tolerance_is_met_at_a_modest_rank(name, tolerance):
    found = adaptive_cases.measure(name, tolerance)
    assert found.error <= tolerance
    assert found.ranks[-1] <= 1.4 * found.least
    if name == "falling_rank":
        assert found.ranks[0] >= 20 and found.ranks[-1] <= 12


@pytest.mark.slow
def test_projected_turns_out_to_have_rank_three(caplog):
    sim = dlr.Simulation(dlr.models.projected(), rank=dlr.Adaptive(1e-2, 9), particles=500, t_end=1, dt=2e-3)
    sim.run()
    assert rank_of(sim) == 3
    assert sim.error() < 1e-2 * np.sqrt(sim.variance().sum())
    assert not warnings_in(caplog)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["ps-sde", "ps-em"])
@pytest.mark.parametrize("noise", harness.noises())
def test_every_noise_and_term(noise, scheme):
    def q(u, v):
        return -0.1 * u * v[::-1]

    terms = [
        dlr.Linear(harness.A),
        dlr.Pointwise(np.sin),
        dlr.Forcing(harness.F),
        dlr.Quadratic(q),
        harness.amplitude,
    ]
    sde, plain = small_model(np.ones(DIM), noise, terms)
    plain.a = lambda t, x: harness.A @ x + np.sin(x) + harness.F[:, None] + q(x, x) + harness.amplitude(t, x)
    dW = brownian_increments(TIMES, plain.m, 200)
    truth = full_order(plain, np.ones((DIM, 200)), TIMES, dW)
    sim = on_paths(sde, TIMES, dW, rank=dlr.Adaptive(1e-2, DIM), scheme=scheme)
    assert rms(final(sim) - truth) <= 1e-2 * spread(truth)


@pytest.mark.slow
def test_a_sampled_term():
    _, times, dW, truth = adaptive_cases.reference("allen_cahn")
    sim = on_paths(dlr.models.allen_cahn(dim=128, points=48), times, dW, rank=dlr.Adaptive(1e-2, 32))
    assert rms(final(sim) - truth[200]) <= 1e-2 * spread(truth[200])


def test_a_run_without_noise_or_spread_stays_small(caplog):
    sim = dlr.Simulation(
        dlr.models.allen_cahn(dim=64, noise=0), rank=dlr.Adaptive(1e-3, 30), particles=50, times=TIMES
    )
    truth = full_order(equations.allen_cahn(64), ensemble(sim), TIMES, np.zeros((50, 40, 50)))
    assert rms(final(sim) - truth) < 1e-10 * rms(truth)
    assert rank_of(sim) <= 6
    assert not warnings_in(caplog)


def test_a_random_start_without_noise():
    dW = np.zeros((50, 6, 200))
    sim = on_paths(dlr.models.burgers(dim=64, noise=0), TIMES, dW, rank=dlr.Adaptive(1e-3, 40))
    truth = full_order(equations.burgers(64), ensemble(sim), TIMES, dW)
    assert rms(final(sim) - truth) <= 1e-3 * spread(truth)


@pytest.mark.parametrize("level", [0.0, 1e6])
def test_a_noise_that_sets_in_late(level):
    def B(t):
        return equations.cosines(40, 4)[:, 1:] * (t > 0.325)

    sde = dlr.SDE(dim=40, drift=dlr.Forcing(np.zeros(40)), noise=dlr.Additive(B), initial=np.full(40, level))
    dW = brownian_increments(TIMES, 3, 200)
    truth = full_order(
        Equation(lambda t, x: 0, lambda t, x, dW: B(t) @ dW, 3), np.full((40, 200), level), TIMES, dW
    )
    assert rms(final(on_paths(sde, TIMES, dW, rank=dlr.Adaptive(1e-2, 20))) - truth) <= 1e-2 * spread(truth)


def test_the_rank_starts_from_the_initial_data():
    X = samples(300, 40)
    sde = dlr.SDE(dim=40, drift=lambda t, x: -x, noise=dlr.Additive(np.zeros((40, 1))), initial=X)
    loose, tight = (
        dlr.Simulation(sde, rank=dlr.Adaptive(tol, 40), particles=300, times=TIMES) for tol in (0.1, 1e-3)
    )
    assert rms(ensemble(loose) - X) <= 0.1 * spread(X)
    assert rms(ensemble(tight) - X) <= 1e-3 * spread(X)
    assert rank_of(loose) < rank_of(tight) < 40


def test_atol_allows_an_absolute_error():
    sde = dlr.models.allen_cahn(dim=64)
    strict, lax = (
        dlr.Simulation(sde, rank=dlr.Adaptive(1e-3, 60, atol=atol), particles=200, times=TIMES)
        for atol in (0, 0.1)
    )
    strict.run(), lax.run()
    assert rank_of(lax) < rank_of(strict) / 2
    assert lax.error() < 0.1


@pytest.mark.parametrize("shadows", [0, 32])
def test_reaching_max_is_a_warning(caplog, shadows):
    sde = dlr.models.allen_cahn(dim=64)
    sim = dlr.Simulation(sde, rank=dlr.Adaptive(1e-4, 6), particles=200, times=TIMES, shadows=shadows)
    sim.run()
    assert rank_of(sim) == 6
    assert any("max" in message for message in warnings_in(caplog))


def test_em_is_refused_with_the_reason():
    with pytest.raises(dlr.InputError, match="ps-sde"):
        dlr.Simulation(dlr.models.sadr(), rank=dlr.Adaptive(1e-2, 9), particles=99, times=TIMES, scheme="em")


def test_a_tolerance_is_met_or_warned_of_when_the_spread_collapses(caplog):
    """What the start leaves out is small against the first spread, and large against the last."""
    modes = equations.cosines(40, 30)
    A = -16 * modes[:, :2] @ np.linalg.pinv(modes[:, :2])
    X = modes / (1 + np.arange(30)) ** 2 @ np.random.default_rng(0).standard_normal((30, 300))
    sim = dlr.Simulation(
        dlr.SDE(dim=40, drift=dlr.Linear(A), noise=None, initial=X),
        rank=dlr.Adaptive(1e-2, 40),
        particles=300,
        times=TIMES,
    )
    truth = np.linalg.matrix_power(np.eye(40) + 0.01 * A, 50) @ X
    met = rms(final(sim) - truth) <= 1e-2 * spread(truth)
    assert met or any("tolerance" in message for message in warnings_in(caplog))


def test_a_model_of_constant_matrices_resumes_between_estimates(tmp_path):
    def make():
        sde = dlr.SDE(40, dlr.Linear(-np.eye(40)), dlr.Additive(equations.cosines(40, 3)), np.ones(40))
        return dlr.Simulation(sde, rank=dlr.Adaptive(1e-2, 9), particles=300, t_end=1, dt=0.005)

    output = dlr.Output(tmp_path / "run.h5")
    for t in make().steps(output):
        if t > 0.51:
            break
    resumed = make()
    resumed.run(output, resume=True)
    np.testing.assert_array_equal(ensemble(resumed), final(make()))
