"""info, plot and export."""

import csv
import json
import shutil

import h5py
import numpy as np
import pytest
import xarray as xr

import dlr_mpi as dlr
from dlr_mpi.common.flags import Flag
from dlr_mpi.results import series
from dlr_mpi.results.export import as_text, export
from dlr_mpi.results.figures.run import run_figure
from dlr_mpi.results.figures.solver import solver_section
from dlr_mpi.results.figures.study import study_figure
from dlr_mpi.results.figures.style import page, paper_style
from dlr_mpi.results.info import describe, summary
from dlr_mpi.results.plot import plot
from dlr_mpi.results.reader import reading

pytestmark = pytest.mark.filterwarnings("error")
AWKWARD = '=1+1, $\\frac{$ "é" \x1b[2J'
VARIANTS = {"_plain $x^$": {}, "-1": {"alpha": 0.1}}
VOID = {"void": lambda t, x: np.nan * x[0], "void everywhere": lambda t, x: np.nan * x}
RANDOM = np.random.default_rng(0)
GRID = RANDOM.permutation(np.stack(np.meshgrid(range(4), range(3)), axis=-1).reshape(12, 2))


def save(file, dim=12, coords=None, observables=None, scale=1.0, paths=8, **solver):
    noise = dlr.Additive(scale * np.diag(0.7 ** np.arange(dim)))
    sde = dlr.SDE(dim, dlr.Linear(-np.eye(dim)), noise, scale * np.ones(dim), observables, coords)
    settings = {"rank": min(dim, 3), "particles": 50, "t_end": 0.2, "dt": 0.05} | solver
    dlr.Simulation(sde, **settings).run(dlr.Output(file, paths=paths))
    return file


@pytest.fixture(scope="module")
def run_file(tmp_path_factory):
    observables = {AWKWARD: lambda t, x: x[0], "pair": lambda t, x: x[:2], "all": lambda t, x: x}
    file = tmp_path_factory.mktemp("run") / "run.h5"
    return save(file, coords=np.linspace(0, 1, 12), observables=observables, rank=dlr.Adaptive(1e-3, 3))


@pytest.fixture(scope="module")
def study_file(tmp_path_factory):
    file, solver = tmp_path_factory.mktemp("study") / "study.h5", {"rank": 2, "t_end": 0.1, "dt": 0.02}
    arguments = {"values": [8, 32, 16], "runs": 2, "reference": {"particles": 500}, "variants": VARIANTS}
    dlr.Study(dlr.models.projected(), solver, vary="particles", **arguments).run(file)
    return file


def with_data(file, folder, **datasets):
    copy = shutil.copy(file, folder / "copy.h5")
    with h5py.File(copy, "r+") as data:
        data.pop("checksums", None)
        for name, value in datasets.items():
            data[name][...] = value
    return copy


def panels(file):
    with reading(file) as (source, result), paper_style():
        figure = run_figure(result) if source.kind == "run" else study_figure(source, result)
        figure.draw_without_rendering()
    return {axes.get_title("left"): axes for axes in figure.axes}


def test_every_flag_has_its_words():
    assert set(series._FLAGS) == set(Flag)


def test_info_on_a_run(run_file):
    text, facts = describe(run_file), json.loads(json.dumps(summary(run_file), allow_nan=False))
    assert "solver.rank.max" in text
    assert "\x1b" not in text
    with dlr.open(run_file) as result:
        assert (facts["status"], facts["rows"], facts["error"]) == ("finished", 5, result.error[-1])
        assert facts["spread"] == pytest.approx(np.sqrt(result.variance[-1].sum()))
        assert facts["observables"][AWKWARD]["mean"] == result.observables[AWKWARD].mean[-1]
    assert any("maximum" in warning for warning in facts["warnings"])


def test_a_job_killed_before_its_first_row(run_file, tmp_path):
    file = with_data(run_file, tmp_path, status=b"running", heartbeat=1e9, complete=0)
    assert "probably killed" in describe(file)
    assert (summary(file)["silent"], summary(file)["error"]) == (True, None)
    assert len(export(file, tmp_path / "a.csv").read_text().splitlines()) == 1
    with pytest.raises(dlr.InputError, match="no complete row"):
        plot(file)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.csv", "copy.h5"]


def test_info_on_a_study(study_file):
    facts = json.loads(json.dumps(summary(study_file), allow_nan=False))
    with dlr.open(study_file) as study:
        assert facts["variants"]["-1"]["slope"] == pytest.approx(study.slope[1])
        assert f"{np.sqrt(np.mean(study.error_t[1, 2, :, -1] ** 2)):.3e}" in describe(study_file)


def test_a_study_opens_in_xarray(study_file):
    with dlr.open(study_file) as study, xr.open_dataset(study_file, engine="h5netcdf") as direct:
        for data in (study.to_xarray(), direct):
            np.testing.assert_array_equal(data["error_t"].sel(variant="-1", value=32), study.error_t[1, 1])


def test_export_of_a_run(run_file, tmp_path):
    with export(run_file, tmp_path / "run.csv").open(encoding="utf-8", newline="") as stream:
        lines = list(csv.DictReader(stream))

    def column(name, **keys):
        return [float(line[name]) for line in lines if keys.items() <= line.items()]

    with dlr.open(run_file) as result:
        assert column("value", quantity="variance", index="3") == result.variance[:, 3].tolist()
        assert column("x", quantity="mean", t="0.1") == result.coords.tolist()
        assert column("value", quantity="error") == result.error.tolist()
        stderr = result.observables[AWKWARD].stderr
        assert column("value", quantity="observable_stderr", observable=f"'{AWKWARD}") == stderr.tolist()


