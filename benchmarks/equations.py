"""What random parameters, Stratonovich noise and observables of the path cost, at d = 4,096 and M = 100,000."""

import functools

import numpy as np
import scipy.linalg
import scipy.sparse

import dlr_mpi as dlr
from benchmarks import plain, plain_models
from benchmarks.measure import report, seconds, sized
from benchmarks.whole_runs import PARTICLES, build, simulation, steps


def layered_rod(cells: int = 4096) -> plain_models.Model:
    """A rod whose conductivity has eight random coefficients. Its mean is stepped implicitly."""
    waves = plain_models.cosines(cells)
    at_faces = 0.003 * (waves[1:] + waves[:-1]) / 2

    def drift(t: float, heat: np.ndarray, p: np.ndarray) -> np.ndarray:
        flow = (at_faces @ p) * np.diff(heat, axis=0) * cells
        return cells * np.diff(np.pad(flow, [(1, 1), (0, 0)]), axis=0)

    return plain_models.conduction(cells) | {
        "drift": drift,
        "noise": lambda t, heat, dw, p: 0.2 * waves @ dw,
        "parameters": lambda random: 2 * random.uniform(8) - 1,
    }


def parameters() -> None:
    """A random conductivity with 8 parameters: a whole run against full-order NumPy and SciPy."""
    plain.against_full_order("rod", build(layered_rod), least=100)


def random_operator() -> None:
    """A finite-element rod with a log-normal conductivity, σ = 1, against each particle's own solves in SciPy."""
    dim, dt, count, particles = sized(4096), 0.01, 100, sized(PARTICLES)
    h = 1 / (dim + 1)
    modes = plain_models.cosines(dim + 1)[:, :4]
    modes /= np.sqrt(np.square(modes).sum(axis=1).mean())
    mass = scipy.sparse.diags_array([h / 6, 2 * h / 3, h / 6], offsets=[-1, 0, 1], shape=(dim, dim)).tocsr()

    def drift(t: float, heat: np.ndarray, p: np.ndarray) -> np.ndarray:
        flow = 0.1 * np.exp(modes @ p) * np.diff(heat, axis=0, prepend=0, append=0) / h
        return np.diff(flow, axis=0) + h

    def by_scipy(p: np.ndarray) -> np.ndarray:
        links, heat = dt * 0.1 * np.exp(modes @ p) / h, np.zeros(dim)
        factors = scipy.linalg.lapack.dpttrf(2 * h / 3 + links[1:] + links[:-1], h / 6 - links[1:-1])[:2]
        for _ in range(count):
            heat = scipy.linalg.lapack.dpttrs(*factors, mass @ heat + dt * h)[0]
        return heat

    sde = dlr.SDE(
        dim, dlr.SemiImplicit(drift), None, np.zeros(dim), parameters=lambda r: r.normal(4), mass=mass
    )
    grid = {"rank": dlr.Adaptive(1e-2, min(40, dim)), "particles": particles, "dt": dt}
    dlr.Simulation(sde, t_end=2 * dt, **grid).run()  # This loads the kernels.
    sim, ends = dlr.Simulation(sde, t_end=count * dt, **grid), []
    ours = seconds(sim.run)
    checked = sim.parameters[:, :200]
    theirs = seconds(lambda: ends.extend(map(by_scipy, checked.T))) * particles / len(ends)
    X = np.transpose(ends)
    error = np.linalg.norm(sim.U.T @ sim.Y[:, :200] - X) / np.linalg.norm(X - X.mean(axis=1, keepdims=True))
    report(f"dlr-mpi, to rank {len(sim.U)}", ours, "s")
    report("SciPy's tridiagonal solver, scaled from 200 particles", theirs, "s")
    report("faster than SciPy", theirs / ours, "times", least=100)
    report("true error over the spread", error, most=1e-2)


def noise_and_path() -> None:
    """Whole runs of `front`, step by step in turn: Itô's noise, Stratonovich's, and a running maximum."""
    model = build(plain_models.front)
    dim = len(model["start"])
    noise = dlr.Diagonal(lambda t, u: 0.4 * u * (1 - u), plain_models.cosines(dim))
    make = functools.partial(simulation, model, sized(PARTICLES))
    sims = [
        make(noise=noise),
        make(noise=dlr.Stratonovich(noise)),
        make(noise=noise, observables={"peak": dlr.Running(lambda t, u: u[dim // 2], "max")}),
    ]
    taken = np.array([[seconds(sim.step) for sim in sims] for _ in range(steps(model))])
    ito, stratonovich, running = taken[1:].sum(axis=0)  # the first step loads the kernels
    report("Itô", ito, "s")
    report("Stratonovich over Itô", stratonovich / ito, "times", most=2)
    report("a running maximum at one point adds", 100 * (running / ito - 1), "%", most=10)
