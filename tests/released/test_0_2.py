"""Files that version 0.2.0 wrote open, whole, and resume to the values that it reached."""

import logging
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import dlr_mpi as dlr
from dlr_mpi.results.info import describe
from tests.released import make_0_2 as make
from tests.released.studies import assert_resumed_as_released

FILES = Path(__file__).parent / "files_0_2"
PARTS = ("mean", "stderr", "variance", "corrected", "corrected_stderr")


@pytest.fixture(autouse=True)
def copies(tmp_path, monkeypatch):
    shutil.copytree(FILES, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def resumed(name):
    """The run's file once it is resumed, and the one that 0.2.0 finished. The rows of 0.2.0 must stay."""
    make.simulation(name).run(make.output(f"{name}-stopped.h5"), resume=True)
    ours, theirs = dlr.open(f"{name}-stopped.h5"), dlr.open(f"{name}.h5")
    assert ours.status == "finished" and not Path(f"{name}-stopped.h5.checkpoint").exists()
    np.testing.assert_array_equal(ours.t, theirs.t)
    np.testing.assert_array_equal(ours.mean[:2], theirs.mean[:2])
    return ours, theirs


def distance(ours, theirs, components=slice(None)):
    """The root mean square distance of the last particles, over their spread."""
    X, reference = ours.samples()[components], theirs.samples()[components]
    return np.linalg.norm(X - reference) / np.linalg.norm(reference.T - reference.mean(axis=1))


@pytest.mark.parametrize("name", make.RUNS)
@pytest.mark.parametrize("stopped", [False, True])
def test_a_result_opens_whole(name, stopped):
    path, rows = (f"{name}-stopped.h5", 2) if stopped else (f"{name}.h5", 3)
    with dlr.open(path) as result, h5py.File(path) as file:
        assert result.status == ("stopped" if stopped else "finished") and result.status in describe(path)
        for key in ("t", "rank", "mean", "variance", "error", "step_error", "U", "gramian"):
            np.testing.assert_array_equal(getattr(result, key), file[key][:rows])
        np.testing.assert_array_equal(result.coords, file["coords"])
        assert list(result.fields) == ["u", "v"] * name.startswith("fields")
        for column, field in enumerate(result.fields):
            np.testing.assert_array_equal(result.field_error[field], file["field_error"][:rows, column])
        assert sorted(result.observables) == list(file["observables"])
        for key, series in result.observables.items():
            for part in PARTS:
                np.testing.assert_array_equal(getattr(series, part), file[f"observables/{key}/{part}"][:rows])
            if not stopped:
                np.testing.assert_allclose(series.values().mean(axis=-1), series.mean[-1])
        if name.startswith(("fields", "conductivity")):
            np.testing.assert_array_equal(result.parameters(), file["particles/parameters"])
        if not stopped:
            np.testing.assert_allclose(result.samples().var(axis=1), result.variance[-1])
            np.testing.assert_allclose(result.paths()[-1], result.samples(particles=slice(3)))
        assert result.to_xarray().sizes["t"] == rows


@pytest.mark.parametrize("name", ["fixed", "fields"])
def test_a_fixed_rank_resumes_to_rounding(name):
    ours, theirs = resumed(name)
    with ours, theirs:
        for part in theirs.fields.values() or [slice(None)]:
            assert distance(ours, theirs, part) < 1e-9
        np.testing.assert_allclose(ours.error[1:], theirs.error[1:], rtol=1e-7)
        for key, series in theirs.observables.items():
            np.testing.assert_allclose(ours.observables[key].values(), series.values(), rtol=1e-8, atol=1e-10)
            np.testing.assert_allclose(ours.observables[key].corrected, series.corrected, rtol=1e-8)


@pytest.mark.parametrize("name", ["adaptive", "fields-adaptive"])
def test_an_adaptive_rank_resumes_within_its_tolerance(name):
    tolerance = make.RUNS[name][1]["rank"].tolerance
    ours, theirs = resumed(name)
    with ours, theirs:
        for part in theirs.fields.values() or [slice(None)]:
            assert distance(ours, theirs, part) < tolerance
        assert 0 < ours.error[-1] < tolerance * ours.variance[-1].sum() ** 0.5
        for key, series in theirs.observables.items():
            np.testing.assert_allclose(ours.observables[key].mean, series.mean, rtol=tolerance)


def test_a_sampled_run_resumes_as_accurately():
    ours, theirs = resumed("sampled")
    with ours, theirs:
        assert distance(ours, theirs) < 2 * theirs.error[-1] / theirs.variance[-1].sum() ** 0.5
        assert 0 < ours.error[-1] < 1.5 * theirs.error[-1]


def test_a_random_stiff_coefficient_resumes():
    """Version 0.2.0 took one operator for all particles as implicit, so the two differ by the step's error."""
    ours, theirs = resumed("conductivity")
    with ours, theirs:
        assert distance(ours, theirs) < 0.02
        np.testing.assert_array_equal(ours.parameters(), theirs.parameters())


@pytest.mark.parametrize("name", ["adaptive", "fields", "conductivity"])
def test_a_finished_run_is_left_as_it_is(name):
    sim = make.simulation(name)
    sim.run(make.output(f"{name}.h5"), resume=True)
    with dlr.open(f"{name}.h5") as result:
        np.testing.assert_allclose(sim.U.T @ sim.Y, result.samples())
    assert Path(f"{name}.h5").read_bytes() == (FILES / f"{name}.h5").read_bytes()


def test_a_result_with_fields_and_parameters_starts_another_run():
    sim = make.simulation("fields", t_end=0.5, start="fields.h5")
    with dlr.open("fields.h5") as result:
        np.testing.assert_allclose(sim.U.T @ sim.Y, result.samples(), rtol=1e-9)
        np.testing.assert_array_equal(sim.parameters, result.parameters())


@pytest.mark.parametrize("name", make.STUDIES)
def test_a_study_opens_and_resumes_from_its_checkpoints(name, caplog):
    with dlr.open(f"{name}-stopped.h5") as part:
        assert (part.state == "done").sum() == (0 if name == "study-in-reference" else 2)
    make.study(name).run(f"{name}-stopped.h5", resume=True)
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]
    assert_resumed_as_released(name)


