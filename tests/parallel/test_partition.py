import pytest
from hypothesis import given
from hypothesis import strategies as st

from dlr_mpi.parallel.partition import scattered, share, within


@given(st.integers(0, 10**12) | st.integers(0, 50), st.integers(1, 200))
def test_shares_tile_the_ensemble_evenly(total, parts):
    blocks = [share(total, parts, index) for index in range(parts)]
    assert [0, *(block.stop for block in blocks)] == [*(block.start for block in blocks), total]
    assert {block.stop - block.start for block in blocks} <= {total // parts, -(-total // parts)}


@given(st.integers(0, 100), st.integers(1, 10**12) | st.integers(1, 50), st.integers(1, 20))
def test_each_scattered_particle_belongs_to_one_process(count, total, parts):
    chosen = scattered(count, total, salt=0)
    assert len(chosen) == min(count, total)
    assert all(i * total // len(chosen) <= p < (i + 1) * total // len(chosen) for i, p in enumerate(chosen))
    for index in range(parts):
        block = share(total, parts, index)
        assert list(chosen[within(chosen, block)]) == [p for p in chosen if block.start <= p < block.stop]


@pytest.mark.parametrize("total", [250, 4096, 10**6])
@pytest.mark.parametrize("period", [2, 3, 4])
def test_scattered_particles_are_of_every_kind_that_alternates(total, period):
    assert {particle % period for particle in scattered(32, total, salt=1)} == set(range(period))


def test_the_shadows_are_pinned_because_checkpoints_hold_them():
    assert scattered(4, 1000, salt=1) == (61, 442, 741, 888)
