"""Starting real processes from a test."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
DLR_MPI = [sys.executable, "-m", "dlr_mpi"]

_LAUNCHER_PREFIXES = ("PMI_", "PMIX_", "OMPI_", "HYDRA_", "HYDI_", "MPI_LOCAL", "SLURM_")


def mpiexec(n):
    """The words that start a command on n processes. The variable MPIEXEC names another launcher."""
    beside_python = shutil.which("mpiexec", path=Path(sys.executable).parent)
    launcher = shlex.split(os.environ.get("MPIEXEC", "")) or [beside_python or "mpiexec"]
    return [*launcher, "-n", str(n)]


def clean_env():
    """This process's environment, less what would make a child take itself for part of an MPI job."""
    env = {name: value for name, value in os.environ.items() if not name.startswith(_LAUNCHER_PREFIXES)}
    env["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), env.get("PATH", os.defpath)])
    return env


def run(command, *, cwd=None, env=None, timeout=300):
    """Run a command to its end and return the `CompletedProcess`, with `env` added to a clean environment."""
    with subprocess.Popen(
        [str(word) for word in command],
        cwd=cwd,
        env=clean_env() | (env or {}),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            out, err = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            process.terminate()  # a launcher passes this on, where a kill would orphan its processes
            try:
                process.wait(10)
            finally:
                process.kill()
            raise
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)
