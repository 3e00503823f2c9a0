"""The structure of our HDF5 files: laid out once, whole, and never changed."""

import contextlib
import errno
import functools
import importlib.metadata
import json
import os
import platform
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dlr_mpi import __version__
from dlr_mpi.common import checks
from dlr_mpi.errors import InputError, RunError
from dlr_mpi.storage import checksums
from dlr_mpi.storage.disk import discard, discard_drafts, draft_name, free_bytes, publish, reserve
from dlr_mpi.storage.image import Image
from dlr_mpi.storage.raw import FullReader, Place, RawFile, writing
from dlr_mpi.storage.scales import Scale, add_axis

FORMAT = "dlr-mpi"
# The newest version that can be read. A file states the oldest version whose readers would read it rightly:
# 2 for fields and positions in space, and 3 for complex states, observations and answers that are arrays.
FORMAT_VERSION = 3


@dataclass(frozen=True)
class Variable:
    """A dataset. It starts as `value`: an array, or one number for every entry; by default zeros.

    It gets checksums if `checked` counts the axes that follow the index of a
    write: 2 for (rows, particles), or 1 for (particles,).
    """

    axes: tuple[str | int, ...] = ()
    dtype: Any = "f8"
    value: Any = None
    checked: int = 0


def status_variables() -> dict[str, Variable]:
    """The datasets behind `RawFile.set_status`, as a job that has just begun has them."""
    return {
        "status": Variable((), h5py.string_dtype("utf-8", 16), b"running"),
        "heartbeat": Variable((), "f8", time.time()),
        "message": Variable((), h5py.string_dtype("utf-8", 4096)),
    }


class Layout:
    """A file's structure, built in memory. Nothing here is collective.

    Parameters
    ----------
    kind
        The file's ``kind`` attribute.
    axes
        The dimension scales by path: their values, or a length for an axis that needs none.
    variables
        The datasets by path. Each names its axes by their paths, or gives a length for one with no name.
    attributes
        By name, or as ``group/name``. A mapping is stored as JSON, and None is left out.
    version
        The oldest format version whose readers understand the file.
    """

    def __init__(
        self,
        kind: str,
        axes: Mapping[str, Any],
        variables: Mapping[str, Variable],
        attributes: Mapping[str, Any],
        version: int = 1,
    ) -> None:
        ours = {"format": FORMAT, "format_version": version, "kind": kind, "versions": _versions()}
        self._fills = {name: v.value for name, v in variables.items() if v.axes and np.isscalar(v.value)}
        self._image = Image()
        self.places: dict[str, Place] = {}
        with h5py.File(
            self._image,
            "w",
            libver=("earliest", "v108"),
            alignment_threshold=1 << 16,
            alignment_interval=4096,
        ) as file:
            for name, value in {**ours, **attributes}.items():
                _add_attribute(file, name, value)
            scales = {name: add_axis(file, name, values) for name, values in axes.items()}
            for name, variable in variables.items():
                dataset = _add_variable(file, name, variable, scales)
                if variable.value is not None and name not in self._fills:
                    dataset[...] = variable.value
                table = _add_checksums(file, name, variable, scales) if variable.checked else None
                self.places[name] = _place(dataset, table)
            for scale in scales.values():
                scale.list_users()
        self.size = self._image.size

    def check_room(self, path: Path, failure: type[Exception] = InputError) -> None:
        """Refuse a file that the disk has no room for."""
        with writing(path, failure):
            free = free_bytes(path)
        if self.size > free:
            raise failure(
                f"cannot write {path}: {os.strerror(errno.ENOSPC)}; it needs {checks.size(self.size)}, and "
                f"the disk has {checks.size(free)} free. Make room, write to another disk, or save less"
            )

    def draft(self, path: Path, failure: type[Exception] = InputError) -> Path:
        """Write the file under a temporary name beside `path`, with its space reserved; return that name."""
        draft = draft_name(path)
        discard_drafts(path)
        self.check_room(path, failure)
        try:
            with writing(path, failure), open(draft, "xb", buffering=0) as file:
                reserve(file.fileno(), self.size)
                self._image.copy_to(file.fileno())
            with RawFile(draft, self.places) as raw:
                for name, value in self._fills.items():
                    raw.fill(name, value)
                raw.sync()
        except BaseException:
            discard(draft)
            raise
        return draft

    def create(self, path: Path) -> RawFile:
        """Put the file at `path`, in place of any that is there, and open it for writing."""
        draft = self.draft(path)
        with writing(path, RunError):
            publish(draft, path)
        return RawFile(path, self.places)


