"""`dlr.open`, against X formed in full from the simulation's own factors."""

import shutil
import subprocess
import sys
import tracemalloc

import h5py
import numpy as np
import pytest
import xarray as xr

import dlr_mpi as dlr
from dlr_mpi.results import result as result_module
from dlr_mpi.results import stored, stored_run
from tests.launch import run

DIM, PARTICLES = 7, 203
OBSERVABLES = {"=sum": lambda t, x: x.sum(axis=0), "ends": lambda t, x: x[[0, -1]]}


def simulation(dim=DIM, particles=PARTICLES):
    sde = dlr.SDE(
        dim=dim,
        drift=dlr.Forcing(np.linspace(1, 2, dim)),
        noise=dlr.Additive(np.linspace([1, 0], [0, 1], dim) ** 2),
        initial=dlr.LowRank(np.cos(np.outer(np.arange(dim), [0, 1, 2])), lambda random: random.normal(3)),
        observables=OBSERVABLES,
        coords=np.linspace(0, 1, dim),
    )
    return dlr.Simulation(sde, rank=4, particles=particles, t_end=0.4, dt=0.1, shadows=4)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    file, sim = tmp_path_factory.mktemp("reader") / "run.h5", simulation()
    X = [sim.U.T @ sim.Y]
    X += [sim.U.T @ sim.Y for _ in sim.steps(dlr.Output(file, keep=[0.1, 0.4], paths=3))]
    return file, np.array(X)


@pytest.fixture
def result(finished, monkeypatch):
    for module in (result_module, stored_run):
        monkeypatch.setattr(module, "PIECE", 250)  # so that every answer takes several pieces
    with dlr.open(finished[0]) as result:
        yield result


@pytest.fixture
def unfinished(tmp_path):
    """A file whose job is still running, with three of its five rows."""
    loop = simulation().steps(dlr.Output(tmp_path / "run.h5", keep=[0.1, 0.4]))
    next(loop), next(loop)
    yield tmp_path / "run.h5"
    loop.close()


def close(found, expected):
    assert np.shape(found) == np.shape(expected)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_the_rows(result, finished):
    X = finished[1]
    assert (result.status, result.t.tolist(), result.rank.tolist()) == (
        "finished",
        [0, 0.1, 0.2, 0.3, 0.4],
        [4] * 5,
    )
    close(result.mean, X.mean(axis=2))
    close(result.variance, X.var(axis=2))
    close(result.U.mT @ result.gramian @ result.U, X @ X.mT / PARTICLES)
    close(result.coords, np.linspace(0, 1, DIM))
    close(result.paths(), X[:, :, :3])
    close(result.paths([5, 1]), X[:, [5, 1], :3])
    assert list(result.observables) == list(OBSERVABLES)
    close(result.observables["=sum"].mean, X.sum(axis=1).mean(axis=1))
    assert result.observables["ends"].stderr.shape == (5, 2)


@pytest.mark.parametrize("components", [slice(None), slice(5, 1, -2), [6, 0, 0], -2, []])
@pytest.mark.parametrize(
    "particles",
    [
        slice(None),
        slice(3, 190, 7),
        slice(None, None, -1),
        slice(9, 9),
        [200, 3, 3, -1],
        17,
        np.arange(203) % 3 == 0,
    ],
)
def test_samples_select_as_numpy_does(result, finished, components, particles):
    close(result.samples(0.1, particles, components), finished[1][1][components][..., particles])


def test_covariance_and_quantiles(result, finished):
    X = finished[1]
    close(result.covariance(), np.cov(X[-1], ddof=0))
    close(result.covariance(t=0.1 + 0.2, components=[4, 2]), np.cov(X[3, [4, 2]], ddof=0))
    close(result.quantile(0.3), np.quantile(X[-1], 0.3, axis=1))
    close(
        result.quantile([0, 0.9], t=0.1, components=[1, 2, 5]), np.quantile(X[1, [1, 2, 5]], [0, 0.9], axis=1)
    )


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda result: result.samples(t=0.2), "kept at t = 0.1, 0.4"),
        (lambda result: result.quantile(0.5, t=0.25), "kept at t = 0.1, 0.4"),
        (lambda result: result.covariance(t=0.25), "such as 0.2 or 0.3"),
        (lambda result: result.covariance(t="last"), "use a number"),
        (lambda result: result.samples(components=[7]), "from 0 to 6"),
        (lambda result: result.samples(particles=1.5), "particles is 1.5"),
        (lambda result: result.samples(particles=slice(0, 1e2)), "particles is"),
        (lambda result: result.quantile(95), "from 0 to 1"),
        (lambda result: result.close() or result.mean, "is closed"),
    ],
)
def test_a_bad_question_says_what_to_ask(result, ask, message):
    with pytest.raises(dlr.InputError, match=message):
        ask(result)


