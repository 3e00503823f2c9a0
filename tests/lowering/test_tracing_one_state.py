"""What people write for `solve_ivp`, traced and compared with the function's own value on each state."""

import dataclasses
import functools
import math
import types
from math import exp

import numpy as np
import pytest
import scipy.fft
import scipy.interpolate
import scipy.linalg
import scipy.ndimage
import scipy.signal
import scipy.sparse as sp
import scipy.sparse.linalg as spla
import scipy.special
from numpy import zeros

from dlr_mpi.equation.one_state import OfOneState
from dlr_mpi.lowering.algebra import simplified
from dlr_mpi.lowering.graph import Entrywise, Input, Matrix, Operator, evaluate, in_order
from dlr_mpi.lowering.tracing import Untraceable, trace

D = 120
X = Input(D, (), "x")
rng = np.random.default_rng(0)
STATES = rng.standard_normal((D, 24))
grid, w, A = np.linspace(0, 1, D), rng.standard_normal(D), rng.standard_normal((D, D))
S = sp.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(D, D), format="csc")
LU, solve, CHOLESKY = spla.splu(S), spla.factorized(S), scipy.linalg.cho_factor(S.toarray())
BANDS = np.array([[-1.0], [2.1], [-1.0]]) * np.ones(D)
SPLINE = scipy.interpolate.CubicSpline([-9, -1, 0, 2, 9], [1, 0, 2, 1, 3])
TABLE = scipy.interpolate.interp1d([290, 300, 310], [1.0, 4.0, 2.0])
PADDED = np.full(D + 2, 7.0)
INNER = PADDED[1:-1]
DATA = {"work": np.empty(D), "rate": 2.0}
SETTINGS = types.SimpleNamespace(lu=LU, work=np.zeros(D))
calls = 0


def filled(y):
    dy, flux = np.empty(len(y)), zeros(D + 1)
    flux[1:-1] = y[1:] - y[:-1]
    flux[0] = math.sin(1.0) - y[0]
    dy[:] = np.diff(flux)
    dy[-1] += 2 * y[-1]
    return dy


def from_constants(y):
    source, rate, total = np.zeros_like(grid), 2 * grid + 1, w.copy()
    source[3] = 1.0
    if source.max() > 0.5:
        source = scipy.ndimage.gaussian_filter1d(source, 2.0)
    rate[y > 0] = 0.1
    total += y * rate
    total[y < 0] *= grid[y < 0]
    np.add.at(source, [1, 1, 4], y[:3])
    return S @ total + source + np.sin(source)


def ghost_cells(y):
    INNER[:] = y
    PADDED[0] = INNER[-1]
    np.multiply(y, y, out=DATA["work"])
    scipy.ndimage.laplace(y, output=SETTINGS.work)
    return PADDED[2:] - PADDED[:-2] + DATA["rate"] * DATA["work"] + SETTINGS.lu.solve(SETTINGS.work)


def numbers(y):
    a, b, c = y[:3]
    total = kept = a
    total += b
    rate = float(c) if isinstance(c, float) else 0.0
    return [kept, total, exp(-abs(rate)), math.log(1 + a * a, 2), max(a, 0, b), min([b, 0.5]), math.erf(c), 1]


def counted(y):
    global calls
    calls += 1
    out = np.zeros(D)
    out[1:] = y[:-1]
    return out


def by_places(y):
    out, (places,) = np.zeros(D, dtype=float), np.where(y > 0)
    out[places] = y[places] ** 2
    return out + np.arange(D, dtype=int)


def cells(y):
    dy = []
    for i in range(8):
        dy.append(y[i - 1] - max(y[i], 0.0) * w[i])
    return np.array(dy)


def thermostat(y):
    change = np.gradient(y, 0.1)
    if y[0] > 0.3:
        power = 0.2
    elif y[0] < -0.5 and not y.mean() > 0:
        power = 2 * y[1]
    else:
        power = 1.0
    return change + power * grid


def valves(y):
    dy = A @ y
    if y[0] > 0:
        dy += w
    if np.any(y[1:3] > 0):
        dy[5] = 0
    if y[3] > y[4]:
        return np.fft.irfft(np.fft.rfft(dy) / 2)
    return dy * (3 if -1 < y[5] < 1 else 1)


