"""One model in the forms that docs/fast-models.md goes through, from a plain function to the fastest."""

import numba
import numpy as np

import dlr_mpi as dlr
from benchmarks import peers
from benchmarks.measure import race, report, seconds, sized, stepper
from dlr_mpi import simd

DIM = 256
EXPLICIT_DT, IMPLICIT_DT = 1e-4, 1e-2  # an explicit step is stable up to 1.5e-4


@numba.njit
def reaction(u: np.ndarray) -> np.ndarray:
    return 0.01 * simd.sin(u)


def gains() -> None:
    """sadr at d = 256, M = 20,000, k = 6: a run to t = 1, scaled from the time of a step."""
    model, particles = peers.Sadr(DIM), sized(20_000)
    explicit, implicit = dlr.Linear(model.A), dlr.Linear(model.A, implicit=True)
    forms = {
        "one plain function": (lambda t, x: model.A @ x + 0.01 * np.sin(x), EXPLICIT_DT),
        "declared terms": ([explicit, dlr.Pointwise(lambda u: 0.01 * np.sin(u))], EXPLICIT_DT),
        "compiled": ([explicit, dlr.Pointwise(reaction)], EXPLICIT_DT),
        "implicit": ([implicit, dlr.Pointwise(reaction)], IMPLICIT_DT),
        "sampled": ([implicit, dlr.Pointwise(reaction, points=16)], IMPLICIT_DT),
    }

    def build(drift: object, initial: object = lambda random: model.modes @ random.normal(5)) -> dlr.SDE:
        return dlr.SDE(dim=DIM, drift=drift, noise=dlr.Additive(model.B), initial=initial)

    steps = {
        name: stepper(build(drift), dt, rank=6, particles=particles) for name, (drift, dt) in forms.items()
    }
    peer = {
        "full-order NumPy, explicit": peers.FullOrder(model, particles, EXPLICIT_DT).step,
        "full-order NumPy, implicit": peers.ImplicitSadr(DIM, particles, IMPLICIT_DT).step,
    }
    lengths = [EXPLICIT_DT, IMPLICIT_DT, *(dt for _, dt in forms.values())]
    times = race(peer | steps, rounds=3, calls=5)
    runs = {name: step / dt for (name, step), dt in zip(times.items(), lengths, strict=True)}
    for name, run in runs.items():
        report(name, run, "s")
    for before, name in zip(forms, list(forms)[1:], strict=False):
        report(f"gain of: {name}", runs[before] / runs[name], "times")

    fastest = forms["sampled"][0]
    starts = {
        "a function": build(fastest),
        "LowRank": build(fastest, dlr.LowRank(model.modes, lambda r: r.normal(5))),
    }
    for name, sde in starts.items():
        start = min(seconds(lambda sde=sde: stepper(sde, rank=6, particles=particles)) for _ in range(2))
        report(f"the start, from {name}", 1e3 * start, "ms")
