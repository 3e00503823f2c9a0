"""Every process writing its own columns into one file."""

import contextlib
import fcntl
import os
import tempfile
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from dlr_mpi.errors import InputError, RunError
from dlr_mpi.parallel.mpi import load_mpi
from dlr_mpi.parallel.partition import slices
from dlr_mpi.parallel.team import Team
from dlr_mpi.storage import checksums
from dlr_mpi.storage.disk import discard
from dlr_mpi.storage.layout import Layout, Variable, opened
from dlr_mpi.storage.raw import PIECE_BYTES, Place, RawFile, write_fully

# Writes numbers along the last axis, from a position that gives every index. It is never collective:
# Open MPI's collective write reports success after an error, and leaves the other processes waiting.
Write = Callable[[tuple[int, ...], np.ndarray], None]


@dataclass(frozen=True)
class Target:
    """A float64 dataset in a laid-out file. Its last axis is the particles."""

    path: Path
    name: str
    place: Place

    def offset(self, position: tuple[int, ...]) -> int:
        return self.place.offset + 8 * int(np.ravel_multi_index(position, self.place.shape))


Writer = Callable[[Team, Target], contextlib.AbstractContextManager[Write]]


@contextlib.contextmanager
def through_hdf5(team: Team, target: Target) -> Iterator[Write]:
    """Write with parallel HDF5. Collective."""
    with h5py.File(target.path, "r+", driver="mpio", comm=team.comm) as file:
        dataset = file[target.name]

        def write(position: tuple[int, ...], values: np.ndarray) -> None:
            dataset[(*position[:-1], slice(position[-1], position[-1] + len(values)))] = values

        yield write
        file.flush()


@contextlib.contextmanager
def through_mpi_io(team: Team, target: Target) -> Iterator[Write]:
    """Write with MPI-IO, at the dataset's offset. Collective."""
    mpi = load_mpi()
    file = mpi.File.Open(team.comm, os.fspath(target.path), mpi.MODE_WRONLY)
    status = mpi.Status()

    def write(position: tuple[int, ...], values: np.ndarray) -> None:
        file.Write_at(target.offset(position), values, status)
        if status.Get_count(mpi.DOUBLE) != len(values):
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


def choose_writer(team: Team, path: Path | None = None, locks: bool = True) -> Writer:
    """The best writer that this installation has for `path`, on a file system that has `locks` or not."""
    # ROMIO takes what comes before a colon for a file system, and Open MPI overruns a buffer on a long name.
    awkward = path is not None and (":" in str(path) or len(os.fsencode(path)) > 230)
    # On NFS, ROMIO locks what it writes, and aborts the job if it cannot.
    if team.comm is None or awkward or not locks:
        return through_system
    return through_hdf5 if h5py.get_config().mpi else through_mpi_io


def writer_name(team: Team, path: Path | None = None) -> str:
    """What `choose_writer` will pick, for people. Only the root tries the folder's locks."""
    names: dict[Writer, str] = {
        through_hdf5: "h5py's mpio driver",
        through_mpi_io: "MPI-IO",
        through_system: "plain writes",
    }
    locks = True
    if team.is_root:
        with contextlib.suppress(OSError), tempfile.TemporaryFile(dir=path.parent if path else ".") as file:
            locks = _can_lock(file.fileno(), 0)
    return names[choose_writer(team, path, locks)]


def write_columns(
    team: Team,
    target: Target,
    index: tuple[int, ...],
    rows: int,
    columns: Callable[[slice], np.ndarray],
    local: slice | None = None,
) -> None:
    """Write ``dataset[index][:rows]`` and its checksums, and sync. A failure raises RunError on all. Collective.

    ``columns(piece)`` gives a piece of this process's `local` columns, by default its share, as (rows, n).
    Rows that it lacks are written as zeros, and any beyond `rows` must hold zeros already.
    If ``dataset[index]`` has one axis, `rows` is 1.
    """
    shape = target.place.at(*index).shape
    if 0 in shape:
        return
    local = local or team.share(shape[-1])
    width = checksums.block_width(shape)
    first = local.start // width
    sums = np.zeros(-(-local.stop // width) - first, np.uint64)
    count, at_once = local.stop - local.start, max(PIECE_BYTES // (8 * max(rows, 1)), 1)
    writer = choose_writer(team, target.path, _all_can_lock(team, target.path))
    failures: list[Exception] = []
    with _noting(failures, target), writer(team, target) as write:  # noqa: SIM117
        # A process that fails must still sync and close with the others.
        with _noting(failures, target):
            for some in slices(count, at_once):
                block = np.ascontiguousarray(columns(some), float)
                column = local.start + some.start
                for row in range(rows):
                    position = (*index, row, column) if len(shape) > 1 else (*index, column)
                    write(position, block[row] if row < len(block) else np.zeros(block.shape[1]))
                added = checksums.partial_sums(block[:rows], column, width)
                sums[column // width - first :][: len(added)] += added
    team.raise_first(failures[0] if failures else None)
    if target.place.checksums:
        _, sums = team.fold_to_root((first, sums), _joined)
        team.on_root(lambda: _write_checksums(target, index, sums))


def _all_can_lock(team: Team, path: Path) -> bool:
    """Fail unless every process can write `path`, and return whether each can lock it too. Collective."""
    with team.together():
        try:
            with open(path, "r+b", buffering=0) as file:
                locks = _can_lock(file.fileno(), team.index)
        except OSError as error:
            raise RunError(
                f"process {team.index} cannot write {path} ({error.strerror}); the file must stay in place "
                "during the run, in a folder that every node shares"
            ) from None
    return not team.sum(np.array([not locks], np.int64))[0]


def _can_lock(descriptor: int, byte: int) -> bool:
    """Whether this byte of the file can be locked. Closing the file gives the lock back."""
    try:
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, byte)
    except OSError:
        return False
    return True


def _joined(left: tuple[int, np.ndarray], right: tuple[int, np.ndarray]) -> tuple[int, np.ndarray]:
    """Join the checksums of two neighbouring processes, which may share a block. Each is (first block, sums)."""
    gap = right[0] - left[0]
    sums = np.pad(left[1], (0, max(gap + len(right[1]) - len(left[1]), 0)))
    sums[gap : gap + len(right[1])] += right[1]
    return left[0], sums


def _write_checksums(target: Target, index: tuple[int, ...], sums: np.ndarray) -> None:
    assert target.place.checksums
    with RawFile(target.path, {}) as raw:
        raw.write_checksums(target.place.checksums.at(*index), sums)
        raw.sync()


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
