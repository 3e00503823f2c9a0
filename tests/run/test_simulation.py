"""A run from start to end, and the file that it leaves."""

import json
import logging
import shutil
import subprocess
import tracemalloc

import h5py
import numpy as np
import pytest
import xarray

import dlr_mpi as dlr
from dlr_mpi.parallel.memory import memory_limit
from dlr_mpi.run.planned import PlannedRun
from tests.run.cases import SOLVER, assert_same_bits, datasets, folder_contents, model, simulation, stop_at


def test_every_row_holds_the_state_at_its_time(tmp_path):
    file = tmp_path / "run.h5"
    sim = simulation(alpha=1e-3)
    states = [sim.U.T @ sim.Y]
    states += [sim.U.T @ sim.Y for _ in sim.steps(dlr.Output(file, every=0.15, keep="all", paths=4))]
    stored = datasets(file)
    X = np.array(states)[stored["step"]]
    Y = stored["particles/Y"]
    energy = (X * X).sum(axis=1)
    expected = {
        "t": [0, 0.15, 0.3, 0.4],
        "complete": 1,
        "rank": 3,
        "regularised_steps": [0, 15, 15, 10],
        "mean": X.mean(axis=2),
        "variance": X.var(axis=2),
        "gramian": Y @ Y.transpose(0, 2, 1) / 101,
        "y_covariance": [np.cov(y, bias=True) for y in Y],
        "paths": Y[:, :, :4],
        "observables/energy/mean": energy.mean(axis=1),
        "observables/energy/stderr": energy.std(axis=1, ddof=1) / np.sqrt(101),
        "observables/ends/mean": X[:, [0, -1]].mean(axis=2),
    }
    for name, value in expected.items():
        np.testing.assert_allclose(stored[name], value, atol=1e-12, err_msg=name)
    np.testing.assert_allclose(stored["U"].transpose(0, 2, 1) @ Y, X, atol=1e-12)
    assert (stored["status"], stored["error"][-1]) == (b"finished", sim.error())
    assert np.array_equal(stored["mean"][-1], sim.mean()) and np.array_equal(
        stored["variance"][-1], sim.variance()
    )
    assert list(tmp_path.iterdir()) == [file]
    with h5py.File(file) as raw:
        assert [raw.attrs[name] for name in ("format", "format_version", "kind")] == ["dlr-mpi", 1, "run"]
        assert json.loads(raw.attrs["job"])["solver"]["alpha"] == 1e-3


def test_saving_does_not_change_the_run(tmp_path):
    saved, stepped = simulation(), simulation()
    saved.run(dlr.Output(tmp_path / "run.h5"))
    for _ in range(40):
        stepped.step()
    assert np.array_equal(saved.Y, stepped.Y) and saved.t == stepped.t == 0.4
    with pytest.raises(dlr.InputError, match="reached its end"):
        stepped.step()


def test_modes_not_in_use_are_zero(tmp_path):
    simulation(rank=dlr.Adaptive(0.3, max=6)).run(dlr.Output(tmp_path / "run.h5", every=0.1, keep="all"))
    stored = datasets(tmp_path / "run.h5")
    assert stored["U"].shape[1] == 6 > stored["rank"].min()
    for row, rank in enumerate(stored["rank"]):
        for name in ("U", "gramian", "y_covariance", "paths", "particles/Y"):
            assert not stored[name][row, rank:].any()


@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4"])
@pytest.mark.parametrize("output", [{}, {"keep": "none", "paths": 0}])
def test_an_unfinished_file_opens_in_xarray(tmp_path, engine, output):
    pytest.importorskip({"netcdf4": "netCDF4"}.get(engine, engine))
    file = tmp_path / "run.h5"
    stop_at(simulation(model(coords=np.ones((6, 2)))), dlr.Output(file, every=0.1, **output), 0.2)
    with xarray.open_datatree(file, engine=engine) as tree:
        assert tree["U"].dims == ("t", "mode", "component")
        assert tree["coords"].dims == ("component", "axis")
        assert tree["particles/Y"].dims == ("kept", "mode", "particle")
        assert tree["observables/ends/mean"].dims == ("t", "entry")
        mean = datasets(file)["mean"]
        np.testing.assert_array_equal(tree["mean"].sel(t=0.2), mean[2])
        np.testing.assert_allclose(tree["mean"].mean("t"), mean[:3].mean(axis=0))


@pytest.mark.skipif(not shutil.which("h5dump"), reason="h5dump is not installed")
def test_a_running_file_opens_in_h5dump(tmp_path):
    loop = simulation().steps(dlr.Output(tmp_path / "run.h5"))
    next(loop)
    dump = subprocess.run(["h5dump", tmp_path / "run.h5"], capture_output=True, text=True, check=True)
    loop.close()
    assert "running" in dump.stdout and not dump.stderr


