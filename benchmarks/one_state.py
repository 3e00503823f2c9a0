"""Functions of one state, with vectorized=False, against the same models written for tiles."""

import functools

import dlr_mpi as dlr
from benchmarks import one_state_models
from benchmarks.measure import race, report, seconds, tiny
from benchmarks.plain_models import Model
from benchmarks.whole_runs import Run


def _simulation(model: Model, vectorized: bool, particles: int) -> dlr.Simulation:
    drift, start = model["drift" if vectorized else "rhs"], model["start"]
    sde = dlr.SDE(len(start), drift, dlr.Additive(model["B"]), start, vectorized=vectorized)
    t_end = 5 * model["dt"] if tiny() else model["t_end"]
    return dlr.Simulation(sde, rank=dlr.Adaptive(1e-2, 60), particles=particles, t_end=t_end, dt=model["dt"])


def one_state() -> None:
    """Whole runs, M = 100,000, Adaptive(1e-2): a function of one state against the same model written for tiles."""
    for make in (one_state_models.axon, one_state_models.dryland, one_state_models.wall):
        name, model = make.__name__, make()
        runs = {form: Run(functools.partial(_simulation, model, form)) for form in (False, True)}
        times = race(runs, rounds=5)
        report(f"{name}: for one state, to rank {len(runs[False].sim.U)}", times[False], "s")
        report(f"{name}: over the time for tiles", times[False] / times[True], "times", most=1.2)
        report(f"{name}: true error over the spread", runs[False].error(), most=1e-2)


def loop_over_cells() -> None:
    """A Python loop over 1,000 cells, which Numba compiles; M = 20,000, Adaptive(1e-2), compiling included."""
    model = one_state_models.stream()
    loop, tiles = (Run(functools.partial(_simulation, model, form), 20_000) for form in (False, True))
    tiles()
    report("written for tiles", seconds(tiles), "s")
    report("as a loop", seconds(loop), "s")
    calls = loop.particles * loop.sim.t / model["dt"]
    once = race({"call": lambda: model["rhs"](0.0, model["start"])})["call"]
    report("its calls in Python alone, scaled from one", calls * once, "s")
    report("true error over the spread", loop.error(), most=1e-2)
