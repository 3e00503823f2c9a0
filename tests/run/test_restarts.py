"""Stopping, resuming, and going on from another run's particles."""

import dataclasses
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest

import dlr_mpi as dlr
from tests.run.cases import assert_same_bits, datasets, folder_contents, model, simulation, stop_at


@pytest.fixture
def output(tmp_path):
    return dlr.Output(tmp_path / "run.h5", every=0.05, keep=[0.1, 0.4])


@pytest.fixture
def untouched(tmp_path_factory, output):
    def run(sim):
        file = tmp_path_factory.mktemp("untouched") / "run.h5"
        sim.run(dataclasses.replace(output, file=file))
        return file

    return run


def checkpoint(output):
    return Path(f"{output.file}.checkpoint")


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGTERM, signal.SIGINT])
def test_a_signal_stops_the_run_after_the_next_step(output, number):
    handler, sim = signal.getsignal(number), simulation()
    with pytest.raises(dlr.Stopped, match=number.name) as stop:
        for t in sim.steps(output):
            if t == 0.12:
                os.kill(os.getpid(), number)
    assert (stop.value.code, sim.t, datasets(output.file)["status"]) == (75, 0.13, b"stopped")
    assert checkpoint(output).exists() and signal.getsignal(number) == handler


@pytest.mark.parametrize(
    "solver", [{"eta": 1.0}, {"scheme": "em", "shadows": 0}, {"rank": dlr.Adaptive(0.01, 5)}]
)
def test_a_resumed_run_has_the_same_bits(output, untouched, solver):
    for t in (0.07, 0.19, 0.38):
        stop_at(simulation(**solver), output, t, resume=True)
    sim = simulation(**solver)
    assert list(
        sim.steps(dataclasses.replace(output, checkpoint_minutes=3, overwrite=True), resume=True)
    ) == [0.4]
    assert_same_bits(output.file, untouched(simulation(**solver)))
    assert list(output.file.parent.iterdir()) == [output.file]


@pytest.mark.slow
@pytest.mark.parametrize("rank", [4, dlr.Adaptive(0.01, 8)])
def test_so_has_one_with_implicit_quadratic_and_sampled_terms(output, untouched, rank):
    drift = [
        dlr.Linear(-np.diag(np.arange(20.0)), implicit=True),
        dlr.Quadratic(lambda u, v: 0.1 * u * np.roll(v, 1, axis=0)),
        dlr.Pointwise(lambda u: np.maximum(u - 1.4, 0), points=10),
    ]
    sde = dlr.SDE(20, drift, dlr.Additive(np.cos(np.outer(range(20), [0.1, 0.7]))), np.ones(20))
    for t in (0.07, 0.19):
        stop_at(simulation(sde, rank=rank, particles=500), output, t, resume=True)
    simulation(sde, rank=rank, particles=500).run(output, resume=True)
    assert_same_bits(output.file, untouched(simulation(sde, rank=rank, particles=500)))


def test_a_change_that_lasts_two_steps_is_noticed(output):
    def pulsed(height):
        return simulation(model(extra=[dlr.Forcing(lambda t: np.full(6, height * (0.235 < t < 0.255)))]))

    pulsed(1).run(output)
    with pytest.raises(dlr.InputError, match=r"drift\[2\] gives other values"):
        pulsed(2).run(output, resume=True)


def test_leaving_the_loop_writes_a_checkpoint(output, untouched):
    sim = simulation()
    for t in sim.steps(output):
        if t == 0.17:
            break
    assert datasets(output.file)["status"] == b"stopped"
    sim.step()
    loop = sim.steps(output, resume=True)
    assert next(loop) == 0.18
    sim.run(output, resume=True)
    assert_same_bits(output.file, untouched(simulation()))


@pytest.mark.slow
def test_rows_after_the_checkpoint_are_taken_back(output, untouched, tmp_path):
    stop_at(simulation(), output, 0.06)
    shutil.copy(checkpoint(output), tmp_path / "early")
    stop_at(simulation(), output, 0.3, resume=True)
    shutil.move(tmp_path / "early", checkpoint(output))
    stop_at(simulation(), output, 0.08, resume=True)
    stored = datasets(output.file)
    assert stored["complete"].sum() == 2 and np.isnan(stored["mean"][2:]).all()
    simulation().run(output, resume=True)
    assert_same_bits(output.file, untouched(simulation()))


def test_a_run_that_failed_before_any_checkpoint_begins_again(output, untouched):
    failures = []

    def flaky(t, x):
        if t in failures:
            raise OSError(t)
        return 0 * x

    sim = simulation(model(extra=[flaky]))
    with pytest.raises(dlr.RunError, match="OSError"):
        for t in sim.steps(output):
            if t == 0.1:
                failures.append(0.23)
    failures.clear()
    sim.run(output, resume=True)
    assert_same_bits(output.file, untouched(simulation(model(extra=[flaky]))))


def test_a_finished_run_is_left_alone_and_still_answers(output):
    first, again = simulation(), simulation()
    first.run(output)
    before = folder_contents(output.file.parent)
    for sim in (first, again):
        sim.run(output, resume=True)
    assert folder_contents(output.file.parent) == before
    for answer in (lambda s: s.t, lambda s: s.U, lambda s: s.Y, lambda s: s.mean(), lambda s: s.error()):
        np.testing.assert_array_equal(answer(again), answer(first))


