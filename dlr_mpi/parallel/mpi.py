"""Starting MPI, as late as possible."""

import functools
import logging
from typing import Any

log = logging.getLogger("dlr_mpi")


@functools.cache
def load_mpi() -> Any:
    """Start MPI and return ``mpi4py.MPI``, or None if there is no MPI library."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        log.warning("No MPI library was found, so this runs as one process.")
        return None
    return MPI