@dataclasses.dataclass
class Reactor:
    rate: float = 2.0
    work: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(D))

    def flux(self, y):
        return math.tanh(y[0]) * self.rate

    def __call__(self, y):
        self.work[1:] = y[:-1]
        return self.work * self.flux(y)


def with_data(reactor, y):
    return reactor(y) + reactor.flux(y)


def plane(y):
    return y.reshape(10, 12)


IDIOMS = [
    *(filled, from_constants, ghost_cells, numbers, counted, by_places, cells, thermostat, valves),
    *(Reactor(), Reactor().__call__, functools.partial(with_data, Reactor())),
    lambda y: y.sum(),
    lambda y: w,
    lambda y: np.asarray(y) + np.array(y, dtype=float) + np.asarray(y, float) + np.full(D, y[2]),
    lambda y: plane(y).T.ravel() + plane(y).flatten() + plane(y).flatten("F") + np.ravel(plane(y)[::-1]),
    lambda y: np.concatenate(([0], y, [y[-1]])) + np.r_[y[0], y, 1.0] + np.hstack([2, y, y[3]]),
    lambda y: np.concatenate([[y[0]], [1.0]]) + np.append(y[4], 2) + np.array([[1, y[0]], [y[1], 2]]) @ y[:2],
    lambda y: np.roll(y, 1) + np.diff(y, prepend=y[0]) + np.cumsum(plane(y)) + np.pad(y, 1, "wrap")[2:],
    lambda y: y - y.mean() + y.max() + np.linalg.norm(y) + y.std() + np.trapezoid(y, grid) + y @ y,
    lambda y: max(y) + min(y[:5]) + sum(y) + sum(v * v for v in y[:3]) + y[0].item() + any(y > 2.5),
    lambda y: A @ y + A.dot(y) + y @ A + np.dot(w, y) + S @ y + S.dot(y) + spla.aslinearoperator(A).matvec(y),
    lambda y: np.outer(y[:4], y[4:9]).sum(1) + np.einsum("i,j->i", y[:4], y[:2]),
    lambda y: np.subtract.outer(y[:6], y[:6]).mean(axis=1) + np.sin(y[:6, None] - y[None, :6]).sum(0),
    lambda y: np.fft.ifft2(1j * np.fft.fft2(plane(y))).real.ravel() + scipy.fft.dct(y) + np.fft.fft(y).imag,
    lambda y: np.hypot(*np.gradient(plane(y), 0.5, 2.0)),
    lambda y: np.convolve(y, [1, -2, 3], "same") + np.correlate(y, w[:5], "full")[4:] + np.convolve(w, y)[:D],
    lambda y: scipy.ndimage.laplace(plane(y), mode="wrap") + scipy.ndimage.gaussian_filter(plane(y), 1.5),
    lambda y: scipy.ndimage.convolve(plane(y), A[:3, :3], mode="constant", cval=300.0),
    lambda y: scipy.signal.convolve2d(plane(y), A[:3, :2], "same", "symm"),
    lambda y: scipy.signal.fftconvolve(y, w[:9], "same") + scipy.signal.lfilter([1, 2], [1, -0.5], y),
    lambda y: LU.solve(y) + solve(y**2) + scipy.linalg.cho_solve(CHOLESKY, y) + spla.spsolve(S, y),
    lambda y: scipy.linalg.solve_banded((1, 1), BANDS, y) + np.linalg.solve(A, y),
    lambda y: np.abs(scipy.ndimage.laplace(y[:60] + 1j * y[60:])),
    lambda y: SPLINE(y) + SPLINE(y[0], 1) + TABLE(300 + y) + np.interp(y[1], [0, 1], [2, 5]),
    lambda y: scipy.special.softmax(900 * y) + scipy.special.logsumexp(y) + scipy.special.log_softmax(y),
    lambda y: scipy.special.logsumexp(plane(y), axis=1, b=grid[:12]),
    lambda y: np.minimum.reduce([y, grid, -y]) + np.exp([y[0], y[1]])[1] + np.vdot(y, w) + y.tolist()[3],
    lambda y: y * int(y[0] > 0) + round(y[1]) + int(3 * y[2]) + np.sum(y[y > 0]) + grid[y < 1].mean(),
    lambda y: np.interp(grid - 0.1, grid, y) + np.convolve(y, y)[:D] + np.convolve(y[:4], y, "same"),
    lambda y: -y[0] * S @ y + (S * y[1] - S / y[2] + S).dot(y) + y @ (sp.csr_matrix(A) * y[3]).T,
    lambda y: sum(y[j] * sp.csr_matrix(S) ** j for j in (1, 2)) * y / 3 + (A - y[0] * S / 2) @ w,
    lambda y: S[1:].T @ sp.diags(np.exp(y[1:])) @ S[1:] @ y + sp.csr_matrix(A) * sp.diags(y) * y,
    lambda y: sp.diags_array([y[1:], -2 * y, w[2:]], offsets=[-1, 0, 2], format="csr").T @ y,
    lambda y: sp.diags([y[0], 1.0], [0, 1], shape=(D - 1, D)).tocsr() @ y,
    lambda y: np.vectorize(lambda v: v if v > 0 else v * v)(y),
]