@contextlib.contextmanager
def opened(path: Path, *kinds: str) -> Iterator[h5py.File]:
    """Read one of our files, without HDF5's lock. All but a sound one of `kinds` is an InputError."""
    try:
        stream = FullReader(path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    try:
        with stream, h5py.File(stream, "r") as file:
            stream.exact = True
            _check_format(file, path, kinds)
            yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError) as error:
        if "file signature not found" in str(error):
            raise InputError(f"{path} is not an HDF5 file; name a file that dlr-mpi wrote") from None
        if "truncated file" in str(error):
            raise InputError(f"{path} is cut short; copy it again from where it was written") from None
        raise InputError(f"{path} is damaged ({error}); restore it from a copy") from None


def _check_format(file: h5py.File, path: Path, kinds: tuple[str, ...]) -> None:
    if str(file.attrs.get("format")) != FORMAT:
        raise InputError(f"{path} is an HDF5 file, but not one of dlr-mpi's; name a file that dlr-mpi wrote")
    version, kind = file.attrs["format_version"], file.attrs["kind"]
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has the newer format version {version}, and this dlr-mpi knows {FORMAT_VERSION}; "
            "upgrade dlr-mpi"
        )
    if kind not in kinds:
        raise InputError(f"{path} holds a {kind}, not a {' or '.join(kinds)}; choose another file")


def places_in(file: h5py.File, names: Any) -> dict[str, Place]:
    """Where the named datasets of an existing file lie, so that a `RawFile` can go on writing it."""
    return {name: _place(file[name], file.get(name + checksums.SUFFIX)) for name in names}


def _place(dataset: h5py.Dataset, table: h5py.Dataset | None = None) -> Place:
    offset = dataset.id.get_offset() if dataset.size else 0
    if offset is None:
        raise ValueError(f"{dataset.name} has been repacked, and can no longer be written in place")
    return Place(offset, dataset.shape, dataset.dtype, None if table is None else _place(table))


def _add_attribute(file: h5py.File, path: str, value: Any) -> None:
    group, _, name = path.rpartition("/")
    if isinstance(value, Mapping):
        value = json.dumps(value, default=str)
    if isinstance(value, str):
        value = value.replace("\0", " ").encode(errors="replace").decode()
    if value is not None:
        file.require_group(group or "/").attrs[name] = value


def _add_variable(file: h5py.File, path: str, variable: Variable, scales: dict[str, Scale]) -> h5py.Dataset:
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    properties.set_obj_track_times(False)
    shape = tuple(scales[axis].length if isinstance(axis, str) else axis for axis in variable.axes)
    entry = h5py.h5t.py_create(np.dtype(variable.dtype), logical=True)
    # h5py's create_dataset would drop the properties of a scalar.
    dataset = h5py.Dataset(h5py.h5d.create(file.id, None, entry, h5py.h5s.create_simple(shape), properties))
    file[path] = dataset
    for dimension, axis in enumerate(variable.axes):
        if isinstance(axis, str):
            scales[axis].attach(dataset, dimension)
    return dataset


def _add_checksums(file: h5py.File, path: str, variable: Variable, scales: dict[str, Scale]) -> h5py.Dataset:
    blocks: str | int = checksums.block_count(file[path].shape[-variable.checked :])
    if isinstance(variable.axes[-1], str):  # netCDF readers want every axis named
        scales[f"{path}_block"] = add_axis(file, f"{path}_block", blocks)
        blocks = f"{path}_block"
    return _add_variable(
        file, path + checksums.SUFFIX, Variable((*variable.axes[: -variable.checked], blocks), "u8"), scales
    )


@functools.cache
def _versions() -> dict[str, str]:
    versions = {
        "dlr-mpi": __version__,
        "python": platform.python_version(),
        "hdf5": h5py.version.hdf5_version,
    }
    for name in ("numpy", "scipy", "numba", "h5py", "mpi4py"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return versions
