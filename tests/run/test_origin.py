"""Starting from a Simulation, and the warnings about where a run's particles come from."""

import numpy as np
import pytest

import dlr_mpi as dlr
from dlr_mpi.results.info import summary
from tests.launch import ROOT
from tests.released import make_0_2

SOLVER = {"rank": 4, "particles": 200, "dt": 0.05}


def model(**changes):
    arguments = {
        "drift": lambda t, x, p: np.roll(x, 1, axis=0) - (1 + p[0]) * x,
        "noise": dlr.Additive(0.05 * np.eye(4)),
        "initial": lambda random: random.normal(4),
        "parameters": lambda random: {"rate": random.uniform(1)[0], "spare": random.uniform(1)[0]},
        "fields": {"heat": 2, "fuel": 2},
        "coords": [0.0, 1.0],
    }
    return dlr.SDE(4, **arguments | changes)


@pytest.fixture(params=["file", "simulation"])
def leg(request, tmp_path, caplog):
    """Runs one leg, and returns it as a start of either kind. Only its own messages stay in the log."""

    def run(sde, t_end, **solver):
        caplog.clear()
        sim, file = dlr.Simulation(sde, t_end=t_end, **SOLVER | solver), tmp_path / f"{t_end}.h5"
        sim.run(dlr.Output(file))
        return file if request.param == "file" else sim

    return run


@pytest.mark.parametrize("rank", [3, dlr.Adaptive(0.1, max=4)])
def test_a_simulation_starts_another_as_its_file_does_and_goes_on_untouched(tmp_path, rank):
    solver, file = SOLVER | {"rank": rank, "t_end": 0.4}, tmp_path / "first.h5"
    first, untouched = (dlr.Simulation(model(), **solver) for _ in range(2))
    untouched.run(dlr.Output(file, keep=[0.2]))
    for _ in range(4):
        first.step()
    direct, by_file = (dlr.Simulation(model(), start=start, **solver) for start in (first, file))
    for sim in (first, direct, by_file):
        sim.run()
    np.testing.assert_array_equal(first.Y, untouched.Y)
    np.testing.assert_allclose(direct.U.T @ direct.Y, by_file.U.T @ by_file.Y, atol=1e-12)
    np.testing.assert_array_equal(direct.parameters, first.parameters)
    np.testing.assert_allclose(direct.replay([7, 150]), by_file.replay([7, 150]), atol=1e-12)


def test_a_simulation_that_found_its_file_finished_is_a_start_too(tmp_path):
    first, again = (dlr.Simulation(model(), t_end=0.1, **SOLVER) for _ in range(2))
    for sim in (first, again):
        sim.run(dlr.Output(tmp_path / "first.h5"), resume=True)
    later = dlr.Simulation(model(), t_end=0.2, start=again, **SOLVER)
    np.testing.assert_allclose(later.U.T @ later.Y, first.U.T @ first.Y, atol=1e-12)


def rare_change(random):
    rate = random.uniform(1)[0]
    return {"rate": rate + (rate > 0.9995), "spare": random.uniform(1)[0]}


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({"coords": np.array([0, 1, 0, 1], "f4"), "initial": np.ones((4, 900))}, None),
        ({"fields": {"fuel": 2, "heat": 2}}, "fields are 'fuel'"),
        ({"fields": {"heat": 1, "fuel": 3}, "coords": None}, "of shape (1,)"),
        ({"coords": [1.0, 0.0]}, "coords differ"),
        ({"parameters": rare_change}, "another law"),
        ({"parameters": lambda r: {"spare": r.uniform(1)[0], "rate": r.uniform(1)[0]}}, "are spare, rate"),
    ],
)
def test_a_model_that_no_longer_fits_its_start_gets_a_warning(leg, caplog, changes, warning):
    second = leg(model(), 0.1, start=leg(model(), 0.05, seed=3))
    caplog.clear()
    dlr.Simulation(model(**changes), t_end=0.2, start=second, **SOLVER)
    assert [warning in message for message in caplog.messages] == [True] * bool(warning)


