"""Jobs on several nodes, which talk over TCP and share a folder."""

import numpy as np
import pytest

import dlr_mpi as dlr
from tests.cluster import delay
from tests.cluster.hosts import ADDRESSES, wait_for
from tests.cluster.jobs import PMIX, SCRIPTS, direct, errors, final, finish, levels, logs, submit_slow
from tests.launch import DLR_MPI
from tests.run.cases import assert_complete_rows_agree

pytestmark = pytest.mark.cluster


def test_each_node_has_its_own_name_and_can_reach_only_the_others(slurm):
    assert sorted(slurm("srun", "--nodes=3", "hostname").stdout.split()) == ["n1", "n2", "n3"]
    routes = slurm("srun", "--nodes=3", "ip", "route").stdout + slurm("ip", "route").stdout
    assert {line.split()[0] for line in routes.splitlines()} == {"10.77.0.0/24"}
    assert {line.split()[-1] for line in routes.splitlines()} == set(ADDRESSES.values())


@pytest.mark.parametrize(
    ("command", "job", "numbers"),
    [("run", "job.toml", final), ("study", "study.toml", errors), ("estimate", "estimate.toml", levels)],
)
def test_three_nodes_give_the_numbers_of_one(slurm, work, command, job, numbers):
    before = [node.packets_sent() for node in slurm.nodes.values()]
    script = [SCRIPTS / f"{command}.sbatch", job, "-o", "nodes.h5"]
    record = finish(slurm, slurm.submit("--nodes=3", "--ntasks=4", *script, cwd=work, env=PMIX), work)
    assert record["NodeList"] == "n[1-3]"
    # Each job has 200 steps or more on all processes, and SLURM itself sends fewer packets than that.
    assert all(
        node.packets_sent() > count + 200 for node, count in zip(slurm.nodes.values(), before, strict=True)
    )
    expected = numbers(direct(slurm, work, command=command, job=job))
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(numbers(work / "nodes.h5"), expected, rtol=0, atol=1e-10)


def test_a_study_is_requeued_in_the_middle_of_its_reference(slurm, work):
    job = submit_slow(slurm, work, "--nodes=2", "--ntasks=2", SCRIPTS / "study.sbatch", "study.toml")
    slurm("scancel", "--signal=USR1", job)
    wait_for(lambda: slurm.show(job)["Restarts"] == "1", "the requeue")
    (work / "slow").unlink()
    assert finish(slurm, job, work)["Restarts"] == "1"
    assert "Resuming the reference from t = " in logs(work) and "slope" in logs(work)
    expected = errors(direct(slurm, work, command="study", job="study.toml"))
    np.testing.assert_allclose(errors(work / "study.h5"), expected, rtol=0, atol=1e-10)


def test_a_job_outlives_the_node_that_holds_its_lock(slurm, work):
    often = ["output.checkpoint_minutes=0.01", "output.every=0.005"]
    script = [SCRIPTS / "run.sbatch", "job.toml", *(f"--set={change}" for change in often)]
    job = submit_slow(slurm, work, "--nodes=2-3", "--ntasks=3", *script)
    wait_for((work / "job.h5.checkpoint").exists, "a checkpoint")
    assert slurm.show(job)["NodeList"] == "n[1-3]"
    slurm.nodes["n1"].power_off()
    (work / "slow").unlink()
    assert (work / "job.h5.lock").read_text().endswith(" on n1")
    untouched = direct(slurm, work, *often)
    assert 0 < assert_complete_rows_agree(work / "job.h5", untouched) < 201

    record = finish(slurm, job, work)
    assert (record["Restarts"], record["NodeList"]) == ("1", "n[2-3]")
    assert "from its checkpoint" in logs(work)
    assert assert_complete_rows_agree(work / "job.h5", untouched) == 201
    assert not list(work.glob("job.h5.*"))


def test_a_live_job_on_another_node_keeps_its_lock(slurm, work):
    job = submit_slow(slurm, work, "--ntasks=1", "--nodelist=n1", SCRIPTS / "run.sbatch", "job.toml")
    second = slurm("srun", "--nodelist=n2", *DLR_MPI, "run", "job.toml", "--resume", cwd=work, env=PMIX)
    assert second.returncode == 2
    assert "another job is writing" in second.stderr and "on n1" in second.stderr
    (work / "slow").unlink()
    assert finish(slurm, job, work)["Restarts"] == "0"
    with dlr.open(work / "job.h5") as result:
        assert result.status == "finished"


def test_the_delay_benchmark_delays_the_link(slurm):
    lines = map(str.split, delay.report(slurm, {"DLR_BENCH_TINY": "1"}).splitlines())
    rows = [list(map(float, words)) for words in lines if words[0] == "1"]
    assert len(rows) == 2
    assert all(latency > 0.9 and step > 0.9 for _, latency, step, _, _ in rows)
