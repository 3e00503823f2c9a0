"""Stochastic advection, diffusion and reaction on an interval."""

import functools
from collections.abc import Callable

import numpy as np

from dlr_mpi import SDE, Additive, Linear, LowRank, Pointwise, simd
from dlr_mpi.common import checks
from dlr_mpi.kernels.compile import kernel
from dlr_mpi.models import cells


def sadr(
    *,
    dim: int = 25,
    diffusion: float = 0.05,
    velocity: float = 0.01,
    reaction: float = 0.01,
    noises: int = 5,
    implicit: bool = False,
    points: int | None = None,
) -> SDE:
    """du = (diffusion u_xx − velocity u_x + reaction sin u) dt + Σ 2⁻ⁱ cos(iπx) dW_i on [0, 1].

    The slope is zero at both ends, and the start is Σ cos(iπx) N_i(0, 1).

    Parameters
    ----------
    dim
        The number of cells.
    noises
        The number of terms in both sums, from i = 0.
    implicit
        Step advection and diffusion implicitly.
    points
        Sample the reaction at this many cells, and not at all of them.
    """
    dim = checks.integer("model.dim", dim, least=2, most=cells.MAX_CELLS)
    diffusion = checks.number("model.diffusion", diffusion, least=0)
    velocity = checks.number("model.velocity", velocity)
    reaction = checks.number("model.reaction", reaction)
    noises = checks.integer("model.noises", noises, least=1, most=cells.MAX_NOISES)
    implicit = checks.flag("model.implicit", implicit)
    points = None if points is None else checks.integer("model.points", points, least=1)

    waves = np.arange(noises)
    modes = cells.cosines(dim, waves)
    transport = diffusion * cells.second_difference(dim) - velocity * cells.first_difference(dim)
    return SDE(
        dim=dim,
        drift=[
            Linear(transport, implicit=implicit),
            Pointwise(_scaled_sine(reaction), points=points),
        ],
        noise=Additive(modes * 0.5**waves),
        initial=LowRank(modes, lambda random: random.normal(noises)),
        coords=cells.centres(dim),
    )


@functools.cache
def _scaled_sine(scale: float) -> Callable[[np.ndarray], np.ndarray]:
    @kernel
    def reaction(u: np.ndarray) -> np.ndarray:
        out = simd.sin(u)
        out *= scale
        return out

    return reaction
