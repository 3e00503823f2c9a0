"""Parameters, fields, Stratonovich noise and path observables are the same on any number of processes."""

import dataclasses

import numpy as np
import pytest
from mpi4py import MPI

import dlr_mpi as dlr
from tests import features
from tests.harness import assert_close, final

pytestmark = pytest.mark.mpi
WORLD = MPI.COMM_WORLD
GRID = {"t_end": 0.1, "dt": 0.02}


def shared_and_alone(sde, **settings):
    return [dlr.Simulation(sde, **GRID, **settings, comm=comm) for comm in (WORLD, MPI.COMM_SELF)]


@pytest.mark.parametrize("name", ["parameters", "fields", "semi_implicit", "operator"])
def test_a_traced_and_sampled_run_is_as_on_one_process(name):
    sde, *_ = features.build(name, 96, 3001)
    shared, alone = shared_and_alone(sde, rank=dlr.Adaptive(1e-2, 16), particles=3001)
    assert_close(final(shared, WORLD), final(alone), 1e-7)
    assert "is sampled" in shared.explain()


@pytest.mark.parametrize("particles", [3, 1001])
def test_a_random_stiff_operator_is_as_on_one_process(particles):
    waves = np.cos(np.outer(np.linspace(0, 3, 41), [0, 1]))

    def drift(t, u, p):
        return 100 * np.diff(np.exp(waves @ p) * np.diff(u, axis=0, prepend=0, append=1), axis=0)

    sde = dlr.SDE(40, dlr.SemiImplicit(drift), None, np.zeros(40), parameters=lambda random: random.normal(2))
    shared, alone = shared_and_alone(sde, rank=min(5, particles), particles=particles)
    assert_close(final(shared, WORLD), final(alone), 1e-7)


def test_a_complex_run_with_a_mass_and_a_covariance_is_as_on_one_process():
    x = np.arange(16) / 16
    sde = dlr.SDE(
        dim=16,
        drift=dlr.SemiImplicit(
            lambda t, z: 1j * np.diff(z, 2, axis=0, prepend=0, append=0) - abs(z) ** 2 * z
        ),
        noise=dlr.Correlated(lambda a, b: 0.1 * np.exp(np.cos(2 * np.pi * (a - b))), tolerance=0.1),
        initial=np.exp(2j * np.pi * x),
        coords=x,
        mass=np.eye(16) + 0.2 * np.eye(16, k=1),
    )
    shared, alone = shared_and_alone(sde, rank=dlr.Adaptive(1e-2, 24), particles=101)
    shared.run()
    alone.run()
    np.testing.assert_allclose(shared.U.T @ shared.Y, (alone.U.T @ alone.Y)[:, shared.local], atol=1e-7)
    np.testing.assert_allclose(shared.replay([100, 0]), alone.replay([100, 0]), atol=1e-12)


@pytest.mark.parametrize("particles", [2, 301])
def test_observables_parameters_and_replays_are_as_on_one_process(particles):
    observables = {kind: dlr.Running(lambda t, x, p: p[0] * x[:2], kind) for kind in ("max", "integral")}
    sde = features.Line(6, particles).sde(
        features.random_reaction, parameters=lambda random: random.uniform(2), observables=observables
    )
    shared, alone = shared_and_alone(sde, rank=2, particles=particles)
    assert_close(final(shared, WORLD), final(alone))
    assert_close(np.hstack(WORLD.allgather(shared.parameters)), alone.parameters, 0)
    assert_close(shared.replay([particles - 1, 0]), alone.replay([particles - 1, 0]))
    for kind in observables:
        assert_close(*(np.array(dataclasses.astuple(sim.observe()[kind])) for sim in (shared, alone)))
    assert shared.step_error() == pytest.approx(alone.step_error())


def test_a_replay_of_different_particles_is_refused_on_all():
    sim = dlr.Simulation(dlr.models.sadr(implicit=True), rank=5, particles=20, **GRID)
    if WORLD.size == 1:
        pytest.skip("needs two processes")
    with pytest.raises(dlr.InputError, match="list the same"):
        sim.replay([WORLD.rank])
