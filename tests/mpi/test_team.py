"""The collectives, with the limit on a message's size lowered."""

import numpy as np
import pytest
from mpi4py import MPI
from mpi4py.util import pkl5

from dlr_mpi.parallel.team import Team

pytestmark = pytest.mark.mpi
WORLD = MPI.COMM_WORLD


class Limited(MPI.Intracomm):
    """Refuses large sums, as MPI does from 2³¹ numbers on."""

    def Allreduce(self, source, values):
        assert values.nbytes <= 1000
        super().Allreduce(source, values)

    def Reduce(self, source, values):
        assert (source if values is None else values).nbytes <= 1000
        super().Reduce(source, values)


@pytest.fixture
def team(monkeypatch):
    monkeypatch.setattr("dlr_mpi.parallel.team.MESSAGE_BYTES", 1000)
    monkeypatch.setattr(pkl5._bigmpi, "blocksize", 1000)
    return Team(Limited(WORLD))


@pytest.mark.parametrize("order", "CF")
def test_large_sums_go_in_pieces(team, order):
    values = np.arange(1001.0).reshape(7, -1)
    np.testing.assert_array_equal(team.sum(values.copy(order)), team.size * values)
    at_root = team.sum_to_root(values.copy(order))
    np.testing.assert_array_equal(at_root, (team.size if team.is_root else 1) * values)


def test_large_objects_are_folded_in_order(team):
    folded = team.fold(np.full(50_001, team.index), np.append)
    np.testing.assert_array_equal(folded, np.repeat(range(team.size), 50_001))
    assert folded.flags.writeable
    assert team.fold([team.index], list.__add__) == list(range(team.size))


def test_a_message_of_the_users_is_left_alone(team):
    request = WORLD.irecv()
    assert team.fold(1, int.__add__) == team.size
    WORLD.send("mine", (team.index + 1) % team.size)
    assert request.wait() == "mine"


def test_processes_are_counted_by_node(team):
    names = WORLD.allgather(MPI.Get_processor_name())
    assert (team.on_this_node()[0], team.nodes()) == (names.count(names[team.index]), len(set(names)))
