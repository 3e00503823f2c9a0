"""An estimate gives the same numbers on any number of processes, and stops or fails on all of them together."""

import os
import signal

import numpy as np
import pytest
from mpi4py import MPI

import dlr_mpi as dlr
from dlr_mpi.estimators.answer import costs
from dlr_mpi.run import signals
from tests.estimators.coverage import CHAIN, dear_full_order, energy, first, numbers, total

pytestmark = pytest.mark.mpi
WORLD = MPI.COMM_WORLD
IS_LAST = WORLD.rank == WORLD.size - 1
GRID = {"t_end": 1, "dt": 0.25}
QUESTIONS = {
    "a mean": {"observable": energy, "rtol": 0.04},
    "an event": {"observable": total, "above": 2.0, "rtol": 0.08, "rank": 5, "refine": False},
    "a path's extreme": {"observable": dlr.Running(first, "max"), "rtol": 0.02, "rank": 3, "refine": False},
    "a profile": {"observable": lambda t, x: x[:2] ** 2, "at": [0.3, 1], "rtol": 0.1},
    "quantiles": {"observable": total, "quantile": [0.1, 0.99], "rtol": 0.03, "rank": 5, "refine": False},
}


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    """So that some rounds have more batches than processes, and some fewer."""
    monkeypatch.setattr(costs, "_MOST_PARTICLES", 2048)
    with dear_full_order():
        yield


def assert_as_alone(answer, sde, **asked):
    alone = dlr.estimate(sde, comm=MPI.COMM_SELF, **GRID, **asked)
    np.testing.assert_allclose(numbers(answer), numbers(alone), rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("name", QUESTIONS)
def test_the_answer_does_not_depend_on_the_process_count(name):
    answer = dlr.estimate(CHAIN, **GRID, **QUESTIONS[name])
    assert answer.met and answer.levels[0].low_rank > 2048
    assert_as_alone(answer, CHAIN, **QUESTIONS[name])


@pytest.mark.parametrize("rank", [None, 1])
def test_a_rare_event_does_not_depend_on_the_process_count(monkeypatch, rank):
    """With a rank, the stages run at low rank. Without, they run at full order on three levels."""
    monkeypatch.setattr(costs, "_MOST_PARTICLES", 2**20)
    asked = {"observable": first, "above": 5, "rtol": 0.4, "rank": rank, "refine": rank is None}
    sde = dlr.SDE(2, lambda t, x: -0.2 * x, dlr.Additive([[1.0], [0.5]]), [0.0, 0.0])
    with dear_full_order(3000.0 if rank else 10.0):
        answer = dlr.estimate(sde, minutes=1, **GRID, **asked)
        assert answer.met and answer.rare and bool(answer.levels[0].low_rank) == bool(rank)
        assert_as_alone(answer, sde, **asked)


def model(on_call):
    def drift(t, x):
        on_call()
        return -x

    return dlr.SDE(2, drift, dlr.Additive(np.eye(2)), [0.0, 0.0])


def test_a_signal_to_one_process_stops_all_and_fewer_can_resume(mpi_tmp_path):
    file, asked = mpi_tmp_path / "answer.h5", {"observable": energy, "rtol": 0.05}
    with pytest.raises(dlr.Stopped):
        sde = model(lambda: IS_LAST and file.exists() and os.kill(os.getpid(), signal.SIGTERM))
        dlr.estimate(sde, file=file, **GRID, **asked)
    assert not signals.received()
    quiet, fewer = model(lambda: None), WORLD.Split(WORLD.rank < 2)
    if WORLD.rank < 2:
        dlr.estimate(quiet, file=file, resume=True, comm=fewer, **GRID, **asked)
    WORLD.Barrier()
    fewer.Free()
    with dlr.open(file) as answer:
        assert_as_alone(answer, quiet, **asked)


def test_an_exception_on_one_process_fails_all(mpi_tmp_path):
    file = mpi_tmp_path / "answer.h5"
    with pytest.raises(dlr.RunError, match="ZeroDivisionError"):
        dlr.estimate(model(lambda: IS_LAST and file.exists() and 1 / 0), energy, rtol=0.1, file=file, **GRID)


def test_minutes_end_it_on_all():
    answer = dlr.estimate(CHAIN, energy, rtol=1e-5, minutes=0.005, **GRID)
    assert not answer.met and WORLD.allgather(numbers(answer)) == [numbers(answer)] * WORLD.size


@pytest.mark.skipif(WORLD.size == 1, reason="needs two processes")
def test_different_questions_are_refused():
    with pytest.raises(dlr.InputError, match="other settings than process 0"):
        dlr.estimate(CHAIN, energy, rtol=0.1, seed=WORLD.rank, **GRID)
