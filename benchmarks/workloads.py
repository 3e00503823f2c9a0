"""Steps to time, on whichever dlr-mpi is on the path. `baseline` runs this file, and imports nothing of it.

It reads lines of JSON, each a function's name and its arguments, and answers each with a line.
"""

import functools
import json
import logging
import os
import runpy
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

import dlr_mpi as dlr

CHECKOUT = Path(dlr.__file__).parents[1]


def plain_sadr() -> dlr.SDE:
    modes = np.cos(np.pi * np.outer((np.arange(25) + 0.5) / 25, np.arange(5)))
    A = 31.25 * (np.eye(25, k=1) + np.eye(25, k=-1) - np.diag([1.0, *[2.0] * 23, 1.0]))
    noise = dlr.Additive(modes * 0.5 ** np.arange(5))
    return dlr.SDE(25, lambda t, x: A @ x + 0.01 * np.sin(x), noise, lambda random: modes @ random.normal(5))


@functools.lru_cache(maxsize=2)
def simulation(text: str) -> dlr.Simulation:
    name, options, settings = json.loads(text)
    make = plain_sadr if name == "plain_sadr" else getattr(dlr.models, name)
    sim = dlr.Simulation(make(**options), t_end=1e6 * settings["dt"], **settings)
    for _ in range(3):
        sim.step()
    return sim


def whole_run(name: str, particles: int, apart: bool) -> float:
    """Collective. For a plain model at Adaptive(1e-2), with its set-up. Processes `apart` each make a run."""
    file = os.environ.get("DLR_BENCH_MODELS") or Path(__file__).with_name("plain_models.py")
    model = next(make for make in runpy.run_path(str(file))["MODELS"] if make.__name__ == name)()
    stiff = [] if model["stiff"] is None else [dlr.Linear(model["stiff"], implicit=True)]
    world = MPI.COMM_WORLD
    world.Barrier()
    began = time.perf_counter()
    sde = dlr.SDE(
        len(model["start"]),
        [*stiff, model["drift"]],
        dlr.MatrixFree(model["noise"], model["m"]),
        model["start"],
    )
    grid = {"t_end": model["t_end"], "dt": model["dt"], "comm": MPI.COMM_SELF if apart else world}
    dlr.Simulation(sde, rank=dlr.Adaptive(1e-2, 128), particles=particles, **grid).run()
    return world.allreduce(time.perf_counter() - began, MPI.MAX)


def seconds(workload: Any, steps: int) -> float:
    """Collective. For a step, on average."""
    sim = simulation(json.dumps(workload))
    MPI.COMM_WORLD.Barrier()
    began = time.perf_counter()
    for _ in range(steps):
        sim.step()
    return (time.perf_counter() - began) / steps


def main() -> None:
    logging.getLogger("dlr_mpi").setLevel(logging.ERROR)
    world = MPI.COMM_WORLD
    while True:
        line = sys.stdin.readline() if world.rank == 0 else None
        waiting = world.Ibarrier()
        while not waiting.Test():
            time.sleep(0.002)  # the other contestant has the cores
        if not (line := world.bcast(line).strip()):
            return
        function, *arguments = json.loads(line)
        taken = {"seconds": seconds, "whole_run": whole_run}[function](*arguments)
        if world.rank == 0:
            print(json.dumps([str(CHECKOUT), taken]), flush=True)


if __name__ == "__main__":
    main()
