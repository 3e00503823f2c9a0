"""The checksum by which processes compare their copies of U."""

import numpy as np

from dlr_mpi.methods.replicas import checksum


def test_roundings_in_opposite_directions_do_not_cancel():
    random = np.random.default_rng(0)
    U = random.uniform(0.5, 1, (3, 50))
    for _ in range(200):
        other = U.copy()
        places = random.choice(U.size, 2, replace=False)
        other.flat[places] = np.nextafter(U.flat[places], [0, 2])
        assert checksum(other) != checksum(U) == checksum(U.copy())
