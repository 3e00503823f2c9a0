"""``dlr-mpi doctor``: what this installation runs on, and whether it can write in parallel."""

import importlib
import platform
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import h5py
import threadpoolctl

from dlr_mpi import __version__
from dlr_mpi.cli import site
from dlr_mpi.cli.console import counted
from dlr_mpi.parallel.mpi import launch
from dlr_mpi.parallel.team import Team
from dlr_mpi.run.failing import guard_script
from dlr_mpi.storage.writers import try_parallel_write, writer_name


def doctor() -> None:
    """Collective."""
    team = Team.of()
    guard_script(team)
    nodes = team.nodes()
    processes = f"{counted(team.size, 'process', 'processes')} on {counted(nodes, 'node')}"

    def report(topic: str, finding: str) -> None:
        if team.is_root:
            print(f"{topic:<9} {finding}", flush=True)

    report("dlr-mpi", f"{__version__}, on Python {platform.python_version()} at {sys.executable}")
    for topic, finding in team.on_root(lambda: [*_mpi(processes), *_numerics()]):
        report(topic, finding)
    kind = "parallel" if h5py.get_config().mpi else "serial"
    report("HDF5", f"{h5py.version.hdf5_version}, {kind}, in h5py {h5py.__version__}")
    report("driver", writer_name(team))
    try_parallel_write(team, Path.cwd())
    report("write", f"ok: {processes} wrote one file in {Path.cwd()}, and it read back right")


def _mpi(processes: str) -> Iterator[tuple[str, str]]:
    library = site.library()
    if library is None:
        yield "MPI", "none found, so jobs run as one process"
        return
    origin = ", from pip; on a cluster, uninstall `mpich` to use the site's MPI" if library.from_pip else ""
    yield "MPI", f"{library.vendor} {library.version}{origin}"
    started_by = launch().launcher
    yield "launcher", f"{started_by or 'none; put `mpiexec -n 2` or `srun` first to test one'}: {processes}"
    on_path = None if started_by else shutil.which("mpiexec")
    if on_path and _is_open_mpi(on_path) != (library.vendor == "Open MPI"):
        own = site.mpiexec() if site.mpiexec() != on_path else f"the one that came with {library.vendor}"
        yield "mpiexec", f"{on_path} belongs to another MPI library and will not work; use {own}"
    elif not started_by:
        yield "mpiexec", on_path or site.mpiexec() or "not found"
    if shutil.which("srun"):
        option = library.srun_option
        yield "srun", f"use --mpi={option}" if option else "use the site's default --mpi, or else pmi2"


def _is_open_mpi(launcher: str) -> bool:
    answer = subprocess.run(
        [launcher, "--version"], capture_output=True, stdin=subprocess.DEVNULL, timeout=60
    )
    return b"open-mpi" in answer.stdout or b"Open MPI" in answer.stdout


def _numerics() -> Iterator[tuple[str, str]]:
    importlib.import_module("scipy.linalg")  # This loads SciPy's BLAS, which may differ from NumPy's.
    for pool in threadpoolctl.threadpool_info():
        if pool["user_api"] == "blas":
            tuning = f" for {pool['architecture']}" if pool.get("architecture") else ""
            yield "BLAS", f"{pool['internal_api']} {pool['version']}{tuning}, {Path(pool['filepath']).name}"
    names = {"numpy": "NumPy", "scipy": "SciPy", "numba": "Numba", "mpi4py": "mpi4py"}
    yield "packages", ", ".join(f"{names[n]} {importlib.import_module(n).__version__}" for n in names)
