"""The engine gives the same ensemble on any number of processes, and fails on all of them together."""

import numpy as np
import pytest
from mpi4py import MPI

import dlr_mpi as dlr
from dlr_mpi.parallel.team import Team
from tests import harness, transcription
from tests.harness import DIM, TIMES, assert_close, ensemble, final, on_paths, rank_of, samples, small_model

pytestmark = pytest.mark.mpi
WORLD = MPI.COMM_WORLD
GRID = {"t_end": 0.2, "dt": 0.01}


def random_start(random):
    return 0.6 ** np.arange(DIM)[:, None] * random.normal(DIM)


def periodic():
    """Its sines and cosines are equally large, so the choice among them is a tie."""
    x = np.arange(32) / 32
    A = 10 * (np.roll(np.eye(32), 1, 0) + np.roll(np.eye(32), -1, 0) - 2 * np.eye(32))
    B = np.array([0.3 * f(2 * np.pi * j * x) / j**2 for j in range(1, 7) for f in (np.cos, np.sin)]).T
    drift = [dlr.Linear(A, implicit=True), dlr.Pointwise(lambda u: u - u**3)]
    return dlr.SDE(32, drift, dlr.Additive(B), lambda random: np.ones((32, 1)) * random.uniform(1))


# name: (model, settings, tolerance); a start from one point has a Gramian that is nearly singular
CASES = {
    "projected": (dlr.models.projected, {"rank": 2}, 1e-10),
    "sadr": (dlr.models.sadr, {"rank": 5}, 1e-10),
    "em with alpha": (dlr.models.sadr, {"rank": 5, "scheme": "em", "alpha": "M^(-1/3)"}, 1e-10),
    "ps-em with beta": (dlr.models.projected_degenerate, {"rank": 2, "scheme": "ps-em", "beta": 0.1}, 1e-10),
    "sampled": (lambda: dlr.models.sadr(dim=300, implicit=True, points=12), {"rank": 5}, 1e-10),
    "function start": (lambda: small_model(random_start, "general")[0], {"rank": 3}, 1e-10),
    "array start": (lambda: small_model(samples(1001), "diagonal")[0], {"rank": 3}, 1e-10),
    "quadratic": (lambda: dlr.models.burgers(dim=48), {"rank": 8}, 1e-7),
    "fixed start": (lambda: dlr.models.allen_cahn(dim=48), {"rank": 6}, 1e-7),
    "ties": (periodic, {"rank": 4}, 1e-7),
    "adaptive ties": (periodic, {"rank": dlr.Adaptive(5e-2, 20)}, 1e-7),
    "adaptive": (lambda: dlr.models.burgers(dim=48), {"rank": dlr.Adaptive(1e-2, 24)}, 1e-7),
    "adaptive sampled": (
        lambda: dlr.models.allen_cahn(dim=64, points=32),
        {"rank": dlr.Adaptive(1e-2, 24)},
        1e-7,
    ),
}


def assert_same_as_alone(sde, comm=WORLD, tolerance=1e-10, **settings):
    shared, alone = (dlr.Simulation(sde, **GRID | settings, comm=comm) for comm in (comm, MPI.COMM_SELF))
    ranks = [[rank_of(sim) for _ in sim.steps()] for sim in (shared, alone)]
    X, mean, variance, error = ensemble(shared, comm), shared.mean(), shared.variance(), shared.error()
    assert ranks[0] == ranks[1]
    assert_close(X, ensemble(alone), tolerance)
    assert_close(mean, X.mean(axis=1), 1e-11)
    np.testing.assert_allclose(variance, X.var(axis=1), atol=1e-12 * np.abs(X).max() ** 2)
    assert error == pytest.approx(alone.error(), abs=10 * tolerance * np.abs(X).max())


@pytest.mark.parametrize("name", CASES)
def test_the_process_count_does_not_matter(name):
    build, settings, tolerance = CASES[name]
    assert_same_as_alone(build(), tolerance=tolerance, particles=1001, seed=5, **settings)


@pytest.mark.parametrize("name", ["sadr", "sampled", "adaptive sampled"])
def test_a_repeat_gives_the_same_bits(name):
    build, settings, _ = CASES[name]
    first, second = (final(dlr.Simulation(build(), particles=1001, **GRID, **settings), WORLD) for _ in "ab")
    np.testing.assert_array_equal(first, second)


def test_the_shares_tile_the_ensemble_and_draw_their_own_paths():
    sde = dlr.SDE(dim=1, drift=dlr.Forcing([0.0]), noise=dlr.Additive([[1.0]]), initial=[0.0])
    sim = dlr.Simulation(sde, rank=1, particles=103, **GRID)
    X, shares = final(sim, WORLD), WORLD.allgather(sim.local)
    assert [number for share in shares for number in range(103)[share]] == list(range(103))
    assert sim.Y.shape == (1, sim.local.stop - sim.local.start)
    assert len(np.unique(X)) == 103


def test_the_users_increments_are_asked_for_by_particle_number():
    X = samples(101)
    sde, plain = small_model(X, "coloured")
    dW = transcription.brownian_increments(TIMES, plain.m, 101)
    assert_close(
        final(on_paths(sde, TIMES, dW, rank=3), WORLD), transcription.low_rank(plain, X, 3, TIMES, dW)
    )


@pytest.mark.parametrize("particles", [1, 2, 3])
@pytest.mark.parametrize("initial", ["function", "fixed", "samples"])
@pytest.mark.parametrize("adaptive", [False, True])
def test_a_process_may_have_no_particles(particles, initial, adaptive):
    start = {"function": random_start, "fixed": np.ones(DIM), "samples": samples(particles)}[initial]
    sde, _ = small_model(start, "coloured", [harness.drift, dlr.Pointwise(np.sin, points=4)])
    rank = dlr.Adaptive(1e-2, particles) if adaptive else 1
    assert_same_as_alone(sde, tolerance=1e-7, rank=rank, particles=particles)


