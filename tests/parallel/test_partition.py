from hypothesis import given
from hypothesis import strategies as st

from dlr_mpi.parallel.partition import evenly_spaced, share, within


@given(st.integers(0, 10**12) | st.integers(0, 50), st.integers(1, 200))
def test_shares_tile_the_ensemble_evenly(total, parts):
    blocks = [share(total, parts, index) for index in range(parts)]
    assert [0, *(block.stop for block in blocks)] == [*(block.start for block in blocks), total]
    assert {block.stop - block.start for block in blocks} <= {total // parts, -(-total // parts)}


@given(st.integers(0, 100), st.integers(1, 10**12) | st.integers(1, 50), st.integers(1, 20))
def test_each_spaced_particle_belongs_to_one_process(count, total, parts):
    chosen = evenly_spaced(count, total)
    assert len(chosen) == min(count, total)
    assert all(0 <= particle < total for particle in chosen)
    for index in range(parts):
        block = share(total, parts, index)
        assert list(chosen[within(chosen, block)]) == [p for p in chosen if block.start <= p < block.stop]
