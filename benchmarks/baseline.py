"""Runs and steps of this checkout and of the one that --baseline names, which take turns in two sets of processes."""

import contextlib
import json
import os
import statistics
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measure import ROOT, command, quick, report, sized
from benchmarks.whole_runs import models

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
def _worker(checkout: Path, processes: int) -> Iterator[Callable[..., float]]:
    start = command("-P", Path(__file__).with_name("workloads.py"), processes=processes)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(start, env=os.environ | {"PYTHONPATH": str(checkout)}, **pipes) as worker:

        def ask(*call: Any) -> float:
            print(json.dumps(call), file=worker.stdin, flush=True)
            if not (answer := worker.stdout.readline()):
                raise RuntimeError(f"{call} failed in {checkout}")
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
            calls = [
                ("seconds", (name, options, settings | {"particles": sized(settings["particles"])}), steps)
                for (name, options, settings), steps in workloads
            ]
            return np.array([[[ask(*call) for ask in (new, old)] for call in calls] for _ in range(count)])

        yield race


def _whole_runs(name: str, *contestants: tuple[Callable[..., float], bool]) -> np.ndarray:
    """The median seconds of each worker, after a small run that loads its kernels."""
    sizes = [sized(2000), *[sized(100_000)] * (1 if quick() else 3)]
    times = [[ask("whole_run", name, particles, apart) for ask, apart in contestants] for particles in sizes]
    return np.median(times[1:], axis=0)


def baseline_plain() -> None:
    """Whole runs of the plain models, M = 100,000, Adaptive(1e-2), against the baseline."""
    gains = []
    with _worker(ROOT, 1) as new, _worker(Path(os.environ["DLR_BENCH_BASELINE"]), 1) as old:
        for name in models():
            ours, theirs = _whole_runs(name, (new, False), (old, False))
            report(
                f"{name}: {ours:.3g} s against {theirs:.3g} s, faster by", theirs / ours, "times", least=1.5
            )
            gains.append(theirs / ours)
    report("in the geometric mean", statistics.geometric_mean(gains), "times", least=3)


def plain_two_processes() -> None:
    """Those runs on two processes against one, beside the gain in throughput from two independent runs."""
    with _worker(ROOT, 1) as one, _worker(ROOT, 2) as two:
        for name in models():
            alone, shared, apart = _whole_runs(name, (one, False), (two, False), (two, True))
            label = f"{name}: independent runs gain {2 * alone / apart:.2f}, and one run"
            report(label, alone / shared, "times", least=min(1.6, 0.8 * 2 * alone / apart))


def baseline_steps() -> None:
    """Steps on one core, against the baseline."""
    with _contest() as race:
        for name, workload in (STEPS | {"sadr, d = 10,000": _large(100_000, 32)}).items():
            ((new, old),) = np.median(race(workload), axis=0)
            report(f"{name}: {1e3 * new:.3g} ms, over the baseline's", new / old, "times", most=1.05)
