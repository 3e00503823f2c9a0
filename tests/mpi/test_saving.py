"""Writing, stopping and resuming, on any number of processes."""

import errno
import fcntl
import os
import resource
import time

import h5py
import numpy as np
import pytest
from mpi4py import MPI

import dlr_mpi as dlr
from dlr_mpi.parallel.team import Team
from dlr_mpi.storage import writers
from dlr_mpi.storage.layout import Layout, Variable
from tests.run.cases import assert_complete_rows_agree, assert_same_bits, datasets, model, simulation, stop_at

pytestmark = pytest.mark.mpi
WORLD = MPI.COMM_WORLD
IS_LAST = WORLD.rank == WORLD.size - 1


@pytest.fixture
def folder(tmp_path):
    yield WORLD.bcast(tmp_path)
    WORLD.Barrier()


def saving(file, **changes):
    return dlr.Output(file, every=0.1, keep="all", **changes)


def alone(file, **solver):
    if WORLD.rank == 0:
        simulation(comm=MPI.COMM_SELF, **solver).run(saving(file))
    WORLD.Barrier()
    return file


@pytest.mark.parametrize("solver", [{}, {"particles": 1, "rank": 1}, {"rank": dlr.Adaptive(0.1, 6)}])
def test_all_writers_give_equal_files(folder, monkeypatch, solver):
    monkeypatch.setattr(writers, "PIECE_BYTES", 600)
    available = [writers.through_system, writers.through_mpi_io] + [
        writers.through_hdf5
    ] * h5py.get_config().mpi
    assert writers.choose_writer(Team(WORLD), folder) is available[-1]
    for writer in available:
        monkeypatch.setattr(writers, "choose_writer", lambda *_, writer=writer: writer)
        sim = simulation(**solver)
        sim.run(saving(folder / f"{writer.__name__}.h5"))
        assert_same_bits(folder / f"{writer.__name__}.h5", folder / "through_system.h5")
    assert np.array_equal(
        datasets(folder / "through_system.h5")["particles/Y"][-1, : len(sim.U), sim.local], sim.Y
    )
    assert assert_complete_rows_agree(folder / "through_system.h5", alone(folder / "alone.h5", **solver)) == 5


def test_the_trial_write_leaves_nothing(folder):
    writers.try_parallel_write(Team(WORLD), folder)
    assert not list(folder.iterdir())


def test_a_reader_with_the_file_open_does_not_disturb_the_job(folder):
    loop = simulation().steps(saving(folder / "run.h5"))
    next(loop)
    with h5py.File(folder / "run.h5") as file:
        assert file["status"][()] == b"running"
        assert list(loop)[-1] == 0.4
    assert assert_complete_rows_agree(folder / "run.h5", alone(folder / "alone.h5")) == 5


def test_one_process_stops_all_and_the_bits_are_the_same(folder):
    sim = simulation()
    stop_at(sim, saving(folder / "run.h5"), 0.14, sender=IS_LAST)
    assert sim.t == 0.15
    simulation().run(saving(folder / "run.h5"), resume=True)
    simulation().run(saving(folder / "whole.h5"))
    assert_same_bits(folder / "run.h5", folder / "whole.h5")


@pytest.mark.parametrize(
    ("parts", "solver"),
    [
        ({}, {"rank": dlr.Adaptive(0.01, 6)}),
        (
            {
                "extra": [
                    dlr.Linear(-np.diag(np.arange(6.0)), implicit=True),
                    dlr.Quadratic(lambda u, v: -0.1 * u * v),
                ]
            },
            {},
        ),
        ({"extra": [dlr.Pointwise(np.tanh, points=4)]}, {}),
    ],
)
def test_the_process_count_may_change(folder, parts, solver):
    output, solver = saving(folder / "run.h5"), {"sde": model(**parts), **solver}
    stop_at(simulation(**solver), output, 0.11)
    if IS_LAST:
        stop_at(simulation(comm=MPI.COMM_SELF, **solver), output, 0.26, resume=True)
    WORLD.Barrier()
    simulation(**solver).run(output, resume=True)
    assert assert_complete_rows_agree(output.file, alone(folder / "alone.h5", **solver)) == 5


