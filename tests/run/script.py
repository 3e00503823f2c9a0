"""A user's script, for the tests that need real processes: ``script.py FILE [MISHAP]``."""

import resource
import sys
import time

import numpy as np
from mpi4py import MPI

import dlr_mpi as dlr
from tests.run.cases import model, simulation

file, mishap = (*sys.argv[1:], "")[:2]
is_last = MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1
armed = False


def trouble(t, x):
    if armed and is_last and mishap == "model raises":
        raise ZeroDivisionError("a bug in the model")
    return np.full_like(x, np.nan if armed and is_last and mishap == "NaN" else 0)


sim = simulation(model(extra=[trouble]), particles=2001, t_end=1.0)
output = dlr.Output(file, every=0.02, keep="all", checkpoint_minutes=1e-4)
for count, t in enumerate(sim.steps(output, resume=True)):
    if count == 0 and is_last:
        print("stepping", flush=True)
    if mishap == "slow":
        time.sleep(0.05)
    if t == 0.5:
        armed = True
        if mishap == "all raise" or (mishap == "one raises" and is_last):
            raise KeyError("a bug in the script")
        if mishap == "one exits":
            dlr.run.failing.EXIT_PATIENCE_SECONDS = 0.1
            if is_last:
                sys.exit(3)
        if mishap == "disk fills":
            resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))
