"""No large component, and no large mean, hides what is wrong with a small one."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, cg

import dlr_mpi as dlr
from tests.harness import final, on_paths, warnings_in

SIZES = np.array([[1e15], [1.0]])
chance = np.random.default_rng(0)


def pair(**parts):
    parts = {
        "dim": 2,
        "drift": lambda t, x: -x,
        "noise": dlr.Additive(0.1 * SIZES),
        "initial": SIZES[:, 0],
    } | parts
    return dlr.Simulation(dlr.SDE(**parts), rank=2, particles=30, t_end=0.1, dt=0.02)


def operator(f):
    return LinearOperator((2, 2), matvec=lambda x: f(x.reshape(2, 1)), matmat=f, dtype=float)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"drift": lambda t, x: [-x[0], chance.normal(size=x.shape[1])]}, "chance"),
        ({"drift": lambda t, x: [-x[0], x[1].mean() - x[1]]}, "other particles"),
        ({"drift": dlr.Forcing(lambda t: [1e15, chance.normal()])}, "chance"),
        ({"drift": dlr.Linear(lambda t: np.diag([-1, -chance.random()]), implicit=True)}, "chance"),
        ({"noise": dlr.Additive(lambda t: [[1e15], [chance.random()]])}, "chance"),
        ({"noise": dlr.MatrixFree(lambda t, x, dw: [1e15 * dw[0], dw[0] ** 2], 1)}, "not linear in dw"),
        ({"drift": dlr.Quadratic(lambda u, v: [1e15 * u[0] * v[0], u[1] * v[1] + u[1]])}, "bilinear"),
        ({"drift": dlr.Pointwise(lambda u: u - 0.1 * u.min())}, "entry by entry"),
        ({"initial": lambda r: SIZES * r.normal(2) + [[0], [chance.random()]]}, "call to call"),
        ({"observables": {"both": lambda t, x: [x[0], x[1] - x[1].mean()]}}, "other particles"),
        ({"drift": dlr.Linear(operator(lambda x: np.array([-1e15 * x[0], np.abs(x[1])])))}, "not linear"),
    ],
)
def test_a_fault_in_the_small_component_is_refused(parts, message):
    with pytest.raises(dlr.InputError, match=message):
        pair(**parts)


@pytest.mark.parametrize("precision", [np.float64, np.float32])
@pytest.mark.parametrize("dim", [5, 41])
def test_a_component_in_which_all_cancels_is_no_fault(precision, dim):
    flows = np.random.default_rng(1).random((dim, dim))
    flows -= np.diag(flows.sum(axis=0))
    with_total = np.vstack([np.eye(dim)[:-1], np.ones(dim)]).astype(precision)

    def net(x):
        return with_total @ (flows.astype(precision) @ x.astype(precision))

    sde = dlr.SDE(
        dim,
        [lambda t, x: net(x), dlr.Quadratic(lambda u, v: 0.1 * net(u * v))],
        dlr.MatrixFree(
            lambda t, x, dw: (net(x + dw) - net(x)) / 100 if precision is np.float64 else net(dw), dim
        ),
        lambda random: with_total @ (flows @ random.uniform(dim)) / dim,
    )
    sim = dlr.Simulation(sde, rank=3, particles=30, t_end=0.01, dt=0.005)
    sim.run()
    assert np.isfinite(sim.mean()).all()


HEAT = 100 * (np.eye(30, k=1) + np.eye(30, k=-1) - 2 * np.eye(30))


def with_solve(solve, t_end=0.1):
    drift = dlr.Linear(HEAT, implicit=True, solve=solve)
    return dlr.Simulation(dlr.SDE(30, drift, None, np.ones(30)), rank=2, particles=9, t_end=t_end, dt=0.02)


def inverse(A):
    return lambda dt, b: np.linalg.solve(np.eye(30) - dt * A, b)


@pytest.mark.parametrize(
    "solve",
    [lambda dt, b: b, inverse(-HEAT), inverse(1.02 * HEAT), inverse(HEAT + np.diag(np.eye(30)[0] * 100))],
)
def test_a_solve_that_does_not_invert_is_refused(solve):
    with pytest.raises(dlr.InputError, match=r"solve\(dt, b\) leaves a residual"):
        with_solve(solve)


def test_a_solve_may_be_iterative():
    sim = with_solve(lambda dt, b: np.array([cg(np.eye(30) - dt * HEAT, column)[0] for column in b.T]).T)
    exact = with_solve(inverse(HEAT))
    sim.run(), exact.run()
    np.testing.assert_allclose(sim.mean(), exact.mean(), rtol=1e-3)


def test_a_solve_for_one_step_alone_gives_no_step_error_and_no_shorter_step():
    sim = with_solve(lambda dt, b: inverse(HEAT)(0.02, b))
    sim.run()
    assert np.isnan(sim.step_error()) and sim.error() < 1e-12
    with pytest.raises(dlr.InputError, match="residual .* dt = 0.01"):
        with_solve(lambda dt, b: inverse(HEAT)(0.02, b), t_end=0.11)


@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.parametrize("fields", [None, {"u": 4, "v": 8}])
@pytest.mark.parametrize("rank", [1, 3, 10, 12, dlr.Adaptive(1e-2, 12)], ids=str)
def test_an_absent_species_stays_absent(rank, fields, implicit):
    """It would grow from any rounding, and its root is taken."""
    present = np.arange(12) % 5 > 0
    mixing = 0.1 * np.random.default_rng(0).random((12, 12)) * np.outer(present, present)
    sde = dlr.SDE(
        12,
        [lambda t, x: 5 * x * (1 - x), dlr.Linear(mixing, implicit=implicit)],
        dlr.Diagonal(lambda t, x: 0.05 * np.sqrt(x)),
        lambda random: present[:, None] * (0.5 + 0.1 * random.uniform(12)),
        fields=fields,
    )
    sim = dlr.Simulation(sde, rank=rank, particles=100, t_end=0.2, dt=0.01)
    assert not final(sim)[~present].any()
    assert not sim.mean()[~present].any() and not sim.variance()[~present].any()


@pytest.mark.parametrize("scheme", ["ps-sde", "ps-em", "em"])
@pytest.mark.parametrize("width", [0, 1])
def test_full_rank_is_euler_maruyama_in_each_component(width, scheme, caplog):
    size, random = np.array([[1e19], [1], [1e-12], [3e5]]), np.random.default_rng(0)
    X, dW = size * (1 + width * random.random((4, 100))), 0.1 * random.normal(size=(30, 4, 100))

    def drift(t, x):
        return size * (1 + 0.3 * np.sin(np.roll(x / size, 1, 0))) - x

    sde = dlr.SDE(4, drift, dlr.Diagonal(lambda t, x: 0.1 * x), X)
    sim = on_paths(sde, 0.01 * np.arange(31), dW, rank=4, scheme=scheme)
    for dw in dW:
        X = X + 0.01 * drift(0, X) + 0.1 * X * dw
    np.testing.assert_allclose(final(sim), X, rtol=1e-12)
    np.testing.assert_allclose([sim.mean(), sim.variance()], [X.mean(axis=1), X.var(axis=1)], rtol=1e-11)
    assert not warnings_in(caplog)


def test_a_function_of_t_carries_no_value_into_the_next_simulation():
    drift = [dlr.Forcing(lambda t: [rate]), dlr.Linear(lambda t: [[-rate]], implicit=True)]
    sde = dlr.SDE(1, drift, None, [0])
    for rate in (1, 3):
        sim = dlr.Simulation(sde, rank=1, particles=9, t_end=1, dt=1)
        assert final(sim) == pytest.approx(rate / (1 + rate))


def lost(caplog):
    return [message for message in warnings_in(caplog) if "lost beside" in message]


def relaxing(sizes, noise, rank, **parts):
    """Each component relaxes to its size, under its row of `noise`."""
    drift = [dlr.Linear(-scipy.sparse.eye_array(len(sizes))), dlr.Forcing(sizes)]
    sde = dlr.SDE(len(sizes), drift, dlr.Additive(0.1 * sizes[:, None] * noise), sizes, **parts)
    return dlr.Simulation(sde, rank=rank, particles=300, t_end=0.5, dt=0.01)


@pytest.mark.parametrize("ratio", [1e3, 1e8, 1e18])
@pytest.mark.parametrize(
    ("small", "named"),
    [
        (np.arange(5) == 3, "component 3 is"),
        (np.arange(40) >= 20, "components 20 to 39 are"),
        (np.arange(40) % 2 == 1, "components 1, 3, 5, 7 and 16 more are"),
        (np.arange(40) == 39, "component 39 is"),
    ],
)
def test_a_lost_component_is_named(small, named, ratio, caplog):
    waves = 1 + 0.3 * np.cos(np.arange(len(small)) / 9)
    relaxing(np.where(small, 1.0, ratio), np.c_[~small * waves, small * waves, small / waves], rank=2).run()
    (message,) = lost(caplog)
    assert named in message and "fields" in message


@pytest.mark.parametrize("species", [1, 2])
def test_on_a_mesh_in_no_order_only_a_second_species_can_be_lost(species, caplog):
    small = np.random.default_rng(0).random(40) < 0.5
    places = np.tile(np.random.default_rng(1).random((40 // species, 2)), (species, 1))
    noise = np.c_[~small * 1.0, small * np.cos(np.arange(40)), small * 1.0]
    relaxing(np.where(small, 1.0, 1e4), noise, rank=2, coords=places).run()
    assert len(lost(caplog)) == species - 1


@pytest.mark.parametrize("axes", [1, 2])
def test_the_tail_of_a_function_on_a_mesh_in_no_order_is_not_lost(axes, caplog):
    """Neighbouring components then differ by any factor, and there are no `coords` to say why."""
    places = np.random.default_rng(0).random((200, axes))
    bump = np.exp(-60 * np.sum((places - 0.4) ** 2, axis=1))
    relaxing(bump, np.cos(places[:, :1] * [0, 3, 6]), rank=2).run()
    assert not lost(caplog)


@pytest.mark.parametrize("small", [np.arange(80) >= 40, np.arange(80) % 2 == 1], ids=["after", "alternating"])
def test_a_species_is_lost_beside_one_whose_tail_is_as_small(small, caplog):
    sizes = np.full(80, 1e-6)
    sizes[~small] = np.exp(-20 * np.linspace(-1, 0.3, 40) ** 2)
    relaxing(sizes, np.c_[~small, small, small * np.cos(np.arange(80))], rank=2).run()
    assert len(lost(caplog)) == 1


def test_as_a_field_of_its_own_it_is_kept(caplog):
    small = np.arange(40) >= 20
    noise = np.c_[~small * np.linspace(1, 2, 40), small * np.linspace(1, 2, 40)]
    relaxing(np.where(small, 1.0, 1e8), noise, dlr.Adaptive(1e-2, 8), fields={"u": 20, "v": 20}).run()
    assert not warnings_in(caplog)


LINE = np.linspace(0, 1, 41)
SHAPES = {
    "a sine": np.sin(2 * np.pi * LINE),
    "a sine whose node is near a point": np.sin(2 * np.pi * LINE + 1e-4),
    "a squared sine": np.sin(2 * np.pi * LINE) ** 2,
    "a front": 1 / (1 + np.exp(60 * (LINE - 0.3))),
    "a steep front": 1 / (1 + np.exp(300 * (LINE - 0.3))),
    "a narrow bump": np.exp(-900 * (LINE - 0.3) ** 2),
    "a step": 1.0 * (LINE < 0.3),
    "sines in a plane": np.outer(np.sin(2 * np.pi * LINE[::2]), np.sin(np.pi * LINE[::2])).ravel(),
    "a bump in a plane": np.exp(-200 * np.add.outer(*[(LINE[::2] - 0.4) ** 2] * 2)).ravel(),
}


@pytest.mark.slow
@pytest.mark.parametrize("diffusion", [0, 1e-2])
@pytest.mark.parametrize("name", SHAPES)
def test_a_node_or_a_tail_is_not_a_lost_component(name, diffusion, caplog, tmp_path):
    dim = len(SHAPES[name])
    mixing = diffusion * (np.eye(dim, k=1) + np.eye(dim, k=-1) - 2 * np.eye(dim))
    modes = np.cos(np.outer(np.linspace(0, 1, dim), [0, 2 * np.pi, 4 * np.pi])) * [0.3, 0.1, 0.02]
    sde = dlr.SDE(dim, lambda t, x: mixing @ x + x - x**3, dlr.Diagonal(lambda t, x: x, modes), SHAPES[name])
    dlr.Simulation(sde, rank=4, particles=100, t_end=0.4, dt=0.02).run(
        dlr.Output(tmp_path / "run.h5", every=0.02)
    )
    assert not lost(caplog)


@pytest.mark.parametrize("fields", [None, {"u": 3, "total": 1}])
def test_a_component_that_is_only_rounding_is_not_lost(fields, caplog):
    def drift(t, x):
        return [*-x[:3], (x[0] + x[1] + x[2]) - x[2] - x[1] - x[0]]

    sde = dlr.SDE(4, drift, dlr.Additive([[1.0], [0.3], [0.7], [0]]), [1, 2, 3, 0], fields=fields)
    dlr.Simulation(sde, rank=3, particles=100, t_end=0.5, dt=0.01).run()
    assert not warnings_in(caplog)


@pytest.mark.parametrize(
    ("mean", "rank"), [(1.0, 2), (1.0, 3), (1e9, 1), (1e9, 2), (1e9, 3), (1e12, 1), (1e12, 2)]
)
def test_a_large_mean_hides_no_error_and_makes_none(mean, rank, caplog):
    noise = np.c_[np.sin(3 * LINE), np.cos(7 * LINE)] / mean
    relaxing(np.full(41, mean), noise, rank).run()
    assert any("low-rank error" in message for message in warnings_in(caplog)) == (rank < 3)


@pytest.mark.slow
def test_a_spread_that_dies_out_is_no_warning(caplog, tmp_path):
    drift = [dlr.Linear(-5 * np.eye(41), implicit=True), dlr.Forcing(1 + LINE)]
    sde = dlr.SDE(41, drift, None, dlr.LowRank(np.c_[LINE**2], lambda random: random.normal(1)))
    dlr.Simulation(sde, rank=2, particles=50, t_end=9, dt=0.02).run(
        dlr.Output(tmp_path / "run.h5", every=0.2)
    )
    assert not [message for message in warnings_in(caplog) if "low-rank" in message]


@pytest.mark.parametrize("rank", [2, dlr.Adaptive(1e-3, 2)])
def test_nothing_advises_a_higher_rank_at_full_rank(rank, caplog):
    sde = dlr.SDE(2, lambda t, x: -x, dlr.Additive(0.1 * np.eye(2)), [1, 2])
    dlr.Simulation(sde, rank=rank, particles=50, t_end=0.2, dt=0.01, beta=0.5).run()
    assert warnings_in(caplog)
    assert all(
        "less regularisation" in m and "higher" not in m and "max" not in m for m in warnings_in(caplog)
    )


def test_a_field_with_no_spread_gets_none_and_costs_the_other_nothing(caplog):
    n = 100
    waves = np.sin(np.pi * np.outer((np.arange(n) + 0.5) / n, [1, 2, 3]))

    def drift(t, state):
        u, v = np.split(state, 2)
        return np.vstack([np.sin(v) + np.sin(u) / 2 - u, (np.cos(3 * t + v) - v) / 100])

    noise, start = dlr.Additive(np.vstack([0.3 * waves, 0 * waves])), np.r_[waves[:, 0], 1 + waves[:, 1]]
    sde = dlr.SDE(2 * n, drift, noise, start, fields={"u": n, "v": n})
    sim = dlr.Simulation(sde, rank=dlr.Adaptive(1e-2, max=30), particles=1000, t_end=1, dt=0.025)
    sim.run()
    missed = sim.replay(range(100)) - sim.U.T @ sim.Y[:, :100]
    u, v = (np.sqrt(part.sum()) for part in np.split(sim.variance(), 2))
    assert np.linalg.norm(missed[:n]) / 10 < 1e-2 * u and v < 1e-9
    assert len(sim.U) < 12 and not warnings_in(caplog)
