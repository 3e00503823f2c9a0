"""Models whose functions are all compiled, and whose pass therefore never returns to Python."""

import cProfile
import pstats

import numba
import numpy as np
import pytest
import scipy.sparse

import dlr_mpi as dlr
from dlr_mpi import simd
from tests import transcription
from tests.harness import DIM, NOISES, TIMES, A, B, F, assert_close, final, on_paths, samples
from tests.transcription import Equation, brownian_increments

X = samples(3001)


@numba.njit
def wave(t, x):
    return 0.3 * simd.cos(x + t)


@numba.njit
def saturation(u):
    return simd.tanh(u)


@numba.njit
def tensor(t, x):
    out = np.empty((DIM, NOISES, x.shape[1]))
    for i, j, n in np.ndindex(out.shape):
        out[i, j, n] = B[i, j] * (t + x[j, n])
    return out


@numba.njit
def action(t, x, dw):
    """Overwrites both of its arguments, and returns one."""
    for n in range(x.shape[1]):
        dw[0, n] *= 2
        for i in range(len(x)):
            x[i, n] = 0.1 * x[i, n] * dw[0, n] + t * dw[i % NOISES, n]
    return x


@numba.njit
def negated_in_place(t, x):
    for i, n in np.ndindex(x.shape):
        x[i, n] = -x[i, n]
    return x


@numba.njit
def reversed_view(t, x):
    return x[::-1]


@numba.njit
def faulty(t, x):
    if 0.05 < t < 0.07:
        raise KeyError("no such table")
    return x[:1] if 1.05 < t < 1.07 else x


def plain_wave(t, x):
    return 0.3 * np.cos(x + t)


def q(u, v):
    return -0.2 * u * v[::-1]


TERMS = [dlr.Linear(A), dlr.Forcing(lambda t: t * F), dlr.Quadratic(q), dlr.Pointwise(saturation)]
TERMS += [negated_in_place, wave]


def drift(t, x):
    return A @ x + t * F[:, None] + q(x, x) + np.tanh(x) - x + plain_wave(t, x)


# name: (noise, b dW in NumPy, m)
NOISE = {
    "additive": (dlr.Additive(lambda t: t * B), lambda t, x, dW: t * B @ dW, NOISES),
    "diagonal": (dlr.Diagonal(wave), lambda t, x, dW: plain_wave(t, x) * dW, DIM),
    "coloured": (
        dlr.Diagonal(wave, lambda t: t + B),
        lambda t, x, dW: plain_wave(t, x) * ((t + B) @ dW),
        NOISES,
    ),
    "in place": (dlr.Diagonal(negated_in_place, B), lambda t, x, dW: -x * (B @ dW), NOISES),
    "general": (dlr.General(tensor, NOISES), lambda t, x, dW: B @ ((t + x[:NOISES]) * dW), NOISES),
    "matrix-free": (
        dlr.MatrixFree(action, NOISES),
        lambda t, x, dW: 0.2 * x * dW[0] + t * (dW * [[2], [1], [1]])[np.arange(DIM) % NOISES],
        NOISES,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"scheme": "em"}, {"scheme": "ps-em", "beta": 0.2}], ids=str)
@pytest.mark.parametrize("name", NOISE)
def test_every_term_and_noise_agrees_with_the_transcription(name, options):
    noise, b_dW, m = NOISE[name]
    dW = brownian_increments(TIMES, m, X.shape[1])
    sim = on_paths(dlr.SDE(dim=DIM, drift=TERMS, noise=noise, initial=X), TIMES, dW, rank=3, **options)
    assert_close(final(sim), transcription.low_rank(Equation(drift, b_dW, m), X, 3, TIMES, dW, **options))


@pytest.mark.parametrize("name", NOISE)
def test_the_pass_does_not_call_the_model_from_python(name, monkeypatch):
    monkeypatch.setattr(
        "dlr_mpi.run.engine.verify", lambda *arguments: None
    )  # It calls them on two particles.
    sde = dlr.SDE(dim=DIM, drift=TERMS, noise=NOISE[name][0], initial=X)
    sim = dlr.Simulation(sde, rank=3, particles=X.shape[1], times=TIMES, shadows=0)
    sim.step()
    with cProfile.Profile() as profile:
        sim.step()
    called = {function for file, _, function in pstats.Stats(profile).stats if file == __file__}
    assert "q" in called and called <= {"q", "<lambda>"}


def own_paths(drift, noise, dim=DIM, initial=X, **settings):
    sde = dlr.SDE(dim=dim, drift=drift, noise=noise, initial=initial)
    return final(dlr.Simulation(sde, **{"rank": 3, "particles": 3001, "times": TIMES} | settings))


@pytest.mark.parametrize("rank", [3, dlr.Adaptive(0.2, 5)], ids=["rank 3", "adaptive"])
def test_compiling_changes_neither_the_paths_nor_the_sampling(rank):
    fast = own_paths(dlr.Pointwise(saturation, points=5), dlr.Diagonal(wave, B), rank=rank)
    assert_close(fast, own_paths(dlr.Pointwise(np.tanh, points=5), dlr.Diagonal(plain_wave, B), rank=rank))


def test_a_large_sparse_noise_matrix():
    sparse = scipy.sparse.eye_array(100, 50, format="csr")
    fast, plain = (
        own_paths(wave, dlr.Diagonal(g, sparse), 100, samples(3001, 100)) for g in (wave, plain_wave)
    )
    assert_close(fast, plain)


def test_a_compiled_function_may_return_a_view():
    assert_close(own_paths(reversed_view, dlr.Additive(B)), own_paths(lambda t, x: x[::-1], dlr.Additive(B)))


@pytest.mark.parametrize(("start", "message"), [(0, "no such table"), (1, "shape")])
@pytest.mark.parametrize("part", ["drift", "noise"])
def test_a_fault_in_mid_run_ends_it(part, start, message):
    parts = (faulty, dlr.Additive(B)) if part == "drift" else (wave, dlr.Diagonal(faulty))
    with pytest.raises(dlr.RunError, match=message):
        own_paths(*parts, times=start + TIMES, shadows=0)
