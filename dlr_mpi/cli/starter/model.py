"""A model to start from: a rod that cools, reacts, and is heated at random.

    du = (diffusion * u_xx + u - u^3) dt + noise * sum over i of sin(i pi x) / i^2 dW_i

on 0 < x < 1, with u = 0 at both ends. Change it into your own.
"""

import numpy as np
import scipy.sparse

import dlr_mpi as dlr


def build(dim: int = 100, diffusion: float = 0.05, noise: float = 0.3) -> dlr.SDE:
    """The keys of [model] in job.toml arrive here as arguments."""
    h = 1 / (dim + 1)
    x = h * np.arange(1, dim + 1)
    u_xx = scipy.sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(dim, dim)) / h**2
    waves = np.arange(1, 9)

    return dlr.SDE(
        dim=dim,
        # The terms are summed. Any function f(t, u) is a term too: u is (dim, n), one particle a column.
        drift=[
            dlr.Linear(diffusion * u_xx, implicit=True),  # implicit, so that a fine grid needs no tiny dt
            dlr.Pointwise(lambda u: u - u * u * u),
        ],
        noise=dlr.Additive(noise * np.sin(np.pi * np.outer(x, waves)) / waves**2),  # (dim, 8)
        initial=np.sin(np.pi * x),  # every particle starts here
        observables={"energy": lambda t, u: h * (u * u).sum(axis=0)},
        coords=x,
    )
