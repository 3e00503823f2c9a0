"""Fields and observables in the reader, info, the table and the figure, on files made from a known ensemble."""

import csv
import json
import pickle

import h5py
import numpy as np
import pytest
import xarray as xr

import dlr_mpi as dlr
from dlr_mpi.cli import main
from dlr_mpi.results.export import export
from dlr_mpi.results.fields import triangles
from dlr_mpi.results.figures.run import run_figure
from dlr_mpi.results.figures.style import paper_style
from dlr_mpi.results.info import describe, summary
from dlr_mpi.results.reader import reading
from dlr_mpi.storage import run_file
from tests.results.made import ensemble, grid, write

pytestmark = pytest.mark.filterwarnings("error")
COORDS = grid(4, 5)
U = ensemble(COORDS)
X = np.hstack([U, 1e-3 * U[:, ::-1]])
OBSERVED = {"peak": U.max(axis=1), "flood": 1.0 * (U.max(axis=1) > 9), "all": U}


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return write(
        tmp_path_factory.mktemp("fields") / "run.h5", X, COORDS, {"u": (4, 5), "=v": (4, 5)}, OBSERVED
    )


def sections(file, **options):
    """By heading, the panels by title."""
    with reading(file) as (_, result), paper_style():
        figure = run_figure(result, **options)
    found = {
        part.get_suptitle(): {axes.get_title("left"): axes for axes in part.axes} for part in figure.subfigs
    }
    return figure, found


def table(file, path, only=None):
    with export(file, path, only).open(newline="") as stream:
        return list(csv.DictReader(stream))


def test_fields_and_observables_are_read(file):
    with dlr.open(file) as result:
        assert result.fields == {"u": slice(0, 20), "=v": slice(20, 40)}
        np.testing.assert_allclose(
            result.field_error["=v"][1:], 0.02 * X[1:, 20:].var(axis=2).sum(axis=1) ** 0.5
        )
        mean, stderr = peak = result.observables["peak"]
        assert mean is peak[0] is peak.mean and stderr is peak[-1] is peak.stderr
        np.testing.assert_allclose(peak.variance, OBSERVED["peak"].var(axis=1))
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(peak)).corrected, 1.01 * mean)
        np.testing.assert_array_equal(peak.values(), OBSERVED["peak"][-1])
        np.testing.assert_array_equal(result.observables["all"].values(1.0, [7, 2]), U[-1][:, [7, 2]])
        with pytest.raises(dlr.InputError, match="kept at t = 1.0"):
            peak.values(0.5)
        with pytest.raises(dlr.InputError, match="holds no parameters"):
            result.parameters()


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_xarray_loses_no_observable_and_writes_a_run_without_paths(tmp_path, engine):
    observables = {"a": U[:, 0], "a_corrected": U[:, 1]}
    with dlr.open(write(tmp_path / "a.h5", U, observables=observables, paths=0)) as result:
        result.to_xarray().to_netcdf(tmp_path / "a.nc", engine=engine)
        a, other = result.observables.values()
    with xr.open_dataset(tmp_path / "a.nc", engine=engine) as data:
        np.testing.assert_array_equal(data["a_corrected_stderr"], other.stderr)
        np.testing.assert_array_equal(data["a_corrected_stderr_"], a.corrected_stderr)


def test_xarray_knows_the_fields(file):
    with dlr.open(file) as result, xr.open_datatree(file, engine="h5netcdf") as tree:
        data = result.to_xarray()
        for errors in (data["field_error"], tree["field_error"]):
            np.testing.assert_array_equal(errors.sel(field="=v"), result.field_error["=v"])
        np.testing.assert_array_equal(
            data["mean"].where(data.component_field == "u", drop=True), U.mean(axis=2)
        )
        np.testing.assert_array_equal(data["peak_corrected"], result.observables["peak"].corrected)
        np.testing.assert_array_equal(tree["particles/observables"].sel(observable="all")[0], U[-1])


@pytest.mark.parametrize(
    ("coords", "fields", "version"), [(COORDS, None, 1), (grid(2, 2, 5), None, 2), (None, {"u": (20,)}, 2)]
)
def test_the_version_rises_only_where_an_old_reader_would_be_wrong(tmp_path, coords, fields, version):
    with h5py.File(write(tmp_path / "run.h5", U, coords, fields)) as data:
        assert data.attrs["format_version"] == version


