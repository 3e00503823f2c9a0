"""A traced function gives the numbers of the function itself, exactly or within the share allowed to sampling."""

import logging

import numba
import numpy as np
import pytest
import scipy.sparse
import scipy.special

import dlr_mpi as dlr
from dlr_mpi.control.fitting import Regression
from dlr_mpi.lowering import functions
from tests import equations
from tests.harness import assert_close, ensemble, final, warnings_in
from tests.transcription import rms, spread

DIM = 64
WAVES = equations.cosines(DIM, 4) / np.arange(1, 5)
HEAT = scipy.sparse.csr_array(0.01 * equations.differences(DIM)[1])
MIXING = np.exp(-5 * np.abs(np.subtract.outer(*[equations.centres(DIM)] * 2))) / DIM
WIDE = np.vstack([MIXING, MIXING[::-1]])


@pytest.fixture(autouse=True)
def tracing_always_pays(monkeypatch):
    monkeypatch.setattr(functions, "_ENTRIES_AN_OPERATION", 0)


def hidden(u):
    """The same values, by a way that can't be traced."""
    return u.view(float)


def flux_form(t, u):
    flux = np.tanh(u[1:] + u[:-1]) * np.diff(u, axis=0)
    out = np.zeros_like(u)
    out[:-1] += flux
    out[1:] -= flux
    return out


