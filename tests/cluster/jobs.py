"""Small jobs for the cluster's tests, and ways to follow them."""

import dlr_mpi as dlr
from tests.cluster.hosts import wait_for
from tests.launch import DLR_MPI, ROOT

SCRIPTS = ROOT / "slurm"
PMIX = {"SLURM_MPI_TYPE": "pmix"}

# While the file `slow` exists, a step takes long enough for the job to meet its time limit.
MODEL = """\
import os, time
import numpy as np
import dlr_mpi as dlr

def energy(t, x):
    return (x * x).sum(axis=0)

def build(rate=1.0):
    slow = os.path.abspath("slow")

    def drift(t, x):
        x = np.frombuffer(x.tobytes()).reshape(x.shape)  # cannot be traced, so every step calls it
        if x.shape[1] > 25 and os.path.exists(slow):  # the checks before a run pass fewer particles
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

STUDY = """\
[model]
name = "decay.py:build"

[solver]
rank = 2
t_end = 1
dt = 0.005

[study]
vary = "particles"
values = [16, 64]
runs = 2
reference = { particles = 300 }
"""

ESTIMATE = """\
[model]
name = "decay.py:build"

[solver]
rank = 3
t_end = 1
dt = 0.004

[estimate]
observable = "decay.py:energy"
rtol = 0.02
"""

FILES = {"decay.py": MODEL, "job.toml": JOB, "study.toml": STUDY, "estimate.toml": ESTIMATE}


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


def errors(file):
    with dlr.open(file) as result:
        assert result.status == "finished"
        return result.error_t[...]


def levels(file):
    """All of an answer's levels but their times."""
    with dlr.open(file) as answer:
        assert answer.status == "finished" and answer.met
        return [level[:-1] for level in answer.levels]


def direct(slurm, work, *changes, command="run", job="job.toml"):
    """The file of a job that one process has run without SLURM."""
    options = [word for change in changes for word in ("--set", change)]
    done = slurm(*DLR_MPI, command, job, "-o", "direct.h5", *options, cwd=work)
    assert done.returncode == 0, done.stderr
    return work / "direct.h5"


def submit_slow(slurm, work, *arguments, env=PMIX):
    """Submit a job, and wait until it is stepping slowly."""
    (work / "slow").touch()
    job = slurm.submit(*arguments, cwd=work, env=env)
    wait_for(lambda: " left\n" in logs(work) or "srun: error" in logs(work), "the first steps")
    assert "srun: error" not in logs(work), logs(work)
    return job
