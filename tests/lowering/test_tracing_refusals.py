"""What can't be traced is refused with its line and advice, and leaves nothing behind."""

import inspect
import math
import sys
import warnings

import numba
import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse as sp
import scipy.sparse.linalg as spla

import dlr_mpi as dlr
from dlr_mpi.lowering.graph import Input, evaluate
from dlr_mpi.lowering.tracing import Untraceable, trace
from dlr_mpi.lowering.tracing.tape import PARTICLES

D = 6
X = Input(D, (), "x")
A = np.arange(D * D).reshape(D, D) % 5 + 9 * np.eye(D)
LU = spla.splu(sp.csc_array(A))
compiled = numba.njit(lambda x: 2 * x)
compiled_ufunc = numba.vectorize(lambda x: 2 * x)


class Holder:
    matrix, operator = A, spla.aslinearoperator(A)

    def rows(self, x):
        return np.array([x[0], x[1]])  # here


def branches(x):
    if (x[0] > 0).any():  # here
        return x
    return -x


def iterates(x):
    while x[0] > 0:  # here
        x = x / 2
    return x


def swallows(x):
    try:
        y = np.sort(x, axis=0)  # here
    except BaseException:
        y = x
    return y


def retries(x):
    while True:
        try:
            return np.sort(x, axis=0)  # here
        except Exception:
            continue


def raises(x):
    raise KeyError(x)  # here


def exits(x):
    sys.exit(1)  # here


def by_particle(x):
    out = np.zeros_like(x)
    for j in range(x.shape[1]):
        out[:, j] = x[:, j] ** 2  # here
    return out


def long_loop(x):
    for _ in range(10**9):
        x = np.sin(x)  # here
    return x


def long_loop_of_moves(x):
    for _ in range(10**9):
        x[0] = x[1]  # here
    return x


def two_masks(x):
    x[x > 0] = x[x > 1]  # here
    return x


REFUSALS = [
    (lambda x: Holder().rows(x), "arithmetic, ufuncs"),
    (lambda x: np.c_[x[0], x[1]].T, "np.concatenate"),
    (lambda x: scipy.ndimage.median_filter(x, (3, 1)), "np.pad"),
    (lambda x: scipy.ndimage.laplace(x), "axis=0"),
    (lambda x: np.sqrt(-(x + 0j)).imag, "np.sqrt(-x + 0j)"),
    (lambda x: Holder.matrix.dot(x), "A @ x"),
    (lambda x: Holder.operator @ x, "dlr.linear_map"),
    (lambda x: compiled(x), "plain NumPy"),
    (lambda x: compiled_ufunc(x), "plain NumPy"),
    (lambda x: math.exp(x[0]), "np.exp"),
    (lambda x: max(x[0], x[1]), "np.where"),
    (branches, "np.where"),
    (iterates, "np.where"),
    (swallows, "arithmetic, ufuncs"),
    (retries, "arithmetic, ufuncs"),
    (raises, "arithmetic, ufuncs"),
    (exits, "arithmetic, ufuncs"),
    (long_loop, "whole arrays"),
    (long_loop_of_moves, "whole arrays"),
    (two_masks, "np.where"),
    (lambda x: x[x > 0].sum() + x, "axis=0"),
    (lambda x: x[(x[0] > 0).astype(int)], "np.where"),
    (lambda x: A[0][(x > 0).astype(int)], "np.interp"),
    (lambda x: x.astype(np.float32), "float64"),
    (lambda x: np.sin(x > 0), "float64"),
    (lambda x: x.astype(int) & 3, "real arithmetic"),
    (lambda x: x * 1j, "real part"),
    (lambda x: print(x), "remove it"),
    (lambda x: None, "return"),
    (lambda x: x.T, "one column for each particle"),
    (lambda x: np.tile(x, (1000, 1))[:, None] * np.tile(x, (1000, 1)), "pairs"),
    # Particles that are mixed, told apart or counted
    (by_particle, "particle"),
    (lambda x: x - x.mean(), "axis=0"),
    (lambda x: x - x.mean(axis=1, keepdims=True), "axis=0"),
    (lambda x: np.roll(x, 1), "axis=0"),
    (lambda x: np.roll(x, PARTICLES), "axis=0"),
    (lambda x: np.roll(x, PARTICLES, axis=1), "axis=0"),
    (lambda x: np.cumsum(x).reshape(x.shape), "axis=0"),
    (lambda x: np.fft.fft(x).real, "axis=0"),
    (lambda x: x[:, ::-1], "axis=0"),
    (lambda x: x[:, :100], "axis=0"),
    (lambda x: x * x[0, 0], "axis=0"),
    (lambda x: x - x[:, :1], "axis=0"),
    (lambda x: x @ x.T @ x, "axis=0"),
    (lambda x: x.reshape(-1, D).T, "axis=0"),
    (lambda x: x * np.arange(x.shape[1]), "axis=0"),
    (lambda x: x + np.random.default_rng(0).random(x.shape), "axis=0"),
    (lambda x: x / x.shape[1], "shapes"),
    (lambda x: x / np.sqrt(x.size), "shapes"),
    (lambda x: x * (1 / x.shape[1]), "shapes"),
]


