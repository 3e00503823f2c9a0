"""Particles at full order: replays against compiled code."""

import functools

import dlr_mpi as dlr
from benchmarks import compiled_peer, plain_models
from benchmarks.measure import in_turn, report, seconds, sized
from benchmarks.whole_runs import build, simulation

_CELLS = 2_000_000  # in the replayed states


def replays() -> None:
    """`Simulation.replay` over 100 steps against vectorised C, for each cell and step."""
    for dim, options, rank in ((25, {}, 5), (sized(10_000), {"implicit": True, "points": 16}, 6)):
        problem, sde = compiled_peer.sadr(dim), dlr.models.sadr(dim=dim, **options)
        sim = dlr.Simulation(sde, rank=rank, particles=100_000, t_end=100 * problem.dt, dt=problem.dt)
        _against_c(f"sadr, d = {dim:,}", sim, problem)
    for make in (plain_models.front, plain_models.nerve):
        model = build(make)
        _against_c(make.__name__, simulation(model, 10_000), compiled_peer.of_plain(make.__name__, model))


def _against_c(name: str, sim: dlr.Simulation, problem: compiled_peer.Problem) -> None:
    dim, peer = len(problem.start), compiled_peer.fastest(problem)
    count = sized(_CELLS) // dim
    sim.run()
    replay = functools.partial(sim.replay, range(count))
    ours, theirs = in_turn(lambda: seconds(replay) / count, peer.seconds)
    report(f"{name}: a replay of {count:,} particles", 1e7 * ours / dim, "ns")
    report(f"{name}: C, {peer.width} particles side by side", 1e7 * theirs / dim, "ns")
    report(f"{name}: slower than C", ours / theirs, "times", most=3)
