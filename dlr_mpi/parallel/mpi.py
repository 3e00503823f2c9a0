"""Starting MPI, as late as possible, and noticing a launcher that it cannot talk to."""

import functools
import logging
import os
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

from dlr_mpi.errors import InputError

log = logging.getLogger("dlr_mpi")

_FIRST_SPECIAL_STEP = 0xFFFFFFF0  # SLURM numbers the batch script and salloc's shell from here up.
_start_is_put_off = False


class Launch(NamedTuple):
    """What a launcher told this process through its environment."""

    launcher: str | None = None
    processes: int = 1
    process: int = 0


def launch(env: Mapping[str, str] = os.environ) -> Launch:
    """How this process was started. It does not start MPI.

    The size of an allocation, such as SLURM_NTASKS, does not count: a script may run one process in it.
    """

    def told(launcher: str, count: str, index: str) -> Launch | None:
        values = [env.get(name, "") for name in (count, index)]
        return Launch(launcher, *map(int, values)) if all(map(str.isdecimal, values)) else None

    step = env.get("SLURM_STEP_ID", "")
    # Under `srun --pty bash`, the commands typed into that one shell inherit the whole step's size.
    in_step = step.isdecimal() and int(step) < _FIRST_SPECIAL_STEP and "SLURM_PTY_PORT" not in env
    by_srun = told("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID") if in_step else None
    # An mpiexec may start its helpers with srun, so its own variables come first.
    by_hydra = told("MPICH's mpiexec", "PMI_SIZE", "PMI_RANK") if "MPI_LOCALNRANKS" in env else None
    return (
        told("Open MPI's mpiexec", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK")
        or by_hydra
        or by_srun
        or (None if "SLURM_PTY_PORT" in env else told("the launcher", "PMI_SIZE", "PMI_RANK"))
        or Launch()
    )


def mpi_vendor() -> tuple[str, tuple[int, ...]] | None:
    """The MPI library's name and version, if there is one. It does not start MPI, which `load_mpi` still can."""
    import mpi4py

    global _start_is_put_off
    if "mpi4py.MPI" not in sys.modules and mpi4py.rc.initialize:
        mpi4py.rc.initialize, mpi4py.rc.finalize, _start_is_put_off = False, True, True
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return None
    return MPI.get_vendor()


@functools.cache
def load_mpi() -> Any:
    """Start MPI and return ``mpi4py.MPI``, or None if there is no MPI library. Collective.

    Raises InputError if a launcher started several processes and each of them would run the job alone.
    """
    started = launch()
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        way_out = "load your site's MPI module, or on a workstation run `pip install mpich`"
        if started.processes > 1:
            raise InputError(
                f"{started.launcher} started {started.processes} processes, but no MPI library was found, "
                f"so each would run the whole job alone; {way_out}"
            ) from None
        log.warning("No MPI library was found, so this runs as one process. To use more, %s.", way_out)
        return None
    if _start_is_put_off and not MPI.Is_initialized():
        MPI.Init_thread()
    if not MPI.Is_initialized() or MPI.Is_finalized():
        raise InputError("MPI is not running; make the simulation after MPI.Init() and before MPI.Finalize()")
    if started.processes > 1 and MPI.COMM_WORLD.Get_size() == 1:
        raise InputError(_mismatch(started, MPI.get_vendor()[0]))
    return MPI


def srun_option(vendor: str) -> str:
    """The value of ``srun --mpi`` that an MPI library, named as mpi4py names it, usually needs."""
    return "pmix" if vendor == "Open MPI" else "pmi2"


def _mismatch(started: Launch, vendor: str) -> str:
    option = f"`srun --mpi={srun_option(vendor)}`"
    if started.launcher == "srun":
        way_out = f"start it with {option} (`srun --mpi=list` shows what your site offers)"
    else:
        way_out = f"use the mpiexec that came with {vendor}, or under SLURM {option}"
    return (
        f"{started.launcher} started {started.processes} processes, but the MPI library ({vendor}) sees "
        f"only one, so each would run the whole job and write the same file; {way_out}"
    )
