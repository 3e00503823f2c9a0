import codecs
import contextlib
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dlr_mpi import InputError
from dlr_mpi.cli.job import text
from dlr_mpi.cli.job.job import Job
from dlr_mpi.equation.settings import SolverSettings
from dlr_mpi.parallel.team import Team
from tests.launch import ROOT

CLEAN = """\
# Température à 20 °C
[model]
name = "sadr"
dim = 10

[solver]
rank = 3
particles = 100000
t_end = 1.0
dt = 0.01
scheme = "ps-sde"

[output]
file = "out.h5"
every = 0.1
"""

MODEL = """\
import numpy as np
import dlr_mpi as dlr

def build(dim=2, start=None):
    initial = np.ones(dim) if start is None else np.load(start)
    return dlr.SDE(dim=dim, drift=lambda t, x: -x, noise=dlr.Additive(np.eye(dim)), initial=initial)

def broken():
    return 1 / 0

def nothing():
    pass
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("jobs") / "mes modèles"
    folder.mkdir()
    (folder / "my model.py").write_text(MODEL)
    return folder


def read(folder, content, *changes):
    file = folder / "job.toml"
    file.write_bytes(content if isinstance(content, bytes) else content.encode())
    return Job.read(file, changes, Team())


def resolved(folder, content, *changes):
    job = read(folder, content, *changes)
    with job.locating_errors():
        return SolverSettings(**job.solver()).as_dict(), vars(job.output()), job.model().table


SAVED = {
    "utf-8": str.encode,
    "utf-8 with a mark": lambda s: s.encode("utf-8-sig"),
    "utf-16": lambda s: s.encode("utf-16"),
    "utf-16 big-endian": lambda s: codecs.BOM_UTF16_BE + s.encode("utf-16-be"),
    "utf-16 unmarked": lambda s: s.encode("utf-16-le"),
    "utf-32": lambda s: s.encode("utf-32"),
    "windows-1252": lambda s: s.encode("cp1252", "replace"),
    "shift-jis": lambda s: s.encode("shift_jis", "replace"),
}


@pytest.mark.slow
@given(
    st.sampled_from(sorted(SAVED)),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.text(st.characters(categories=["L", "N", "P", "S", "Zs"])),
    st.sampled_from(["100000", "100_000", "1e5", "1.0E+5", "100000.0"]),
    st.sampled_from(["ps-sde", "PS_SDE", "Ps Sde", "pssde"]),
    st.sampled_from(["sadr", "SADR", " Sadr "]),
)
def test_a_job_means_the_same_however_it_is_saved(folder, encoding, newline, comment, count, scheme, name):
    typed = CLEAN.replace("100000", f"{count}  # {comment}").replace("ps-sde", scheme).replace("sadr", name)
    assert resolved(folder, SAVED[encoding](typed.replace("\n", newline))) == resolved(folder, CLEAN)


@pytest.mark.slow
@given(st.integers(0, len(CLEAN)), st.integers(0, 20), st.binary(max_size=8) | st.text().map(str.encode))
def test_a_damaged_job_is_read_or_refused_and_never_crashes(folder, place, cut, inserted):
    clean = CLEAN.encode()
    try:
        job = read(folder, clean[:place] + inserted + clean[place + cut :])
        assert job.solver()["rank"] >= 1
        job.output()
    except InputError as error:
        assert len(str(error)) < 1000


scalars = st.integers() | st.floats(allow_nan=False) | st.booleans() | st.text("M^(-1/3)alfin. ")
values = scalars | st.lists(scalars, max_size=3)
solver_keys = ["rank", "rank.max", "particles", "t_end", "dt", "t_start", "times", "alpha", "eta", "seed"]
keys = [f"solver.{key}" for key in solver_keys] + ["output.every", "output.keep", "output.paths"]


@given(st.sampled_from(keys), values)
def test_any_value_is_taken_or_refused_by_its_key(folder, key, value):
    typed = json.dumps(value).replace("Infinity", "inf")
    try:
        job = read(folder, CLEAN, f"{key}={typed}")
        job.solver(), job.output()
    except InputError as error:
        assert key.split(".")[0] + "." in str(error)


@pytest.mark.parametrize(
    "old, new, message",
    [
        (
            "particles",
            "particels",
            r"line 8: solver.particels is not a known key. Did you mean 'particles'\?",
        ),
        ("[solver]", "[Solver]", r"line 6: Solver is not a known table. Did you mean 'solver'\?"),
        ("[solver]", "[[solver]]", r"write a line \[solver\]"),
        ("[output]\n", "", r"line 13: solver.file is in the wrong place; put it in \[output\]"),
        ("[model]\n", "", r"line 2: name is in the wrong place; put it in \[model\]"),
        ("rank = 3\n", "", "solver.rank is missing"),
        ("rank = 3", "rank = {tolerance = 0.1, max = 0}", "line 7: solver.rank.max is 0"),
        ("rank = 3", "rank = 3\nrank = 4", "line 8: .* given twice"),
        ('name = "sadr"', "", "model.name is missing"),
        ('"sadr"', '"sard"', "line 3: model.name is 'sard'; did you mean 'sadr'"),
        ('"sadr"', "sadr", "line 3: .* Put text in quotes"),
        ('"sadr"', "\u201csadr\u201d", "line 3: .* straight quotes"),
        ("dim = 10", "dimm = 10", "line 4: model.dimm .* Did you mean 'dim'"),
        ("100000", "100,000", "line 8: .* _ between thousands"),
        ("0.01", "0,01", "line 10: .* a point for decimals"),
        ("0.01", ".01", "line 10: .* both sides of the point"),
        ("0.01", "1/100", "line 10: .* no arithmetic"),
        ("0.01", '"0.01"', "line 10: solver.dt is '0.01'; use a number, without quotes"),
        ("dt = ", "dt =\N{NO-BREAK SPACE}", "line 10: .* NO-BREAK SPACE at column 5"),
        ("every = 0.1", "overwrite = True", "line 15: .* lower case"),
        ("every = 0.1", "at = [0.1,", "line 15: "),
        ("out.h5", r"C:\Users\out.h5", "line 14: .* / between folders"),
        ("out.h5", r"runs\test.h5", "line 14: .* / between folders"),
        ("0.01", "[" * 5000, "too deeply nested"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes_are_named_with_their_line(folder, old, new, message):
    with pytest.raises(InputError, match=message):
        resolved(folder, CLEAN.replace(old, new))


@pytest.mark.parametrize(
    "content, message",
    [
        (CLEAN.replace("out.h5", "été.h5").encode("cp1252"), "line 14: .* save the file as UTF-8"),
        (b"\x89HDF\r\n\x1a\n", "is an HDF5 file"),
        (b"PK\x03\x04\0\0", "not a text file"),
        (b"", r"no \[model\] table"),
        (b"#" * (text.MAX_BYTES + 1), "larger than the 16 MB"),
    ],
    ids=["code page", "result", "binary", "empty", "huge"],
)
def test_files_that_are_no_job(folder, content, message):
    with pytest.raises(InputError, match=message):
        read(folder, content)


def test_set_changes_and_adds_keys(folder):
    changes = ["solver.dt=.5", "solver.alpha=M^(-1/5)", "solver.rank.tolerance = 1e-3", "solver.rank.max=04"]
    solver, output, _ = resolved(folder, CLEAN, *changes, "output.overwrite=True", "output.file=a b.h5")
    assert (solver["dt"], solver["alpha"]) == (0.5, pytest.approx(0.1))
    assert solver["rank"] == {"tolerance": 1e-3, "max": 4, "atol": 0}
    assert (Path(output["file"]), output["overwrite"]) == (Path("a b.h5"), True)


@pytest.mark.parametrize(
    "change, message",
    [
        ("seed=3", "TABLE.KEY=VALUE"),
        ("solver.seed", "TABLE.KEY=VALUE"),
        ("solver.sed=3", "^--set: solver.sed .* 'seed'"),
        ("solver.dt=-1", "^--set: solver.dt is -1"),
        ("output.at=[1,", "not valid TOML"),
    ],
)
def test_a_bad_set_is_named(folder, change, message):
    with pytest.raises(InputError, match=message):
        resolved(folder, CLEAN, change)


def test_inputs_are_relative_to_the_job_and_the_output_to_the_working_folder(folder, tmp_path, monkeypatch):
    np.save(folder / "start.npy", np.arange(3.0))
    content = CLEAN.partition("[output]")[0].replace("dim = 10", "dim = 3e0\nstart = 'start.npy'")
    monkeypatch.setenv("HOME", str(tmp_path))
    with contextlib.chdir(tmp_path):
        job = read(folder, content, "model.name=my model.py:build", "solver.start=first.h5")
        model = job.model()
        assert Path.cwd() == tmp_path
        assert (model.sde.dim, model.source) == (3, MODEL)
        assert job.solver()["start"] == folder / "first.h5"
        assert Path(job.output().file).absolute() == tmp_path / "job.h5"
        assert Job.read(job.file, [], Team(), output="~/é.h5").output().file == tmp_path / "é.h5"


def test_a_model_may_be_a_module_import_its_neighbours_and_have_any_name(folder):
    (folder / "rod_parts.py").write_text(MODEL)
    (folder / "json.py").write_text("import json\nfrom rod_parts import build\nassert json.dumps\n")
    for name in ("rod_parts:build", "json.py:build"):
        assert read(folder, CLEAN, f"model.name={name}").model().sde.dim == 10


@pytest.mark.parametrize(
    "name, message",
    [
        ("absent.py:build", "absent.py, which cannot be read"),
        ("my model.py", "name a function"),
        ("my model.py:biuld", "Did you mean 'build'"),
        ("my model.py:broken", r'(?s)my model.py", line 9, in broken.*ZeroDivisionError'),
        ("my model.py:nothing", "returned None"),
        ("absent.package:build", "absent.package, which was not found"),
    ],
)
def test_a_missing_or_broken_model(folder, name, message):
    with pytest.raises(InputError, match=message):
        read(folder, CLEAN.replace("dim = 10", ""), f"model.name={name}").model()


@pytest.mark.parametrize("file", sorted((ROOT / "jobs").rglob("*.toml")), ids=lambda file: file.stem)
def test_the_shipped_jobs_are_valid(file):
    job = Job.read(file, [], Team())
    assert (
        (job.tables.keys() & {"estimate", "sensitivity"} or job.solver())
        and job.output()
        and job.model().sde.dim > 0
    )