def test_particles_that_were_not_kept_are_not_made_up(output):
    output = dataclasses.replace(output, keep=[0.1])
    simulation().run(output)
    again = simulation()
    again.run(output, resume=True)
    with pytest.raises(dlr.InputError, match="does not hold its last particles"):
        print(again.Y)


@pytest.mark.parametrize(
    ("sde", "solver", "saving", "message"),
    [
        ({}, {"seed": 1}, {}, "solver.seed was 0 and is now 1"),
        ({}, {"t_end": 0.5, "alpha": 0.1}, {}, "solver.t_end was 0.4 and is now 0.5; solver.alpha"),
        (
            {},
            {"increments": lambda step, part: np.zeros((2, part.stop - part.start))},
            {},
            "solver.increments",
        ),
        ({}, {}, {"every": 0.1}, "output.every was 0.05 and is now 0.1"),
        ({}, {}, {"keep": "all"}, "output.keep"),
        ({"damping": 1.00001}, {}, {}, r"drift\[0\] gives other values"),
        ({"noise": dlr.Additive(np.ones((6, 2)))}, {}, {}, "noise gives other values"),
        ({"initial": np.ones(6)}, {}, {}, "initial gives other values"),
        ({"observables": None}, {}, {}, "observables.energy is gone"),
    ],
)
def test_a_change_is_named_and_nothing_is_touched(output, sde, solver, saving, message):
    stop_at(simulation(), output, 0.2)
    before = folder_contents(output.file.parent)
    with pytest.raises(dlr.InputError, match=message):
        simulation(model(**sde), **solver).run(dataclasses.replace(output, **saving), resume=True)
    assert folder_contents(output.file.parent) == before


@pytest.mark.slow
@pytest.mark.parametrize("fate", ["is gone", "is cut short", "belongs to another run"])
def test_a_lost_checkpoint_is_refused(output, fate):
    stop_at(simulation(), output, 0.2)
    if fate == "is gone":
        checkpoint(output).unlink()
    elif fate == "is cut short":
        os.truncate(checkpoint(output), checkpoint(output).stat().st_size - 8)
    else:
        other = dataclasses.replace(output, file=output.file.with_name("other.h5"))
        stop_at(simulation(seed=5), other, 0.2)
        checkpoint(other).replace(checkpoint(output))
    before = folder_contents(output.file.parent)
    with pytest.raises(dlr.InputError, match=f"checkpoint at t = 0.21.*{fate}"):
        simulation().run(output, resume=True)
    assert folder_contents(output.file.parent) == before


def test_overwriting_drops_the_old_checkpoint(output):
    stop_at(simulation(), output, 0.2)
    for _ in simulation(seed=1).steps(dataclasses.replace(output, overwrite=True)):
        assert not checkpoint(output).exists()


def test_a_run_saved_from_its_middle_resumes(output, untouched):
    def spun_up():
        sim = simulation()
        for _ in range(7):
            sim.step()
        return sim

    stop_at(spun_up(), output, 0.2)
    spun_up().run(output, resume=True)
    assert datasets(output.file)["t"][:2].tolist() == [0.07, 0.1]
    assert_same_bits(output.file, untouched(spun_up()))


def test_each_continuation_has_the_kept_particles_and_fresh_noise(tmp_path):
    sde = dlr.SDE(2, [], dlr.Additive(np.eye(2)), np.zeros(2))
    start, X, moves = None, np.zeros((2, 4000)), []
    for leg in (1, 2, 3):
        sim = dlr.Simulation(sde, rank=2, particles=4000, t_end=leg, dt=0.5, start=start)
        assert sim.t == leg - 1
        np.testing.assert_allclose(sim.U.T @ sim.Y, X, atol=1e-12)
        start = tmp_path / f"{leg}.h5"
        sim.run(dlr.Output(start))
        moves.append((sim.U.T @ sim.Y - X).ravel())
        X = sim.U.T @ sim.Y
    np.testing.assert_allclose(np.cov(moves), np.eye(3), atol=0.06)


@pytest.mark.slow
def test_a_continuation_resumes_after_its_start_has_moved(output, tmp_path):
    simulation().run(output)
    later = dlr.Output(tmp_path / "later.h5")
    simulation(t_end=0.6, start=output.file).run(dlr.Output(tmp_path / "whole.h5"))
    stop_at(simulation(t_end=0.6, start=output.file), later, 0.5)
    simulation(seed=3).run(dlr.Output(tmp_path / "other.h5"))
    with pytest.raises(dlr.InputError, match="start gives other values"):
        simulation(t_end=0.6, start=tmp_path / "other.h5").run(later, resume=True)
    simulation(t_end=0.6, start=output.file.rename(tmp_path / "moved.h5")).run(later, resume=True)
    assert_same_bits(later.file, tmp_path / "whole.h5")


@pytest.mark.parametrize(
    ("keep", "solver", "message"),
    [
        ("none", {}, "no complete row with all particles"),
        ("final", {"particles": 102}, "holds 101"),
        ("final", {"t_start": 0}, "solver.t_start is 0.0, but.*t = 0.4"),
        ("final", {"t_end": 0.4}, "solver.t_end"),
        ("final", {"start": "missing.h5"}, "solver.start: cannot read"),
        ("final", {}, "output.file and solver.start"),
    ],
)
def test_a_bad_start(output, keep, solver, message):
    output = dataclasses.replace(output, keep=keep, overwrite=True)
    simulation().run(output)
    with pytest.raises(dlr.InputError, match=message):
        simulation(**{"t_end": 1, "start": output.file} | solver).run(output)
