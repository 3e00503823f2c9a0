"""Sobol indices on any number of processes."""

import numpy as np
import pytest
from mpi4py import MPI

import dlr_mpi as dlr
from tests.estimators.sensitivity_coverage import Rod, dear_full_order

pytestmark = pytest.mark.mpi
WORLD = MPI.COMM_WORLD


@pytest.mark.parametrize("observable", [None, lambda t, x, p: x[3:5] ** 2])
def test_the_indices_do_not_depend_on_the_process_count(observable, mpi_tmp_path):
    """On 3 processes, some rows of the design lie on two."""
    asked = {"t_end": 0.2, "dt": 0.05, "at": [0.1, 0.2], "atol": 0.1, "rank": 3}
    with dear_full_order():
        shared = dlr.sensitivity(Rod(24).sde, observable, file=mpi_tmp_path / "shares.h5", **asked)
        alone = dlr.sensitivity(Rod(24).sde, observable, comm=MPI.COMM_SELF, **asked)
    assert shared.met and 0 < shared.replays < shared.rows == alone.rows
    np.testing.assert_allclose([shared.first, shared.total], [alone.first, alone.total], atol=1e-7)


def test_a_failure_on_one_process_fails_all(mpi_tmp_path):
    file = mpi_tmp_path / "shares.h5"

    def observable(t, x, p):
        if WORLD.rank == WORLD.size - 1 and file.exists():
            raise ZeroDivisionError("only here")
        return x[0]

    with pytest.raises(dlr.RunError, match="only here"):
        dlr.sensitivity(Rod(4).sde, observable, t_end=0.1, dt=0.05, file=file)