def spectral(t, u):
    slope = np.fft.irfft(1j * np.arange(DIM // 2 + 1)[:, None] * np.fft.rfft(u, axis=0), axis=0)
    return np.fft.irfft(np.fft.rfft(-0.1 * u * slope, axis=0)[:9], DIM, axis=0)


DRIFTS = {
    "linear": lambda t, u: np.roll(u, 1, axis=0) - 2 * u + np.cos(t),
    "constant": lambda t, u: np.full_like(u, t),
    "cubic": lambda t, u: u - u**3,
    "two species": lambda t, u: np.vstack([np.sin(u[32:]) - u[:32], 0.5 * u[:32]]),
    "flux": flux_form,
    "spectral": spectral,
    "integral": lambda t, u: np.cos(u) * np.cumsum(np.minimum(u, 1), axis=0) / DIM,
    "mean field": lambda t, u: np.tanh(u).mean(axis=0) - u * np.exp(-(u * u).mean(axis=0)),
    "dense": lambda t, u: WIDE.T @ np.tanh(WIDE @ u) - u,
    "sparse": lambda t, u: 0.1 * HEAT @ np.tanh(u),
    "special": lambda t, u: scipy.special.erf(u) - np.arctan2(u, 2.0),
    "masks": lambda t, u: np.where(u > 1.2, 1.7 - u, 0.5) + (u < 0) * u,
    "a branch on t": lambda t, u: -u if t < 0.1 else np.sin(u) * t,
    "opaque for a while": lambda t, u: np.sin(hidden(u) if 0.05 < t < 0.15 else u),
}
NOISES = {
    "additive": dlr.Additive(0.3 * WAVES),
    "linear": dlr.Diagonal(lambda t, u: 0.3 * u, WAVES[:, :1]),
    "nonlinear": dlr.MatrixFree(lambda t, u, dw: 0.3 * np.cos(u) * (WAVES @ dw), 4),
    "general": dlr.General(lambda t, u: 0.2 * np.stack([np.sin(u), 1 + 0 * u], axis=1), 2),
    "Stratonovich": dlr.Stratonovich(dlr.Diagonal(lambda t, u: 0.3 * np.cos(u), WAVES)),
}
CASES = [(drift, "additive") for drift in DRIFTS] + [("cubic", noise) for noise in list(NOISES)[1:]]


def simulation(drift, noise=NOISES["additive"], mean=1.0, **settings):
    start = dlr.LowRank(
        np.c_[np.full(DIM, mean), WAVES], lambda r: np.vstack([r.uniform(1) ** 0, 0.3 * r.normal(4)])
    )
    terms = [*(drift if isinstance(drift, list) else [drift]), dlr.Linear(HEAT, implicit=True)]
    settings = {"rank": 4, "particles": 700, "t_end": 0.2, "dt": 0.02, "shadows": 0} | settings
    return dlr.Simulation(dlr.SDE(DIM, terms, noise, start), **settings)


@pytest.mark.parametrize("scheme", ["ps-sde", "em", "ps-em"])
@pytest.mark.parametrize(("drift", "noise"), CASES)
def test_at_a_fixed_rank_tracing_changes_nothing(drift, noise, scheme):
    traced, tiled = (
        simulation(DRIFTS[drift], NOISES[noise], scheme=scheme, trace=on) for on in (True, False)
    )
    assert_close(final(traced), final(tiled), 1e-11)
    assert "drift[0]: traced" in traced.explain() and "trace is off" in tiled.explain()


@pytest.mark.slow
@pytest.mark.parametrize(("drift", "noise"), CASES)
def test_sampling_adds_no_more_than_it_may(drift, noise):
    sampled, exact = (
        final(simulation(DRIFTS[drift], NOISES[noise], rank=8, particles=3200, sample=sample))
        for sample in (2e-3, 0)
    )
    assert rms(sampled - exact) <= 2e-3 * spread(exact)


def counted(f, seen):
    def function(*arguments):
        seen.append(arguments[-1].size if isinstance(arguments[-1], np.ndarray) else 0)
        return f(*arguments)

    return function


@pytest.mark.parametrize("name", ["flux", "spectral", "integral", "mean field", "dense"])
def test_a_further_particle_is_never_shown_to_the_function_or_taken_in_full(name):
    seen = []
    sim = simulation(counted(DRIFTS[name], seen), rank=dlr.Adaptive(3e-2, 16), particles=20_000)
    sim.run()
    assert sum(seen) < 0.05 * 10 * 20_000 * DIM
    assert "sampled at a few rows" in sim.explain() and "taken in full" not in sim.explain()


def test_an_opaque_term_leaves_the_others_sampled():
    seen = []
    terms = [dlr.Pointwise(counted(lambda u: np.sin(hidden(u)), seen)), lambda t, u: -hidden(u)]
    final(simulation(terms, rank=dlr.Adaptive(3e-2, 16), particles=20_000))
    assert 0 < sum(seen) < 0.4 * 10 * 20_000 * DIM


@pytest.mark.slow
@pytest.mark.parametrize("sample", [0, 1e-3])
@pytest.mark.parametrize("kind", ["plain", "pointwise", "opaque pointwise"])
def test_a_closure_may_change_between_steps(kind, sample):
    def run(**settings):
        rate = np.array(1.0)
        drift = {
            "plain": lambda t, u: rate * np.sin(u),
            "pointwise": dlr.Pointwise(lambda u: rate * np.sin(u)),
            "opaque pointwise": dlr.Pointwise(lambda u: rate * np.sin(hidden(u))),
        }[kind]
        sim = simulation(drift, rank=8, particles=3200, dt=0.004, **settings)
        for step, _ in enumerate(sim.steps()):
            rate[...] = -8.0 if step >= 42 else 1.0
        return ensemble(sim)

    truth = run(trace=False)
    assert rms(run(sample=sample) - truth) <= (sample or 1e-11) * spread(truth)


def test_a_product_keeps_its_digits_under_a_large_mean():
    def drift(t, u):
        return -((u - 1e6) ** 2)

    traced, tiled = (simulation(drift, mean=1e6, rank=5, trace=on) for on in (True, False))
    assert rms(final(traced) - final(tiled)) < 1e-6 * spread(ensemble(tiled))
    assert "a polynomial, all of it" in traced.explain()


def test_a_trace_that_differs_from_its_function_is_not_trusted():
    def two_faced(t, u):
        return -u if isinstance(u, np.ndarray) else u

    sim = simulation(two_faced)
    assert_close(final(sim), final(simulation(lambda t, u: -u)))
    assert "other values than the function" in sim.explain()


def test_explain_names_the_line_that_stopped_the_search():
    def drift(t, u):
        u = np.sort(u, axis=0)
        return -u

    text = simulation([drift, numba.njit(lambda t, u: -u)]).explain()
    assert f"{__file__}, line {drift.__code__.co_firstlineno + 1}" in text
    assert "u = np.sort(u, axis=0)" in text and "compiled by Numba" in text


@pytest.mark.parametrize(("particles", "count"), [(700, 0), (20_000, 1)])
def test_a_large_run_is_told_once_of_a_function_on_tiles(particles, count, caplog):
    with caplog.at_level(logging.WARNING):
        sim = simulation(lambda t, u: -np.sort(u, axis=0), particles=particles, t_end=10)
        sim.step(), sim.step()
    assert ["sort" in message for message in warnings_in(caplog)] == [True] * count


def test_tiles_are_kept_where_they_cost_less(monkeypatch):
    monkeypatch.undo()
    assert "tiles cost less" in simulation(DRIFTS["cubic"], particles=200).explain()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["at a point", "anywhere", "along a minor axis", "on either side"])
def test_a_term_for_one_particle_in_400_is_not_sampled_away(name):
    settings = {"particles": 8000, "t_end": 0.5, "dt": 0.0125}
    spot = np.exp(-(((equations.centres(DIM) - 0.6) / 0.05) ** 2))[:, None]
    waves = equations.cosines(DIM, 8) / np.arange(1, 9)
    measure = {
        "at a point": lambda u: u[25],
        "anywhere": lambda u: u,
        "along a minor axis": lambda u: u[25] - u[30],
        "on either side": lambda u: abs(u[25] - u[30]),
    }[name]
    without = final(simulation(lambda t, u: -u, dlr.Additive(waves), rank=8, **settings))
    limit = np.quantile(np.atleast_2d(measure(without)).max(axis=0), 1 - 1 / 400)
    sim = simulation(
        lambda t, u: -u + 20 * (spot if name != "anywhere" else -1) * (measure(u) > limit),
        dlr.Additive(waves),
        rank=dlr.Adaptive(1e-2, 40),
        **settings,
    )
    X, truth = final(sim), sim.replay(range(8000))
    assert rms(without - truth) > 1.5e-2 * spread(truth)
    assert rms(X - truth) < 1e-2 * spread(truth)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["integral", "a branch on t"])
