"""Steps of this checkout and of the one that --baseline names, which take turns in two sets of processes."""

import contextlib
import json
import os
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measure import ROOT, command, quick, report, sized

# name: (model, its options, settings), and the steps in a turn
STEPS = {
    "sadr": (("sadr", {}, {"rank": 5, "particles": 100_000, "dt": 1e-4}), 5),
    "projected": (("projected", {}, {"rank": 2, "particles": 150_000, "dt": 1e-4}), 15),
    "sadr, M = 32": (("sadr", {}, {"rank": 5, "particles": 32, "dt": 1e-4}), 500),
    "sadr as a plain function": (("plain_sadr", {}, {"rank": 5, "particles": 100_000, "dt": 1e-4}), 2),
    "allen-cahn": (("allen_cahn", {"points": 48}, {"rank": 10, "particles": 20_000, "dt": 1e-4}), 64),
    "burgers": (("burgers", {}, {"rank": 10, "particles": 20_000, "dt": 1e-4}), 16),
}


def _large(particles: int, shadows: int, points: int | None = 16, steps: int = 128) -> tuple[Any, int]:
    """By default a turn is long enough to include the steering's occasional work."""
    options = {"dim": sized(10_000), "implicit": True, "points": points}
    settings = {"rank": 6, "particles": particles, "shadows": shadows, "dt": 0.01}
    return ("sadr", options, settings), steps


@contextlib.contextmanager
def _worker(checkout: Path, processes: int) -> Iterator[Callable[[Any, int], float]]:
    start = command("-P", Path(__file__).with_name("workloads.py"), processes=processes)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(start, env=os.environ | {"PYTHONPATH": str(checkout)}, **pipes) as worker:

        def ask(workload: Any, steps: int) -> float:
            name, options, settings = workload
            small = settings | {"particles": sized(settings["particles"])}
            print(json.dumps([[name, options, small], steps]), file=worker.stdin, flush=True)
            if not (answer := worker.stdout.readline()):
                raise RuntimeError(f"a step of {name} failed in {checkout}")
            used, taken = json.loads(answer)
            if not checkout.samefile(used):
                raise RuntimeError(f"Python took dlr-mpi from {used}, not from {checkout}")
            return taken

        yield ask


@contextlib.contextmanager
def _contest(processes: int = 1) -> Iterator[Callable[..., np.ndarray]]:
    """A function from workloads to the seconds of their steps, as (turn, workload, here or in the baseline)."""
    with _worker(ROOT, processes) as new, _worker(Path(os.environ["DLR_BENCH_BASELINE"]), processes) as old:

        def race(*workloads: Any, turns: int = 15) -> np.ndarray:
            count = 5 if quick() else turns
            return np.array([[[ask(*w) for ask in (new, old)] for w in workloads] for _ in range(count)])

        yield race


def baseline_steps() -> None:
    """Steps on one core, against the baseline."""
    with _contest() as race:
        for name, workload in (STEPS | {"sadr, d = 10,000": _large(100_000, 32)}).items():
            ((new, old),) = np.median(race(workload), axis=0)
            report(f"{name}: {1e3 * new:.3g} ms, over the baseline's", new / old, "times", most=1.05)


def baseline_overhead() -> None:
    """What more processes do not shorten, for implicit, sampled sadr at d = 10,000, against the baseline."""
    with _contest(processes=2) as race:
        ((new, old),) = np.median(race(_large(256, 0)), axis=0)
        # Shadows are never sampled. Without fits, and in short turns, their time stands out from the noise.
        times = race(*(_large(32, shadows, points=None, steps=16) for shadows in (0, 32)), turns=100)
    report(f"M = 256, no shadows, 2 processes: {1e3 * new:.3g} ms, faster by", old / new, "times", least=4)
    shadow, old_shadow = np.median(times[:, 1] - times[:, 0], axis=0) / 16
    report(f"a shadow's step: {1e6 * shadow:.3g} us, faster by", old_shadow / shadow, "times", least=2)
