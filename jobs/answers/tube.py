"""A substance that is fed into a tube at three places, spreads along it, and decays."""

import numpy as np
import scipy.sparse

import dlr_mpi as dlr


def build(cells=1000, noise=0.05):
    places = (np.arange(cells) + 1) / (cells + 1)
    diffusion = (cells + 1) ** 2 * scipy.sparse.diags_array(
        [1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(cells, cells)
    )
    inlets = np.exp(-(((places[:, None] - [0.2, 0.5, 0.8]) / 0.08) ** 2))

    def parameters(random):
        left, middle, right, decay = random.uniform(4)
        return {
            "left inlet": 2 + 2 * left,
            "middle inlet": 1 + middle,
            "right inlet": 2 * right,
            "decay": 1 + 3 * decay,
        }

    return dlr.SDE(
        dim=cells,
        drift=[dlr.Linear(0.02 * diffusion, implicit=True), lambda t, x, p: inlets @ p[:3] - p[3] * x * x],
        noise=dlr.Additive(noise * np.sin(np.pi * np.outer(places, [1, 2, 3]))),
        initial=np.zeros(cells),
        coords=places,
        parameters=parameters,
        observables={"amount": lambda t, x, p: x.mean(axis=0)},
    )
