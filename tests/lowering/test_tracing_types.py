"""Random programs on masks, integers and complex values, with options. A rule matches NumPy or refuses."""

import numpy as np
import pytest
import scipy.fft
import scipy.sparse as sp
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import dlr_mpi as dlr
from dlr_mpi.equation.one_state import OfOneState
from dlr_mpi.lowering.algebra import simplified
from dlr_mpi.lowering.graph import Input, evaluate
from dlr_mpi.lowering.tracing import Untraceable, trace

D = 49  # Its reciprocal times itself is not 1.
X = Input(D, (), "x")
STATES = np.c_[np.random.default_rng(0).normal(size=(D, 6)), np.full(D, 1.5), np.full(D, -0.25)]
PATTERN = np.random.default_rng(1).integers(-1, 90, size=(D, D)) // 30
DTYPES = [None, bool, np.int8, np.int32, int, np.float32, float, complex]

SOURCES = [
    lambda x: x > 0.5,
    lambda x: x > -1,
    lambda x: (2 * x).astype(int),
    lambda x: (2 * x).astype(np.int32),
    lambda x: np.round(4 * x) / 4,
    lambda x: np.round(4 * x) + 0j,
    lambda x: (x > 0).astype(np.float32),
]
# Each step takes two arrays of any type, and a dtype. All are exact on small integers, up to their last operation.
STEPS = [
    lambda a, b, dtype: a + b,
    lambda a, b, dtype: a * b,
    lambda a, b, dtype: -a,
    lambda a, b, dtype: a // b,
    lambda a, b, dtype: a % b,
    lambda a, b, dtype: np.fmod(a, b),
    lambda a, b, dtype: np.add(a, b, dtype=dtype),
    lambda a, b, dtype: np.maximum(a, b),
    lambda a, b, dtype: np.where(a, b, 2),
    lambda a, b, dtype: a.astype(dtype),
    lambda a, b, dtype: a == b,
    lambda a, b, dtype: np.conjugate(a),
    lambda a, b, dtype: np.full_like(a, 2.5) * b,
    lambda a, b, dtype: np.cumsum(a, 0, dtype),
    lambda a, b, dtype: np.broadcast_to(np.sum(a, 0, dtype), a.shape),
    lambda a, b, dtype: np.broadcast_to(a[:3].prod(axis=0, dtype=dtype), a.shape),
    lambda a, b, dtype: np.broadcast_to(a.mean(axis=0, dtype=dtype), a.shape) == b,
    lambda a, b, dtype: np.add.reduceat(a, np.arange(D) // 2 * 2),
    lambda a, b, dtype: PATTERN.astype(dtype) @ a,
    lambda a, b, dtype: sp.csr_array(PATTERN.astype(dtype)) @ a,
    lambda a, b, dtype: np.einsum("ij,j...->i...", PATTERN.astype(dtype), a),
    lambda a, b, dtype: np.diff(a, axis=0, prepend=b[:1]),
]
LAST_STEPS = [
    lambda a: a,
    lambda a: a + a,
    lambda a: np.full_like(a, 2.5),
    lambda a: np.angle(a) * (a != 0),
    lambda a: np.sqrt(a + 0j if a.dtype.kind != "c" else a),
    *(lambda a, ddof=ddof: np.var(a, axis=0, ddof=ddof) > 1e-3 for ddof in (1, D + 1)),
    lambda a: scipy.fft.dct(a.real * 1.0, 2, None, 0, "ortho", False, None, False),
]
steps = st.tuples(st.sampled_from(STEPS), st.sampled_from(SOURCES), st.sampled_from(DTYPES))


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from(SOURCES),
    st.lists(steps, min_size=1, max_size=2),
    st.sampled_from(LAST_STEPS),
    st.booleans(),
)
def test_a_random_program_has_numpys_value_or_is_refused(source, program, last, of_one_state):
    def f(x):
        a = source(x)
        for step, other, dtype in program:
            a = step(a, other(x[::-1]), dtype)
        a = last(a)
        return np.stack([np.real(a) * 1.0, np.imag(a) * 1.0])

    try:
        with np.errstate(invalid="raise"):  # A cast of infinity to an integer has no defined value.
            expected = f(STATES.copy()).reshape(-1, STATES.shape[1])
        root, _ = trace(OfOneState(f, "f") if of_one_state else f, X)
    except (TypeError, ValueError, FloatingPointError, Untraceable):
        assume(False)
    assume(np.isfinite(expected).all())
    np.testing.assert_allclose(evaluate(simplified(root), {"x": STATES}), expected, rtol=1e-6, atol=1e-6)


TRACED = [
    lambda x: np.mean(x > 1, axis=0) == 1,
    lambda x: (sp.csr_array(PATTERN > 0) @ (x > 0)) * 1.0,
    lambda x: np.full_like(PATTERN @ (x > 0), 2.5),
    lambda x: np.sum(x > 0, 0, bool) + np.cumsum(x, 0, int),
    lambda x: (2 * x).astype(int) // (x > 0).astype(int) + 7 % x.astype(int),
    lambda x: np.var(x[:3] + np.arange(3)[:, None], axis=0, ddof=4) > 1e9,
    lambda x: np.sqrt(-x + 0j).imag + np.angle(x.astype(complex)),
    lambda x: scipy.fft.dct(x, 2, None, 0, "ortho", False, None, False),
]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("f", TRACED)
def test_a_rule_that_can_match_numpy_does_not_refuse(f):
    found = evaluate(simplified(trace(f, X)[0]), {"x": STATES})
    np.testing.assert_allclose(found, f(STATES.copy()).reshape(found.shape), atol=1e-12)


def test_the_mean_of_a_full_mask_is_one_in_a_run():
    def drift(t, x):
        return 0 * x + (np.mean(x > 1, axis=0) == 1)

    sde = dlr.SDE(D, drift, None, lambda random: 2 + random.uniform(1) * np.ones((D, 1)))
    sim = dlr.Simulation(sde, rank=1, particles=5000, t_end=1, dt=0.5)
    start = sim.mean()
    sim.run()
    assert "drift: traced" in sim.explain()
    np.testing.assert_allclose(sim.mean(), start + 1)
