"""Scaling on the processes that this is started on, and a projection to 10,000.

mpiexec -n 64 python -m benchmarks.scaling --particles 10000000
"""

import argparse
import contextlib
import logging
import math
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from mpi4py import MPI

import dlr_mpi as dlr
from benchmarks import measure
from dlr_mpi.parallel.team import Team

WORLD = MPI.COMM_WORLD
STEPS = 128  # A turn has so many steps, so that it includes the steering's occasional work.
FEW = 128  # So many particles are enough to choose a sampled term's points.
Step = Callable[[], object]


def say(text: str) -> None:
    if WORLD.rank == 0:
        print(f"  {text}", flush=True)


def report(*figure: Any, **target: float) -> None:
    if WORLD.rank == 0:
        measure.report(*figure, **target)


def race(steps: dict[Any, Step | None], calls: int) -> dict[Any, float]:
    """Collective. Median seconds a call on the slowest process. One with None sleeps through that turn."""
    times: dict[Any, list[float]] = {name: [] for name in steps}
    for _ in range(2 if measure.quick() else 8):
        for name, step in steps.items():
            WORLD.Barrier()
            taken = sum(measure.seconds(step) for _ in range(calls)) / calls if step else 0.0
            waiting = WORLD.Ibarrier()
            while not waiting.Test():
                time.sleep(0.002)
            times[name].append(WORLD.allreduce(taken, MPI.MAX))
    return {name: statistics.median(values[1:]) for name, values in times.items()}


