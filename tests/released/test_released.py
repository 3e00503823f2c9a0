"""Files that version 0.1.0 wrote open, whole, and resume to the values that it reached."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import dlr_mpi as dlr
from tests.released import make
from tests.released.studies import assert_resumed_as_released

FILES = Path(__file__).parent / "files"


@pytest.fixture(autouse=True)
def copies(tmp_path, monkeypatch):
    shutil.copytree(FILES, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def final(file):
    with dlr.open(file) as result:
        assert result.status == "finished"
        return result.samples()


@pytest.mark.parametrize("name", make.RUNS)
@pytest.mark.parametrize("stopped", [False, True])
def test_a_result_opens_whole(name, stopped):
    path = f"{name}-stopped.h5" if stopped else f"{name}.h5"
    with dlr.open(path) as result, h5py.File(path) as file:
        rows = 3 if stopped else len(file["t"])
        assert result.status == ("stopped" if stopped else "finished")
        for key in ("t", "rank", "mean", "variance", "error", "U", "gramian"):
            np.testing.assert_array_equal(getattr(result, key), file[key][:rows])
        np.testing.assert_array_equal(result.coords, make.x)
        assert list(result.observables) == ["left end", "squares"]
        for key, observable in result.observables.items():
            np.testing.assert_array_equal(observable.mean, file[f"observables/{key}/mean"][:rows])
            np.testing.assert_array_equal(observable.stderr, file[f"observables/{key}/stderr"][:rows])
        for row in file["particles/row"][...][file["particles/row"][...] < rows]:
            t, X = result.t[row], result.samples(result.t[row])
            np.testing.assert_allclose(X.mean(axis=1), result.mean[row], atol=1e-13)
            np.testing.assert_allclose(result.covariance(t), np.cov(X, ddof=0), atol=1e-13)
            np.testing.assert_allclose(result.quantile(0.5, t), np.median(X, axis=1), atol=1e-13)
            np.testing.assert_allclose(result.paths()[row], X[:, :3], atol=1e-13)
        assert result.to_xarray().sizes["t"] == rows


@pytest.mark.parametrize("name", ["fixed", "sliver"])
def test_a_fixed_rank_resumes_to_rounding(name):
    make.simulation(name).run(make.OUTPUTS[name](f"{name}-stopped.h5"), resume=True)
    np.testing.assert_allclose(final(f"{name}-stopped.h5"), final(f"{name}.h5"), rtol=0, atol=1e-11)
    with dlr.open(f"{name}-stopped.h5") as ours, dlr.open(f"{name}.h5") as theirs:
        for key in ("t", "mean", "variance", "error"):
            np.testing.assert_allclose(getattr(ours, key), getattr(theirs, key), rtol=0, atol=1e-11)
        np.testing.assert_allclose(ours.observables["squares"].mean, theirs.observables["squares"].mean)


@pytest.mark.parametrize("name", ["adaptive", "sampled"])
def test_a_run_that_makes_choices_resumes_within_its_tolerance(name):
    make.simulation(name).run(make.output(f"{name}-stopped.h5"), resume=True)
    ours, theirs = final(f"{name}-stopped.h5"), final(f"{name}.h5")
    assert np.linalg.norm(ours - theirs) < 1e-2 * np.linalg.norm(theirs.T - theirs.mean(axis=1))
    with dlr.open(f"{name}-stopped.h5") as resumed, dlr.open(f"{name}.h5") as whole:
        np.testing.assert_array_equal(resumed.mean[:3], whole.mean[:3])
        assert resumed.error[-1] < 3 * whole.error[-1]


@pytest.mark.parametrize("name", make.RUNS)
def test_a_finished_run_is_left_as_it_is(name):
    sim = make.simulation(name)
    sim.run(make.OUTPUTS[name](f"{name}.h5"), resume=True)
    np.testing.assert_allclose(sim.U.T @ sim.Y, final(f"{name}.h5"), atol=1e-14)
    assert Path(f"{name}.h5").read_bytes() == (FILES / f"{name}.h5").read_bytes()


def test_a_result_starts_another_run():
    sim = dlr.Simulation(make.model(make.plain), **make.SOLVER | {"t_end": 0.5}, start="fixed.h5")
    assert sim.t == 0.4
    np.testing.assert_allclose(sim.U.T @ sim.Y, final("fixed.h5"), atol=1e-12)


def test_a_sliver_run_without_its_checkpoint_begins_again_on_its_own_grid():
    Path("sliver-stopped.h5.checkpoint").unlink()
    with h5py.File("sliver-stopped.h5", "r+") as file:
        file["restart/checkpoint_step"][()] = -1
    make.simulation("sliver").run(make.sliver_output("sliver-stopped.h5"), resume=True)
    np.testing.assert_allclose(final("sliver-stopped.h5"), final("sliver.h5"), rtol=0, atol=1e-10)


@pytest.mark.parametrize("name", make.STUDIES)
def test_a_study_opens_and_resumes(name):
    with dlr.open(f"{name}-stopped.h5") as part:
        assert part.state[0, 0].tolist() == ["done", "pending", "pending"]
    make.study(dt=make.STUDIES[name]).run(f"{name}-stopped.h5", resume=True)
    assert_resumed_as_released(name)
