"""U must not drift apart between processes unnoticed."""

import numpy as np
import pytest

import dlr_mpi as dlr

pytestmark = pytest.mark.mpi(min_size=2)


@pytest.fixture
def comm():
    from mpi4py import MPI

    return MPI.COMM_WORLD


class Uneven:
    """An Allreduce whose sums come out a little differently on the last process."""

    def __init__(self, comm, by):
        self._comm, self._by = comm, by

    def __getattr__(self, name):
        return getattr(self._comm, name)

    def Allreduce(self, source, sums, *operation):
        self._comm.Allreduce(source, sums, *operation)
        if self._comm.rank == self._comm.size - 1:
            inexact = sums != np.round(sums)
            sums[inexact] *= 1 + self._by * np.random.default_rng(0).normal(size=inexact.sum())


def simulation(comm=None, by=0.0, t_end=0.2):
    sim = dlr.Simulation(dlr.models.projected(), rank=2, particles=101, t_end=t_end, dt=0.01)
    if by:
        sim._setup.team.comm = Uneven(comm, by)
    return sim


def test_different_rounding_is_noticed_and_mended(comm, caplog):
    clean, uneven = simulation(), simulation(comm, by=1e-13)
    clean.run()
    uneven.run()
    assert len(set(comm.allgather(uneven.U.tobytes()))) == 1
    np.testing.assert_allclose(uneven.U.T @ uneven.Y, clean.U.T @ clean.Y, rtol=0, atol=1e-10)
    assert caplog.text.count("round differently") == (comm.rank == 0)


@pytest.mark.parametrize("t_end", [0.01, 0.2], ids=["in the last step", "on the way"])
def test_more_than_rounding_fails_the_run(comm, t_end):
    with pytest.raises(dlr.RunError, match="U differs between processes at t = 0.01"):
        simulation(comm, by=1e-3, t_end=t_end).run()


def test_a_model_that_differs_between_processes_is_refused(comm):
    rate = 1.0 + comm.rank
    sde = dlr.SDE(dim=3, drift=lambda t, x: -rate * x, noise=dlr.Additive(np.eye(3)), initial=np.ones(3))
    with pytest.raises(dlr.InputError, match="drift on process 1 is not as on process 0"):
        dlr.Simulation(sde, rank=2, particles=10, t_end=1, dt=0.1)
