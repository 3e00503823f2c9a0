"""Every process writing its own columns of Y into one file."""

import contextlib
import math
import os
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from dlr_mpi.errors import InputError, RunError
from dlr_mpi.parallel.mpi import load_mpi
from dlr_mpi.parallel.team import Team
from dlr_mpi.storage.disk import discard
from dlr_mpi.storage.layout import Layout, Variable, opened
from dlr_mpi.storage.raw import PIECE_BYTES, Place, write_fully

# Writes numbers along the last axis, from a position that gives every index.
Write = Callable[[tuple[int, ...], np.ndarray], None]


@dataclass(frozen=True)
class Target:
    """A float64 dataset in a laid-out file. Its last two axes are the modes and the particles."""

    path: Path
    name: str
    place: Place

    def offset(self, position: tuple[int, ...]) -> int:
        return self.place.offset + 8 * int(np.ravel_multi_index(position, self.place.shape))


Writer = Callable[[Team, Target], contextlib.AbstractContextManager[Write]]


@contextlib.contextmanager
def through_hdf5(team: Team, target: Target) -> Iterator[Write]:
    """Write with parallel HDF5. Collective."""
    transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
    transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
    with h5py.File(target.path, "r+", driver="mpio", comm=team.comm) as file:
        dataset = file[target.name].id

        # h5py's own indexing skips an empty write, which would leave the other processes waiting.
        def write(position: tuple[int, ...], values: np.ndarray) -> None:
            source, destination = h5py.h5s.create_simple((max(len(values), 1),)), dataset.get_space()
            if len(values):
                destination.select_hyperslab(position, (1,) * (len(position) - 1) + values.shape)
            else:
                source.select_none()
                destination.select_none()
            dataset.write(source, destination, values if len(values) else np.zeros(1), dxpl=transfer)

        yield write
        file.flush()


@contextlib.contextmanager
def through_mpi_io(team: Team, target: Target) -> Iterator[Write]:
    """Write with MPI-IO, at the dataset's offset. Collective."""
    mpi = load_mpi()
    file = mpi.File.Open(team.comm, os.fspath(target.path), mpi.MODE_WRONLY)
    status = mpi.Status()

    def write(position: tuple[int, ...], values: np.ndarray) -> None:
        file.Write_at_all(target.offset(position), values, status)
        if len(values) and status.Get_count(mpi.DOUBLE) != len(values):
            raise OSError("only a part of the data was written")

    try:
        yield write
        file.Sync()
    finally:
        file.Close()


@contextlib.contextmanager
def through_system(team: Team, target: Target) -> Iterator[Write]:
    """Write at the dataset's offset, without MPI."""
    with open(target.path, "r+b", buffering=0) as file:
        yield lambda position, values: write_fully(file.fileno(), values.view("u1"), target.offset(position))
        os.fsync(file.fileno())


def choose_writer(team: Team, path: Path | None = None) -> Writer:
    """The best writer that this installation has for `path`."""
    # ROMIO takes what comes before a colon for a file system, and Open MPI overruns a buffer on a long name.
    awkward = path is not None and (":" in str(path) or len(os.fsencode(path)) > 230)
    if team.comm is None or awkward:
        return through_system
    return through_hdf5 if h5py.get_config().mpi else through_mpi_io


def writer_name(team: Team, path: Path | None = None) -> str:
    """What `choose_writer` picks, for people."""
    names: dict[Writer, str] = {
        through_hdf5: "h5py's mpio driver",
        through_mpi_io: "MPI-IO",
        through_system: "plain writes",
    }
    return names[choose_writer(team, path)]


def write_columns(
    team: Team, target: Target, index: tuple[int, ...], modes: int, columns: Callable[[slice], np.ndarray]
) -> None:
    """Write ``dataset[index][:modes]`` and sync it; a failure raises RunError on all. Collective.

    ``columns(piece)`` gives a piece of this process's share. Modes that it lacks are written as zeros.
    """
    particles = target.place.shape[-1]
    local = team.share(particles)
    count = local.stop - local.start
    width = max(PIECE_BYTES // (8 * max(modes, 1)), 1)
    with team.together():
        if not os.access(target.path, os.W_OK):
            raise RunError(
                f"process {team.index} cannot write {target.path}; the file must stay in place during "
                "the run, in a folder that every node shares"
            )
    failures: list[Exception] = []
    with _noting(failures, target), choose_writer(team, target.path)(team, target) as write:
        # Every process makes as many calls as the one with the largest share, also after a failure.
        for start in range(0, math.ceil(particles / team.size), width):
            block = np.empty((modes, 0))
            if start < count and not failures:
                with _noting(failures, target):
                    block = columns(slice(start, min(start + width, count)))
            for mode in range(modes):
                with _noting(failures, target):
                    values = block[mode] if mode < len(block) else np.zeros(block.shape[1])
                    write(
                        (*index, mode, min(local.start + start, particles - 1)), np.ascontiguousarray(values)
                    )
    team.raise_first(failures[0] if failures else None)


@contextlib.contextmanager
def _noting(failures: list[Exception], target: Target) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        cause = (str(error).strip() or repr(error)).splitlines()[-1]
        failures.append(
            RunError(f"cannot write {target.path}: {cause}; check the disk's free space and quota")
        )


def try_parallel_write(team: Team, folder: Path) -> None:
    """Write a small file in `folder` from every process, read it back and remove it. Collective."""
    expected = np.arange(2.0 * (100 * team.size + 1)).reshape(2, -1)
    mine = expected[:, team.share(expected.shape[1])]
    path = team.broadcast(folder.absolute() / f"dlr-mpi-{uuid.uuid4().hex[:8]}.h5")

    def lay_out() -> Place:
        raw = Layout("trial", {}, {"Y": Variable(expected.shape)}, {}).create(path)
        raw.close()
        return raw.places["Y"]

    def read_back() -> None:
        with opened(path, "trial") as file:
            if not np.array_equal(file["Y"][...], expected):
                raise InputError(f"what the processes wrote in {folder} came back changed; use another disk")

    try:
        write_columns(team, Target(path, "Y", team.on_root(lay_out)), (), 2, lambda piece: mine[:, piece])
        team.on_root(read_back)
    finally:
        team.on_root(lambda: discard(path))
