"""A user's mistakes are refused before the first step, and harmless habits are accepted."""

import numpy as np
import pytest

import dlr_mpi as dlr
from tests.harness import assert_close, final, samples

D = 4
X0 = samples(40, D)


def simulation(settings=None, **parts):
    defaults = {
        "dim": D,
        "drift": lambda t, x: -x,
        "noise": dlr.Additive(np.eye(D)),
        "initial": lambda r: r.normal(D),
    }
    sde = dlr.SDE(**defaults | parts)
    return dlr.Simulation(sde, **{"rank": 2, "particles": 40, "t_end": 0.1, "dt": 0.02} | (settings or {}))


WRONG_SHAPES = {
    "drift (n,)": ("drift", lambda: lambda t, x: x[0]),
    "drift (1, n)": ("drift", lambda: lambda t, x: x[:1]),
    "drift (d,)": ("drift", lambda: lambda t, x: np.ones(D)),
    "drift (d, 1)": ("drift", lambda: lambda t, x: np.ones((D, 1))),
    "drift transposed": ("drift", lambda: lambda t, x: x.T),
    "drift scalar": ("drift", lambda: lambda t, x: 1.0),
    "drift None": ("drift", lambda: lambda t, x: None),
    "drift complex": ("drift", lambda: lambda t, x: 1j * x),
    "drift no function": ("drift", lambda: "sin"),
    "Linear": ("drift", lambda: dlr.Linear(np.eye(D + 1))),
    "Linear vector": ("drift", lambda: dlr.Linear(np.ones(D))),
    "Linear of t": ("drift", lambda: dlr.Linear(lambda t: np.ones((1, D)))),
    "Linear NaN": ("drift", lambda: dlr.Linear(np.full((D, D), np.nan))),
    "mass": ("drift", lambda: dlr.Linear(-np.eye(D), mass=np.eye(2))),
    "Forcing": ("drift", lambda: dlr.Forcing([1.0])),
    "Forcing of t": ("drift", lambda: dlr.Forcing(lambda t: t)),
    "Pointwise": ("drift", lambda: dlr.Pointwise(lambda u: u.sum(axis=0))),
    "Quadratic": ("drift", lambda: dlr.Quadratic(lambda u, v: (u * v).sum(axis=0))),
    "Additive transposed": ("noise", lambda: dlr.Additive(np.ones((2, D)))),
    "Additive of t": ("noise", lambda: dlr.Additive(lambda t: np.ones((1, D)))),
    "Diagonal (n,)": ("noise", lambda: dlr.Diagonal(lambda t, x: x[0])),
    "Diagonal transposed": ("noise", lambda: dlr.Diagonal(lambda t, x: x.T)),
    "Diagonal B": ("noise", lambda: dlr.Diagonal(lambda t, x: x, np.ones((1, 2)))),
    "General (d, m)": ("noise", lambda: dlr.General(lambda t, x: np.ones((D, 2)), 2)),
    "General (n, d, m)": ("noise", lambda: dlr.General(lambda t, x: np.ones((x.shape[1], D, D)), D)),
    "MatrixFree": ("noise", lambda: dlr.MatrixFree(lambda t, x, dw: dw, 1)),
    "noise undeclared": ("noise", lambda: lambda t, x: x),
    "initial vector": ("initial", lambda: np.ones(D + 1)),
    "initial samples": ("initial", lambda: np.ones((D, 3))),
    "initial function": ("initial", lambda: lambda r: r.normal(1)),
    "initial transposed": ("initial", lambda: lambda r: r.normal(D).T),
    "LowRank modes": ("initial", lambda: dlr.LowRank(np.ones((2, D)), lambda r: r.normal(D))),
    "LowRank coefficients": ("initial", lambda: dlr.LowRank(np.ones((D, 2)), lambda r: r.normal(1))),
    "observable": ("observables", lambda: {"total": lambda t, x: x.sum()}),
    "observable (d,)": ("observables", lambda: {"total": lambda t, x: x.sum(axis=1)}),
}


@pytest.mark.parametrize("particles", [D, 40], ids=["d = n", "d < n"])
@pytest.mark.parametrize("name", WRONG_SHAPES)
def test_a_wrong_shape_is_refused_and_its_part_named(name, particles):
    part, make = WRONG_SHAPES[name]
    with pytest.raises(dlr.InputError, match=f"{part}|{name.split()[0]}"):
        simulation({"particles": particles}, **{part: make()})


@pytest.mark.parametrize(
    "increments",
    [
        lambda step, block: np.zeros(block.stop - block.start),
        lambda step, block: np.zeros((block.stop - block.start, D)),
        lambda step, block: np.zeros((D, 40)),
        np.zeros((5, D, 40)),
    ],
)
def test_wrong_increments_are_refused(increments):
    with pytest.raises(dlr.InputError, match="increments"):
        simulation({"increments": increments})


def test_a_shape_that_goes_wrong_later_is_not_broadcast():
    with pytest.raises((dlr.RunError, dlr.InputError), match="shape"):
        simulation(drift=lambda t, x: x[:1] if 0.03 < t < 0.05 else x).run()


@pytest.mark.parametrize(("settings", "limit"), [({"rank": 5}, "4"), ({"rank": 4, "particles": 3}, "3")])
def test_a_rank_above_d_or_m(settings, limit):
    with pytest.raises(dlr.InputError, match=f"rank.*{limit}"):
        simulation(settings)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("kind", ["vector", "samples", "function", "low rank"])
