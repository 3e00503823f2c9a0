"""Sobol indices against closed forms, their refusals, and their file."""

import csv
import math
import os
import signal

import h5py
import numpy as np
import pytest

import dlr_mpi as dlr
from dlr_mpi.cli import main
from dlr_mpi.estimators.sensitivity.question import Question
from dlr_mpi.estimators.sensitivity.sensitivity import run_sensitivity
from dlr_mpi.parallel.team import Team
from dlr_mpi.results.info import describe, summary
from dlr_mpi.run import signals
from dlr_mpi.run.driver import Options
from tests.estimators.sensitivity_coverage import (
    CASES,
    ISHIGAMI,
    Rod,
    dear_full_order,
    held,
    ishigami_function,
)
from tests.launch import ROOT

ONCE = {"t_end": 1, "dt": 1}


def static(parameters, **changes):
    return dlr.SDE(
        **{"dim": 1, "drift": None, "noise": None, "initial": [0.0]} | changes, parameters=parameters
    )


def normals(random):
    return random.normal(2)


def assert_indices(result, first, total=None):
    """Half an interval is two standard errors, so twice that holds all of several indices."""
    assert result.met and not result.warnings
    for indices, truth in ((result.first, first), (result.total, first if total is None else total)):
        np.testing.assert_allclose(indices.value, truth, atol=2 * result.atol)
        assert not (np.maximum(indices.high - indices.value, indices.value - indices.low) > result.atol).any()


@pytest.mark.parametrize(("name", "seeds"), [("ishigami", 40), ("heavy_tail", 30), ("low_rank", 12)])
def test_the_intervals_hold_the_true_indices_and_are_no_wider_than_they_need_be(name, seeds):
    runs = list(map(CASES[name], range(seeds)))
    assert all(result.met for result, _ in runs) and bool(runs[0][0].rank) == (name == "low_rank")
    assert np.mean([held(*run) for run in runs]) >= 0.9
    errors = [
        ((truth[1] - of.total.value) / (of.total.high - of.total.value))[truth[1] > 0.1] for of, truth in runs
    ]
    assert 0.3 < np.sqrt(np.mean(np.square(errors))) < 0.62  # For an exact interval, this is 1 / 1.96.


def test_a_map_over_the_state_and_over_time():
    rod, times = Rod(300), [0.5, 0.1]
    result = dlr.sensitivity(rod.sde, t_end=1, dt=rod.dt, at=times)
    assert result.axes == ("input", "t", "component") and 0 < 20 * result.replays < result.rows
    assert_indices(result, np.stack([rod.indices(t) for t in times], axis=1))
    np.testing.assert_allclose(result.variance, [rod.variances(t).sum(axis=0) for t in times], rtol=0.06)


@pytest.mark.parametrize("rank", [None, 2])
def test_no_variance_gives_nan_and_a_tiny_one_gets_its_indices(rank):
    """A rank of 2 knows nothing of the last two components."""
    rates = np.array([[1, 1], [0, 0], [1, -2], [0, 1e-7]])
    sde = static(normals, dim=4, drift=lambda t, x, p: rates @ p + 0 * x, initial=np.ones(4))
    with dear_full_order():
        result = dlr.sensitivity(sde, t_end=1, dt=0.5, at=[0, 1], atol=0.05, rank=rank)
    at_end = [[0.5, math.nan, 0.2, 0], [0.5, math.nan, 0.8, 1], [0, math.nan, 0, 0]]
    assert_indices(result, np.stack([np.full((3, 4), math.nan), at_end], axis=1))


@pytest.mark.parametrize(("unit", "offset"), [(1e-120, 0), (1e120, 0), (1, 1e6)])
def test_the_unit_and_the_offset_of_an_observable_change_nothing(unit, offset):
    plain = dlr.sensitivity(ISHIGAMI, ishigami_function, atol=0.1, **ONCE)
    other = dlr.sensitivity(ISHIGAMI, lambda *at: offset + unit * ishigami_function(*at), atol=0.1, **ONCE)
    np.testing.assert_allclose(other.first, plain.first, atol=1e-8)


def test_a_complex_state_a_running_observable_and_a_function_of_one_state():
    def drift(t, x, p):
        return np.array([p[0] + 2j * p[1]])

    sde = static(
        lambda r: dict(zip("ab", r.normal(2), strict=True)), drift=drift, initial=[0j], vectorized=False
    )
    with dear_full_order():
        result = dlr.sensitivity(sde, atol=0.05, rank=2, **ONCE)
    assert result.inputs == ("a", "b", "noise and start") and result.rank
    assert_indices(result, [[0.2], [0.8], [0]])
    area = dlr.Running(lambda t, x, p: np.array([x[0].real, x[0].real + x[0].imag / 2]), "integral")
    assert_indices(dlr.sensitivity(sde, area, atol=0.05, **ONCE), [[1, 0.5], [0, 0.5], [0, 0]])


def test_arrays_stand_for_the_laws_of_their_columns():
    grid = np.array(np.meshgrid([-1.0, 1], np.linspace(-2, 2, 5), [-1.0, 1])).reshape(3, -1)
    sde = static(grid[:2], drift=lambda t, x, p: p[:1] + p[1:] + 0 * x, initial=grid[2:])
    assert_indices(dlr.sensitivity(sde, lambda t, x, p: x[0], atol=0.03, **ONCE), [0.25, 0.5, 0.25])


TABLE = np.random.default_rng(0).normal(size=(2, 500))


