"""A small job, and ways to compare the files that it writes."""

import os
import signal

import h5py
import numpy as np
import pytest

import dlr_mpi as dlr

DIM = 6
SOLVER = {"rank": 3, "particles": 101, "t_end": 0.4, "dt": 0.01, "shadows": 5}


def model(damping=1.0, extra=(), **changes):
    random = np.random.default_rng(7)
    A = 0.3 * random.standard_normal((DIM, DIM)) - damping * np.eye(DIM)
    modes = random.standard_normal((DIM, 3))
    parts = {
        "dim": DIM,
        "drift": [dlr.Linear(A), dlr.Pointwise(np.sin), *extra],
        "noise": dlr.Additive(0.1 * modes[:, :2]),
        "initial": lambda random: modes @ random.normal(3),
        "observables": {"energy": lambda t, x: (x * x).sum(axis=0), "ends": lambda t, x: x[[0, -1]]},
        "coords": np.linspace(0, 1, DIM),
    }
    return dlr.SDE(**parts | changes)


def simulation(sde=None, **changes):
    return dlr.Simulation(sde or model(), **SOLVER | changes)


def stop_at(sim, output, t, resume=False, sender=True):
    """Run until a signal, sent at time `t`, stops the run one step later."""
    with pytest.raises(dlr.Stopped) as stop:
        for now in sim.steps(output, resume):
            if sender and now == t:
                os.kill(os.getpid(), signal.SIGUSR1)
    return stop.value


def datasets(path):
    """Every dataset of a file but the time of its last write."""
    found = {}
    with h5py.File(path) as file:
        file.visititems(lambda name, item: found.update({name: item[()]} if hasattr(item, "shape") else {}))
    del found["heartbeat"]
    return found


def assert_same_bits(path, expected):
    ours, theirs = datasets(path), datasets(expected)
    assert ours.keys() == theirs.keys()
    for name in ours:
        np.testing.assert_array_equal(ours[name], theirs[name], err_msg=name)


def assert_complete_rows_agree(path, expected, tolerance=1e-10):
    """Compare what does not depend on the choice of modes. Returns the number of complete rows."""
    with h5py.File(path) as file:
        rows = int(file["complete"][...].sum())  # first, since a running job may add to it
    ours, theirs = datasets(path), datasets(expected)
    assert ours["complete"][:rows].all()
    for values in (ours, theirs):
        U, kept = values["U"][:rows], values["particles/row"]
        values["X of paths"] = U.transpose(0, 2, 1) @ values["paths"][:rows]
        values["X"] = U[kept[kept < rows]].transpose(0, 2, 1) @ values["particles/Y"][kept < rows]
    observables = [name for name in ours if name.endswith(("/mean", "/stderr"))]
    for name in (
        "X",
        "X of paths",
        "mean",
        "variance",
        "error",
        "rank",
        "regularised_steps",
        "flags",
        *observables,
    ):
        np.testing.assert_allclose(
            ours[name][:rows], theirs[name][:rows], rtol=0, atol=tolerance, err_msg=name
        )
    return rows


def folder_contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}
