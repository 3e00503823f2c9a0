"""Filtered runs in files: resuming, the daily cycle, jobs, and what info, plot and export show."""

import csv
import logging
import os
import shutil
import signal

import numpy as np
import pytest

import dlr_mpi as dlr
from dlr_mpi.cli import main
from tests.filtering import cases
from tests.filtering.cases import ROD
from tests.launch import ROOT
from tests.run.cases import assert_same_bits, stop_at

TRUE_ROD = [-2.488, 4.963]  # jobs/filter/rod.py prints these.


def filtered(readings=None, **solver):
    sets = [readings or cases.thermometers(), cases.gauges()]
    return dlr.Simulation(cases.rod(), **ROD | solver, observations=sets)


def output(folder, name="run.h5"):
    return dlr.Output(folder / name, every=0.1, keep=[0, 0.2, 0.4])


@pytest.fixture(scope="module")
def untouched(tmp_path_factory):
    sim, saved = filtered(), output(tmp_path_factory.mktemp("untouched"))
    sim.run(saved)
    return sim, saved


def test_the_result_holds_the_updates_and_the_learned_parameters(untouched):
    sim, saved = untouched
    with dlr.open(saved.file) as result:
        assert result.updates.t.tolist() == [0, 0.1, 0.15, 0.2, 0.2, 0.26, 0.3]
        np.testing.assert_array_equal(result.updates.log_likelihood, sim.updates.log_likelihood)
        np.testing.assert_array_equal(result.parameters(), sim.parameters)
        for row in (0, 2, 4):
            p = result.parameters(t=result.t[row])
            np.testing.assert_allclose(result.parameter_mean[row], p.mean(axis=1))
            np.testing.assert_allclose(result.parameter_variance[row], p.var(axis=1))
        assert result.parameter_variance[-1, 1] < result.parameter_variance[0, 1] / 2
        assert result.variance[0].mean() < 0.02  # The first row is saved after its update.
    again = filtered()
    again.run(saved, resume=True)
    np.testing.assert_array_equal(again.parameters, sim.parameters)
    np.testing.assert_array_equal(again.updates.innovation, sim.updates.innovation)


def test_a_resume_equals_an_untouched_run(untouched, tmp_path):
    for t in (0.14, 0.24):  # The first stops within a split step.
        stop_at(filtered(), output(tmp_path), t, resume=True)
    sim = filtered()
    sim.run(output(tmp_path), resume=True)
    assert_same_bits(tmp_path / "run.h5", untouched[1].file)
    np.testing.assert_array_equal(sim.replay([3]), untouched[0].replay([3]))


def test_a_resume_takes_other_readings_to_come_and_refuses_other_past_ones(tmp_path):
    def simulation(readings=None):  # An adaptive rank would depend on the readings to come.
        return filtered(readings, rank=4)

    simulation().run(output(tmp_path, "whole.h5"))
    stop_at(simulation(cases.thermometers((0, 0.1, 0.15, 0.2, 0.23, 0.25))), output(tmp_path), 0.18)
    for changed in (cases.thermometers(shift=[0, 1e-6, 0, 0, 0]), cases.thermometers((0, 0.1, 0.2, 0.3))):
        with pytest.raises(dlr.InputError, match=r"readings up to t = 0\.2, which the run has taken in"):
            simulation(changed).run(output(tmp_path), resume=True)
    moved = cases.thermometers()
    moved.operator[5] += 1
    with pytest.raises(dlr.InputError, match=r"observations\[0\].operator gives other values"):
        simulation(moved).run(output(tmp_path), resume=True)
    simulation().run(output(tmp_path), resume=True)
    assert_same_bits(tmp_path / "run.h5", tmp_path / "whole.h5")
    with pytest.raises(dlr.InputError, match="readings within the run have changed"):
        simulation(cases.thermometers(shift=0.1)).run(output(tmp_path), resume=True)


def by_hand(saved, stop=None, operator="ends"):
    sim = dlr.Simulation(cases.rod(), **ROD)
    for t in sim.steps(saved, resume=True):
        if t in (0.1, 0.16, 0.2, 0.4):
            sim.assimilate([0.8, 0.9], operator, std=0.1)
        if t == stop:
            os.kill(os.getpid(), signal.SIGUSR1)
    return sim


def test_a_resume_equals_an_untouched_run_after_calls_of_assimilate(tmp_path):
    whole = by_hand(output(tmp_path, "whole.h5"))
    for stop in (0.04, 0.14, 0.18):
        with pytest.raises(dlr.Stopped):
            by_hand(output(tmp_path), stop)
    resumed = by_hand(output(tmp_path))
    assert_same_bits(tmp_path / "run.h5", tmp_path / "whole.h5")
    np.testing.assert_array_equal(resumed.replay([3]), whole.replay([3]))
    with dlr.open(tmp_path / "run.h5") as result:
        assert (result.status, result.updates.t.tolist()) == ("finished", [0.1, 0.16, 0.2, 0.4])
        np.testing.assert_allclose(result.samples(), whole.U.T @ whole.Y)
        np.testing.assert_array_equal(result.parameters(), whole.parameters)
        np.testing.assert_array_equal(result.parameters(t=0), dlr.Simulation(cases.rod(), **ROD).parameters)


