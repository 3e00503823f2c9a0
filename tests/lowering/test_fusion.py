"""Fused loops against NumPy's evaluation of the same graphs."""

import numba
import numpy as np
import pytest
import scipy.sparse
import scipy.special

import dlr_mpi as dlr
from dlr_mpi.kernels import native
from dlr_mpi.kernels.entrywise import FORMULAS
from dlr_mpi.lowering import graph
from dlr_mpi.lowering.autonomy import ignores_time
from dlr_mpi.lowering.fusion import Fused
from dlr_mpi.lowering.graph import Call, Input, Matrix, Take, constant, entrywise
from dlr_mpi.lowering.model import ALL
from dlr_mpi.lowering.tracing import trace
from tests.lowering.test_tracing_random import STEPS

ALWAYS = 10**12  # calls, for which compiling pays at any size
D = 10
X, P = Input(D, (), "x"), Input(D, (), "p")


def inputs(n, seed=0):
    return dict(zip("xp", np.random.default_rng(seed).normal(size=(2, D, n)), strict=True))


def check(roots, given, fused=None, tolerance=1e-11):
    before = {name: value.copy() for name, value in given.items()}
    with np.errstate(all="ignore"):
        for root, found in zip(roots, (fused or Fused(ALWAYS))(roots, given, 0.5), strict=True):
            expected = graph.evaluate(root, before, 0.5)
            np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)
    np.testing.assert_equal(given, before)


@pytest.fixture
def modules(monkeypatch):
    """The LLVM modules that are compiled during a test."""
    found, load = [], native.load
    monkeypatch.setattr(native, "load", lambda module: (found.append(module), load(module)))
    return found


@pytest.mark.parametrize("seed", range(40))
def test_a_random_program_has_numpys_value(seed):
    random = np.random.default_rng(seed)
    program = [
        (STEPS[i % len(STEPS)], *random.integers(3, size=2)) for i in (seed, *random.integers(99, size=7))
    ]

    def f(x, p):
        arrays = [x, p, x * p]
        for number, (step, i, j) in enumerate(program):
            arrays.append(step(arrays[~i], arrays[~j], np.random.default_rng(number)))
        return arrays[-2:]

    check([trace(f, X, P)[0]], inputs(random.choice([1, 3, 7, 8, 21])))


@pytest.mark.parametrize("n", [1, 9])
def test_every_function_has_numpys_value_at_special_numbers(n):
    given = inputs(n)
    given["x"][:, 0] = [0.0, -0.0, np.inf, -np.inf, np.nan, 1e300, -1e12, 1e-310, 1.0, -2.0]
    functions = [scipy.special.expit if key == "expit" else key for key in FORMULAS]
    check([entrywise(f, *(X, P, X)[: getattr(f, "nin", 3)]) for f in functions], given)


def test_a_graph_of_the_same_shape_gets_its_own_numbers_and_no_new_code(modules):
    fused = Fused(ALWAYS)
    for seed in range(3):
        random = np.random.default_rng(seed)
        dense, sparse = (
            random.normal(size=(D, D)),
            scipy.sparse.csr_array(np.triu(random.normal(size=(D, D)))),
        )
        shifted = Take(D, (entrywise(np.multiply, X, constant(seed)),), np.roll(np.arange(D), seed + 1))
        terms = [Matrix(D, (P,), dense), Matrix(D, (X,), sparse), shifted, constant(random.normal(size=D))]
        del modules[:]
        for n in (8, 30, 11):
            check([graph.total(terms)], inputs(n), fused)
    assert not modules


def test_functions_that_reuse_their_result_or_return_their_operand():
    shared = np.empty((D, 8))
    first, second = (
        Call(D, (X,), lambda t, x, f=f: f(x + t, out=shared), "f", (D,)) for f in (np.sin, np.exp)
    )
    same = graph.Operator(D, (entrywise(np.exp, P),), lambda x: x, "identity")
    later = Matrix(D, (entrywise(np.cos, X),), np.ones((D, D)))
    given = inputs(8)
    found = Fused(ALWAYS)(
        [entrywise(np.subtract, first, second), entrywise(np.add, same, later), X, X], given, 0.5
    )
    x, p = given.values()
    np.testing.assert_allclose(found, [np.sin(x + 0.5) - np.exp(x + 0.5), np.exp(p) + np.cos(x).sum(0), x, x])
    assert not any(np.shares_memory(a, b) for a, b in ((found[2], found[3]), (found[2], x)))