def test_a_resumed_run_equals_an_untouched_one(name, tmp_path):
    def make():
        return simulation(
            DRIFTS[name], NOISES["nonlinear"], rank=dlr.Adaptive(1e-2, 20), particles=3200, dt=0.01
        )

    output = dlr.Output(tmp_path / "run.h5")
    for t in make().steps(output):
        if t > 0.065:
            break
    resumed = make()
    resumed.run(output, resume=True)
    np.testing.assert_array_equal(ensemble(resumed), final(make()))


def test_a_forcing_that_changes_needs_no_new_fits(monkeypatch):
    def fits(forcing):
        made, lifts = [], Regression.lifts
        with monkeypatch.context() as patch:
            patch.setattr(Regression, "lifts", lambda *arguments: made.append(1) or lifts(*arguments))
            final(
                simulation(lambda t, u: np.sin(u) + forcing(t), rank=8, particles=3200, sample=1e-2, dt=0.002)
            )
        return len(made)

    assert fits(lambda t: 1 + 0.3 * np.sin(30 * t)) <= 2 * fits(lambda t: 1) < 50


def test_a_constant_that_cancels_leaves_a_sampled_zero_exact():
    absent = (np.arange(DIM) >= 40)[:, None]
    sde = dlr.SDE(
        DIM, lambda t, u: np.exp(-u) - 1 + 3 * u, dlr.Additive(0.1 * WAVES * ~absent), 1.0 * ~absent[:, 0]
    )
    sim = dlr.Simulation(sde, rank=dlr.Adaptive(1e-2, 20), particles=3200, t_end=0.5, dt=0.02)
    assert "sampled at a few rows" in sim.explain()
    assert not final(sim)[40:].any()


def test_a_stiff_coefficient_far_out_in_its_tail_stays_stable():
    sde = dlr.SDE(
        DIM,
        dlr.SemiImplicit(lambda t, u, p: p[0] * DIM**2 * np.diff(u, 2, axis=0, prepend=0, append=0) + 1),
        None,
        np.zeros(DIM),
        parameters=lambda random: 0.2 * np.exp(random.normal(1)),
    )
    X = final(dlr.Simulation(sde, rank=dlr.Adaptive(1e-2, 20), particles=20_000, t_end=0.3, dt=0.01))
    assert X.min() > 0 and X.max() < 0.31
