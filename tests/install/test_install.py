"""The package as users get it: installed outside the checkout. `make test-install` runs these."""

import shutil
import sys

import h5py
import pytest

import dlr_mpi as dlr
from tests.launch import ROOT, run

pytestmark = pytest.mark.install


def succeed(*command, cwd=None, env=None):
    done = run(command, cwd=cwd, env={"PYTHONPATH": ""} | (env or {}), timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def url_of(source, tmp_path):
    """The working tree's package, as a wheel or as a git repository."""
    copy = tmp_path / source
    shutil.copytree(ROOT / "dlr_mpi", copy / "dlr_mpi", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        succeed(sys.executable, "-m", "build", "--outdir", tmp_path, copy)
        return next(tmp_path.glob("*.whl")).as_uri()
    author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    for step in (["init"], ["add", "."], [*author, "commit", "-m", "Package"]):
        succeed("git", *step, cwd=copy)
    return "git+" + copy.as_uri().replace("file://", "file://localhost")  # older pips want a host


def make_read_only(environment):
    """Leave the installed package nowhere to cache. Permission bits would not hold root back; a file does."""
    package = next(environment.glob("lib/*/site-packages/dlr_mpi"))
    for marker in list(package.rglob("__init__.py")):
        shutil.rmtree(marker.with_name("__pycache__"), ignore_errors=True)
        marker.with_name("__pycache__").touch()


def test_init_then_run_from_a_wheel_and_then_from_git_with_the_extra(tmp_path):
    environment, work = tmp_path / "env", tmp_path / "work"
    command, pip = environment / "bin/dlr-mpi", [environment / "bin/python", "-m", "pip"]

    def finishes(result, processes=None, **env):
        launcher = [environment / "bin/mpiexec", "-n", processes] if processes else []
        env |= {"NUMBA_CACHE_DIR": "", "PYTHONDONTWRITEBYTECODE": ""}
        done = succeed(*launcher, command, "run", "job.toml", "-o", result, cwd=work, env=env)
        # Whether or not this machine has an MPI library of its own, there is one process without a launcher.
        assert f"on {processes or 1} process" in done.stderr
        with h5py.File(work / result) as file:
            assert file["complete"][:].all()
            return file["mean"][-1]

    succeed(sys.executable, "-m", "venv", environment)
    succeed(*pip, "install", "--no-compile", f"dlr-mpi @ {url_of('wheel', tmp_path)}")
    assert not (environment / "bin/mpiexec").exists()
    assert f"Version: {dlr.__version__}\n" in succeed(*pip, "show", "dlr-mpi").stdout
    succeed(command, "init", work)
    alone = finishes("alone.h5")

    succeed(*pip, "uninstall", "--yes", "dlr-mpi")
    succeed(*pip, "install", "--no-compile", f"dlr-mpi[mpich] @ {url_of('git', tmp_path)}")
    for cached in list(environment.rglob("*.nbc")):
        cached.unlink()
    together = finishes("together.h5", 4)
    assert together == pytest.approx(alone, rel=1e-6) and any(environment.rglob("*.nbc"))
    assert (finishes("again.h5", 4) == together).all()  # What four processes cached at once must load again.

    make_read_only(environment)
    homeless = finishes("homeless.h5", 2, HOME="/dev/null", XDG_CACHE_HOME="/dev/null")
    assert homeless == pytest.approx(alone, rel=1e-6) and not any(environment.rglob("*.nbc"))
    shutil.rmtree(environment)
