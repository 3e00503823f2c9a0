"""Random programs of the supported operations, traced and compared with NumPy's value."""

import numpy as np
import scipy.fft
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from dlr_mpi.equation.one_state import OfOneState
from dlr_mpi.lowering.graph import Input, evaluate
from dlr_mpi.lowering.tracing import trace

# Each step makes a (d, n) array from two earlier ones, and may write into the first. `r` is a seeded generator.
# None jumps at a value that rounding could cross, and none grows quickly.


def assign(a, b, r):
    rows = r.integers(len(a), size=3)
    a[rows] = b[:3] if r.random() < 0.7 else r.normal(size=(3, 1))
    return a


def add_shifted(a, b, r):
    shift = r.integers(1, len(a))
    a[shift:] += b[:-shift]
    return a[::-1]


def scale_half(a, b, r):
    a.reshape(2, len(a) // 2, -1)[r.integers(2)] *= np.cos(b[0])
    return a


def mask(a, b, r):
    picked = b > r.normal()
    a[picked] = np.sin(b[picked]) - a[picked]
    return a


def scatter(a, b, r):
    np.add.at(a, r.integers(len(a), size=len(a)), b.copy())
    return a


def halves(a):
    return a.reshape(2, len(a) // 2, -1)


def matrix(a, r):
    return r.normal(size=(len(a), len(a))) / len(a)


def column(a, r):
    return r.normal(size=(len(a), 1))


STEPS = [
    *(assign, add_shifted, scale_half, mask, scatter),
    lambda a, b, r: a + b,
    lambda a, b, r: a * np.tanh(b),
    lambda a, b, r: a / (1 + b**2) - column(a, r),
    lambda a, b, r: np.maximum(a, b[r.integers(len(b))]),
    lambda a, b, r: np.where(a > r.normal(), b, r.normal()),
    lambda a, b, r: ((a > r.normal()) + ~(b < r.normal())) * 0.5,
    lambda a, b, r: np.clip(a, -1, np.abs(b)),
    lambda a, b, r: np.subtract(a, b, out=a),
    lambda a, b, r: np.full_like(a, r.integers(2)),
    lambda a, b, r: a.copy(),
    lambda a, b, r: a[::-1],
    lambda a, b, r: a[r.integers(len(a), size=len(a))],
    lambda a, b, r: np.roll(a, r.integers(-9, 9), axis=0),
    lambda a, b, r: np.vstack([a[2:], np.ones((1, a.shape[1])), b[0]]),
    lambda a, b, r: np.pad(
        a[1:-1], ((1, 1), (0, 0)), r.choice(["constant", "edge", "wrap", "reflect"]).item()
    ),
    lambda a, b, r: halves(a).swapaxes(0, 1).reshape(a.shape).copy(),
    lambda a, b, r: (a.T * np.sin(b.T)).T.copy(),
    lambda a, b, r: np.arctan(a.ravel() + b.ravel()).reshape(a.shape),
    lambda a, b, r: matrix(a, r) @ a,
    lambda a, b, r: (a.T @ matrix(a, r)).T.copy(),
    lambda a, b, r: sp.coo_array(np.triu(matrix(a, r))) @ a,
    lambda a, b, r: np.einsum("ij,j...->i...", r.normal(size=(2, 2)), halves(a)).reshape(a.shape),
    lambda a, b, r: np.einsum("in,in,j->jn", np.sin(a), b, column(a, r)[:, 0]),
    lambda a, b, r: np.diff(a, axis=0, prepend=b[:1]),
    lambda a, b, r: np.gradient(halves(a), axis=r.integers(2)).reshape(a.shape),
    lambda a, b, r: np.cumsum(a, axis=0) / len(a),
    lambda a, b, r: a - b.mean(axis=0),
    lambda a, b, r: (halves(a) - halves(b).max(axis=r.integers(2), keepdims=True)).reshape(a.shape),
    lambda a, b, r: a / (1 + np.linalg.norm(b, axis=0)),
    lambda a, b, r: np.fft.ifft(np.fft.fft(a + 1j * b, axis=0) * np.exp(1j * column(a, r)), axis=0).imag,
    lambda a, b, r: scipy.fft.dct(a, axis=0, norm="ortho"),
]
steps = st.tuples(st.sampled_from(STEPS), st.integers(0, 20), st.integers(0, 20))


@settings(max_examples=120, deadline=None, derandomize=True, database=None)
@given(st.lists(steps, min_size=1, max_size=10), st.sampled_from([4, 6, 10]), st.integers(1, 8))
def test_a_random_program_has_numpys_value(program, d, n):
    def f(x, p):
        arrays = [x, p]
        for seed, (step, i, j) in enumerate(program):
            a, b = arrays[~(i % len(arrays))], arrays[~(j % len(arrays))]
            arrays.append(step(a, b, np.random.default_rng(seed)))
        return arrays

    x, p = np.random.default_rng(d).normal(size=(2, d, n))
    node, shape = trace(f, Input(d, (), "x"), Input(d, (), "p"))
    assert shape == (len(program) + 2, d)
    expected = np.reshape(f(x.copy(), p.copy()), (-1, n))
    np.testing.assert_allclose(evaluate(node, {"x": x, "p": p}), expected, rtol=1e-9, atol=1e-9)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.lists(st.tuples(steps, st.none() | steps), min_size=1, max_size=4))
def test_a_random_program_of_one_state_may_branch(program):
    def f(x, p):
        arrays = [x[:, None], p[:, None]]
        for seed, (usual, other) in enumerate(program):
            step, i, j = other if other and arrays[-1][seed, 0] > 0.123 else usual
            a, b = arrays[~(i % len(arrays))], arrays[~(j % len(arrays))]
            arrays.append(step(a, b, np.random.default_rng(seed)))
        return (arrays[-1] + np.sin(arrays[-2])).ravel()

    x, p = np.random.default_rng(0).normal(size=(2, 6, 12))
    node, _ = trace(OfOneState(f, "f"), Input(6, (), "x"), Input(6, (), "p"))
    np.testing.assert_allclose(
        evaluate(node, {"x": x, "p": p}), OfOneState(f, "f")(x, p), rtol=1e-9, atol=1e-9
    )
