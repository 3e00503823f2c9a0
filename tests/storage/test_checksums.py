"""What is read back is what was written, or it is refused."""

import os

import h5py
import numpy as np
import pytest

import dlr_mpi as dlr
from dlr_mpi.parallel.partition import Subset, share, split_mix
from dlr_mpi.parallel.team import Team
from dlr_mpi.storage import checksums, raw
from dlr_mpi.storage.checkpoint import Checkpoint, Label, Snapshot
from dlr_mpi.storage.layout import Layout, Variable, opened
from dlr_mpi.storage.writers import Target, write_columns
from tests.results import made
from tests.run.cases import assert_same_bits, folder_contents, simulation, stop_at

VALUES = np.random.default_rng(0).normal(size=(3, 40_000))
WIDTH = 16384 // 3


def damage(path, name, change=np.zeros_like):
    with h5py.File(path, "r+") as file:
        file[name][...] = change(file[name][...])


@pytest.fixture
def stored(tmp_path):
    path = tmp_path / "trial.h5"
    with Layout("trial", {}, {"Y": Variable((2, *VALUES.shape), checked=2)}, {}).create(path) as file:
        write_columns(Team(), Target(path, "Y", file.places["Y"]), (1,), 3, lambda piece: VALUES[:, piece])
    return path


def read(path, columns):
    with opened(path, "trial") as file:
        return checksums.read_columns(file["Y"], (1,), columns)


def test_the_checksum_is_the_documented_sum(stored):
    block = VALUES[:, WIDTH : 2 * WIDTH].ravel().view(np.uint64).tolist()
    weights = split_mix(np.arange(1, len(block) + 1, dtype=np.uint64)).tolist()
    total = 2 + sum((bits ^ bits >> 32) * (weight | 1) for bits, weight in zip(block, weights, strict=True))
    with h5py.File(stored) as file:
        assert int(file["Y_checksums"][1, 1]) == total % 2**64 == 0x1D52ECF620EABA64


