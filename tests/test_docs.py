"""The code in the README and the docs runs, and so do the jobs.

A page's fenced blocks are taken in order, in one fresh folder that holds a copy of jobs/ and examples/:

- a block marked `title="NAME"` is saved under that name;
- any other `python` block is run, with the names that the blocks before it made;
- any other `toml` block must parse;
- on the pages in `SHELL_PAGES`, each line of an `sh` block is run too.
"""

import inspect
import re
import shlex
import shutil
import sys
import tomllib

import numpy as np
import pytest

import dlr_mpi as dlr
from dlr_mpi.cli import main
from tests.launch import ROOT, mpiexec, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SHELL_PAGES = {"tutorial.md"}  # the others' commands install packages, or need a cluster
FENCE = re.compile(r'^```(\w*)(?: title="(.+?)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)


def name_of(path):
    return path.name


def shell(line):
    words = shlex.split(line, comments=True)
    if words[:2] == ["mpiexec", "-n"]:
        words[:3] = mpiexec(words[2])
    done = run(words)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if re.search("```(python|toml)", page.read_text())], ids=name_of
)
def test_a_pages_code_runs(page, tmp_path, monkeypatch):
    for folder in ("jobs", "examples"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    text, names = page.read_text(), {"__name__": "__main__"}
    for block in FENCE.finditer(text):
        language, title, code = block.groups()
        if title:
            (tmp_path / title).write_text(code)
            # Another test may have imported a module of this name.
            monkeypatch.delitem(sys.modules, title.removesuffix(".py"), raising=False)
        elif language == "python":
            exec(compile("\n" * text.count("\n", 0, block.start(3)) + code, page, "exec"), names)
        elif language == "toml":
            tomllib.loads(code)
        elif language == "sh" and page.name in SHELL_PAGES:
            for line in code.splitlines():
                shell(line)


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", FENCE.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_a_pages_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", page.read_text()))
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def test_the_api_page_has_every_public_name():
    text = (ROOT / "docs/api.md").read_text()
    assert [name for name in dlr.__all__ if not re.search(rf"(`|^|## ){name}\b", text, re.MULTILINE)] == []


NOT_SIGNED_IN_API = {"InputError", "RunError", "Stopped", "Study", "StudyResult", "Result", "Answer"}
NOT_SIGNED_IN_API |= {"Sensitivity", "estimate", "models", "open", "sensitivity", "simd"}


def test_the_api_page_has_every_member_of_a_simulation():
    text = (ROOT / "docs/api.md").read_text()
    members = [name for name in vars(dlr.Simulation) if not name.startswith("_")]
    assert [name for name in members if not re.search(rf"`{name}[`(]", text)] == []


@pytest.mark.parametrize(
    ("page", "maker"),
    [("models.md", getattr(dlr.models, name)) for name in dlr.models.__all__]
    + [("sensitivity.md", dlr.sensitivity)]
    + [("api.md", getattr(dlr, name)) for name in dlr.__all__ if name not in NOT_SIGNED_IN_API],
)
def test_a_documented_signature_is_the_real_one(page, maker):
    real = inspect.signature(maker)
    bare = real.replace(
        parameters=[parameter.replace(annotation=real.empty) for parameter in real.parameters.values()],
        return_annotation=real.empty,
    )
    text = " ".join((ROOT / "docs" / page).read_text().split()).replace('"', "'")
    assert f"{maker.__name__}{bare}" in text


SMALLER = {"allen-cahn-2d.toml": "model.dim=[16, 16]", "sadr-large.toml": "model.dim=1000"}


@pytest.mark.slow
@pytest.mark.parametrize("job", sorted((ROOT / "jobs").glob("*.toml")), ids=name_of)
def test_a_job_runs_at_a_small_size(job, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    changes = ["--set", "solver.particles=300"] + (
        ["--set", SMALLER[job.name]] if job.name in SMALLER else []
    )
    assert main(["run", str(job), *changes]) == 0
    with dlr.open(tmp_path / f"{job.stem}.h5") as result:
        assert result.status == "finished"
        error = result.error[-1] / np.sqrt(result.variance[-1].sum())
    assert error > 0.05 if job.name.startswith("projected") else error < 0.02


@pytest.mark.slow
def test_simd_can_be_first_used_inside_a_compiled_function():
    code = "import numba, dlr_mpi as dlr; print(numba.njit(lambda x: dlr.simd.cos(x))(0.0))"
    done = run([sys.executable, "-c", code])
    assert done.stdout == "1.0\n", done.stderr
