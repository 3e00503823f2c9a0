"""The built-in models. Each is a function that returns an `SDE`."""

from dlr_mpi.models.allen_cahn import allen_cahn
from dlr_mpi.models.burgers import burgers
from dlr_mpi.models.projected import projected, projected_degenerate
from dlr_mpi.models.sadr import sadr

__all__ = ["allen_cahn", "burgers", "projected", "projected_degenerate", "sadr"]
