"""The lock, on a local disk whose `flock` is made to behave as those of cluster file systems do."""

import errno
import fcntl
import os
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import dlr_mpi as dlr
from dlr_mpi import InputError
from dlr_mpi.storage import lock
from dlr_mpi.storage.lock import Lock, refuse_if_locked


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(lock, "PATIENCE_SECONDS", 0.0)


@pytest.fixture
def file(tmp_path):
    return tmp_path / "run.h5"


@pytest.fixture(params=["coherent", "missing", "local to a node"])
def cluster(request, monkeypatch):
    """Each thread is a node of its own."""

    def flock(*_):
        if request.param == "missing":
            raise OSError(errno.ENOSYS, "not implemented")

    if request.param != "coherent":
        monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(socket, "gethostname", lambda: f"node-{threading.get_ident()}")
    monkeypatch.setattr(lock, "STALE_SECONDS", 1.5)


def leave_lock(file, holder, age=0):
    left = file.with_name("run.h5.lock")
    left.write_text(holder)
    os.utime(left, (0, time.time() - age))
    return left


def race(file, jobs):
    """The locks of those that won, of jobs that start together."""
    start = threading.Barrier(jobs)

    def job(_):
        start.wait()
        try:
            return Lock(file)
        except InputError as error:
            assert "another job is writing" in str(error)

    with ThreadPoolExecutor(jobs) as pool:
        return [won for won in pool.map(job, range(jobs)) if won]


def test_one_holder_at_a_time(file):
    with Lock(file):
        for attempt in (Lock, refuse_if_locked):
            with pytest.raises(InputError, match=f"process {os.getpid()}"):
                attempt(file)
    assert not list(file.parent.iterdir())


@pytest.mark.parametrize("abandoned", [False, True])
def test_one_of_the_jobs_that_start_together_wins(file, cluster, abandoned):
    for _ in range(2):
        if abandoned:
            leave_lock(file, "process 1 on a-dead-node", age=60)
        (winner,) = race(file, 8)
        winner.release()
        assert not list(file.parent.iterdir())


def test_a_job_that_is_slow_to_remove_an_abandoned_lock_leaves_its_successor(file, monkeypatch):
    leave_lock(file, "process 1 on a-dead-node", age=60)
    judge, faster = lock._wait_until_abandoned, []

    def overtaken(*arguments):
        touched = judge(*arguments)
        monkeypatch.setattr(lock, "_wait_until_abandoned", judge)
        faster.append(Lock(file))
        return touched

    monkeypatch.setattr(lock, "_wait_until_abandoned", overtaken)
    with pytest.raises(InputError, match="another job"):
        Lock(file)
    with faster[0]:
        assert not faster[0].is_lost()


def test_a_clock_that_runs_ahead_does_not_age_a_live_lock(file, cluster, monkeypatch):
    monkeypatch.setattr(time, "time", lambda: time.time_ns() / 1e9 + 3600)
    with Lock(file):
        assert not race(file, 1)


@pytest.mark.parametrize(
    "holder", ["process 1 on a-dead-node", f"process 999999999 on {socket.gethostname()}", ""]
)
def test_a_lock_that_the_server_keeps_for_a_dead_job_is_taken_over(file, holder):
    left = leave_lock(file, holder, age=lock.STALE_SECONDS - 0.2)
    with left.open("a") as kept:
        fcntl.flock(kept, fcntl.LOCK_EX)
        refuse_if_locked(file)
        assert left.read_text() == holder
        with Lock(file):
            assert str(os.getpid()) in left.read_text()


def test_on_its_own_node_the_kernel_judges_a_lock_at_once(file, monkeypatch):
    monkeypatch.setattr(time, "sleep", None)
    leave_lock(file, f"process 1 on {socket.gethostname()}")
    with Lock(file):
        os.utime(file.with_name("run.h5.lock"), (0, 0))  # as when its job is suspended
        with pytest.raises(InputError, match="another job"):
            Lock(file)


def test_a_link_in_place_of_the_lock_is_refused(file):
    file.with_name("run.h5.lock").symlink_to("nowhere")
    with pytest.raises(InputError, match="cannot write"):
        Lock(file)


def test_a_job_whose_lock_was_taken_over_ends_and_leaves_the_file_alone(file, monkeypatch):
    monkeypatch.setattr("dlr_mpi.run.driver._HEARTBEAT_SECONDS", 0.0)
    sde = dlr.SDE(2, dlr.Linear(-np.eye(2)), dlr.Additive(np.eye(2)), np.ones(2))
    steps = dlr.Simulation(sde, rank=2, particles=10, t_end=1, dt=0.1).steps(dlr.Output(file))
    next(steps)
    file.with_name("run.h5.lock").unlink()
    successor = leave_lock(file, "process 1 on another-node")
    with pytest.raises(dlr.RunError, match="another job has taken over"):
        list(steps)
    with dlr.open(file) as result:
        assert result.status == "running" and successor.exists()