def test_a_warning_is_logged_once_and_flagged_in_every_row(tmp_path, caplog):
    with caplog.at_level(logging.WARNING, "dlr_mpi"):
        simulation(rank=1).run(dlr.Output(tmp_path / "run.h5", every=0.1))
        with_file = [record for record in caplog.messages if "spread" in record and "error" in record]
        caplog.clear()
        simulation(rank=1).run()
    assert len(with_file) == 1
    assert len([record for record in caplog.messages if "spread" in record and "error" in record]) == 1
    assert (datasets(tmp_path / "run.h5")["flags"][1:] & 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a b é.h5", "12:30.h5", "x" * 230 + ".h5"])
def test_awkward_file_names(tmp_path, name):
    for file in (name, "plain.h5"):
        simulation().run(dlr.Output(tmp_path / file))
    assert_same_bits(tmp_path / name, tmp_path / "plain.h5")


@pytest.mark.parametrize(
    ("name", "message"), [("taken.h5", "exists.*--overwrite"), ("no/run.h5", "no folder"), (".", "a folder")]
)
def test_a_bad_file_is_refused_before_any_step(tmp_path, name, message):
    (tmp_path / "taken.h5").write_text("precious")
    sim = simulation()
    with pytest.raises(dlr.InputError, match=message):
        sim.run(dlr.Output(tmp_path / name))
    assert sim.t == 0 and folder_contents(tmp_path) == {"taken.h5": b"precious"}


def test_bad_calls(tmp_path):
    sim = simulation()
    with pytest.raises(dlr.InputError, match="pass an Output"):
        sim.run("run.h5")
    with pytest.raises(dlr.InputError, match="no output to resume"):
        sim.run(resume=True)
    with pytest.raises(dlr.InputError, match="skip rows"):
        for _ in sim.steps(dlr.Output(tmp_path / "run.h5")):
            sim.step()


def test_running_twice_does_not_replace_the_result_by_its_last_row(tmp_path):
    sim, output = simulation(), dlr.Output(tmp_path / "run.h5", overwrite=True)
    sim.run(output)
    before = folder_contents(tmp_path)
    with pytest.raises(dlr.InputError, match="reached its end"):
        sim.run(output)
    assert folder_contents(tmp_path) == before


def test_too_much_for_the_memory_or_the_disk_is_refused_at_once(tmp_path, monkeypatch):
    with pytest.raises(dlr.InputError, match="needs about 24 TB of memory"):
        simulation(particles=1e12)
    monkeypatch.setattr("dlr_mpi.storage.layout.free_bytes", lambda path: 1000)
    with pytest.raises(dlr.InputError, match="it needs .* kB, and the disk has 1 kB free"):
        simulation().run(dlr.Output(tmp_path / "run.h5"))
    assert not folder_contents(tmp_path)


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job/step", "memory/job/memory.limit_in_bytes")],
)
def test_a_schedulers_memory_limit_counts(tmp_path, line, file):
    (tmp_path / "groups").write_text(line + "\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("5000\n")
    assert memory_limit(tmp_path / "groups", tmp_path) == 5000


def test_a_long_start_is_not_made_for_an_output_that_is_refused(tmp_path):
    drawn = []

    def initial(random):
        drawn.append(random.normal(6))
        return drawn[-1]

    (tmp_path / "run.h5").touch()
    with pytest.raises(dlr.InputError, match="exists"):
        simulation(model(initial=initial), particles=2_000_000).run(dlr.Output(tmp_path / "run.h5"))
    assert sum(tile.shape[1] for tile in drawn) < 10_000


def test_saving_makes_no_copy_of_all_particles(tmp_path, monkeypatch):
    monkeypatch.setattr("dlr_mpi.storage.writers.PIECE_BYTES", 100_000)
    sim = simulation(model(observables=None), particles=400_000, t_end=0.03)
    sim.step()
    tracemalloc.start()
    sim.run(dlr.Output(tmp_path / "run.h5", checkpoint_minutes=1e-9))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < sim.Y.nbytes / 3
    assert np.array_equal(datasets(tmp_path / "run.h5")["particles/Y"][0], sim.Y)


def test_a_failed_step_is_recorded_and_leaves_no_wrong_state(tmp_path):
    sim = simulation(model(extra=[lambda t, x: x * (np.nan if t == 0.23 else 0)]))
    with pytest.raises(dlr.RunError, match="0.2") as failure:
        sim.run(dlr.Output(tmp_path / "run.h5", every=0.1))
    stored = datasets(tmp_path / "run.h5")
    assert (stored["status"], stored["message"].decode()) == (b"failed", str(failure.value))
    assert stored["complete"].tolist() == [1, 1, 1, 0, 0] and np.isnan(stored["mean"][3:]).all()
    with pytest.raises(dlr.RunError, match="a step failed"):
        sim.mean()


def test_a_file_removed_during_the_run_is_noticed(tmp_path):
    with pytest.raises(dlr.RunError, match="removed during the run"):
        for _ in simulation().steps(dlr.Output(tmp_path / "run.h5")):
            (tmp_path / "run.h5").unlink(missing_ok=True)


def test_a_planned_run_is_timed_stops_and_sums_up(tmp_path):
    output = dlr.Output(tmp_path / "run.h5", every=0.1)
    assert PlannedRun(model(), SOLVER | {"particles": 1e6}, output).seconds_a_step() > 0
    planned = PlannedRun(
        model(), SOLVER, output, model={"name": "mine"}, source="def build(): ...", stop_after=0
    )
    assert not folder_contents(tmp_path)
    with pytest.raises(dlr.Stopped, match="time limit at t = 0.01"):
        planned.run()
    assert (planned.plan.rows, planned.plan.file_bytes) == (5, output.file.stat().st_size)
    reports = []
    planned = PlannedRun(
        model(), SOLVER, output, resume=True, progress=lambda *report: reports.append(report)
    )
    summary = planned.run()
    assert (planned.plan.first_step, reports[0], reports[-1]) == (1, (1, 40, 0.01), (40, 40, 0.4))
    again = PlannedRun(model(), SOLVER, output, resume=True).run()
    with h5py.File(output.file) as file:
        assert (summary.steps, summary.last_row.error, again) == (39, file["error"][-1], None)
        assert file.attrs["model_source"] == "def build(): ..."