def test_a_call_between_leaving_a_loop_and_resuming_it_is_kept(tmp_path):
    sims = [dlr.Simulation(cases.rod(), **ROD) for _ in range(2)]
    for sim, saved in zip(sims, (output(tmp_path), None), strict=True):
        for t in sim.steps(saved):
            if t == 0.2:
                break
        sim.assimilate([1.0], [0], std=0.1)
        sim.run(saved, resume=bool(saved))
    with dlr.open(tmp_path / "run.h5") as result:
        assert result.updates.t.tolist() == [0.2]
        assert result.variance[2, 0] < 0.1**2 * 1.3
        np.testing.assert_array_equal(result.mean[-1], sims[1].mean())


def test_a_replay_says_that_a_checkpoint_holds_no_function(tmp_path):
    with pytest.raises(dlr.Stopped):
        by_hand(output(tmp_path), 0.2, lambda t, x, p: x[:2])
    with pytest.raises(dlr.InputError, match="give assimilate.. its name"):
        by_hand(output(tmp_path)).replay([0])


def test_a_replay_is_refused_when_an_update_cannot_be_repeated(monkeypatch):
    sim, cell = dlr.Simulation(cases.rod(), **ROD), [0]
    sim.assimilate(1.0, lambda t, x, p: x[cell[0]], std=0.1)
    sim.replay([0])
    cell[0] = 9
    with pytest.raises(dlr.InputError, match="it now gives other values"):
        sim.replay([0])
    monkeypatch.setattr("dlr_mpi.run.filtering._KEPT_BYTES", 100_000)
    sim = filtered()
    sim.run()
    assert sim.error() < 1e-2 * sim.variance().sum() ** 0.5
    with pytest.raises(dlr.InputError, match=r"from t = 0\.15 on they were not kept"):
        sim.replay([0])


@pytest.mark.parametrize("from_file", [True, False])
def test_the_next_day_uses_only_the_new_rows(from_file, untouched, caplog):
    yesterday, saved = untouched
    start, later = saved.file if from_file else yesterday, ROD | {"t_end": 0.6}
    sim = dlr.Simulation(cases.rod(), **later, start=start, observations=cases.thermometers((0.1, 0.3, 0.5)))
    np.testing.assert_array_equal(sim.parameters, yesterday.parameters)
    sim.run()
    assert sim.updates.t.tolist() == [0.5]
    with caplog.at_level(logging.WARNING):
        late = dlr.Simulation(
            cases.rod(), **later, start=start, observations=cases.thermometers((0.3, 0.35, 0.4))
        )
    assert late.updates.t.tolist() == [0.4]
    assert [text for text in caplog.messages if "from t = 0.35 to 0.35 that are never used" in text]


def test_a_row_at_the_starts_time_is_not_used_twice():
    first = dlr.Simulation(cases.rod(), **ROD | {"t_end": 0.1}, observations=cases.thermometers())
    first.run()
    second = dlr.Simulation(cases.rod(), **ROD, start=first, observations=cases.thermometers())
    second.run()
    assert (first.updates.t.tolist(), second.updates.t.tolist()) == ([0, 0.1], [0.15, 0.2, 0.3])


@pytest.mark.slow
def test_the_worked_job_learns_its_rod_and_shows_that(tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "jobs/filter", tmp_path / "job")
    monkeypatch.chdir(tmp_path)
    changes = [
        "solver.particles=1000",
        "solver.t_end=1.5",
        "output.keep=final",
        "observations.inflation=1.001",
    ]
    assert main(["run", "job/rod.toml", *(f"--set={change}" for change in changes)]) == 0
    for command in (
        ["info"],
        ["plot", "-o", "rod.png"],
        ["export", "-o", "rod.csv", "--only", "middle", "power"],
    ):
        assert main([command[0], "rod.h5", *command[1:]]) == 0
    said = capsys.readouterr().out
    assert "30 rows of left, middle, right" in said and "power: " in said and "warning" not in said
    with open("rod.csv") as table:
        lines = list(csv.DictReader(table))

    def column(quantity):
        return [float(line["value"]) for line in lines if line["quantity"] == quantity]

    given = np.genfromtxt("job/thermometers.csv", delimiter=",", names=True)["middle"][:30]
    assert column("reading") == given[~np.isnan(given)].tolist()
    with dlr.open("rod.h5") as result:
        np.testing.assert_allclose(column("sensor_mean"), result.mean[:, 100], atol=1e-12)
        np.testing.assert_allclose(column("sensor_variance"), result.variance[:, 100], atol=1e-12)
        assert column("parameter_mean") == result.parameter_mean[:, 1].tolist()
        std = result.parameter_variance[-1] ** 0.5
        assert (np.abs(result.parameter_mean[-1] - TRUE_ROD) < 3 * std).all() and (std < [0.1, 0.4]).all()


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ('file = "thermometers.csv"\noperator = [1, 2, 3]\nsdt = 1', "observations.sdt is not a known key"),
        ('file = "thermometers.csv"\noperator = [1, 2, 3]\nstd = 0', "line 11: observations.std is 0"),
        (
            'file = "thermometers.csv"\noperator = [1, 2]\nstd = 1',
            "thermometers.csv, line 2: it needs 3 columns",
        ),
        ('file = "none.csv"\noperator = "rod.py:build"\nstd = 1', "none.csv cannot be read"),
    ],
)
def test_a_wrong_table_of_a_job_is_named(table, message, tmp_path, monkeypatch, capsys, caplog):
    shutil.copytree(ROOT / "jobs/filter", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    solver = "rank = 2\nparticles = 10\nt_end = 1\ndt = 0.1"
    (tmp_path / "job.toml").write_text(
        f'[model]\nname = "rod.py:build"\n[solver]\n{solver}\n[[observations]]\n{table}\n'
    )
    assert main(["run", "job.toml"]) == 2
    assert message in capsys.readouterr().err + caplog.text
