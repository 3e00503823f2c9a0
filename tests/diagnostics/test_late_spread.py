"""A spread that has only just begun is no measure for the step error."""

import numpy as np
import pytest

import dlr_mpi as dlr
from tests.harness import warnings_in


@pytest.mark.parametrize(("size", "count"), [(0.3, 0), (0.003, 1)])
@pytest.mark.parametrize(
    "onset",
    [lambda t: 1.0 * (t > 0.399), lambda t: min(np.exp(40 * (t - 0.6)), 1)],
    ids=["sudden", "gradual"],
)
def test_a_late_spread_is_judged_once_it_has_formed(onset, size, count, caplog, tmp_path):
    sde = dlr.SDE(1, lambda t, x: -x, dlr.Additive(lambda t: [[size * onset(t)]]), [10.0])
    sim = dlr.Simulation(sde, rank=1, particles=200, t_end=1, dt=0.005)
    sim.run(dlr.Output(tmp_path / "run.h5", every=0.01))
    assert ["halving the time step" in message for message in warnings_in(caplog)] == [True] * count
