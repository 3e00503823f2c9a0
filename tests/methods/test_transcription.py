"""The engine against the literal transcription, on the same increments."""

import numpy as np
import pytest
import scipy.sparse

import dlr_mpi as dlr
from tests import equations, harness, transcription
from tests.harness import (
    DIM,
    MASS,
    TIMES,
    A,
    F,
    assert_close,
    ensemble,
    final,
    on_paths,
    samples,
    small_model,
)
from tests.transcription import brownian_increments

SCHEMES = ["ps-sde", "em", "ps-em"]
PARTICLES = 125
REGULARISATIONS = {  # what the engine is given, and what that means for 125 particles
    "none": ({}, {}),
    "alpha": ({"alpha": "M^(-1/3)"}, {"alpha": 0.2}),
    "eta passed": ({"eta": 1e-6}, {}),
    "eta reached": ({"eta": 100.0}, {"alpha": 0.2}),
    "beta": ({"beta": 0.3}, {"beta": 0.3}),
    "all": ({"alpha": 0.05, "eta": 100.0, "beta": "M^(-1/3)"}, {"alpha": 0.05, "beta": 0.2}),
}


def compare(sde, plain, X, rank=3, times=TIMES, scheme="ps-sde", given=None, meant=None):
    dW = brownian_increments(times, plain.m, X.shape[1])
    sim = on_paths(sde, times, dW, rank=rank, scheme=scheme, **(given or {}))
    assert_close(
        final(sim), transcription.low_rank(plain, X, rank, times, dW, scheme=scheme, **(meant or {}))
    )
    assert_close(sim.U @ sim.U.T, np.eye(rank), 1e-13)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("regularisation", REGULARISATIONS)
@pytest.mark.parametrize("noise", harness.noises())
def test_every_scheme_regularisation_and_noise(scheme, regularisation, noise):
    X = samples(PARTICLES)
    given, meant = REGULARISATIONS[regularisation]
    compare(*small_model(X, noise), X, scheme=scheme, given=given, meant=meant)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_eta_switches_within_a_run(scheme):
    X = samples(PARTICLES)
    sde, plain = small_model(X)
    dW = brownian_increments(TIMES, plain.m, PARTICLES)
    ends = [X, transcription.low_rank(plain, X, 3, TIMES, dW, scheme=scheme)]
    eta = np.mean([np.linalg.svd(end, compute_uv=False)[2] ** 2 / PARTICLES for end in ends])
    always, sometimes = (
        transcription.low_rank(plain, X, 3, TIMES, dW, scheme=scheme, alpha=0.2, eta=eta)
        for eta in (None, eta)
    )
    assert min(np.abs(sometimes - other).max() for other in (always, ends[1])) > 1e-4
    compare(sde, plain, X, scheme=scheme, given={"eta": eta}, meant={"alpha": 0.2, "eta": eta})


def advection(u, v):
    return u * np.roll(v, 1, axis=0) - 0.5 * u[::-1] * v


def moving(t):
    return (1 + t) * A