def measured_scaling(particles: int) -> None:
    """Collective. Strong scaling of sadr over 1, 2, 4, ... processes."""

    def on_first(count: int) -> Step | None:
        comm = WORLD.Split(0 if WORLD.rank < count else MPI.UNDEFINED)
        return measure.stepper(dlr.models.sadr(), rank=5, particles=particles, comm=comm) if comm else None

    counts = sorted({2**power for power in range(WORLD.size.bit_length())} | {WORLD.size})
    share = max(particles // WORLD.size, 5)
    apart = measure.stepper(dlr.models.sadr(), rank=5, particles=share, comm=MPI.COMM_SELF)
    times = race({count: on_first(count) for count in counts} | {"apart": apart}, calls=5)
    say(f"Measured: sadr, M = {particles:,}")
    report("a step on 1 process", 1e3 * times[1], "ms")
    independent = times[1] / times["apart"]
    report(f"{WORLD.size} independent runs, each of a share: speed-up", independent, "times")
    for count in counts[1:]:
        target = {"least": min(1.8, 0.9 * independent)} if WORLD.size == 2 else {}
        report(f"{count} processes: speed-up", times[1] / times[count], "times", **target)


class Listening(MPI.Intracomm):
    """A communicator that notes the name and the bytes of each collective that a step can make."""

    calls: list[tuple[str, int]] = []

    def Allreduce(self, send: Any, receive: Any, op: MPI.Op = MPI.SUM) -> None:
        self.calls.append(("Allreduce", receive.nbytes))
        super().Allreduce(send, receive, op)

    def Reduce(self, send: Any, receive: Any) -> None:
        self.calls.append(("Reduce", (send if receive is None else receive).nbytes))
        super().Reduce(send, receive)


@contextlib.contextmanager
def objects_noted() -> Iterator[None]:
    """Python objects travel on a communicator of the team's own, so they are noted as the team sends them."""

    def noting(name: str) -> Any:
        original = getattr(Team, name)

        def method(team: Team, *arguments: Any) -> Any:
            value = original(team, *arguments)
            if team.size > 1:
                Listening.calls.append((name, len(MPI.pickle.dumps(value))))
            return value

        return mock.patch.object(Team, name, method)

    with noting("broadcast"), noting("fold_to_root"):
        yield


class Parts(NamedTuple):
    """Of a step, on average."""

    particle: float  # seconds
    fixed: float  # seconds of work that no number of processes removes
    collectives: float
    bytes: float


def parts_of_a_step(sde: dlr.SDE, **settings: Any) -> Parts:
    """Collective."""
    step = measure.stepper(sde, particles=256 * WORLD.size, comm=Listening(WORLD), **settings)
    step()
    Listening.calls.clear()
    with objects_noted():
        for _ in range(STEPS):
            step()
    size = Listening.calls[-1][1]  # a step ends with its own Allreduce
    collectives, traffic = len(Listening.calls) / STEPS, sum(size for _, size in Listening.calls) / STEPS
    message, many = np.zeros(size // 8), measure.sized(50_000)

    def alone(particles: int, shadows: int) -> Step:
        return measure.stepper(sde, particles=particles, shadows=shadows, comm=MPI.COMM_SELF, **settings)

    steps = {"bare": alone(FEW, 0), "one": alone(FEW, 1), "all": alone(FEW, 32), "many": alone(FEW + many, 0)}
    times = race(steps | {"sum": lambda: WORLD.Allreduce(MPI.IN_PLACE, message)}, calls=STEPS)
    particle = (times["many"] - times["bare"]) / many
    report("a particle", 1e9 * particle, "ns")
    report("the U update, and the rest of a step without particles", 1e6 * times["bare"], "us")
    report("32 shadows on one process", 1e6 * (times["all"] - times["bare"]), "us")
    report("one shadow, the most for any of 32 processes or more", 1e6 * (times["one"] - times["bare"]), "us")
    report("the Allreduce's size", size, "bytes")
    report(f"the Allreduce on these {WORLD.size} processes", 1e6 * times["sum"], "us")
    report("collectives in a step", collectives)
    report("their size together", traffic, "bytes")
    return Parts(particle, times["one"], collectives, traffic)


def overhead(parts: Parts, processes: int, latency: float, bandwidth: float) -> float:
    """The projected seconds of a step that do not go to a process's particles.

    A collective goes up a binary tree and down again.
    """
    hop = parts.collectives * latency + parts.bytes / bandwidth
    return parts.fixed + 2 * math.ceil(math.log2(processes)) * hop


def project(parts: Parts, latency: float, bandwidth: float) -> None:
    particle = parts.particle
    say(f"Projection: a collective is 2 log2(P) hops of {1e6 * latency:g} us at {bandwidth / 1e9:g} GB/s")
    say("processes   strong, M = 1e8   weak, 1e5 a process   fewest particles a process for 80%")
    for processes in (100, 1000, 10_000):
        stays = overhead(parts, processes, latency, bandwidth)
        strong, weak = (n * particle / (n * particle + stays) for n in (1e8 / processes, 1e5))
        say(f"{processes:9,} {strong:17.0%} {weak:21.0%} {4 * stays / particle:36,.0f}")
    report("projected efficiency of 10,000 processes, 1e5 particles each", 100 * weak, "%", least=85)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scaling", description=__doc__)
    parser.add_argument("--particles", type=int, default=1_000_000, help="M for the measured scaling")
    parser.add_argument("--latency", type=float, default=2.0, help="of the projection's network, in us")
    parser.add_argument("--bandwidth", type=float, default=10.0, help="of the projection's network, in GB/s")
    options = parser.parse_args()
    if WORLD.size < 2:
        parser.error("start this on two processes or more, with mpiexec or srun")
    if options.particles < 5 or options.latency < 0 or options.bandwidth <= 0:
        parser.error("use 5 particles or more, a latency of 0 or more, and a bandwidth above 0")
    logging.getLogger("dlr_mpi").setLevel(logging.ERROR)

    measured_scaling(options.particles)
    large = dlr.models.sadr(dim=measure.sized(10_000), implicit=True, points=16)
    for sde, rank, dt in ((dlr.models.sadr(), 5, 1e-4), (large, 6, 1e-2)):
        say(f"Measured: the parts of a step of sadr at d = {sde.dim:,}")
        project(parts_of_a_step(sde, rank=rank, dt=dt), 1e-6 * options.latency, 1e9 * options.bandwidth)
    say(
        "Rule: for 80% efficiency, a process's particles must take four times as long as the parts that stay."
    )


if __name__ == "__main__":
    main()
