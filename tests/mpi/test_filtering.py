"""A filtered run is the same on any number of processes, and all of them fail together."""

import numpy as np
import pytest
from mpi4py import MPI

import dlr_mpi as dlr
from tests.filtering import cases
from tests.filtering.cases import ROD

pytestmark = pytest.mark.mpi
WORLD = MPI.COMM_WORLD


@pytest.mark.parametrize("solver", [{}, {"rank": 2, "particles": 3}], ids=["adaptive", "three particles"])
def test_a_filtered_run_is_as_on_one_process(solver, tmp_path):
    readings, folder = [cases.thermometers(), cases.gauges()], WORLD.bcast(tmp_path)
    shared, alone = (
        dlr.Simulation(cases.rod(), **ROD | solver, observations=readings, comm=comm)
        for comm in (WORLD, MPI.COMM_SELF)
    )
    for sim, output in ((shared, dlr.Output(folder / "run.h5", every=0.1)), (alone, None)):
        for t in sim.steps(output):
            if t in (0.24, 0.4):
                sim.assimilate(np.full(300, 1.5), lambda t, x, p: x[np.arange(300) % 48] ** 2, std=3)
    expected = cases.ensemble(alone)
    np.testing.assert_allclose(np.hstack(WORLD.allgather(cases.ensemble(shared))), expected, atol=1e-7)
    np.testing.assert_allclose(shared.updates.log_likelihood, alone.updates.log_likelihood, atol=1e-7)
    np.testing.assert_allclose(shared.replay([2, 0]), alone.replay([2, 0]), atol=1e-7)
    with dlr.open(folder / "run.h5") as result:
        np.testing.assert_allclose(np.vstack([result.samples(), result.parameters()]), expected, atol=1e-7)


def test_other_readings_or_a_fault_on_one_process_are_refused_on_all():
    if WORLD.size == 1:
        pytest.skip("needs two processes")
    with pytest.raises(dlr.InputError, match="other readings"):
        dlr.Simulation(cases.rod(), **ROD, observations=cases.thermometers(shift=WORLD.rank))
    sim = dlr.Simulation(cases.rod(), **ROD)
    with pytest.raises(dlr.InputError, match="other readings"):
        sim.assimilate([WORLD.rank], [0], std=1)
    with pytest.raises(dlr.InputError, match="above 0"):
        sim.assimilate([1], [0], std=WORLD.rank)
    sim.step()