# name: (terms, the same drift as one function)
DRIFTS = {
    "dense": (dlr.Linear(A), lambda t, x: A @ x),
    "sparse": (dlr.Linear(scipy.sparse.csr_matrix(A)), lambda t, x: A @ x),
    "moving": (dlr.Linear(moving), lambda t, x: moving(t) @ x),
    "moving sparse": (dlr.Linear(lambda t: scipy.sparse.coo_array(moving(t))), lambda t, x: moving(t) @ x),
    "mass": (dlr.Linear(A, mass=MASS), lambda t, x: np.linalg.solve(MASS, A @ x)),
    "forcing": (dlr.Forcing(F), lambda t, x: F[:, None] + 0 * x),
    "pointwise": (dlr.Pointwise(np.sin), lambda t, x: np.sin(x)),
    "a point for each component": (dlr.Pointwise(np.sin, points=DIM), lambda t, x: np.sin(x)),
    "quadratic": (dlr.Quadratic(advection), lambda t, x: advection(x, x)),
    "sum": ([dlr.Linear(A), dlr.Pointwise(np.sin), dlr.Forcing(lambda t: np.cos(t) * F)], harness.drift),
    "two of each": (
        [dlr.Linear(A), dlr.Linear(A.T), dlr.Quadratic(advection), dlr.Quadratic(np.multiply)]
        + [harness.drift, harness.amplitude, dlr.Pointwise(np.sin), dlr.Pointwise(np.tanh)],
        lambda t, x: (A + A.T) @ x + advection(x, x) + x * x
        + harness.drift(t, x) + harness.amplitude(t, x) + np.sin(x) + np.tanh(x),
    ),
}  # fmt: skip


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("noise", ["additive", "coloured"])
@pytest.mark.parametrize("name", DRIFTS)
def test_structured_terms_equal_a_plain_function(name, noise, scheme):
    X = samples(PARTICLES)
    terms, drift = DRIFTS[name]
    sde, plain = small_model(X, noise, terms)
    plain.a = drift
    compare(sde, plain, X, scheme=scheme)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_sampled_term_that_its_points_determine_equals_a_plain_function(scheme):
    dim, points, heights = 60, 12, set()

    def square(u):
        heights.add(len(u.view(float)))
        return -0.3 * u * u

    modes = equations.cosines(dim, 2)
    X = modes @ np.random.default_rng(0).normal(size=(2, PARTICLES))
    plain = transcription.Equation(lambda t, u: -0.3 * u * u, lambda t, u, dW: modes @ dW, 2)
    dW = brownian_increments(TIMES, 2, PARTICLES)
    sde = dlr.SDE(dim, dlr.Pointwise(square, points), dlr.Additive(modes), X)
    sim = on_paths(sde, TIMES, dW, rank=2, scheme=scheme)
    heights.clear()
    assert_close(final(sim), transcription.low_rank(plain, X, 2, TIMES, dW, scheme=scheme), 1e-6)
    assert min(heights) <= points


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("mass", [None, MASS], ids=["no mass", "mass"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_array])
@pytest.mark.parametrize("changes", [False, True])
def test_implicit_terms(scheme, mass, form, changes):
    X = samples(PARTICLES)
    stiff = (lambda t: 10 * moving(t)) if changes else 10 * A
    given = (lambda t: form(stiff(t))) if changes else form(stiff)
    linear = dlr.Linear(given, implicit=True, mass=None if mass is None else form(mass))
    sde, plain = small_model(X, terms=[linear, harness.drift])
    plain.stiff, plain.mass = stiff, mass
    compare(sde, plain, X, scheme=scheme, times=np.array([0, 0.01, 0.02, 0.05, 0.08, 0.09]))


def test_two_implicit_terms_are_solved_as_their_sum():
    X = samples(PARTICLES)
    terms = [dlr.Linear(A, implicit=True), dlr.Linear(3 * A.T, implicit=True), harness.drift]
    sde, plain = small_model(X, terms=terms)
    plain.stiff = A + 3 * A.T
    compare(sde, plain, X)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_an_uneven_grid_that_starts_late(scheme):
    X = samples(PARTICLES)
    times = 2 + np.cumsum(np.random.default_rng(0).uniform(1e-3, 3e-2, 12))
    compare(*small_model(X, "moving"), X, scheme=scheme, times=times)


@pytest.mark.parametrize("particles", [3, 4, 17, 1001, 9973])
@pytest.mark.parametrize("rank", [1, 3])
def test_any_number_of_particles(particles, rank):
    X = samples(particles)
    compare(*small_model(X, "coloured", DRIFTS["sum"][0]), X, rank=rank)


@pytest.mark.parametrize("rank", [8, 13, 21])
def test_larger_ranks(rank):
    X = np.random.default_rng(0).standard_normal((40, rank)) @ np.random.default_rng(1).random((rank, 700))
    plain = equations.semilinear(np.eye(40, k=1) - np.eye(40), np.sin, equations.cosines(40, 11), False)
    terms = [dlr.Linear(np.eye(40, k=1) - np.eye(40)), dlr.Pointwise(np.sin)]
    sde = dlr.SDE(dim=40, drift=terms, noise=dlr.Additive(equations.cosines(40, 11)), initial=X)
    compare(sde, plain, X, rank=rank)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("noise", harness.noises())
def test_full_rank_is_euler_maruyama(scheme, noise):
    X = samples(PARTICLES)
    sde, plain = small_model(X, noise)
    dW = brownian_increments(TIMES, plain.m, PARTICLES)
    sim = on_paths(sde, TIMES, dW, rank=DIM, scheme=scheme)
    assert_close(final(sim), transcription.full_order(plain, X, TIMES, dW))
    assert sim.error() < 1e-10


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("name", "rank"), [("projected", 2), ("sadr", 5)])
def test_the_papers_models(name, rank, scheme):
    plain = getattr(equations, name)()
    times = np.linspace(0, 0.2, 101)
    dW = brownian_increments(times, plain.m, 200)
    sim = on_paths(getattr(dlr.models, name)(), times, dW, rank=rank, scheme=scheme)
    start = ensemble(sim)
    assert_close(final(sim), transcription.low_rank(plain, start, rank, times, dW, scheme=scheme))
