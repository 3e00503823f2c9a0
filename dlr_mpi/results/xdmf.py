"""A run's fields over time as XDMF, for ParaView: an XML file, and the numbers in an HDF5 file beside it."""

import functools
import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import h5py
import numpy as np

from dlr_mpi.errors import InputError
from dlr_mpi.results.fields import Field, fields_of, lattice, triangles
from dlr_mpi.results.result import Run
from dlr_mpi.results.stored_run import by_part
from dlr_mpi.results.table import printable
from dlr_mpi.results.target import drafting, replacing
from dlr_mpi.results.wanted import Wanted

_MARK = "dlr-mpi xdmf"


@dataclass
class _Mesh:
    """The points that some fields share."""

    fields: list[Field]
    elements: list[Element]  # its topology and geometry
    arrange: Callable[[np.ndarray], np.ndarray]  # a field's values in the order of the points


class _Numbers:
    """The HDF5 file. Its datasets are numbered, so that no user's name is part of a path."""

    def __init__(self, file: h5py.File, name: str) -> None:
        self._file, self._name, self._count = file, name, 0
        file.attrs["format"] = _MARK

    def holding(self, tag: str, arrays: Sequence[np.ndarray], **attributes: str) -> Element:
        """Store `arrays`, and give an element that refers to them."""
        element = Element(tag, attributes)
        for array in arrays:
            self._file[str(self._count)] = array
            kind = "Float" if array.dtype.kind == "f" else "Int"
            item = SubElement(
                element, "DataItem", Format="HDF", NumberType=kind, Precision=str(array.itemsize)
            )
            item.set("Dimensions", _spaced(array.shape))
            item.text = f"{self._name}:/{self._count}"
            self._count += 1
        return element


def write_xdmf(
    result: Run, file: str | os.PathLike[str], only: Sequence[str] | None, levels: Sequence[float]
) -> None:
    result.file.row_at(None)  # refuses a file with no complete row
    fields = {field.name: field for field in fields_of(result)}
    known = ["mean", "std", *["quantile"] * bool(levels)]
    names, quantities = Wanted(only, [*known, *fields]).pairs(fields, known)
    with drafting(file, ["xdmf"]) as draft:
        path = _numbers_path(draft.parent, Path(file).name)
        with (
            replacing(path) as numbers_draft,
            open(numbers_draft, "w+b") as stream,
            h5py.File(stream, "w") as data,
        ):
            numbers = _Numbers(data, path.name)
            arrays = functools.partial(_arrays, result, quantities, levels)
            root = _document(result, _meshes([fields[name] for name in names], numbers), arrays, numbers)
            indent(root)
            ElementTree(root).write(draft, encoding="utf-8", xml_declaration=True)


def _numbers_path(folder: Path, name: str) -> Path:
    """The HDF5 file's path. XDMF ends a file's name at a colon, so all but plain letters are spelt in hex."""
    plain = re.sub(rb"[^\w.-]", lambda odd: b"%%%02X" % odd[0][0], os.fsencode(name)).decode()
    path = folder / f"{plain}.h5"
    if os.path.lexists(path) and not _is_export(path):
        raise InputError(
            f"the numbers of {name} go into {path}, which would be lost; choose another name for -o"
        )
    return path


def _is_export(path: Path) -> bool:
    try:
        with h5py.File(path, "r", locking=False) as file:
            return str(file.attrs.get("format")) == _MARK
    except OSError:
        return False


def _arrays(
    result: Run, quantities: list[str], levels: Sequence[float], row: int, field: Field
) -> Iterator[tuple[str, np.ndarray]]:
    """Every row has the same arrays, so the quantiles are NaN in one that did not keep the particles."""
    if "mean" in quantities:
        yield from by_part("mean", result.mean[row, field.components])
    if "std" in quantities:
        yield "std", np.sqrt(result.variance[row, field.components])
    if "quantile" in quantities:
        t, values = result.t[row], np.full((len(levels), field.size), np.nan * result.file.dtype.type(1))
        if t in result.file.kept_times:
            values = result.quantile(levels, t, field.components)
        for level, quantiles in zip(levels, values, strict=True):
            yield from by_part(f"quantile_{level}", quantiles)


def _document(result: Run, meshes: list[_Mesh], arrays: Callable, numbers: _Numbers) -> Element:
    root = Element("Xdmf", Version="2.0")
    times = SubElement(
        SubElement(root, "Domain"), "Grid", Name="run", GridType="Collection", CollectionType="Temporal"
    )
    for row, t in enumerate(result.t.tolist()):
        grids = []
        for number, mesh in enumerate(meshes):
            grids.append(grid := Element("Grid", Name=f"mesh {number}", GridType="Uniform"))
            grid.extend(mesh.elements)
            for field in mesh.fields:
                for quantity, values in arrays(row, field):
                    name = quantity if field.name is None else f"{printable(field.name)}_{quantity}"
                    grid.append(
                        numbers.holding(
                            "Attribute",
                            [mesh.arrange(values)],
                            Name=name,
                            AttributeType="Scalar",
                            Center="Node",
                        )
                    )
        if len(grids) > 1:
            grid = Element("Grid", Name="meshes", GridType="Collection", CollectionType="Spatial")
            grid.extend(grids)
        grid.insert(0, Element("Time", Value=repr(t)))
        times.append(grid)
    return root


def _meshes(fields: list[Field], numbers: _Numbers) -> list[_Mesh]:
    meshes: list[_Mesh] = []
    for field in fields:
        if same := [mesh for mesh in meshes if np.array_equal(mesh.fields[0].positions, field.positions)]:
            same[0].fields.append(field)
        else:
            meshes.append(_mesh(field, numbers))
    return meshes


def _mesh(field: Field, numbers: _Numbers) -> _Mesh:
    """Always with three axes: VTK lays a grid of two in the plane of y and z."""
    points = np.pad(field.positions, ((0, 0), (0, 3 - len(field.axes))))
    if grid := lattice(points):
        topology = Element("Topology", TopologyType="3DRectMesh", Dimensions=_spaced(grid.shape[::-1]))
        geometry = numbers.holding("Geometry", grid.ticks, GeometryType="VXVYVZ")
        return _Mesh([field], [topology, geometry], lambda values: grid.arrange(values).T)
    cells = triangles(field.positions) if len(field.axes) == 2 else None
    kind, cells = ("Polyvertex", np.arange(field.size)[:, None]) if cells is None else ("Triangle", cells)
    counts = {"NumberOfElements": str(len(cells)), "NodesPerElement": str(cells.shape[1])}
    topology = numbers.holding("Topology", [cells], TopologyType=kind, **counts)
    return _Mesh([field], [topology, numbers.holding("Geometry", [points], GeometryType="XYZ")], np.asarray)


def _spaced(shape: Sequence[int]) -> str:
    return " ".join(map(str, shape))
