"""Stopping, killing and resuming a study."""

import itertools
import os
import shutil
import signal

import h5py
import numpy as np
import pytest

import dlr_mpi as dlr
from dlr_mpi.estimators.study.study import run_study
from dlr_mpi.run import signals
from tests.estimators.test_study import SMALL, SOLVER, A, errors_of, model


@pytest.fixture
def file(tmp_path):
    return tmp_path / "study.h5"


def stop_after(fraction):
    def progress(done, total):
        if done >= fraction * total:
            os.kill(os.getpid(), signal.SIGUSR1)

    return progress


@pytest.mark.parametrize(("fraction", "kept"), [(0.0, 0), (0.42, 1)])
def test_a_stopped_study_resumes_to_the_same_numbers(file, tmp_path, fraction, kept):
    study = dlr.Study(model(), SOLVER, **SMALL)
    study.run(tmp_path / "whole.h5", resume=True)
    with pytest.raises(dlr.Stopped) as stop:
        run_study(study, file, progress=stop_after(fraction))
    assert stop.value.code == 75
    with dlr.open(file) as result:
        assert result.status == "stopped"
        assert (result.state[0, 0] == "done").sum() == kept
        assert np.isnan(result.error_t[:, :, kept:]).all()

    reports = []
    run_study(study, file, resume=True, progress=lambda *report: reports.append(report))
    np.testing.assert_equal(errors_of(file), errors_of(tmp_path / "whole.h5"))
    assert reports[-1][0] == reports[-1][1]
    before = file.read_bytes()
    study.run(file, resume=True)
    assert file.read_bytes() == before


def test_a_time_limit_stops_a_study_after_its_first_step(file, caplog):
    study = dlr.Study(model(), SOLVER, **SMALL)
    with pytest.raises(dlr.Stopped, match="at the time limit.*--resume"):
        run_study(study, file, stop_after=0)
    with caplog.at_level("INFO", "dlr_mpi"):
        study.run(file, resume=True)
    assert "The study stopped" in caplog.text and "from t = 0.02." in caplog.text


def test_finished_runs_are_not_repeated(file):
    calls = []
    study = dlr.Study(model(lambda t, x: calls.append(t) or -x), SOLVER, **SMALL | {"runs": 10})
    with pytest.raises(dlr.Stopped):
        run_study(study, file, progress=stop_after(0.92))
    first = len(calls)
    study.run(file, resume=True)
    assert len(calls) - first < first / 3


def test_a_fresh_study_does_not_take_up_the_reference_of_the_one_it_replaces(file, tmp_path):
    with pytest.raises(dlr.Stopped):
        run_study(dlr.Study(model(dlr.Linear(3 * A)), SOLVER, **SMALL), file, progress=stop_after(0.6))
    study = dlr.Study(model(), SOLVER, **SMALL)
    study.run(file, overwrite=True)
    study.run(tmp_path / "clean.h5")
    np.testing.assert_equal(errors_of(file), errors_of(tmp_path / "clean.h5"))


CUBIC = model(drift=lambda t, x: -(x**3), initial=lambda random: 4 + 0.1 * random.normal(3))
STUDIES = {
    "a recorded reference": (model(), SOLVER | {"t_end": 0.08}, SMALL | {"runs": 2}),
    "longer steps and an adaptive rank": (
        model(),
        {"rank": dlr.Adaptive(0.2, 3), "particles": 20, "t_end": 0.075},
        {"vary": "dt", "values": [0.03, 0.02], "runs": 1, "reference": {"full": True, "dt": 0.01}},
    ),
    "fields and parameters": (
        dlr.SDE(
            dim=3,
            drift=lambda t, x, p: A @ x - p * np.sin(x),
            noise=dlr.Additive(np.diag([1.0, 50.0, 20.0])),
            initial=lambda random: random.normal(3),
            parameters=lambda random: random.uniform(1),
            fields={"u": 1, "v": 2},
        ),
        SOLVER | {"t_end": 0.08},
        SMALL | {"runs": 1},
    ),
    "a case that diverges": (
        CUBIC,
        {"rank": 3, "particles": 20, "t_end": 1.6},
        {"vary": "dt", "values": [0.2, 0.05], "runs": 1, "reference": {"full": True, "dt": 0.05}},
    ),
}


