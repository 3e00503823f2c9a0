"""The shipped batch scripts, submitted to a real SLURM, on Open MPI and parallel HDF5."""

import os

import numpy as np
import pytest

import dlr_mpi as dlr
from tests.launch import DLR_MPI, ROOT, run

pytestmark = pytest.mark.cluster

SCRIPTS = ROOT / "slurm"
PMIX = {"SLURM_MPI_TYPE": "pmix"}
QUICK = {"DLR_BENCH_QUICK": "1"}

# While the file `slow` exists, a step takes long enough for the job to meet its time limit.
MODEL = """\
import os, time
import numpy as np
import dlr_mpi as dlr

def build(rate=1.0):
    slow = os.path.abspath("slow")

    def drift(t, x):
        if os.path.exists(slow):
            time.sleep(0.1)
        return -rate * x

    return dlr.SDE(dim=4, drift=drift, noise=dlr.Additive(np.eye(4)[:, :2]), initial=lambda r: r.normal(4))
"""

JOB = """\
[model]
name = "decay.py:build"

[solver]
rank = 4
particles = 101
t_end = 1
dt = 1e-3
"""

STUDY = """
[study]
vary = "particles"
values = [16, 64]
runs = 2
reference = { particles = 300 }
"""


@pytest.fixture
def work(tmp_path):
    folder = tmp_path / "my runs"
    folder.mkdir()
    (folder / "decay.py").write_text(MODEL)
    (folder / "job.toml").write_text(JOB)
    return folder


def logs(work):
    return "".join(file.read_text() for file in sorted(work.glob("slurm-*.out")))


def finish(slurm, job, work):
    record = slurm.end_of(job)
    assert record["JobState"] == "COMPLETED", logs(work)
    return record


def final(file):
    with dlr.open(file) as result:
        assert result.status == "finished"
        return result.samples()


def direct(slurm, work, *changes):
    """The final particles of job.toml, run by one process without SLURM."""
    options = [word for change in changes for word in ("--set", change)]
    done = slurm(*DLR_MPI, "run", "job.toml", "-o", "direct.h5", *options, cwd=work)
    assert done.returncode == 0, done.stderr
    return final(work / "direct.h5")


def submit_slow(slurm, work, *arguments):
    (work / "slow").touch()
    job = slurm.submit("--ntasks=2", *arguments, cwd=work, env=PMIX)
    slurm.wait_for(lambda: " left\n" in logs(work) or "srun: error" in logs(work), "the first steps")
    assert "srun: error" not in logs(work), logs(work)
    return job


def test_the_daemons_listen_on_loopback_only(slurm):
    addresses = [line.split()[3] for line in slurm("ss", "-Hltn").stdout.splitlines()]
    assert sorted(addresses) == ["127.0.0.1:6817", "127.0.0.1:6818"]


def test_doctor_writes_through_the_mpio_driver(slurm, work):
    done = slurm("srun", "-n3", *DLR_MPI, "doctor", cwd=work, env=PMIX)
    assert done.returncode == 0, done.stderr
    for finding in ("Open MPI", "srun: 3 processes", "mpio", "--mpi=pmix", "ok: 3 processes"):
        assert finding in done.stdout


def test_a_run_requeues_itself_before_its_time_limit(slurm, work):
    job = submit_slow(slurm, work, SCRIPTS / "run.sbatch", "job.toml")
    slurm("scontrol", "update", f"JobId={job}", "TimeLimit=5")  # the script's signal is due now
    slurm.wait_for(lambda: slurm.show(job)["Restarts"] == "1", "the requeue")
    with dlr.open(work / "job.h5") as result:
        assert result.status == "stopped" and result.t[-1] < 1
    (work / "slow").unlink()
    slurm("scontrol", "update", f"JobId={job}", "TimeLimit=60")
    assert finish(slurm, job, work)["Restarts"] == "1"
    assert not (work / "job.h5.checkpoint").exists()
    np.testing.assert_allclose(final(work / "job.h5"), direct(slurm, work), atol=1e-10)