@pytest.mark.parametrize("one_is_late", [False, True])
def test_leaving_the_loop(folder, monkeypatch, one_is_late):
    if one_is_late:
        monkeypatch.setattr("dlr_mpi.run.failing.PATIENCE_SECONDS", 0.01)
    for t in simulation().steps(saving(folder / "run.h5")):
        if t == 0.25:
            time.sleep(0.2 * (one_is_late and IS_LAST))
            break
    resumed = list(simulation().steps(saving(folder / "run.h5"), resume=True))
    assert resumed[0] == 0.26 or (one_is_late and resumed[0] == 0.01)
    assert assert_complete_rows_agree(folder / "run.h5", alone(folder / "alone.h5")) == 5


def test_a_write_that_fails_on_one_process_fails_on_all(folder, monkeypatch):
    def full(self, columns):
        raise OSError("No space left on device")

    stop_at(simulation(), saving(folder / "run.h5"), 0.14)
    if IS_LAST:
        monkeypatch.setattr("dlr_mpi.run.engine.Engine.Y", full)
    with pytest.raises(dlr.RunError, match="No space left"):
        simulation().run(saving(folder / "run.h5"), resume=True)
    stored = datasets(folder / "run.h5")
    assert (stored["status"], stored["complete"].sum()) == (b"failed", 2)
    monkeypatch.undo()
    assert next(simulation().steps(saving(folder / "run.h5"), resume=True)) == 0.16


@pytest.mark.parametrize(
    "writer", ["through_system", "through_mpi_io", "through_hdf5"][: 2 + h5py.get_config().mpi]
)
def test_an_error_inside_a_writer_is_not_hidden(folder, monkeypatch, writer):
    monkeypatch.setattr(writers, "choose_writer", lambda *_: getattr(writers, writer))
    team, limits = Team(WORLD), resource.getrlimit(resource.RLIMIT_FSIZE)
    layout = Layout("trial", {}, {"Y": Variable((2, 300_000))}, {})
    team.on_root(lambda: layout.create(folder / "Y.h5").close())
    target, Y = writers.Target(folder / "Y.h5", "Y", layout.places["Y"]), np.ones((2, 300_000))
    if IS_LAST:
        resource.setrlimit(resource.RLIMIT_FSIZE, (layout.size - 100_000, limits[1]))
    try:
        with pytest.raises(dlr.RunError, match="cannot write"):
            writers.write_columns(team, target, (), 2, lambda piece: Y[:, piece])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_without_locks_on_some_node_mpi_does_not_write(folder, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    expected = alone(folder / "alone.h5")
    monkeypatch.setattr(writers, "through_mpi_io", "MPI-IO would abort")
    monkeypatch.setattr(writers, "through_hdf5", "HDF5 would abort")
    if WORLD.rank == 0:
        monkeypatch.setattr(fcntl, "lockf", no_locks)
        assert writers.writer_name(Team(WORLD), folder / "run.h5") == "plain writes"
    simulation().run(saving(folder / "run.h5"))
    assert assert_complete_rows_agree(folder / "run.h5", expected) == 5


def test_damage_that_one_process_reads_is_refused_on_all(folder, monkeypatch):
    monkeypatch.setattr("dlr_mpi.storage.checksums._BLOCK_NUMBERS", 20)
    stop_at(simulation(), saving(folder / "run.h5"), 0.14)
    with dlr.open(folder / "run.h5") as result:
        np.testing.assert_allclose(result.samples().mean(axis=1), result.mean[-1], atol=1e-12)
    if IS_LAST:
        with h5py.File(folder / "run.h5.checkpoint", "r+") as file:
            file["Y"][0, -1] = 0
    WORLD.Barrier()
    with pytest.raises(dlr.InputError, match="columns 96 to 100 of Y do not match"):
        simulation().run(saving(folder / "run.h5"), resume=True)


def test_a_continuation_does_not_depend_on_the_process_count(folder):
    later = {"t_end": 0.6, "start": alone(folder / "first.h5")}
    simulation(**later).run(saving(folder / "run.h5"))
    assert assert_complete_rows_agree(folder / "run.h5", alone(folder / "alone.h5", **later)) == 3
    first = simulation()
    first.run()
    simulation(t_end=0.6, start=first).run(saving(folder / "direct.h5"))
    assert assert_complete_rows_agree(folder / "direct.h5", folder / "alone.h5") == 3


@pytest.mark.mpi(min_size=2)
def test_processes_with_different_settings_are_refused():
    with pytest.raises(dlr.InputError, match="solver.seed was 0 and is now 1"):
        simulation(seed=WORLD.rank)


@pytest.mark.mpi(min_size=2)
def test_processes_with_different_outputs_are_refused(folder):
    with pytest.raises(dlr.InputError, match="give all the same Output"):
        simulation().run(dlr.Output(folder / f"run-{WORLD.rank}.h5"))
