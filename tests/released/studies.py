"""What a resumed study of any release must satisfy."""

import h5py
import numpy as np

import dlr_mpi as dlr


def assert_resumed_as_released(name):
    with (
        dlr.open(f"{name}-stopped.h5") as ours,
        dlr.open(f"{name}.h5") as theirs,
        h5py.File(f"{name}.h5") as file,
    ):
        assert ours.status == theirs.status == "finished"
        for key in ("error_sup", "error_t"):
            np.testing.assert_array_equal(getattr(theirs, key), file[key])
            np.testing.assert_allclose(getattr(ours, key), file[key], rtol=1e-7, atol=1e-12)