@pytest.mark.parametrize(
    ("sde", "message"),
    [
        (
            static(lambda r: np.array([[1, 0], [0.1, 1]]) @ r.normal(2)),
            r"'p\[0\]' and 'p\[1\]' depend on each other",
        ),
        (static(lambda r: np.sin(2 * np.pi * r.uniform(1) + [[0], [np.pi / 2]])), "depend on each other"),
        (static(np.sort(TABLE)), "depend on each other"),
        (static(TABLE, initial=TABLE[1:] ** 2), r"initial samples depend on the parameter 'p\[1\]'"),
    ],
)
def test_dependent_inputs_are_refused(sde, message, tmp_path):
    with pytest.raises(dlr.InputError, match=message):
        dlr.sensitivity(sde, file=tmp_path / "shares.h5", **ONCE)
    assert not os.listdir(tmp_path)


def test_constant_and_rare_parameters_are_not_taken_for_dependent():
    sde = static(lambda r: np.vstack([r.uniform(3) < 1e-3, 0 * r.normal(1), r.normal(1)]))
    assert_indices(dlr.sensitivity(sde, lambda t, x, p: p[4], atol=0.1, **ONCE), [0, 0, 0, 0, 1, 0])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"atol": 0}, "sensitivity.atol"),
        ({"atol": 1e-9}, "would take about"),
        ({"at": [2]}, "sensitivity.at"),
        ({"observable": "heat"}, "sensitivity.observable"),
        ({"resume": True}, "no file"),
    ],
)
def test_a_bad_question_is_refused(changes, message):
    with pytest.raises(dlr.InputError, match=message):
        dlr.sensitivity(ISHIGAMI, **ONCE | changes)


def test_a_number_that_rare_particles_carry_is_named_and_does_not_hold_up_the_rest():
    with dear_full_order():
        result = dlr.sensitivity(
            static(normals),
            lambda t, x, p: np.array([p[0], np.exp(4 * (p[0] + p[1]))]),
            t_end=1,
            dt=0.02,
            atol=0.1,
            rank=1,
        )
    assert not result.met and "entry 1 at t = 1 are not within" in result.warnings[0]
    assert result.first.low[0, 0] > 0.9


def test_a_failure_names_the_observable_and_is_in_the_file(tmp_path):
    with pytest.raises(dlr.RunError, match="is nan for a particle"):
        dlr.sensitivity(static(normals), lambda t, x, p: np.sqrt(p[0] + 3), file=tmp_path / "a.h5", **ONCE)
    assert "no answer yet" in describe(tmp_path / "a.h5") and summary(tmp_path / "a.h5")["status"] == "failed"
    assert main(["plot", str(tmp_path / "a.h5")]) == 0


def test_it_stops_resumes_and_notices_changes_and_damage(tmp_path):
    file, asked = tmp_path / "shares.h5", {"observable": ishigami_function, "atol": 0.03, **ONCE}
    untouched = dlr.sensitivity(ISHIGAMI, **asked)
    early = dlr.sensitivity(ISHIGAMI, minutes=1e-9, file=file, **asked)
    assert not early.met and "minutes" in early.warnings[0]
    file.unlink()
    stopping = Options(file, progress=lambda done, total: os.kill(os.getpid(), signal.SIGUSR1))
    with pytest.raises(dlr.Stopped, match="SIGUSR1.*--resume"):
        run_sensitivity(Question.of(ISHIGAMI, **asked), Team(), stopping)
    with dlr.open(file) as stopped:
        assert (stopped.status, stopped.rows, signals.received()) == ("stopped", early.rows, None)
    resumed, before = dlr.sensitivity(ISHIGAMI, file=file, resume=True, **asked), file.read_bytes()
    with dlr.open(file) as stored:
        assert isinstance(stored, dlr.Sensitivity) and str(stored) == str(resumed)
        np.testing.assert_array_equal([stored.first, resumed.first], [untouched.first] * 2)
    assert dlr.sensitivity(ISHIGAMI, file=file, resume=True, **asked).met and file.read_bytes() == before
    with pytest.raises(dlr.InputError, match="solver.seed was 0 and is now 1"):
        dlr.sensitivity(ISHIGAMI, file=file, resume=True, seed=1, **asked)
    with h5py.File(file, "r+") as raw:
        raw["first"][0] += 1e-9
        raw["restart/sums"][0] += 1
    for read in (dlr.open, lambda file: dlr.sensitivity(ISHIGAMI, file=file, resume=True, **asked)):
        with pytest.raises(dlr.InputError, match="damaged"):
            read(file)


def test_the_worked_job_and_its_table_figure_and_export(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    changes = ["--set=model.cells=20", "--set=sensitivity.atol=0.1"]
    assert main(["sensitivity", str(ROOT / "jobs/answers/tube.toml"), *changes]) == 0
    assert "left inlet" in capsys.readouterr().out and summary("tube.h5")["met"]
    assert main(["plot", "tube.h5"]) == main(["export", "tube.h5", "-o", "tube.csv"]) == 0
    with dlr.open("tube.h5") as result, open("tube.csv") as table:
        dataset, lines = result.to_xarray(), list(csv.DictReader(table))
    assert dataset.first.dims == ("input", "t", "component") and len(lines) == 2 * dataset.first.size
    line = next(
        at
        for at in lines
        if (at["order"], at["input"], at["t"], at["index"]) == ("total", "decay", "1.0", "4")
    )
    wanted = dataset.sel(input="decay", t=1, component=4)
    assert (float(line["low"]), float(line["x"])) == (wanted.total_low, wanted.x)
