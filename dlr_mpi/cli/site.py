"""Which MPI this installation uses, found out without starting it."""

import importlib.metadata
import shutil
import sys
from pathlib import Path
from typing import NamedTuple

from dlr_mpi.parallel.mpi import mpi_vendor, srun_option


class Library(NamedTuple):
    vendor: str
    version: str
    from_pip: bool

    @property
    def srun_option(self) -> str | None:
        """The value of ``srun --mpi`` to use. It is None for a site's own MPICH, where the default works."""
        return srun_option(self.vendor) if self.from_pip or self.vendor == "Open MPI" else None


def library() -> Library | None:
    """The MPI library that mpi4py loads, if any."""
    if (found := mpi_vendor()) is None:
        return None
    vendor, version = found
    from_pip = vendor == "MPICH" and any(importlib.metadata.distributions(name="mpich"))
    return Library(vendor, ".".join(map(str, version)), from_pip)


def mpiexec() -> str | None:
    """The launcher in this Python environment, or else the one on the PATH."""
    return shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