def test_export_of_a_study(study_file, tmp_path):
    with export(study_file, tmp_path / "study.csv").open(newline="") as stream:
        lines = list(csv.DictReader(stream))
    with dlr.open(study_file) as study:
        assert [float(line["error_sup"]) for line in lines] == study.error_sup.ravel().tolist()
    assert [lines[-1][key] for key in ("variant", "particles", "run", "state")] == ["'-1", "16", "1", "done"]


def test_names_that_a_spreadsheet_would_change_are_marked_as_text():
    risky = ["=A1", " +1", "-x", "@sum", "\tx", "007", "1e5", "1/2", "3-4", "50%", "TRUE", "nan", "'a"]
    assert [as_text(name) for name in risky] == [f"'{name}" for name in risky]
    plain = ["energy", "2nd moment", "ps-sde, eta 0.08", "e", "x=1"]
    assert [as_text(name) for name in plain] == plain


@pytest.mark.parametrize("write", [plot, export])
def test_a_result_is_never_written_over(run_file, tmp_path, write):
    precious = shutil.copy(run_file, tmp_path / "result.png")
    with pytest.raises(dlr.InputError, match="would be lost"):
        write(precious, precious)
    with pytest.raises(dlr.InputError, match="no folder"):
        write(run_file, tmp_path / "absent" / "a.png")
    assert precious.read_bytes() == run_file.read_bytes()
    (tmp_path / "model.py").write_text("mine")
    with pytest.raises(dlr.InputError, match="end the name with"):
        write(run_file, tmp_path / "model.py")
    assert (tmp_path / "model.py").read_text() == "mine"


@pytest.mark.slow
def test_the_image_has_the_format_of_its_name(run_file, study_file, tmp_path):
    assert plot(run_file) == run_file.with_suffix(".png")
    assert run_file.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    assert plot(study_file, tmp_path / "study.PDF").read_bytes().startswith(b"%PDF")
    with pytest.raises(dlr.InputError, match=r"\.png"):
        plot(run_file, tmp_path / "run.txt")


@pytest.mark.slow
def test_the_figure_of_an_adaptive_run(run_file):
    found = panels(run_file)
    assert {"mean", "standard deviation", "pair", "pair at t = 0.2", "all: mean", "all at t = 0.2"} < set(
        found
    )
    (errors,) = (axes for title, axes in found.items() if title.startswith("low-rank error"))
    with dlr.open(run_file) as result:
        np.testing.assert_array_equal(found["modes in use"].lines[0].get_ydata(), result.rank)
        share = result.error[-1] / np.sqrt(result.variance[-1].sum())
    assert [line.get_ydata()[-1] for line in errors.lines] == pytest.approx([share, 1e-3])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "title"),
    [
        ({"dim": 1, "particles": 1}, "X: mean ± standard deviation"),
        ({"dim": 3, "scale": 0.0, "paths": 0, "shadows": 0}, "low-rank error"),
        ({"coords": np.arange(12) // 2, "dt": 0.2, "observables": VOID}, "void"),
        ({"coords": np.tile(GRID[:6], (2, 1))}, "one particle over time"),
        ({"coords": RANDOM.uniform(size=(12, 2)), "observables": VOID}, "std. dev., t = 0.2"),
        ({"coords": np.outer(np.arange(12), [1, 0])}, "one particle over time"),
        ({"coords": np.outer(np.arange(12), [1, 2])}, "one particle, t = 0.2"),
    ],
    ids=[
        "one particle",
        "all zero",
        "repeated positions",
        "two species",
        "scattered points",
        "points along an axis",
        "points on a line",
    ],
)
def test_unusual_runs_are_drawn(tmp_path, arguments, title):
    assert title in panels(save(tmp_path / "run.h5", **arguments))


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "errors"), [(0.0, [0.0, 1.0, np.inf]), (1.0, [0.0, np.nan, np.inf])])
def test_every_warning_is_drawn_whatever_there_is_beside_it(tmp_path, scale, errors):
    file = save(tmp_path / "run.h5", scale=scale)
    for error in errors:
        with reading(with_data(file, tmp_path, flags=sum(Flag), error=error, step_error=error)) as (_, run):
            figure = page([solver_section(run)], "")
        figure.draw_without_rendering()
        assert figure.subfigs[0].get_supxlabel().count("Warning") == len(Flag)


@pytest.mark.slow
@pytest.mark.parametrize(("coords", "title"), [(None, "mean"), (GRID, "mean, t = 0")])
def test_a_single_complete_row_is_drawn(tmp_path, coords, title):
    file = save(
        tmp_path / "run.h5", coords=coords, observables={"all": lambda t, x: x, "one": lambda t, x: x[0]}
    )
    assert title in panels(with_data(file, tmp_path, complete=[1, 0, 0, 0, 0]))


@pytest.mark.slow
def test_the_figure_of_a_study(study_file, tmp_path):
    axes = panels(study_file)["largest error over time"]
    assert (axes.get_xscale(), axes.get_yscale(), axes.lines[0].get_xdata().tolist()) == (
        "log",
        "log",
        [8, 16, 32],
    )
    guides = [np.log(line.get_xydata()) for line in axes.lines[2:]]
    assert [np.divide(*np.diff(guide, axis=0)[0, ::-1]) for guide in guides] == pytest.approx(
        [-1 / 2, -1 / 3]
    )
    assert len(panels(with_data(study_file, tmp_path, state=b"diverged"))) == 3
    with pytest.raises(dlr.InputError, match="no finished run"):
        plot(with_data(study_file, tmp_path, state=b"pending"))
