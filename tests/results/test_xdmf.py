"""XDMF, read back by VTK's own reader."""

import numpy as np
import pytest

import dlr_mpi as dlr
from dlr_mpi.results.export import export
from tests.results.made import T, ensemble, grid, write

xdmf = pytest.importorskip("vtkmodules.vtkIOXdmf2")
RANDOM = np.random.default_rng(0)


def read(path, t):
    """The file's times, and its meshes at `t`."""
    from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline

    reader = xdmf.vtkXdmfReader()
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    times = reader.GetOutputInformation(0).Get(Pipeline.TIME_STEPS())
    reader.UpdateTimeStep(t)
    return times, list(leaves(reader.GetOutputDataObject(0)))


def leaves(data):
    if data.IsA("vtkMultiBlockDataSet"):
        for block in range(data.GetNumberOfBlocks()):
            yield from leaves(data.GetBlock(block))
    else:
        yield data


def arrays(mesh, positions):
    """A mesh's arrays, in the order of `positions`, which must be its points."""
    points = np.array([mesh.GetPoint(n) for n in range(mesh.GetNumberOfPoints())])
    positions = np.reshape(positions, (len(points), -1))
    distances = np.abs(np.pad(positions, ((0, 0), (0, 3 - positions.shape[1])))[:, None] - points).max(axis=2)
    assert distances.min(axis=1).max() < 1e-6
    data, order = mesh.GetPointData(), distances.argmin(axis=1)
    found = (data.GetArray(n) for n in range(data.GetNumberOfArrays()))
    return {array.GetName(): np.array([array.GetValue(n) for n in order]) for array in found}


@pytest.mark.parametrize(
    ("coords", "kind", "cell"),
    [
        (None, "vtkRectilinearGrid", 1),
        (RANDOM.uniform(size=9), "vtkRectilinearGrid", 1),
        (RANDOM.permutation(grid(4, 5)), "vtkRectilinearGrid", 2),
        (RANDOM.permutation(grid(4, 5, 3)) + 1e-16 * RANDOM.normal(size=(60, 3)), "vtkRectilinearGrid", 3),
        (RANDOM.uniform(size=(30, 2)), "vtkUnstructuredGrid", 2),
        (np.outer(np.arange(9), [1, 2]), "vtkUnstructuredGrid", 0),
        (RANDOM.uniform(size=(30, 3)), "vtkUnstructuredGrid", 0),
    ],
    ids=["no coords", "line", "grid", "box", "scattered", "diagonal", "cloud"],
)
def test_every_value_is_at_its_point_and_time(tmp_path, coords, kind, cell):
    positions = np.arange(9) if coords is None else coords
    X = ensemble(positions)
    path = export(write(tmp_path / "run.h5", X, coords), tmp_path / "run.xdmf")
    for row in (2, 6):
        times, (mesh,) = read(path, T[row])
        assert (times, mesh.GetClassName(), mesh.GetCell(0).GetCellDimension()) == (tuple(T), kind, cell)
        found = arrays(mesh, positions)
        np.testing.assert_array_equal(found["mean"], X[row].mean(axis=1))
        np.testing.assert_array_equal(found["std"], X[row].std(axis=1))


def test_names_stay_text_and_the_files_can_be_moved(tmp_path):
    names, coords = ['a<b> & "c"', "run.h5:/mean", "é'\x1b"], grid(3, 4)
    X = np.hstack([ensemble(coords) + n for n in range(3)])
    (tmp_path / "before").mkdir()
    file = write(tmp_path / "run.h5", X, coords, dict.fromkeys(names, (3, 4)))
    export(file, tmp_path / "before" / "12:30 <é> & 5%.xdmf")
    (tmp_path / "before").rename(tmp_path / "after: all")
    _, (mesh,) = read(tmp_path / "after: all" / "12:30 <é> & 5%.xdmf", 1.0)
    found = arrays(mesh, coords)
    for name, part in zip([*names[:2], "é'\\x1b"], np.split(X[-1], 3), strict=True):
        np.testing.assert_array_equal(found[f"{name}_mean"], part.mean(axis=1))


def test_fields_of_other_shapes_get_meshes_of_their_own(tmp_path):
    X = ensemble(np.arange(18))
    file = write(tmp_path / "run.h5", X, fields={"u": (3, 4), "v": (5,), "s": (1,)})
    times, (u, v, s) = read(export(file, tmp_path / "run.xdmf"), 0.5)
    assert times == tuple(T)
    np.testing.assert_array_equal(arrays(u, np.argwhere(np.ones((3, 4))))["u_std"], X[3, :12].std(axis=1))
    np.testing.assert_array_equal(arrays(v, np.arange(5))["v_mean"], X[3, 12:17].mean(axis=1))
    np.testing.assert_array_equal(arrays(s, [0])["s_mean"], X[3, 17:].mean(axis=1))
    _, (v,) = read(export(file, tmp_path / "v.xdmf", only=["v", "std"]), 0.5)
    assert list(arrays(v, np.arange(5))) == ["v_std"]


def test_the_numbers_replace_an_earlier_export_and_nothing_else(tmp_path):
    file = write(tmp_path / "a.xdmf.h5", ensemble(np.arange(9)))
    before = file.read_bytes()
    with pytest.raises(dlr.InputError, match="would be lost"):
        export(file, tmp_path / "a.xdmf")
    export(file, tmp_path / "b.xdmf")
    _, (mesh,) = read(export(file, tmp_path / "b.xdmf", only=["mean"]), 0.0)
    assert list(arrays(mesh, np.arange(9))) == ["mean"]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.xdmf.h5", "b.xdmf", "b.xdmf.h5"]
    assert file.read_bytes() == before


def test_quantiles_are_there_at_the_kept_times(tmp_path):
    X = ensemble(grid(3, 4))
    path = export(write(tmp_path / "run.h5", X, grid(3, 4)), tmp_path / "run.xdmf", quantiles=[0.9])
    first, last = (arrays(read(path, t)[1][0], grid(3, 4))["quantile_0.9"] for t in (0, 1))
    assert np.isnan(first).all()
    np.testing.assert_allclose(last, np.quantile(X[-1], 0.9, axis=1))
