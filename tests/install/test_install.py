"""The package as users get it: installed outside the checkout. `make test-install` runs these."""

import shutil
import sys

import h5py
import pytest

from tests.launch import ROOT, run

pytestmark = pytest.mark.install


def succeed(*command, **options):
    done = run(command, timeout=900, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def url_of(source, tmp_path):
    """The working tree's package, as a wheel or as a git repository."""
    copy = tmp_path / "source"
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


@pytest.mark.parametrize("source, read_only", [("wheel", True), ("git", False)])
def test_init_then_run_without_and_with_the_extra(source, read_only, tmp_path):
    url, environment, work = url_of(source, tmp_path), tmp_path / "env", tmp_path / "work"
    command = environment / "bin/dlr-mpi"
    install = [environment / "bin/python", "-m", "pip", "install", "--no-compile"]
    env = {"NUMBA_CACHE_DIR": ""}
    if read_only:
        env |= {"HOME": "/dev/null", "XDG_CACHE_HOME": "/dev/null"}

    def finishes(result, *launcher):
        done = succeed(*launcher, command, "run", "job.toml", "-o", result, cwd=work, env=env)
        with h5py.File(work / result) as file:
            assert file["complete"][:].all()
            return done.stderr, file["mean"][-1]

    succeed(sys.executable, "-m", "venv", environment)
    succeed(*install, f"dlr-mpi @ {url}")
    assert not (environment / "bin/mpiexec").exists()
    succeed(command, "init", work)
    # Whether or not this machine has an MPI library of its own, this is one process.
    printed, alone = finishes("alone.h5")
    assert "on 1 process" in printed

    succeed(*install, f"dlr-mpi[mpich] @ {url}")
    for cached in list(environment.rglob("*.nbc")):
        cached.unlink()
    if read_only:
        make_read_only(environment)
    printed, together = finishes("together.h5", environment / "bin/mpiexec", "-n", 4)
    assert "on 4 processes" in printed
    assert together == pytest.approx(alone, rel=1e-6)
    assert any(environment.rglob("*.nbc")) != read_only
    if not read_only:  # what four processes cached at once must load again
        assert (finishes("again.h5", environment / "bin/mpiexec", "-n", 4)[1] == together).all()
    shutil.rmtree(environment)