@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.slow
def test_a_study_that_is_stopped_at_once_every_time_gains_a_step_each_time(file, tmp_path, name):
    sde, solver, arguments = STUDIES[name]
    study = dlr.Study(sde, solver, **arguments)
    study.run(tmp_path / "whole.h5")
    steps = {"a recorded reference": 3 * 4, "a case that diverges": 32}.get(name, 8)
    for _ in range(steps - 1):
        with pytest.raises(dlr.Stopped):
            run_study(study, file, resume=True, progress=stop_after(0))
        assert len(list(tmp_path.glob("study.h5.checkpoints/*"))) <= len(arguments["values"]) + 2
    run_study(study, file, resume=True, progress=stop_after(0))
    signals.clear()  # the last came when there was nothing left to stop
    np.testing.assert_equal(errors_of(file), errors_of(tmp_path / "whole.h5"))
    assert np.isnan(errors_of(file)[0]).any() == (sde is CUBIC)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["study.h5", "whole.h5"]


def killed_at(report):
    reports = itertools.count(1)

    def progress(done, total):
        if next(reports) == report:
            raise KeyboardInterrupt  # which saves nothing

    return progress


@pytest.mark.parametrize("reference", [{"particles": 500}, {"full": True}])
def test_a_killed_study_goes_on_from_its_last_checkpoint(file, tmp_path, caplog, reference):
    study = dlr.Study(model(), SOLVER, **SMALL | {"reference": reference})
    study.run(tmp_path / "whole.h5")
    with pytest.raises(KeyboardInterrupt):
        run_study(study, file, checkpoint_minutes=1e-9, progress=killed_at(2))
    with caplog.at_level("INFO", "dlr_mpi"):
        study.run(file, resume=True)
    assert "from t = 0.02." in caplog.text and "begins again" not in caplog.text
    np.testing.assert_equal(errors_of(file), errors_of(tmp_path / "whole.h5"))


def zero_a_number(path):
    with h5py.File(path, "r+") as checkpoint:
        checkpoint["Y"][0, 0] = 0.0


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fraction", "pattern", "damage"),
    [
        (0.0, "*.checkpoints/reference-*", zero_a_number),
        (0.0, "*.reference.partial", os.remove),
        (0.0, "*.reference.partial", flip_a_bit),
        (0.42, "*.reference", flip_a_bit),
        (0.42, "*.checkpoints/run-*.reference.*", zero_a_number),
        (0.42, "*.checkpoints/run-*.case-0-1.*", os.remove),
    ],
)
def test_work_whose_checkpoint_is_damaged_begins_again(file, tmp_path, caplog, fraction, pattern, damage):
    study = dlr.Study(model(), SOLVER, **SMALL)
    study.run(tmp_path / "whole.h5")
    with pytest.raises(dlr.Stopped):
        run_study(study, file, progress=stop_after(fraction))
    (victim,) = tmp_path.glob(pattern)
    damage(victim)
    study.run(file, resume=True)
    assert victim.name in caplog.text and "begins again" in caplog.text
    np.testing.assert_equal(errors_of(file), errors_of(tmp_path / "whole.h5"))


def test_damaged_errors_are_refused(file):
    dlr.Study(model(), SOLVER, **SMALL).run(file)
    with h5py.File(file, "r+") as raw:
        raw["error_t"][0, 1, 0, -1] *= 1 + 1e-15
    with pytest.raises(dlr.InputError, match=r"damaged: .* \[0, 1, 0\] does not match its checksum"):
        dlr.open(file)


def test_the_checkpoints_of_another_study_are_not_taken_up(file, tmp_path):
    ours, theirs = (dlr.Study(model(dlr.Linear(a)), SOLVER, **SMALL) for a in (A, 3 * A))
    ours.run(tmp_path / "whole.h5")
    for study, path in ((theirs, file), (ours, tmp_path / "moved.h5")):
        with pytest.raises(dlr.Stopped):
            run_study(study, path, progress=stop_after(0))
    shutil.move(tmp_path / "moved.h5", file)
    ours.run(file, resume=True)
    np.testing.assert_equal(errors_of(file), errors_of(tmp_path / "whole.h5"))
