"""``dlr-mpi estimate``."""

import pytest

import dlr_mpi as dlr
from tests.estimators.coverage import numbers
from tests.launch import ROOT

MODEL = """\
import dlr_mpi as dlr

def place(t, x):
    return x[0]

def build():
    return dlr.SDE(1, lambda t, x: -x, dlr.Additive([[1.0]]), [0.0], observables={"place": place})
"""

JOB = """\
[model]
name = "walk.py:build"

[solver]
t_end = 1
dt = 0.25
seed = 3

[estimate]
observable = "place"
above = 1
rtol = 0.2
"""


@pytest.fixture(autouse=True)
def job(folder):
    (folder / "walk.py").write_text(MODEL)
    (folder / "ask.toml").write_text(JOB)


@pytest.mark.parametrize("observable", ["place", "walk.py:place"])
def test_a_job_gives_the_answer_of_the_call(cli, observable):
    printed = cli("estimate", "ask.toml", "--set", f"estimate.observable={observable}")
    names = {}
    exec(MODEL, names)
    expected = dlr.estimate(names["build"](), "place", t_end=1, dt=0.25, seed=3, above=1, rtol=0.2)
    with dlr.open("ask.h5") as answer:
        assert numbers(answer) == numbers(expected)
        assert printed.out == f"{answer}\n" and printed.out.startswith("P(place > 1) = ")
    assert "Plain Monte Carlo would take" in cli("info", "ask.h5").out


def test_stop_after_and_resume(cli):
    assert "--resume" in cli("estimate", "ask.toml", "--stop-after", "1e-9", status=75).err
    assert "exists" in cli("estimate", "ask.toml", status=2).err
    resumed = cli("estimate", "ask.toml", "--resume").out
    assert resumed.splitlines()[0] == cli("estimate", "ask.toml", "--overwrite").out.splitlines()[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "ask.toml"], "use `dlr-mpi estimate`"),
        (["study", "ask.toml"], "use `dlr-mpi estimate`"),
        (["estimate", "small.toml"], "has no [estimate] table"),
        (["estimate", "ask.toml", "--set", "estimate.rtol=0"], "both 0"),
        (["estimate", "ask.toml", "--set", "estimate.rtoll=1"], "Did you mean 'rtol'"),
        (["estimate", "ask.toml", "--set", "estimate.observable=speed"], "no such observable"),
        (["estimate", "ask.toml", "--set", "solver.scheme=em"], "solver.scheme is for a run"),
    ],
)
def test_mistakes(cli, folder, arguments, message):
    assert message in cli(*arguments, status=2).err
    assert not list(folder.glob("*.h5*"))


def test_the_example_job_runs(cli):
    changes = ["model.cells=20", "solver.dt=0.1", "estimate.above=0.6"]
    printed = cli("estimate", str(ROOT / "jobs/answers/overheating.toml"), *(f"--set={c}" for c in changes))
    assert printed.out.startswith("P(middle > 0.6) = 0.0") and "not met" not in printed.out


def test_a_refusal_keeps_the_answer_that_was_to_be_overwritten(cli, folder):
    cli("estimate", "ask.toml")
    before = (folder / "ask.h5").read_bytes()
    assert (
        "would take" in cli("estimate", "ask.toml", "--overwrite", "--set=estimate.rtol=1e-12", status=2).err
    )
    assert (folder / "ask.h5").read_bytes() == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "change", "headline"),
    [
        ("profile", "estimate.atol=0.02", "mean of profile: 40 numbers"),
        ("exceedance", "estimate.rtol=0.5", "P(middle > threshold): 5 numbers"),
        ("design-value", "estimate.refine=false", "quantiles of middle: 3 numbers"),
        ("runaway", "estimate.rtol=0.5", "P(peak > 1.8) = "),
    ],
)
def test_the_other_example_jobs_run(cli, name, change, headline):
    changes = ["model.cells=10", "solver.dt=0.25", change]
    printed = cli("estimate", str(ROOT / f"jobs/answers/{name}.toml"), *(f"--set={c}" for c in changes))
    assert printed.out.startswith(headline) and "not met" not in printed.out