def test_an_observable_as_wide_as_x_does_not_fill_the_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(run_file, "KEPT_BYTES", 1000)
    with dlr.open(write(tmp_path / "run.h5", U, observables={"all": U, "two": U[:, :2]})) as result:
        np.testing.assert_array_equal(result.observables["two"].values(), U[-1, :2])
        with pytest.raises(dlr.InputError, match="over 16 entries"):
            result.observables["all"].values()


def test_info_gives_every_error_and_a_bound_for_an_unseen_event(file):
    text, facts = describe(file), json.loads(json.dumps(summary(file), allow_nan=False))
    lines = {line[12:].split()[0]: line for line in text.splitlines()}
    assert "2% of the spread; step" in lines["=v"] and lines["=v"].endswith("4% of the spread")
    assert "corrected" in lines["peak"]
    assert "probability under 0.015" in lines["flood"] and "+/-" not in lines["flood"]
    assert facts["step_error"] == pytest.approx(0.03 * X[-1].var(axis=1).sum() ** 0.5)
    assert (1 - facts["observables"]["flood"]["upper_bound"]) ** 200 == pytest.approx(0.05)
    assert facts["observables"]["peak"]["upper_bound"] is None


@pytest.mark.parametrize(("dim", "advised"), [(4, False), (5, True)])
def test_a_higher_rank_is_advised_only_if_there_is_one(tmp_path, dim, advised):
    (warning,) = summary(write(tmp_path / "run.h5", U[:, :dim], flags=1))["warnings"]
    assert ("raise the rank" in warning) == advised


def test_an_event_that_only_the_shadows_saw_gets_no_bound(tmp_path):
    seen = {"observables/flood/corrected": 0.125, "observables/flood/corrected_stderr": 0.12}
    file = write(tmp_path / "run.h5", U, observables=OBSERVED, **seen)
    assert "flood = 0 on all particles, corrected 0.125 +/- 0.12" in describe(file)
    assert summary(file)["observables"]["flood"]["upper_bound"] is None


def test_the_table_places_each_field(file, tmp_path):
    lines = table(file, tmp_path / "a.csv", ["=v", "mean"])[-20:]
    assert {(line["t"], line["quantity"], line["field"]) for line in lines} == {("1.0", "mean", "'=v")}
    numbers = np.array([[line[key] for key in ("index", "x", "y", "value")] for line in lines], float)
    np.testing.assert_array_equal(numbers, np.c_[20:40, COORDS, X[-1, 20:].mean(axis=1)])


