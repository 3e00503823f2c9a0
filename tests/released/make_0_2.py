"""The jobs behind the files in files_0_2/, which version 0.2.0 (commit b9d8b1f) wrote.

Every later version must open and resume those files, so they are never written anew. To add a case, run this
script from an empty folder with that commit on the path, and copy only the new files.
"""

import contextlib
import itertools
import shutil
import signal
from pathlib import Path

import h5py
import numpy as np

import dlr_mpi as dlr

DIM = 40


def mesh(dim):
    """The cells' centres, and three smooth modes."""
    x = (np.arange(dim) + 0.5) / dim
    return x, np.cos(np.pi * np.outer(x, range(3)))


def u_xx(u):
    return np.diff(np.concatenate([u[:1], u, u[-1:]]), 2, axis=0)


def rod(drift=None, dim=DIM, **more):
    x, modes = mesh(dim)
    return dlr.SDE(
        dim=dim,
        drift=drift or reaction,
        noise=dlr.Diagonal(lambda t, u, *p: 0.2 * u, modes),
        initial=dlr.LowRank(modes, lambda random: 0.3 + 0.2 * random.normal(3)),
        observables={"left end": lambda t, u, *p: u[0], "squares": lambda t, u, *p: u[:2] ** 2},
        coords=x,
        **more,
    )


def reaction(t, u):
    return 5 * u_xx(u) + np.sin(u) + np.cos(t)


def two_species(dim=DIM):
    """It has fields in very different units, random parameters and observables of the whole path."""

    def drift(t, state, p):
        u, v = state[:dim], state[dim:]
        return np.concatenate([5 * u_xx(u) + p[0] * np.tanh(u) - v / 1000, p[1] * (1000 * u - v)])

    x, modes = mesh(dim)
    return dlr.SDE(
        dim=2 * dim,
        drift=drift,
        noise=dlr.Additive(np.vstack([0.1 * modes, 0 * modes])),
        initial=dlr.LowRank(np.vstack([modes, 500 * modes]), lambda random: 0.3 + 0.2 * random.normal(3)),
        observables={
            "peak": dlr.Running(lambda t, state, p: state[0], "max"),
            "dose": dlr.Running(lambda t, state, p: state[dim : dim + 2], "integral"),
        },
        coords=x,
        parameters=lambda random: 1 + random.uniform(2),
        fields={"u": dim, "v": dim},
    )


def random_conductivity():
    drift = [dlr.SemiImplicit(lambda t, u, p: p[0] * u_xx(u)), lambda t, u, p: np.sin(u)]
    return rod(drift, parameters=lambda random: 100 * np.exp(0.3 * random.normal(1)))


SOLVER = {"rank": 5, "particles": 200, "t_end": 0.4, "dt": 0.01, "seed": 3, "shadows": 8}
# Version 0.2.0 samples only from 200,000 entries on.
ADAPTIVE = {"rank": dlr.Adaptive(1e-2, max=12), "particles": 1000}
RUNS = {
    "fixed": (rod, {"sample": 0}),
    "adaptive": (lambda: rod(dim=200), ADAPTIVE),
    "sampled": (lambda: rod(dim=200), {"sample": 1e-3, "particles": 1000}),
    "fields": (two_species, {"sample": 0}),
    "fields-adaptive": (lambda: two_species(100), ADAPTIVE | {"rank": dlr.Adaptive(2e-2, max=14)}),
    "conductivity": (random_conductivity, {"rank": 6, "sample": 0}),
}


def simulation(name, **changes):
    model, solver = RUNS[name]
    return dlr.Simulation(model(), **SOLVER | solver | changes)


def output(file):
    return dlr.Output(file, every=0.2, paths=3)


def signalling(due):
    """A rod that signals its own job to stop once `due(t)` holds."""

    def forcing(t):
        if due(t):
            signal.raise_signal(signal.SIGUSR1)
        return np.full(DIM, np.cos(t))

    return rod([lambda t, u: 5 * u_xx(u) + np.sin(u), dlr.Forcing(forcing)])


def runs_done(file):
    with dlr.open(file) as study:
        return (study.state == "done").all(axis=(0, 1)).sum()


# By name: the reference, and when the stopped file was stopped.
STUDIES = {
    "study-in-reference": ({"particles": 400}, lambda file: Path(f"{file}.reference.partial").exists()),
    "study-in-run": ({"particles": 400}, runs_done),
    "study-full": ({"full": True}, runs_done),
}


def study(name, due=lambda t: False):
    solver = {"rank": 3, "t_end": 0.08, "dt": 0.01, "sample": 0}
    return dlr.Study(
        signalling(due), solver, vary="particles", values=[10, 20], runs=3, reference=STUDIES[name][0]
    )


ANSWERS = {
    "mean": {"rtol": 0.01},
    "chance": {"above": 2.2, "rtol": 0.1, "rank": 4},
}


def estimate(name, due=lambda t: False, **more):
    return dlr.estimate(signalling(due), "left end", t_end=0.4, dt=0.05, **ANSWERS[name], **more)


def main():
    for name in RUNS:
        for t in simulation(name).steps(output(f"{name}-stopped.h5")):
            if t > 0.245:
                break
        for suffix in ("", ".checkpoint"):
            shutil.copy(f"{name}-stopped.h5{suffix}", f"{name}.h5{suffix}")
        simulation(name).run(output(f"{name}.h5"), resume=True)
    for name, (_, due) in STUDIES.items():
        file = f"{name}-stopped.h5"
        study(name).run(f"{name}.h5")
        with contextlib.suppress(dlr.Stopped):
            study(name, lambda t, f=file, due=due: t > 0.025 and Path(f).exists() and due(f)).run(file)
    for name in ANSWERS:
        calls, again = itertools.count(), itertools.count()
        estimate(name, lambda t, calls=calls: next(calls) < 0, file=f"{name}.h5")
        late = 0.8 * next(calls)
        with contextlib.suppress(dlr.Stopped):
            estimate(name, lambda t, again=again, late=late: next(again) > late, file=f"{name}-stopped.h5")
    for path in Path().glob("*-stopped.h5"):
        with h5py.File(path, "r+") as file:  # the message names the folder
            file["message"][()] = file["message"][()].replace(bytes(Path.cwd()) + b"/", b"")


if __name__ == "__main__":
    main()