def test_a_running_job_gives_its_complete_rows(unfinished, finished):
    with dlr.open(unfinished) as result:
        assert (result.status, result.t.tolist()) == ("running", [0, 0.1, 0.2])
        close(result.mean, finished[1][:3].mean(axis=2))
        close(result.samples(t=0.1), finished[1][1])
        assert result.to_xarray().sizes["t"] == 3
        with pytest.raises(
            dlr.InputError, match=r"at t = 0.2. They were kept at t = 0.1; .* yet to keep them at t = 0.4"
        ):
            result.samples()
        with pytest.raises(dlr.InputError, match="not that far"):
            result.covariance(t=0.3)


def test_to_xarray(result):
    data = result.to_xarray()
    close(data["mean"].sel(t=0.2), result.mean[2])
    close(data["ends_stderr"].isel(ends_entry=1), result.observables["ends"].stderr[:, 1])
    assert data["U"].dims == ("t", "mode", "component")


@pytest.mark.parametrize("engine", sorted(xr.backends.list_engines().keys() & {"h5netcdf", "netcdf4"}))
def test_xarray_opens_an_unfinished_file_with_named_axes(unfinished, finished, engine):
    mean = finished[1][:3].mean(axis=2)
    with xr.open_dataset(unfinished, engine=engine) as data:
        close(data["mean"].sel(t=0.1), mean[1])
        close(data["mean"].mean("t"), mean.mean(axis=0))


@pytest.mark.skipif(not shutil.which("h5dump"), reason="HDF5's tools are not installed")
def test_h5dump_reads_an_unfinished_file(unfinished):
    assert (
        'DATASET "mean"'
        in subprocess.run(["h5dump", unfinished], capture_output=True, text=True, check=True).stdout
    )


def test_answers_come_in_pieces_and_one_too_large_is_refused(tmp_path, monkeypatch):
    simulation(dim=200, particles=50_000).run(dlr.Output(tmp_path / "run.h5", at=[0.4]))  # X is 80 MB
    for module in (result_module, stored_run):
        monkeypatch.setattr(module, "PIECE", 2**17)
    monkeypatch.setattr(stored, "memory_limit", lambda: 100e6)
    with dlr.open(tmp_path / "run.h5") as result:
        tracemalloc.start()
        median = result.quantile(0.5)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 10e6
        close(median[7], np.median(result.samples(components=7)))
        with pytest.raises(dlr.InputError, match="80 MB.* in pieces"):
            result.samples()


def test_a_large_array_is_mapped_and_outlives_the_file(finished, tmp_path, monkeypatch):
    monkeypatch.setattr(stored, "MAPPED_BYTES", 100)
    copy = shutil.copy(finished[0], tmp_path / "run.h5")
    with dlr.open(copy) as result:
        copy.unlink()
        mean = result.mean
    assert not mean.flags.owndata
    close(mean, finished[1].mean(axis=2))


def edited(change):
    def edit(path):
        with h5py.File(path, "r+") as file:
            change(file)

    return edit


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.unlink(), "No such file"),
        (lambda path: path.write_text("t,mean\n"), "not an HDF5 file"),
        (lambda path: path.write_bytes(b""), "not an HDF5 file"),
        (lambda path: path.write_bytes(path.read_bytes()[:-100]), "cut short"),
        (lambda path: h5py.File(path, "w").close(), "not one of dlr-mpi's"),
        (edited(lambda file: file.attrs.create("format_version", 4)), "newer format"),
        (edited(lambda file: file.attrs.create("kind", "checkpoint")), "holds a checkpoint"),
        (edited(lambda file: file.attrs.create("job", "__import__('os')")), "damaged"),
        (edited(lambda file: file.move("variance", "elsewhere")), "does not hold variance"),
        (
            edited(lambda file: file.move("error", "old") or file.move("component", "error")),
            "error has the shape",
        ),
    ],
)
def test_a_file_that_cannot_be_read_says_why(finished, tmp_path, spoil, message):
    path = shutil.copy(finished[0], tmp_path / "run.h5")
    spoil(path)
    with pytest.raises(dlr.InputError, match=message):
        dlr.open(path)


@pytest.mark.slow
def test_post_processing_loads_neither_mpi_nor_numba_nor_the_stored_model(finished, tmp_path):
    path = shutil.copy(finished[0], tmp_path / "run.h5")
    edited(lambda file: file.attrs.create("model_source", "raise SystemExit(9)"))(path)
    script = (
        "import sys, dlr_mpi\n"
        "from dlr_mpi.results import export, info, plot\n"
        "dlr_mpi.open('run.h5').samples(), info.describe('run.h5'), export.export('run.h5', 'run.csv')\n"
        "print(sorted({'numba', 'mpi4py', 'matplotlib.pyplot'} & set(sys.modules)))"
    )
    done = run([sys.executable, "-c", script], cwd=tmp_path)
    assert (done.returncode, done.stdout) == (0, "[]\n"), done.stderr