@pytest.mark.parametrize(
    ("only", "expected"),
    [
        (["step_error", "field_error"], {"step_error", "field_error u", "field_error '=v"}),
        (["u"], {"mean u", "variance u", "field_error u", "field_step_error u", "field_spread u"}),
        (["peak", "observable_corrected", "rank"], {"observable_corrected peak", "rank"}),
    ],
)
def test_only_the_named_quantities_are_written(file, tmp_path, only, expected):
    lines = table(file, tmp_path / "a.csv", only)
    assert {f"{line['quantity']} {line['field']}{line['observable']}".strip() for line in lines} == expected


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["export", "-o", "a.csv", "--only", "u", "peek"], "Did you mean 'peak'?"),
        (["export", "-o", "a.xdmf", "--only", "peak"], "choose among 'mean', 'std', 'u', '=v'"),
        (["export", "-o", "a.csv", "--quantiles", "95"], "fractions from 0 to 1"),
        (["plot", "-o", "a.png", "--at", "0.5"], "x from 0 to 1, y from 0 to 2"),
        (["plot", "-o", "a.png", "--at", "0.5", "-7"], "x from 0 to 1, y from 0 to 2"),
        (["plot", "-o", "a.png", "--at", "nan", "1"], "finite"),
    ],
)
def test_a_bad_option_is_refused(file, tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    assert main([arguments[0], str(file), *arguments[1:]]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_the_figure_shows_fields_then_observables_then_the_solver(file):
    figure, found = sections(file, at=[0.95, 0.4], only=["=v", "peak"])
    field, observables, solver = found.values()
    assert figure.get_suptitle().startswith("run.h5") and list(found)[:2] == ["Field =v", "Observables"]
    picture = field["std. dev., t = 1"].collections[0].get_array()
    np.testing.assert_array_equal(picture, X[-1, 20:].std(axis=1).reshape(4, 5).T)
    np.testing.assert_allclose(field["sample paths at x = 1, y = 0.5"].lines[2].get_ydata(), X[:, 36, 2])
    shares, edges, _ = observables["peak at t = 1"].patches[0].get_data()
    np.testing.assert_array_equal(shares, np.histogram(OBSERVED["peak"][-1], edges)[0] / 200)
    assert list(solver)[:2] == ["low-rank error: up to 2% at the end", "time-step error: up to 4% at the end"]


def test_three_dimensions_are_cut_through_the_chosen_place(tmp_path):
    X = ensemble(grid(5, 3, 4))
    _, found = sections(write(tmp_path / "run.h5", X, fields={"u": (5, 3, 4)}), at=[4, 1, 2])
    picture = found["Field u, on the slice j = 1"]["mean, t = 1"].collections[0].get_array()
    np.testing.assert_array_equal(picture, X[-1].mean(axis=1).reshape(5, 3, 4)[:, 1].T)


def outline(band):
    """The lower and the upper edge of a band, by rising x."""
    x, y = band.get_paths()[0].vertices.T
    return np.array([(y[x == at].min(), y[x == at].max()) for at in np.unique(x)]).T


def test_bands_and_an_observable_with_an_entry_a_cell_are_drawn_against_position(tmp_path):
    x = np.random.default_rng(0).uniform(2, 3, 9)
    X, order = ensemble(x), np.argsort(x)
    _, found = sections(write(tmp_path / "run.h5", X, x, observables={"square": X**2, "other": X[:, :7]}))
    field, observables, _ = found.values()
    for axes, values in ((field["quantiles, t = 1"], X), (observables["square at t = 1"], X**2)):
        low, median, high = np.quantile(values[-1, order], [0.05, 0.5, 0.95], axis=1)
        np.testing.assert_allclose(outline(axes.collections[0]), [low, high], atol=1e-12)
        np.testing.assert_allclose(axes.lines[0].get_xydata(), np.c_[x[order], median], atol=1e-12)
    np.testing.assert_array_equal(
        observables["square: mean"].collections[0].get_array(), (X**2).mean(axis=2)[:, order]
    )
    assert [observables[f"{name}: mean"].get_xlabel() for name in ("square", "other")] == ["x", "entry"]


def test_in_a_plane_bands_follow_two_lines_and_such_an_observable_is_a_map(file):
    _, found = sections(file, at=[0.95, 0.4], only=["u", "all"])
    field, observables, _ = found.values()
    bands = np.quantile(U[-1], [0.05, 0.95], axis=1).reshape(2, 4, 5)
    np.testing.assert_allclose(outline(field["y = 0.5, t = 1"].collections[0]), bands[:, :, 1], atol=1e-6)
    np.testing.assert_allclose(outline(field["x = 1, t = 1"].collections[0]), bands[:, 3], atol=1e-6)
    picture = observables["all: mean, t = 1"].collections[0].get_array()
    np.testing.assert_array_equal(picture, U[-1].mean(axis=1).reshape(4, 5).T)


def test_a_band_of_many_particles_is_not_of_the_first_ones(tmp_path, monkeypatch):
    monkeypatch.setattr("dlr_mpi.results.stored_run._DRAWN_PARTICLES", 2000)
    X = np.broadcast_to(np.linspace(0, 1, 10_000), (7, 8, 10_000))
    _, found = sections(write(tmp_path / "run.h5", X, paths=0))
    low, high = outline(found["The solution"]["quantiles, t = 1"].collections[0])
    assert (low[0], high[0]) == pytest.approx((0.05, 0.95), abs=0.015)


def test_observables_are_drawn_against_the_parameters_that_explain_them(tmp_path):
    p = np.random.default_rng(0).uniform(size=(6, 20_000))
    p[2] = p[2] < 0.02
    # The three terms have the variances 6, 3 and 1.
    y = 1080**0.5 * (p[4] - 0.5) ** 2 + 6 * p[1] + p[2] / (0.02 * 0.98) ** 0.5
    observables = {"y": np.tile(y, (7, 1)), "constant": np.ones((7, 20_000))}
    parameters = dict(zip(["a", "$b", "rare", "d", "e", "f"], p, strict=True))
    _, found = sections(
        write(tmp_path / "a.h5", ensemble([0, 1], 20_000), observables=observables, parameters=parameters)
    )
    panels = found["Against the parameters, at t = 1: the 4 of 6 that explain most"]
    names, shares = zip(*(title.split()[:3:2] for title in panels), strict=True)
    assert names[:3] == ("e", r"\$b", "rare")
    assert [float(share[:-1]) for share in shares] == pytest.approx([60, 30, 10, 0], abs=2)
    centres, means = list(panels.values())[1].lines[0].get_data()
    np.testing.assert_allclose(means, y.mean() + 6 * (centres - 0.5), atol=0.3)


def test_without_observables_the_state_is_drawn_against_the_parameters(tmp_path):
    _, found = sections(write(tmp_path / "a.h5", U[:, :2], parameters={"a": U[-1, 0], "fixed": np.ones(200)}))
    assert [axes.get_xlabel() for axes in found["Against the parameters, at t = 1"].values()] == [
        "a",
        "fixed",
    ]


def test_export_gives_quantiles_at_the_kept_times(file, tmp_path):
    assert main(["export", str(file), "-o", str(tmp_path / "a.csv"), "--quantiles", "0.1", "0.999"]) == 0
    with (tmp_path / "a.csv").open(newline="") as stream:
        lines = [line for line in csv.DictReader(stream) if line["level"]]

    def column(name, **keys):
        return np.array([float(line[name]) for line in lines if keys.items() <= line.items()])

    assert {line["t"] for line in lines} == {"1.0"}
    np.testing.assert_allclose(
        column("value", field="'=v", level="0.1"), np.quantile(X[-1, 20:], 0.1, axis=1)
    )
    np.testing.assert_array_equal(
        column("value", observable="peak"), np.quantile(OBSERVED["peak"][-1], [0.1, 0.999])
    )
    np.testing.assert_array_equal(column("y", observable="all", level="0.1"), COORDS[:, 1])
    assert [line["level"] for line in table(file, tmp_path / "b.csv", ["peak", "observable_quantile"])] == [
        "0.05",
        "0.5",
        "0.95",
    ]
    with pytest.raises(dlr.InputError, match="kept at no time"):
        export(write(tmp_path / "none.h5", U, keep=False), tmp_path / "c.csv", quantiles=[])


def test_a_mean_that_is_only_sampling_noise_is_called_so(tmp_path):
    _, found = sections(write(tmp_path / "run.h5", np.random.default_rng(0).normal(size=U.shape)))
    assert "sampling noise" in next(iter(found))


def test_a_probability_gets_no_band_below_zero(tmp_path):
    X = ensemble(grid(9))
    observables = {"hit": 1.0 * (X[:, 4] > 0.7), "height": X[:, 4]}
    with reading(write(tmp_path / "a.h5", X, observables=observables)) as (_, result), paper_style():
        panels = {axes.get_title("left"): axes for axes in run_figure(result).axes}
    assert 0 < observables["hit"].mean() < 0.5
    assert panels["hit"].collections[0].get_paths()[0].vertices[:, 1].min() >= 0
    assert [panels[name].lines[0].get_label() for name in observables] == [
        "probability",
        "mean ± standard deviation",
    ]


def test_the_title_says_what_is_left_out(tmp_path):
    fields = {f"f{n}": (2,) for n in range(10)}
    figure, found = sections(write(tmp_path / "run.h5", U, fields=fields, paths=0))
    assert "the first 8 of 10 fields" in figure.get_suptitle() and len(found["The solution"]) == 8


def test_triangles_leave_out_a_hole_and_little_else():
    points = np.random.default_rng(0).uniform(-1, 1, (2000, 2))
    points = points[np.hypot(*points.T) > 0.4]
    corners = points[triangles(points)]
    assert np.hypot(*corners.mean(axis=1).T).min() > 0.3
    assert np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2 > 0.97 * (4 - 0.16 * np.pi)