def test_halves_of_the_world_run_apart():
    colour = WORLD.rank % 2
    half = WORLD.Split(colour, -WORLD.rank)
    assert_same_as_alone(
        dlr.models.sadr(), half, rank=5, particles=300, seed=colour, t_end=0.1 * (1 + colour)
    )
    half.Free()


class Counting(MPI.Intracomm):
    """A communicator that notes each collective call, with the length of an Allreduce's array."""

    calls: list


def _noted(name):
    def method(self, *arguments, **options):
        self.calls.append((name, np.size(arguments[1]) if name == "Allreduce" else None))
        return getattr(MPI.Intracomm, name)(self, *arguments, **options)

    return method


for _name in ("Allreduce", "Reduce", "Bcast", "Gather", "Gatherv", "Allgather", "Allgatherv", "Barrier"):
    for _spelling in {_name, _name.lower(), "I" + _name.lower()} & set(dir(MPI.Intracomm)):
        setattr(Counting, _spelling, _noted(_spelling))


@pytest.fixture(autouse=True)
def objects_are_noted_too(monkeypatch):
    def note(name, call):
        original = getattr(Team, name)

        def method(team, *arguments):
            Counting.calls += [(call, None)] * (team.size > 1)
            return original(team, *arguments)

        monkeypatch.setattr(Team, name, method)

    Counting.calls = []
    note("broadcast", "bcast")
    note("fold_to_root", "reduce")


def calls_in_steps(sde, **settings):
    """The calls of 25 steps, after the first, less the check with which each `step()` begins."""
    comm = Counting(WORLD)
    sim = dlr.Simulation(sde, particles=400, t_end=1, dt=1e-3, comm=comm, **settings)
    sim.step()
    comm.calls.clear()
    for _ in range(25):
        sim.step()
    return [call for call in comm.calls if call[0] != "Iallreduce"]


STEERED = ["sampled", "quadratic", "fixed start", "ties", "adaptive ties", "adaptive", "adaptive sampled"]


@pytest.mark.parametrize("name", [name for name in CASES if name not in STEERED])
def test_a_step_is_one_allreduce(name):
    build, settings, _ = CASES[name]
    calls = [call for call, _ in calls_in_steps(build(), **settings)]
    assert calls == ["Allreduce"] * (25 if WORLD.size > 1 else 0)


@pytest.mark.parametrize("name", ["sampled", "adaptive"])
def test_a_step_between_two_estimates_adds_two_small_allreduces(name):
    build, settings, _ = CASES[name]
    comm, quiet = Counting(WORLD), 0
    for _ in (sim := dlr.Simulation(build(), particles=400, t_end=1, dt=1e-3, comm=comm, **settings)).steps():
        calls = [call for call in comm.calls if call[0] != "Iallreduce"]
        quiet += len(calls) == 3 * (WORLD.size > 1) and all(size < 500 for _, size in calls)
        comm.calls.clear()
        if sim.t > 0.0595:
            break
    assert quiet >= 45


def test_every_process_takes_its_share_of_the_panels():
    columns = []

    def drift(t, x):
        columns.append(x.shape[1])
        return np.sin(x)

    sde = dlr.SDE(60, drift, dlr.Additive(np.eye(60, 3)), np.linspace(0, 1, 60))
    sim = dlr.Simulation(sde, rank=dlr.Adaptive(1e-2, 20), particles=2400, shadows=0, trace=False, **GRID)
    columns.clear()
    steps = len(list(sim.steps()))
    beside_the_pass = WORLD.allgather(sum(count for count in columns if count < 200))
    assert min(beside_the_pass) > 0.6 * max(beside_the_pass) > steps


@pytest.mark.parametrize("scheme", ["ps-sde", "em", "ps-em"])
@pytest.mark.parametrize(
    "build",
    [lambda dim: dlr.models.sadr(dim=dim, implicit=True, points=12), lambda dim: dlr.models.burgers(dim=dim)],
    ids=["sampled", "quadratic"],
)
def test_with_structured_terms_its_size_does_not_depend_on_d(build, scheme):
    small, large = (calls_in_steps(build(dim), rank=5, scheme=scheme, alpha=1e-3) for dim in (200, 2000))
    if WORLD.size > 1:
        assert max(size or 0 for _, size in large) == max(size or 0 for _, size in small)
        call, size = large[-1]  # It is the step's own, or that of its check.
        assert call == "Allreduce"
        assert size < 200


def test_an_exception_on_one_process_is_raised_on_all():
    def drift(t, x):
        if 0.045 < t < 0.055 and WORLD.rank == WORLD.size - 1:
            raise KeyError("no such table")
        return -x

    with pytest.raises(dlr.RunError, match="no such table") as failure:
        dlr.Simulation(small_model(random_start, terms=drift)[0], rank=3, particles=100, **GRID).run()
    assert len(set(WORLD.allgather(str(failure.value)))) == 1


def test_a_bad_sample_on_one_process_is_refused_on_all():
    X = samples(100)
    X[3, 98] = np.nan
    with pytest.raises(dlr.InputError, match="initial"):
        dlr.Simulation(small_model(X)[0], rank=3, particles=100, **GRID)


def test_a_nan_on_one_process_is_named_on_all():
    def increments(step, block):
        return np.tile(np.where((np.arange(100)[block] == 98) & (step == 3), np.nan, 0.01), (3, 1))

    sim = dlr.Simulation(small_model(random_start)[0], rank=3, particles=100, increments=increments, **GRID)
    with pytest.raises(dlr.RunError, match="particle 98"):
        sim.run()