@pytest.mark.parametrize(("f", "advice"), REFUSALS)
def test_a_refusal_names_the_line_and_what_to_write(f, advice, capsys):
    with pytest.raises(Untraceable) as caught:
        trace(f, X)
    error = caught.value
    assert advice in error.advice
    assert error.file == __file__
    assert error.source.endswith("# here") or error.source == inspect.getsource(f).strip()
    assert f"line {error.line}" in str(error) and error.operation in str(error)
    assert capsys.readouterr() == ("", "")


def test_tracing_is_silent_and_restores_what_it_sets(capsys):
    def noisy(x):
        print("called")
        warnings.warn("called", stacklevel=1)
        return x + 1 / np.zeros(1)

    with warnings.catch_warnings(record=True) as seen, np.errstate(all="raise"):
        warnings.simplefilter("always")
        before = (list(warnings.filters), np.geterr(), sys.stdout)
        trace(noisy, X)
        assert before == (warnings.filters, np.geterr(), sys.stdout)
    assert not seen and capsys.readouterr() == ("", "")


def test_a_kept_stand_in_is_not_trusted():
    kept = []

    def f(x):
        kept.append(x)
        return x + kept[0]

    trace(f, X)
    with pytest.raises(Untraceable, match="kept from an earlier call"):
        trace(f, X)
    with pytest.raises(Untraceable, match="kept from an earlier call"):
        trace(lambda x: kept[0], X)


def test_a_work_array_kept_by_its_shape_is_made_anew():
    work = [np.empty(0)]

    def f(x):
        if work[0].shape != x.shape:
            work[0] = np.empty_like(x)
        return np.multiply(x, 2, out=work[0])

    x = np.ones((D, PARTICLES))
    for _ in range(2):
        np.testing.assert_array_equal(evaluate(trace(f, X)[0], {"x": x}), 2 * x)
    np.testing.assert_array_equal(f(x), 2 * x)


def test_a_cache_of_work_arrays_gives_no_stand_in_to_a_real_call():
    cache = {}

    def f(x):
        return np.multiply(x, 2, out=cache.setdefault(x.shape, np.empty_like(x)))

    trace(f, X)
    np.testing.assert_array_equal(f(np.ones((D, PARTICLES))), 2)


def test_a_linear_map_acts_as_its_function_does():
    @dlr.linear_map
    def head(x):
        """Overwrites its argument."""
        x *= 2
        return x[:2]

    x = np.arange(18.0).reshape(D, 3)
    np.testing.assert_array_equal(dlr.linear_map(LU.solve)(x[:, 0]), LU.solve(x[:, 0]))
    np.testing.assert_array_equal(head(x.copy()), 2 * x[:2])
    np.testing.assert_array_equal(evaluate(trace(head, X)[0], {"x": x}), 2 * x[:2])
    assert head.__doc__ == "Overwrites its argument."


@pytest.mark.parametrize(
    ("f", "cause"),
    [
        (lambda x: A @ x + 1, "takes 0 to"),
        (np.abs, "not linear"),
        (lambda x: np.clip(x, -50, 50), "not linear"),
        (lambda x: x + 1e-6 * x**3, "not linear"),
        (np.log, "NaN"),
        (lambda x: x - x.mean(axis=1, keepdims=True), "column"),
        (lambda x: x * np.arange(x.shape[1]), "column"),
        (lambda x: x.sum(axis=0), "shape"),
        (lambda x: A[:, :2] @ x, "raised ValueError"),
    ],
)
def test_a_map_that_is_not_linear_is_an_input_error(f, cause):
    mapped = dlr.linear_map(f)
    with pytest.raises(dlr.InputError, match=cause):
        trace(lambda x: mapped(x) + 1, X)
    with pytest.raises(dlr.InputError, match=cause):
        mapped(np.ones((D, 3)))


def test_a_linear_map_needs_a_function():
    with pytest.raises(dlr.InputError, match="needs a function"):
        dlr.linear_map(A)