def test_initial_data_must_be_finite(kind, bad):
    def rarely_bad(random):
        return np.where(random.uniform(D) < 1e-3, bad, 1.0)

    X = np.ones((D, 3000))
    X[2, 2718] = bad
    with pytest.raises(dlr.InputError, match="initial"):
        kinds = {"vector": X[:, 2718], "samples": X, "function": rarely_bad}
        simulation(
            {"particles": 3000}, initial=kinds[kind] if kind in kinds else dlr.LowRank(np.eye(D), rarely_bad)
        )


def negate(x):
    x *= -1
    return x


class Reusing:
    """A function that hands back the same array at every call."""

    def __init__(self):
        self.arrays = {}

    def __call__(self, t, x):
        return np.sin(x, out=self.arrays.setdefault(x.shape, np.empty(x.shape)))


def twice(term):
    return {"drift": [term, term, lambda t, x: np.cos(x)], "noise": dlr.Diagonal(lambda t, x: 0.5 * x)}


# name: (a model with the habit, the same model without it)
HABITS = {
    "returns its argument": (twice(lambda t, x: x), twice(lambda t, x: x.copy())),
    "returns a view": (twice(lambda t, x: x[::-1]), twice(lambda t, x: x[::-1].copy())),
    "works in place": (twice(lambda t, x: negate(x)), twice(lambda t, x: -x)),
    "reuses its result": (twice(Reusing()), twice(lambda t, x: np.sin(x))),
    "returns a list": (
        twice(lambda t, x: [x[1], -x[0], x[3], x[2]]),
        twice(lambda t, x: x[[1, 0, 3, 2]] * [[1], [-1], [1], [1]]),
    ),
    "returns integers": (twice(lambda t, x: np.sign(x).astype(int)), twice(lambda t, x: np.sign(x))),
    "returns float32": (twice(lambda t, x: np.sign(x).astype("f4")), twice(lambda t, x: np.sign(x))),
    "returns Fortran order": (twice(lambda t, x: np.asfortranarray(-x)), twice(lambda t, x: -x)),
    "returns a read-only array": (
        twice(lambda t, x: np.broadcast_to(t, x.shape)),
        twice(lambda t, x: t + 0 * x),
    ),
    "Pointwise in place": (twice(dlr.Pointwise(negate)), twice(lambda t, x: -x)),
    "sampled in place": (twice(dlr.Pointwise(negate, points=3)), twice(dlr.Pointwise(np.negative, points=3))),
    "Quadratic in place": (twice(dlr.Quadratic(lambda u, v: negate(u) * v)), twice(lambda t, x: -x * x)),
    "integer matrix": (
        twice(dlr.Linear(np.eye(D, k=1, dtype=int).tolist())),
        twice(dlr.Linear(np.eye(D, k=1))),
    ),
    "integer forcing": (twice(dlr.Forcing([1, 0, 2, 0])), twice(dlr.Forcing(np.array([1.0, 0, 2, 0])))),
    "noise returns its argument": (
        {"noise": dlr.Diagonal(lambda t, x: x)},
        {"noise": dlr.Diagonal(lambda t, x: +x)},
    ),
    "noise in place": (
        {"noise": dlr.Diagonal(lambda t, x: negate(x))},
        {"noise": dlr.Diagonal(lambda t, x: -x)},
    ),
    "noise changes dw": (
        {"noise": dlr.MatrixFree(lambda t, x, dw: negate(dw), D)},
        {"noise": dlr.Additive(-np.eye(D))},
    ),
    "integer noise": (
        {"noise": dlr.Additive([[1], [0], [2], [0]])},
        {"noise": dlr.Additive(np.array([[1.0], [0], [2], [0]]))},
    ),
    "integer start": ({"initial": [1, 2, 3, 4]}, {"initial": np.array([1.0, 2, 3, 4])}),
    "integer samples": ({"initial": (9 * X0).astype(int)}, {"initial": np.trunc(9 * X0)}),
}


@pytest.mark.parametrize("scheme", ["ps-sde", "ps-em"])
@pytest.mark.parametrize("name", HABITS)
def test_a_harmless_habit_changes_nothing(name, scheme):
    with_habit, without = (simulation({"scheme": scheme}, **parts) for parts in HABITS[name])
    assert_close(final(with_habit), final(without))
    assert with_habit.error() == pytest.approx(without.error(), rel=1e-9)


def test_a_function_that_only_later_works_in_place():
    late = simulation(**twice(lambda t, x: negate(x) if 0.03 < t < 0.07 else -x))
    assert_close(final(late), final(simulation(**twice(lambda t, x: -x))))


def test_the_users_arrays_are_left_alone():
    X, dW = X0.copy(), np.full((D, 40), 0.1)
    noise = dlr.MatrixFree(lambda t, x, dw: negate(dw), D)
    simulation({"increments": lambda step, block: dW[:, block], "rank": D}, initial=X, noise=noise).run()
    np.testing.assert_array_equal(X, X0)
    np.testing.assert_array_equal(dW, 0.1)


def test_a_models_exception_comes_with_its_traceback():
    def drift(t, x):
        if 0.03 < t < 0.05:
            raise KeyError("no such table")
        return -x

    with pytest.raises(dlr.RunError, match=r"(?s)in drift.*no such table"):
        simulation(drift=drift).run()


def test_overflow_names_the_time_and_the_particle():
    X = np.ones((D, 40))
    X[:, 23] = 1e3
    with pytest.raises(dlr.RunError, match=r"(?s)(?=.*particle 23)(?=.*t = )(?=.*dt)"):
        simulation({"t_end": 1.0, "rank": 1}, drift=lambda t, x: -x * x * x, initial=X).run()
