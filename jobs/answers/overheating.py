"""A rod that makes more heat the hotter it is, and is also heated at random."""

import numpy as np
import scipy.sparse

import dlr_mpi as dlr


def build(cells=1000, noise=0.3):
    places = (np.arange(cells) + 0.5) / cells
    conduction = cells**2 * scipy.sparse.diags_array(
        [1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(cells, cells)
    )
    waves = np.arange(1, 5)
    return dlr.SDE(
        dim=cells,
        drift=[dlr.Linear(0.1 * conduction, implicit=True), lambda t, x: 0.3 * np.exp(np.minimum(x, 2))],
        noise=dlr.Additive(noise * np.sin(np.pi * np.outer(places, waves)) / waves),
        initial=np.zeros(cells),
        coords=places,
        observables={
            "middle": lambda t, x: x[cells // 2],
            "peak": dlr.Running(lambda t, x: x[cells // 2], "max"),
            "profile": lambda t, x: x[:: max(cells // 50, 1)],
        },
    )
