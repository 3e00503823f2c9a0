"""What the integrators of several stages cost, and what the checks before a run do."""

import functools

from benchmarks.measure import quick, race, report, seconds, sized
from benchmarks.whole_runs import PARTICLES, Run, build, models, simulation


def integrators() -> None:
    """Whole runs of the plain models by Heun's scheme and RK4, against Euler's with the same step."""
    for name, make in list(models().items())[: 3 if quick() else None]:
        model, taken = build(make), {}
        for integrator in ("euler", "heun", "rk4"):
            run = Run(functools.partial(simulation, model, integrator=integrator))
            run.warm()
            taken[integrator] = seconds(run)
            if integrator != "euler":
                report(
                    f"{name}: {integrator}, over Euler's time", taken[integrator] / taken["euler"], "times"
                )
                report(f"{name}: {integrator}, true error at rank {len(run.sim.U)}", run.error(), most=1e-2)


def checks() -> None:
    """Making a Simulation of each plain model, which is all the checks before its run."""
    makers = {
        name: functools.partial(simulation, build(make), sized(PARTICLES)) for name, make in models().items()
    }
    for name, taken in race(makers, rounds=5).items():
        report(f"{name}: Simulation(...)", taken, "s", most=0.05)
