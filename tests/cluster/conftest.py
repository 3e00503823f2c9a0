"""A private one-node SLURM, with all its files in a temporary folder, for `make test-cluster`."""

import contextlib
import os
import re
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import pytest

from tests import launch

CONFIGURATION = """\
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket={home}/munge.sock
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
SlurmctldLogFile={home}/slurmctld.log
SlurmdLogFile={home}/slurmd.log
TmpFS={home}
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ReturnToService=2
NodeName=n1 NodeHostname=localhost NodeAddr=127.0.0.1 CPUs=4
PartitionName=test Nodes=n1 Default=YES State=UP
"""


def wait_for(condition, what, seconds=300):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.2)
    return result


class Slurm:
    wait_for = staticmethod(wait_for)

    def __init__(self, home):
        # Open MPI passes over loopback unless it is told to use it.
        self.env = {"SLURM_CONF": str(home / "slurm.conf"), "OMPI_MCA_oob_tcp_if_include": "lo"}

    def __call__(self, *command, cwd=None, env=None):
        return launch.run(command, cwd=cwd, env=self.env | (env or {}))

    def submit(self, *arguments, cwd, env=None):
        done = self("sbatch", "--parsable", *arguments, cwd=cwd, env=env)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def show(self, job):
        return dict(re.findall(r"(\w+)=(\S*)", self("scontrol", "show", "job", job).stdout))

    def end_of(self, job):
        """The job's record once it has ended for good."""

        def ended():
            record = self.show(job)
            if (record["JobState"], record.get("Reason")) == ("PENDING", "BeginTime"):
                # Cut short the two minutes for which a requeued job is held. Not to nothing: slurmd refuses
                # a launch in the same second in which it revoked the job's credential.
                time.sleep(2)
                self("scontrol", "update", f"JobId={job}", "StartTime=now")
            return record["JobState"] in ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT") and record

        return wait_for(ended, f"the end of job {job}")


def stop(pid_file):
    if not pid_file.exists():
        return
    pid = int(pid_file.read_text())

    def gone():
        try:
            return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "Z"
        except (FileNotFoundError, ProcessLookupError):
            return True

    with contextlib.suppress(ProcessLookupError):
        os.kill(pid, signal.SIGTERM)
    wait_for(gone, f"{pid_file.stem} to stop", 60)


@pytest.fixture(scope="session")
def private_slurm():
    assert socket.gethostname() == "localhost", "these tests need the namespace that .ci/cluster-tests makes"
    with tempfile.TemporaryDirectory(prefix="slurm-") as folder, contextlib.ExitStack() as stack:
        home = Path(folder)
        home.chmod(0o755)
        for name in ("state", "spool"):
            (home / name).mkdir()
        (home / "slurm.conf").write_text(CONFIGURATION.format(home=home))
        (home / "munge.key").touch(0o600)
        (home / "munge.key").write_bytes(os.urandom(128))
        cluster = Slurm(home)
        munge_files = {"key-file": "key", "socket": "sock", "log-file": "log", "seed-file": "seed"}
        munged = [f"--{option}={home}/munge.{ending}" for option, ending in munge_files.items()]
        daemons = {"munged": [*munged, f"--pid-file={home}/munged.pid"], "slurmctld": [], "slurmd": ["-Nn1"]}
        for name, options in daemons.items():
            stack.callback(stop, home / f"{name}.pid")
            subprocess.run([f"/usr/sbin/{name}", *options], env=launch.clean_env() | cluster.env, check=True)
        wait_for(lambda: cluster("sinfo", "-h", "-o", "%t").stdout.strip() == "idle", "the node", 60)
        yield cluster


@pytest.fixture
def slurm(private_slurm):
    yield private_slurm
    private_slurm("scancel", "--partition=test")
    wait_for(lambda: not private_slurm("squeue", "-h").stdout, "an empty queue", 90)