@pytest.mark.parametrize("changed", [False, True])
def test_the_law_is_known_from_a_file_of_release_0_2(caplog, changed):
    sde, solver = make_0_2.random_conductivity(), make_0_2.SOLVER | {"t_end": 0.5}
    if changed:
        sde = make_0_2.rod(
            lambda t, u, p: -u, parameters=lambda random: 100 * np.exp(0.31 * random.normal(1))
        )
    dlr.Simulation(sde, start=ROOT / "tests/released/files_0_2/conductivity.h5", **solver)
    assert ("another law" in caplog.text) == changed


def test_the_warnings_and_the_error_of_earlier_runs_are_handed_on(leg, caplog, tmp_path):
    sde = model(fields=None, coords=None)
    leg(sde, 0.3, start=leg(sde, 0.2, start=leg(sde, 0.1, rank=3)))
    for found in (caplog.text, " ".join(summary(tmp_path / "0.3.h5")["warnings"])):
        assert "An earlier run" in found and "bring a low-rank error" in found


def test_an_error_that_passed_before_is_judged_by_the_new_tolerance(leg, caplog):
    sde = model(fields=None, coords=None, noise=None, initial=lambda r: r.normal(4) * np.c_[[1, 1, 1, 0.03]])
    first = leg(sde, 0.1, rank=3)
    for tolerance, warns in ((0.04, False), (1e-3, True)):
        dlr.Simulation(sde, t_end=0.2, start=first, **SOLVER | {"rank": dlr.Adaptive(tolerance, max=4)})
        assert bool(caplog.text) == ("bring a low-rank error" in caplog.text) == warns


@pytest.mark.parametrize(("name", "rows"), [("initial", 4), ("parameters", 1)])
def test_using_the_first_columns_of_an_array_gets_a_warning(leg, caplog, tmp_path, name, rows):
    sde = model(**{name: np.linspace(0, 1, 200) * np.ones((rows, 1))})
    whole = leg(sde, 0.1)
    assert "first" not in caplog.text
    leg(sde, 0.2, particles=50)
    assert f"{name} has 200 columns, and only the first 50" in caplog.text
    leg(sde, 0.3, particles=50, start=whole)
    assert "only the first 50" in caplog.text
    study = dlr.Study(
        sde, SOLVER | {"t_end": 0.05}, vary="particles", values=[20, 200], runs=1, reference={"full": True}
    )
    study.run(tmp_path / "study.h5")
    assert "only the first 20" in caplog.text


@pytest.mark.parametrize("clock_runs_on", [True, False])
@pytest.mark.parametrize(("seeds", "warned"), [((5, 5), True), ((1, 2, 1), True), ((0, 1, 2), False)])
def test_legs_that_share_their_noise_get_a_warning(caplog, clock_runs_on, seeds, warned):
    X = np.zeros(1)
    for i, seed in enumerate(seeds):
        sde, t = dlr.SDE(1, [], dlr.Additive([[1.0]]), X), i * clock_runs_on
        sim = dlr.Simulation(
            sde, rank=1, particles=4000, t_start=t, t_end=t + 1, dt=0.5, seed=seed, shadows=0
        )
        sim.run()
        X = sim.U.T @ sim.Y
    assert ("repeats its noise" in caplog.text) == warned == (abs(X.var() / len(seeds) - 1) > 0.1)


def test_samples_from_another_program_are_suspected_if_the_run_starts_late(caplog):
    for noise, t_start, warned in ((None, 7, False), (np.eye(1), 0, False), (np.eye(1), 7, True)):
        sde = dlr.SDE(1, [], noise and dlr.Additive(noise), np.arange(9.0)[None])
        dlr.Simulation(sde, rank=1, particles=9, t_start=t_start, t_end=8, dt=1)
        assert ("start=" in caplog.text) == warned