def test_long_graphs_and_scattered_rows_need_little_code(modules):
    def f(x):
        random = np.random.default_rng(0)
        for _ in range(300):
            mixed = np.vstack([np.tanh(x), x + 0.1])[random.integers(2 * D, size=D)]
            x = 0.3 * mixed + 0.5 * x
        return x

    check([trace(f, X)[0]], inputs(8))
    assert sum(len(str(module).splitlines()) for module in modules) < 20_000


@pytest.mark.parametrize("n", [5, 500])
def test_running_sums_and_arrays_that_are_too_large_to_copy(n):
    def f(x, p):
        total = np.cumsum(np.vstack([x[:4], np.sin(p[4:])]), axis=0)
        return np.cumsum(total[::-1] * x, axis=0) + np.cumsum(x[:1], axis=0) + np.arctan(np.arctan(total) + p)

    fused, roots = (
        Fused(ALWAYS),
        [trace(f, X, P)[0], graph.Operator(D, (entrywise(np.exp, P),), lambda x: x, "same")],
    )
    for seed in range(2):
        check(roots, inputs(n, seed), fused)


def test_a_short_job_compiles_nothing(modules):
    check([entrywise(np.log1p, entrywise(np.cosh, X)), X, X], inputs(32), Fused(100), tolerance=0)
    assert not modules


def test_an_input_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match="shape"):
        Fused(ALWAYS)([entrywise(np.add, X, P)], {"x": np.ones((D, 8)), "p": np.ones((D, 7))}, 0.0)


def _reads_later(t, x):
    return (lambda: t * x)()


class _Rate:
    def __call__(self, t, x):
        return -x

    def timed(self, s, x):
        return s * x


@pytest.mark.parametrize(
    "f", [_reads_later, _Rate().timed, lambda *given: given[1], lambda t, x: locals()["x"], np.add]
)
def test_a_function_that_may_read_the_time_is_traced_in_each_step(f):
    assert not ignores_time(f)
    assert ignores_time(_Rate()) and ignores_time(_Rate().__call__) and ignores_time(lambda t, x: x)


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("particles", [70, 5000])
def test_a_replay_runs_on_few_traces_and_follows_the_functions(timed, particles):
    d, dt, rate, kinds = 1000, 0.01, np.linspace(1, 2, 1000)[:, None], []

    def drift(t, x):
        kinds.append(x.shape[1] if isinstance(x, np.ndarray) else "trace")
        return np.roll(x, 1, axis=0) - rate * np.sin(x)

    def whole(t, x):
        return drift(0.0, x) + np.cos(30 * t)

    f, dW = whole if timed else drift, np.random.default_rng(0).normal(size=(10, 1, particles)) * dt**0.5
    sde = dlr.SDE(d, f, dlr.MatrixFree(lambda t, x, dw: x * dw, 1), np.ones(d))
    settings = {"t_end": 10 * dt, "dt": dt, "increments": lambda step, some: dW[step][:, some]}
    sim = dlr.Simulation(sde, rank=2, particles=particles, **settings)
    sim.run()
    del kinds[:]
    found, traces = sim.replay(range(64)), kinds.count("trace")
    assert 64 not in kinds and (traces >= 10) == timed
    expected = np.ones((d, 64))
    for step in range(10):
        expected += dt * f(step * dt, expected) + expected * dW[step, :, :64]
    np.testing.assert_allclose(found, expected, rtol=1e-13)


@pytest.mark.parametrize("source_changes", [False, True])
def test_a_pointwise_numba_function_is_replayed_as_it_was_compiled(source_changes):
    rate = np.array([2.0])
    f = numba.njit(lambda u: -rate[0] * np.sin(u))
    f(np.ones((2, 2)))
    rate += source_changes  # Numba has frozen the old value.
    sim = dlr.Simulation(
        dlr.SDE(1000, dlr.Pointwise(f), None, np.ones(1000)), rank=1, particles=64, t_end=0.1, dt=0.1
    )
    sim.run()
    np.testing.assert_allclose(sim.replay(range(64)), 1 - 0.2 * np.sin(1), rtol=1e-15)
    drift = sim._setup.problem().model.graphs(0.0, 0.1, ALL).drift
    assert isinstance(*drift.values(), Call) == source_changes