@pytest.mark.parametrize("name", make.ANSWERS)
@pytest.mark.parametrize("stopped", [False, True])
def test_an_answer_opens_whole(name, stopped):
    path = f"{name}-stopped.h5" if stopped else f"{name}.h5"
    with dlr.open(path) as answer, h5py.File(path) as file:
        assert (answer.status, answer.met) == (("stopped", False) if stopped else ("finished", True))
        assert (answer.observable, answer.above) == ("left end", make.ANSWERS[name].get("above"))
        for key in ("value", "low", "high", "tolerance", "bias", "seconds", "plain_paths", "plain_seconds"):
            assert isinstance(getattr(answer, key), float) and getattr(answer, key) == file[key][()]
        for key, column in file["levels"].items():
            assert [getattr(level, key) for level in answer.levels] == column[...].tolist()
    assert "left end" in describe(path)


@pytest.mark.parametrize("name", make.ANSWERS)
def test_a_finished_answer_is_left_as_it_is(name):
    answer = make.estimate(name, file=f"{name}.h5", resume=True)
    with dlr.open(FILES / f"{name}.h5") as theirs:
        assert (answer.value, answer.low, answer.high, answer.met) == (
            theirs.value,
            theirs.low,
            theirs.high,
            True,
        )
    assert Path(f"{name}.h5").read_bytes() == (FILES / f"{name}.h5").read_bytes()


@pytest.mark.parametrize("name", make.ANSWERS)
def test_an_unfinished_answer_resumes_to_its_tolerance(name):
    answer = make.estimate(name, file=f"{name}-stopped.h5", resume=True)
    with dlr.open(f"{name}.h5") as theirs, dlr.open(f"{name}-stopped.h5") as ours:
        assert answer.met and ours.status == "finished" and ours.value == answer.value
        assert answer.low < theirs.high and theirs.low < answer.high
