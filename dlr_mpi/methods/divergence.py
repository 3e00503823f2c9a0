"""Finding the particle that took a run to NaN or overflow."""

import math

import numpy as np

from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.errors import RunError
from dlr_mpi.parallel.partition import slices
from dlr_mpi.parallel.team import Team


class Diverged(RunError):
    """A particle became NaN, or overflowed."""


def diverged(ensemble: Ensemble, t: float, team: Team) -> Diverged:
    """The error for the step from `t`, naming the first broken particle, or else the largest. Collective."""
    store, particles = ensemble.store[: len(ensemble.U)], ensemble.particles
    worst = (-1.0, 0, False)
    for piece in slices(len(particles), 2**16):
        sizes = np.abs(store[:, piece]).max(axis=0)
        at = int(np.nan_to_num(sizes, nan=math.inf, posinf=math.inf).argmax())
        is_nan = math.isnan(sizes[at])
        worst = max(worst, (math.inf if is_nan else float(sizes[at]), -particles[piece][at], is_nan))
    _, particle, is_nan = team.fold(worst, max)
    return Diverged(
        f"particle {-particle} {'became NaN' if is_nan else 'overflowed'} in the step from t = {t:g}; try a "
        "smaller dt, or Linear(A, implicit=True) for a stiff term, and check that the model's functions are "
        "defined wherever a particle can go, as with sqrt(maximum(x, 0))"
    )
