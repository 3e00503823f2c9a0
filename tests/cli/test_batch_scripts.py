"""The batch scripts against stand-ins for SLURM's commands. tests/cluster submits them to a real one."""

import os
import sys

import pytest

from tests.launch import ROOT, run

CALLS = {
    "slurm/run.sbatch": ("dlr-mpi run --resume job.toml", "7"),
    "slurm/study.sbatch": ("dlr-mpi study --resume job.toml", "7"),
    "slurm/estimate.sbatch": ("dlr-mpi estimate --resume job.toml", "7"),
    "slurm/sensitivity.sbatch": ("dlr-mpi sensitivity --resume job.toml", "7"),
    "slurm/sweep.sbatch": ("dlr-mpi run --resume job.toml -o job-0.h5", "5_0"),
    "dlr_mpi/cli/starter/run.sbatch": ("dlr-mpi run job.toml --resume", "7"),
}


@pytest.mark.parametrize("status", [0, 1, 75, 137])
@pytest.mark.parametrize("script", CALLS)
def test_only_status_75_is_requeued(tmp_path, script, status):
    for name, code in (("srun", status), ("scontrol", 0)):
        (tmp_path / name).write_text(f'#!/bin/sh\necho {name} "$@"\nexit {code}\n')
        (tmp_path / name).chmod(0o755)
    env = {"SLURM_JOB_ID": "7", "SLURM_ARRAY_JOB_ID": "5", "SLURM_ARRAY_TASK_ID": "0"}
    env["PATH"] = f"{tmp_path}:{os.defpath}"
    done = run(["bash", ROOT / script, "job.toml", "model.rate", "2"], env=env)
    command, job = CALLS[script]
    launched, *after = done.stdout.splitlines()
    assert launched.startswith(f"srun --kill-on-bad-exit {command}")
    assert (done.returncode, after) == (status, [f"scontrol requeue {job}"] * (status == 75))


SIGNALLED_WHILE_EXITING = """
import atexit, os, signal
from dlr_mpi.errors import Stopped
from dlr_mpi.run import signals

atexit.register(os.kill, os.getpid(), signal.SIGTERM)
with signals.catching():
    raise Stopped
"""


@pytest.mark.parametrize(("step", "status"), [("0", 75), ("", -15)])
def test_under_srun_a_late_sigterm_does_not_replace_the_status(step, status):
    env = {"SLURM_STEP_ID": step, "SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": "1"}
    assert run([sys.executable, "-c", SIGNALLED_WHILE_EXITING], cwd=ROOT, env=env).returncode == status
