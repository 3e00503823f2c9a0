"""Result files written from an ensemble that is given in full, with no solver."""

import math

import numpy as np

from dlr_mpi.parallel.team import Team
from dlr_mpi.storage.run_file import OBSERVED, PARAMETERS, PARTICLES, Contents, RunFile
from dlr_mpi.storage.writers import Target, write_columns

T = np.linspace(0, 1, 7)


def ensemble(positions, particles=200):
    """(t, point, particle): a bump that moves and spreads, alike on no two axes."""
    x = np.reshape(positions, (len(positions), -1)).astype(float)
    x = (x - x.min(axis=0)) / (np.ptp(x, axis=0) + 1e-300)
    t, (a, b) = T[:, None, None], np.random.default_rng(0).normal(size=(2, particles))
    bump = np.exp(-20 * ((x - 0.25 - 0.4 * t) ** 2 @ [1, 2, 0.5][: x.shape[1]]))[..., None]
    return bump * (1 + 0.3 * t * a) + 0.1 * t * np.cos(3 * x[:, :1]) * b - 0.2


def write(path, X, coords=None, fields=None, observables=None, paths=4, keep=True, parameters=None, **rows):
    """`observables` maps names to values, (t, [entry,] particle). `rows` replace a dataset's value in every row."""
    observables, (_, dim, particles) = observables or {}, X.shape
    modes = min(dim, 4)
    contents = Contents(
        t=T,
        step=np.arange(len(T)),
        kept=np.arange(len(T))[-1:] if keep else np.arange(0),
        dim=dim,
        modes=modes,
        particles=particles,
        paths=paths,
        coords=None if coords is None else np.asarray(coords, float),
        observables={name: values.shape[1:-1] for name, values in observables.items()},
        fields=fields,
        parameters=len(parameters or ()),
        parameter_names=tuple(parameters or ()),
    )
    job = {"model": {"dim": dim}, "solver": {"rank": modes, "scheme": "ps-sde", "shadows": 8, "stream": 0}}
    file = RunFile(contents.layout(job, {}, None).create(path))
    for row, x in enumerate(X):
        U = np.linalg.svd(x, full_matrices=False).U[:, :modes].T
        Y, variance = U @ x, x.var(axis=1)
        values = {
            "rank": modes,
            "error": 0.01 * variance.sum() ** 0.5,
            "step_error": 0.03 * variance.sum() ** 0.5,
            "mean": x.mean(axis=1),
            "variance": variance,
            "U": U,
            "gramian": Y @ Y.T / particles,
            "y_covariance": np.cov(Y, ddof=0).reshape(modes, modes),
            "paths": Y[:, :paths],
        }
        if fields:
            parts = np.split(variance, np.cumsum([math.prod(shape) for shape in fields.values()])[:-1])
            values["field_error"] = [0.01 * (n + 1) * part.sum() ** 0.5 for n, part in enumerate(parts)]
            values["field_step_error"] = 2 * np.array(values["field_error"])
        for name, observed in observables.items():
            mean, spread = observed[row].mean(axis=-1), observed[row].std(axis=-1)
            stderr = spread / (particles - 1) ** 0.5
            parts = {"mean": mean, "stderr": stderr, "variance": spread**2}
            parts |= {"corrected": 1.01 * mean, "corrected_stderr": 1.5 * stderr}
            values |= {f"observables/{name}/{part}": value for part, value in parts.items()}
        file.append(values | rows)
    columns = {PARTICLES: Y}
    if names := dict.fromkeys(contents.observed()):
        columns[OBSERVED] = np.vstack([observables[name][-1] for name in names])
    for name, values in columns.items() if keep else ():
        target = Target(path, name, file.raw.places[name])
        write_columns(Team(), target, (0,), len(values), lambda piece, values=values: values[:, piece])
    if parameters:
        file.raw.write(PARAMETERS, list(parameters.values()))
    file.flush()
    file.raw.set_status("finished")
    file.raw.close()
    return path


def grid(*shape):
    """(point, axis), with the last axis fastest, unevenly spaced along the first."""
    ticks = [np.linspace(0, 1 + axis, n) ** (1 if axis else 1.2) for axis, n in enumerate(shape)]
    return np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, len(shape))
