"""An estimate's file: stopping and resuming it, and reading it."""

import csv
import dataclasses
import itertools
import os
import signal

import h5py
import pytest

import dlr_mpi as dlr
from dlr_mpi.estimators.answer.runner import Runner
from dlr_mpi.results.export import export
from dlr_mpi.results.info import describe, summary
from dlr_mpi.results.plot import plot
from dlr_mpi.run import signals
from tests.estimators.coverage import CHAIN, dear_full_order, energy, first, growth, numbers

GROWTH, ASKED = growth(1.0, 0.3), {"t_end": 1, "dt": 0.25, "rtol": 0.02}


@pytest.fixture
def file(tmp_path):
    return tmp_path / "answer.h5"


@pytest.fixture
def signal_at(monkeypatch):
    """Sends a signal in every step from the given one on."""
    tick = Runner._tick

    def arm(step):
        steps = itertools.count()

        def ticking(self, work):
            if next(steps) >= step:
                os.kill(os.getpid(), signal.SIGUSR1)
            return tick(self, work)

        monkeypatch.setattr(Runner, "_tick", ticking)

    yield arm
    signals.clear()


def sums_in(file):
    with dlr.open(file) as stored, h5py.File(file) as raw:
        assert stored.status == "stopped"
        return raw["restart"].attrs["state"].split('"orders"')[0]


@pytest.mark.parametrize("step", [0, 30])
def test_each_stop_saves_new_work_and_the_answer_is_that_of_an_untouched_estimate(file, signal_at, step):
    def estimate(**more):
        with dear_full_order():
            return dlr.estimate(CHAIN, energy, t_end=1, dt=0.25, rtol=0.04, rank=4, **more)

    untouched, saved = estimate(), []
    while len(saved) < 50:
        signal_at(step)
        try:
            answer = estimate(file=file, resume=True)
            break
        except dlr.Stopped as stop:
            assert "--resume" in str(stop)
            saved.append(sums_in(file))
    assert len(set(saved)) == len(saved) > 1
    assert numbers(answer) == numbers(untouched) and answer.levels[0].low_rank


def test_without_a_file_a_signal_stops_it_at_once(signal_at):
    signal_at(0)
    with pytest.raises(dlr.Stopped, match="^stopped by SIGUSR1$"):
        dlr.estimate(GROWTH, first, **ASKED)


def test_more_minutes_go_on_from_the_file(file):
    early = dlr.estimate(GROWTH, first, file=file, minutes=1e-9, **ASKED)
    later = dlr.estimate(GROWTH, first, file=file, resume=True, **ASKED)
    assert later.met and not early.met
    assert numbers(later) == numbers(dlr.estimate(GROWTH, first, **ASKED))


def test_a_finished_file_is_left_alone(file):
    answer, before = dlr.estimate(GROWTH, first, file=file, **ASKED), file.read_bytes()
    assert dlr.estimate(GROWTH, first, file=file, resume=True, **ASKED) == answer
    with pytest.raises(dlr.InputError, match="exists; go on with it"):
        dlr.estimate(GROWTH, first, file=file, **ASKED)
    assert file.read_bytes() == before and os.listdir(file.parent) == [file.name]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 1}, "solver.seed was 0 and is now 1"),
        ({"above": 1}, "estimate.above was not set"),
        ({"sde": growth(1.1, 0.3)}, "drift gives other values"),
        ({"observable": lambda t, x: 2 * x[0]}, "observable.* gives other values"),
    ],
)
def test_another_question_cannot_resume(file, changes, message):
    asked = {"sde": GROWTH, "observable": lambda t, x: x[0], "file": file, "resume": True} | ASKED
    dlr.estimate(**asked)
    with pytest.raises(dlr.InputError, match=message):
        dlr.estimate(**asked | changes)


@pytest.mark.slow
def test_the_file_gives_the_answer_and_info_plot_and_export_show_it(file):
    answer = dlr.estimate(GROWTH, first, file=file, **ASKED)
    with dlr.open(file) as stored:
        assert isinstance(stored, dlr.Answer) and stored.status == "finished"
        assert dataclasses.astuple(stored) == dataclasses.astuple(answer)
    assert str(answer) in describe(file)
    facts = summary(file)
    assert (facts["kind"], facts["value"], facts["met"]) == ("answer", answer.value, True)
    with export(file, file.with_suffix(".csv")).open() as table:
        rows = {(row["quantity"], row["level"]): float(row["value"]) for row in csv.DictReader(table)}
    assert (rows["high", ""], rows["mean", "2"]) == (answer.high, answer.levels[2].mean)
    assert plot(file).read_bytes().startswith(b"\x89PNG")


def test_a_file_with_no_answer_yet_can_be_shown(file, signal_at):
    signal_at(0)
    with pytest.raises(dlr.Stopped):
        dlr.estimate(GROWTH, first, file=file, **ASKED)
    assert "no answer yet" in describe(file) and summary(file)["value"] is None
    assert plot(file).exists() and export(file, file.with_suffix(".csv")).exists()


def test_a_failure_is_in_the_file(file):
    with pytest.raises(dlr.RunError):
        dlr.estimate(GROWTH, lambda t, x: (x[0] - 2) ** 0.5, file=file, **ASKED)
    assert summary(file)["status"] == "failed" and "is nan" in summary(file)["message"]


def test_damage_is_noticed(file):
    dlr.estimate(GROWTH, first, file=file, **ASKED)
    with h5py.File(file, "r+") as raw:
        raw["value"][()] += 1e-9
        raw["restart"].attrs["state"] = raw["restart"].attrs["state"].replace("1", "2", 1)
    with pytest.raises(dlr.InputError, match="damaged"):
        dlr.open(file)
    with pytest.raises(dlr.InputError, match="checksum"):
        dlr.estimate(GROWTH, first, file=file, resume=True, **ASKED)