@pytest.mark.parametrize("parts", [2, 7, 101])
def test_checksums_do_not_depend_on_who_holds_which_columns(parts):
    sums = np.zeros(checksums.block_count(VALUES.shape), np.uint64)
    for mine in (share(40_000, parts, part) for part in range(parts)):
        added = checksums.partial_sums(VALUES[:, mine], mine.start, WIDTH)
        sums[mine.start // WIDTH :][: len(added)] += added
    np.testing.assert_array_equal(sums, checksums.partial_sums(VALUES, 0, WIDTH))


@pytest.mark.parametrize(
    "change",
    [np.zeros_like, np.negative, np.fliplr, np.flipud, lambda a: np.nextafter(a, 9)],
    ids=["zeros", "signs", "columns swapped", "rows swapped", "last bits"],
)
def test_damage_is_refused_in_its_block_alone(stored, change):
    with h5py.File(stored, "r+") as file:
        file["Y"][1, :2, 6000:6002] = change(VALUES[:2, 6000:6002])
    with pytest.raises(dlr.InputError, match=r"trial.h5 is damaged: columns 5,461 to 10,921 of Y\[1\]"):
        read(stored, slice(9000, 9001))
    for columns in (slice(5, WIDTH), slice(2 * WIDTH + 1, 39_999), slice(39_999, None), slice(7, 7)):
        np.testing.assert_array_equal(read(stored, columns), VALUES[:, columns])


def test_a_hole_over_both_data_and_checksums_is_refused(stored):
    damage(stored, "Y")
    damage(stored, "Y_checksums")
    with pytest.raises(dlr.InputError, match="checksum"):
        read(stored, slice(0, 1))


def test_a_file_cut_short_after_opening_is_refused(stored):
    with pytest.raises(dlr.InputError, match="cut short"), opened(stored, "trial") as file:
        dataset = file["Y"]
        os.truncate(stored, 1_000_000)
        dataset[1]


@pytest.mark.parametrize("name", ["Y", "subsets/shadows", "shared/U", "shared/ledger"])
def test_a_damaged_checkpoint_is_refused_and_nothing_changes(tmp_path, name):
    output = dlr.Output(tmp_path / "run.h5")
    stop_at(simulation(), output, 0.14)
    damage(tmp_path / "run.h5.checkpoint", name)
    before = folder_contents(tmp_path)
    with pytest.raises(dlr.InputError, match=f"run.h5.checkpoint is damaged: .*{name}.* checksum"):
        simulation().run(output, resume=True)
    assert folder_contents(tmp_path) == before


@pytest.mark.parametrize("name", ["particles/Y", "U"])
def test_damaged_particles_are_neither_read_nor_started_from(tmp_path, name):
    simulation().run(dlr.Output(tmp_path / "run.h5"))
    damage(tmp_path / "run.h5", name, lambda values: values * (np.arange(values.shape[-1]) != 4))
    with dlr.open(tmp_path / "run.h5") as result:
        for ask in (result.samples, lambda: result.quantile(0.5)):
            with pytest.raises(dlr.InputError, match="checksum"):
                ask()
        assert np.isfinite(result.mean).all()
    with pytest.raises(dlr.InputError, match="checksum"):
        simulation(t_end=0.5, start=tmp_path / "run.h5")


@pytest.fixture(scope="module")
def rows(tmp_path_factory):
    path = tmp_path_factory.mktemp("rows") / "run.h5"
    X = made.ensemble(np.arange(9))
    return made.write(path, X, np.arange(9), {"u": (4,), "v": (5,)}, {"a": X[:, 0]}, flags=0).read_bytes()


@pytest.mark.parametrize(
    ("name", "ask"),
    [
        ("mean", lambda result: result.mean),
        ("U", lambda result: result.U),
        ("rank", lambda result: result.rank),
        ("flags", lambda result: result.to_xarray()),
        ("paths", lambda result: result.paths()),
        ("y_covariance", lambda result: result.covariance()),
        ("field_error", lambda result: result.field_error),
        ("observables/a/corrected", lambda result: result.observables),
        ("t", len),
        ("coords", len),
    ],
)
def test_a_changed_bit_in_a_row_is_refused(tmp_path, rows, name, ask):
    path = tmp_path / "run.h5"
    path.write_bytes(rows)
    with h5py.File(path) as file:
        last = file[name].id.get_offset() + file[name].nbytes - file[name].dtype.itemsize
    path.write_bytes(rows[:last] + bytes([rows[last] ^ 1]) + rows[last + 1 :])
    with pytest.raises(dlr.InputError, match=f"damaged: {name}.* checksum"), dlr.open(path) as result:
        ask(result)


def test_a_hole_over_rows_and_their_checksums_is_refused(tmp_path, rows):
    (path := tmp_path / "run.h5").write_bytes(rows)
    damage(path, "variance")
    damage(path, "checksums/rows")
    with dlr.open(path) as result, pytest.raises(dlr.InputError, match=r"variance\[0\]"):
        result.variance.sum()


def test_short_reads_and_writes_lose_nothing(tmp_path, monkeypatch):
    simulation().run(dlr.Output(tmp_path / "whole.h5", every=0.1))
    monkeypatch.setattr(raw, "TRANSFER_BYTES", 101)
    stop_at(simulation(), dlr.Output(tmp_path / "run.h5", every=0.1), 0.14)
    simulation().run(dlr.Output(tmp_path / "run.h5", every=0.1), resume=True)
    assert_same_bits(tmp_path / "run.h5", tmp_path / "whole.h5")


def test_a_checkpoint_gives_back_every_kind_of_array(tmp_path):
    shared = {"U": VALUES[:, :4].T, "none": np.zeros((3, 0)), "count": np.array(7)}
    columns = {"Y": VALUES, "running": VALUES[:1] ** 2, "empty": VALUES[:0]}
    subsets = {"shadows": Subset((3, 900), VALUES[:, :2]), "nobody": Subset((), VALUES[:, :0])}
    checkpoint = Checkpoint(tmp_path / "run.h5")
    checkpoint.write(Team(), Label(5, 40_000, {}, {}), Snapshot(shared, columns, subsets))
    np.testing.assert_equal(tuple(checkpoint.read(Team())), (shared, columns, subsets))


@pytest.mark.slow
def test_drafts_never_share_a_name_and_stale_ones_go(tmp_path, monkeypatch):
    stale = ["run.h5.partial", "run.h5.checkpoint.partial", "run.h5.checkpoint.0123abcd.partial"]
    for name in (*stale, "run.h5.mine.partial"):
        (tmp_path / name).touch()
    drafts, replace = [], os.replace
    monkeypatch.setattr(os, "replace", lambda old, new: (drafts.append(old), replace(old, new)))
    simulation().run(dlr.Output(tmp_path / "run.h5", checkpoint_minutes=1e-9))
    assert len(set(drafts)) == len(drafts) > 3
    assert sorted(folder_contents(tmp_path)) == ["run.h5", "run.h5.mine.partial"]
