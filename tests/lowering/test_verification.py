"""Functions that pass the checks at the start, and go wrong on later states or at later times."""

import numpy as np
import pytest

import dlr_mpi as dlr
from dlr_mpi.equation.sde import Equation
from dlr_mpi.equation.sources import Tile
from dlr_mpi.lowering.graph import Call, Input
from dlr_mpi.lowering.model import Model
from dlr_mpi.lowering.verification import verify

D, N, DT = 6, 32, 0.01


def model_of(drift, observables=None):
    sde = dlr.SDE(D, drift, dlr.Additive(np.ones((D, 1))), np.zeros(D), observables)
    return Model(
        Equation.of(sde), 0.0, 10**6, np.random.default_rng(0).uniform(size=(D, 7)), np.empty((0, 7))
    )


def walk(model, steps=100):
    """States that spread from within (0, 1) to within (0, 3)."""
    random = np.random.default_rng(1)
    for step in range(steps):
        X = (1 + 2 * step / steps) * random.uniform(size=(D, N))
        before = X.copy()
        model.graphs(step * DT, DT, traced=step == 0)
        states = X, Tile(range(N), random.normal(size=(1, N)), np.empty((0, N)))
        verify(model, step * DT, DT, lambda states=states: states)
        np.testing.assert_array_equal(X, before)


def in_one_step(t):
    return abs(t - 0.37) < DT / 2


@pytest.mark.parametrize(
    ("drift", "cause"),
    [
        (lambda t, x: -x + (0.0 if x.max() > 2 else 2.0), "depends on the other particles"),
        (lambda t, x: -x + in_one_step(t) * x.mean(), "depends on the other particles"),
        (lambda t, x: -x + in_one_step(t) * np.random.default_rng().normal(), "changes from call to call"),
        (
            lambda t, x: -x + in_one_step(t) * np.random.default_rng().normal(size=x.shape),
            "from call to call",
        ),
        (lambda t, x: np.minimum(x, 2) if isinstance(x, np.ndarray) else x, "other values than its trace"),
    ],
)
def test_a_fault_on_later_states_names_the_function(drift, cause):
    with pytest.raises(dlr.RunError, match=rf"^drift\[1\] .*{cause}"):
        walk(model_of([lambda t, x: -x, drift]))


def test_an_observable_is_checked_too():
    with pytest.raises(dlr.RunError, match=r"observables\['top'\] .*other particles"):
        walk(model_of(None, {"top": lambda t, x: x[0] * (x.max() > 2)}))


def newton(t, x):
    root = np.ones_like(x)
    while np.abs(root**2 - 1 - x).max() > 1e-10:
        root = (root + (1 + x) / root) / 2
    return root


def overwrites(t, x):
    x *= 2
    return x


MATRIX = np.random.default_rng(2).normal(size=(D, D))


@pytest.mark.parametrize(
    "drift",
    [
        newton,
        overwrites,
        lambda t, x: 1e9 * (MATRIX @ x) - (1e9 * MATRIX) @ x,
        lambda t, x: (MATRIX.astype("f") @ x.astype("f")).astype(float),
        lambda t, x: np.sqrt(2 - x),
    ],
)
def test_rounding_and_harmless_habits_pass(drift):
    walk(model_of(drift))


def test_one_rare_particle_that_changes_its_tile_is_found():
    def drift(t, x):
        return -x + (x > 5).any()

    functions, call = model_of(drift).functions, Call(D, (Input(D, (), "x"),), drift, "drift", (D,))
    assert functions.graph(call, 0.0) is None
    X, checked = np.ones((D, 500)), functions.untraced(call)
    np.testing.assert_array_equal(checked.at(0.0, X), -X)
    X[3, 321] = 6
    with pytest.raises(dlr.RunError, match="other particles"):
        checked.at(0.0, X)


def switches_together(t, y):
    return -y + (0.0 if y.max() > 1.5 else 2.0)


def random_in_one_step(t, y):
    return -y + in_one_step(t) * np.random.default_rng().normal(size=y.shape)


@pytest.mark.parametrize("drift", [switches_together, random_in_one_step])
def test_a_run_and_an_estimate_stop_and_name_the_function(drift):
    sde = dlr.SDE(1, drift, dlr.Additive([[0.3]]), [0.0])
    with pytest.raises(dlr.RunError, match="drift gives a particle a value that"):
        dlr.Simulation(sde, rank=1, particles=200, t_end=2, dt=DT).run()
    with pytest.raises(dlr.RunError, match="drift gives a particle a value that"):
        dlr.estimate(sde, lambda t, y: y[0], rtol=0.01, t_end=2, dt=DT)


def test_a_run_finds_one_particle_in_thousands_that_changes_its_tile():
    rate = np.zeros((1, 3000))
    rate[0, 2345] = 10
    sde = dlr.SDE(4, lambda t, x, p: p - (x > 1).any() + 0 * x, None, np.zeros(4), parameters=rate)
    with pytest.raises(dlr.RunError, match="drift gives a particle a value that depends on the other"):
        dlr.Simulation(sde, rank=2, particles=3000, t_end=0.2, dt=DT).run()


def test_rows_of_pure_rounding_do_not_count_against_a_trace():
    def drift(t, spectrum):
        u = np.fft.ifft(spectrum, axis=0)
        return -spectrum - np.fft.fft(abs(u) ** 2 * u, axis=0)

    start = np.fft.fft(np.exp(2j * np.pi * np.arange(64) / 64))
    sim = dlr.Simulation(dlr.SDE(64, drift, None, start), rank=2, particles=5000, t_end=DT, dt=DT)
    assert "drift: traced" in sim.explain()