@pytest.mark.parametrize("f", IDIOMS)
def test_the_graph_gives_the_functions_value_on_each_state(f):
    expected = np.stack([np.array(f(y.copy()), float) for y in STATES.T], axis=-1)
    before = PADDED.copy()
    node, shape = trace(OfOneState(f, "f"), X)
    assert shape == expected.shape[:-1]
    np.testing.assert_array_equal(PADDED, before)
    found = evaluate(simplified(node), {"x": STATES})
    np.testing.assert_allclose(found, expected.reshape(-1, 24), rtol=1e-10, atol=1e-10)
    np.testing.assert_array_equal(OfOneState(f, "f")(STATES), expected)


def nodes(f, kind):
    return [node for node in in_order([trace(OfOneState(f, "f"), X)[0]]) if isinstance(node, kind)]


def test_a_branch_is_a_comparison_and_leaves_the_rest_linear():
    def f(y):
        change = A @ y
        if y[0] > 0:
            change += w
        return change + (grid if y[1] < 2 else 1 - grid)

    functions = [node.function for node in nodes(f, Entrywise)]
    assert len(nodes(f, Matrix)) == 1
    assert sorted(f.__name__ for f in set(functions) - {np.add, np.subtract, np.multiply}) == [
        "greater",
        "less",
    ]


def test_local_library_code_is_a_sparse_matrix_and_other_linear_code_an_operator():
    (local,) = nodes(lambda y: scipy.ndimage.laplace(y.reshape(10, 12), mode="wrap"), Matrix)
    assert local.matrix.nnz == 5 * D
    assert len(nodes(lambda y: scipy.signal.lfilter([1], [1, -0.99], np.tile(y, 3)), Operator)) == 1


def test_library_code_is_tried_again_when_its_other_arguments_change():
    for weight in (1.0, 2.0):
        node, _ = trace(OfOneState(lambda y, weight=weight: np.convolve(y, [weight, 0], "same"), "f"), X)
        np.testing.assert_allclose(evaluate(node, {"x": STATES}), weight * STATES)


def long_loop(y):
    for i in range(10**6):
        y[i % D] = y[i % 7] * y[i % D] + i
    return y


def branches_in_a_loop(y):
    return [v if v > 0 else 0.0 for v in y]


def raises_in_a_branch(y):
    if y[0] > 99:
        raise ValueError("too hot")
    return y


@pytest.mark.parametrize(
    ("f", "cause"),
    [
        (long_loop, "a Python loop"),
        (branches_in_a_loop, "a loop that branches"),
        (raises_in_a_branch, "too hot"),
        (lambda y: np.sort(y), "numpy.sort"),
        (lambda y: scipy.ndimage.median_filter(y, 3), "median_filter"),
        (lambda y: w[int(y[0])], "an index that depends"),
    ],
)
def test_a_refusal_names_the_true_cause(f, cause):
    with pytest.raises(Untraceable) as caught:
        trace(OfOneState(f, "f"), X)
    assert cause in caught.value.operation and caught.value.file == __file__
    assert not caught.value.mixes