def test_a_cancelled_run_leaves_a_checkpoint_and_stays_away(slurm, work):
    job = submit_slow(slurm, work, SCRIPTS / "run.sbatch", "job.toml")
    slurm("scancel", job)
    record = slurm.end_of(job)
    assert (record["JobState"], record["Restarts"]) == ("CANCELLED", "0")
    assert (work / "job.h5.checkpoint").exists(), logs(work)


def test_a_failed_run_is_not_requeued(slurm, work):
    job = slurm.submit(SCRIPTS / "run.sbatch", "job.toml", "--set", "solver.rank=9", cwd=work, env=PMIX)
    record = slurm.end_of(job)
    assert (record["ExitCode"], record["Restarts"]) == ("2:0", "0")
    assert logs(work).count("solver.rank is 9") == 1


def test_a_sweep_gives_each_task_its_value_and_its_own_paths(slurm, work):
    rates = ["1.0", "1.0", "3.0"]
    array = slurm.submit(
        "--array=0-2%1", SCRIPTS / "sweep.sbatch", "job.toml", "model.rate", *rates, cwd=work, env=PMIX
    )
    for task in range(3):
        finish(slurm, f"{array}_{task}", work)
    first, second, third = (final(work / f"job-{task}.h5") for task in range(3))
    assert abs(np.corrcoef(first.ravel(), second.ravel())[0, 1]) < 0.3
    np.testing.assert_allclose(third, direct(slurm, work, "model.rate=3.0", "solver.seed=2"), atol=1e-10)


def test_a_sweep_requeues_only_the_task_that_was_stopped(slurm, work):
    sweep = [SCRIPTS / "sweep.sbatch", "job.toml", "solver.t_end", "0.002", "1"]
    array = submit_slow(slurm, work, "--array=0-1%1", *sweep)
    slurm("scancel", "--signal=USR1", f"{array}_1")
    slurm.wait_for(lambda: slurm.show(f"{array}_1")["Restarts"] == "1", "the requeue")
    (work / "slow").unlink()
    assert [finish(slurm, f"{array}_{task}", work)["Restarts"] for task in (0, 1)] == ["0", "1"]


def test_a_study(slurm, work):
    (work / "study.toml").write_text(JOB.replace("rank = 4", "rank = 2").replace("1e-3", "0.02") + STUDY)
    finish(
        slurm, slurm.submit("--ntasks=2", SCRIPTS / "study.sbatch", "study.toml", cwd=work, env=PMIX), work
    )
    with dlr.open(work / "study.h5") as result:
        assert result.status == "finished"
    assert "slope" in logs(work)


def test_the_starter_script_runs_as_it_is(slurm, tmp_path):
    assert run([*DLR_MPI, "init", tmp_path]).returncode == 0
    finish(slurm, slurm.submit("run.sbatch", cwd=tmp_path), tmp_path)
    assert "on 2 processes" in logs(tmp_path)
    assert final(tmp_path / "job.h5").shape == (100, 10_000)


def test_one_process_run_directly_in_a_larger_allocation_is_fine(slurm, work):
    finish(slurm, slurm.submit("--ntasks=4", "--wrap=dlr-mpi run job.toml", cwd=work), work)
    assert "on 1 process" in logs(work)


def test_srun_without_an_mpi_plugin_is_refused(slurm, work):
    # It is MPICH that goes on as separate one-process jobs; Open MPI aborts by itself.
    python = ROOT / os.environ["MPICH_PYTHON"]
    done = slurm("srun", "-n2", "--mpi=none", python, "-m", "dlr_mpi", "run", "job.toml", cwd=work)
    assert done.returncode == 2
    assert done.stderr.count("--mpi=pmi2") == 1
    assert not (work / "job.h5").exists()
    done = slurm("srun", "-n2", "--mpi=pmi2", python, "-m", "dlr_mpi", "run", "job.toml", cwd=work)
    assert done.returncode == 0 and "on 2 processes" in done.stderr


def test_the_scaling_benchmark_reports(slurm, tmp_path):
    script = [SCRIPTS / "scaling.sbatch", "--particles", "2000"]
    log = f"--output={tmp_path}/slurm-%j.out"
    finish(slurm, slurm.submit("--ntasks=2", log, *script, cwd=ROOT, env=PMIX | QUICK), tmp_path)
    assert "2 processes: speed-up" in logs(tmp_path)
