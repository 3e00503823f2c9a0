"""The time to an answer: against plain Monte Carlo in NumPy, against its hardest number, and against release 0.2."""

import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from typing import Any

import numpy as np

import dlr_mpi as dlr
from benchmarks.measure import ROOT, apart, peak_megabytes, quick, report, sized, tiny
from benchmarks.plain_models import Model, conduction
from benchmarks.whole_runs import FullOrder, build, equation, models, simulation, steps

NORMAL = statistics.NormalDist()
Z = NORMAL.inv_cdf(0.975)
RELEASE = "b9d8b1f"  # 0.2, which could only count
# The temperature at a third of `conduction` ends above the first two with chances of 1e-4 and 1e-9.
# Its maximum over time passes the third with a chance near 1e-9.
COUNTED, RARE, RARE_PEAK = 1.236, 1.712, 1.72
IN_RELEASE = f"""
import time
import dlr_mpi as dlr
from benchmarks.answers import at_a_third
from benchmarks.plain_models import conduction
from benchmarks.whole_runs import build, equation
sde, grid = equation(build(conduction)), dict(t_end=1, dt=0.01, refine=False)
dlr.estimate(sde, at_a_third, atol=0.004, **grid)  # It compiles the kernels.
began = time.process_time()
dlr.estimate(sde, at_a_third, above={COUNTED}, rtol=0.2, **grid)
print(time.process_time() - began)
"""


def answers() -> None:
    """dlr.estimate with refine=False, in CPU time, against full-order NumPy scaled from a sample."""
    known = models()
    for name in [name for name in ("rates", "conduction") if name in known] or list(known)[:2]:
        apart(_with_low_rank, name)
    apart(_without_low_rank)


def profile() -> None:
    """dlr.estimate of 100 entries at 5 times, against the hardest of those numbers alone."""
    model = build(conduction)
    sde, cells = equation(model), np.linspace(0, len(model["start"]) - 1, 100).astype(int)
    at = model["t_end"] * np.arange(1, 6) / 5
    asked = {"t_end": model["t_end"], "dt": model["dt"], "refine": False, "atol": 2e-2 if tiny() else 1e-3}
    dlr.estimate(sde, at_a_third, **asked | {"atol": 5 * asked["atol"]})  # It loads the kernels.
    whole, seconds = _seconds(sde, lambda t, x: x[cells], at=at, **asked)
    when, where = np.unravel_index(np.argmax(whole.high - whole.low), whole.value.shape)
    _, alone = _seconds(sde, lambda t, x: x[cells[where]], at=at[when], **asked)
    report("500 numbers", seconds, "s")
    report("the hardest alone", alone, "s")
    report("500 numbers, over the hardest alone", seconds / alone, "times", most=2)


def rare_events() -> None:
    """Chances near 1e-9 to 20% at d = 4,096, against one of 1e-4 by release 0.2. --quick leaves out the maximum."""
    sde, grid = equation(build(conduction)), {"t_end": 1, "dt": 0.01, "refine": False}
    dlr.estimate(sde, at_a_third, atol=0.1 if tiny() else 0.004, **grid)  # It loads the kernels.
    counted = None if tiny() else _in_release()
    cases = [
        ("at the end", at_a_third, RARE, 3),
        ("as a maximum", dlr.Running(at_a_third, "max"), RARE_PEAK, 10),
    ]
    for label, observable, above, most in cases[: 1 if quick() else 2]:
        answer, seconds = _seconds(sde, observable, above=1.0 if tiny() else above, rtol=0.2, **grid)
        report(f"a chance of {answer.value:.1e}, {label}", seconds, "s")
        if counted:
            report(f"{label}, over 1e-4 by release 0.2", seconds / counted, "times", most=most)


def _in_release() -> float | None:
    """The seconds that the release takes for the chance of 1e-4, if git can give its code."""
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        return None
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
        words, environment = [sys.executable, "-c", IN_RELEASE], os.environ | {"PYTHONPATH": folder}
        seconds = float(subprocess.check_output(words, cwd=folder, env=environment))
    report("a chance of 1e-4, by release 0.2", seconds, "s")
    return seconds


def chosen_integrator() -> None:
    """dlr.estimate with its own choice of integrator, against the best one, on a noisy wave and on a diffusion."""
    cells = 40
    waves = np.sin(np.pi * np.outer(np.arange(1, cells + 1) / (cells + 1), [1, 2, 3]))

    def laplacian(u: np.ndarray) -> np.ndarray:
        return 0.05 * (cells + 1) ** 2 * np.diff(u, 2, axis=0, prepend=0, append=0)

    def string(t: float, x: np.ndarray) -> np.ndarray:
        return np.vstack([x[cells:], laplacian(x[:cells]) - 0.1 * x[cells:]])

    def square(t: float, x: np.ndarray) -> np.ndarray:
        return x[10] ** 2

    reacting = dlr.SemiImplicit(lambda t, u: laplacian(u) + u - u**3)
    wave = dlr.SDE(
        2 * cells, string, dlr.Additive(np.vstack([0 * waves, waves])), np.append(waves[:, 1], [0] * cells)
    )
    diffusion = dlr.SDE(cells, reacting, dlr.Additive(0.5 * waves), waves[:, 0])
    for name, sde, t_end, rtol in (("wave", wave, 2, 0.007), ("diffusion", diffusion, 1, 0.004)):
        asked, seconds = {"t_end": t_end, "dt": 0.05, "rtol": 0.1 if tiny() else rtol}, {}
        dlr.estimate(sde, square, **asked | {"rtol": 4 * asked["rtol"]})  # It loads the kernels.
        for integrator in ("euler", "heun", "rk4", None):
            answer, seconds[integrator] = _seconds(sde, square, integrator=integrator, **asked)
            report(
                f"{name}: {integrator or f'its own choice, {answer.integrator}'}", seconds[integrator], "s"
            )
        chosen = seconds.pop(None)
        report(f"{name}: its own choice, over the best", chosen / min(seconds.values()), "times", most=1.3)


def _seconds(sde: dlr.SDE, observable: Any, **asked: Any) -> tuple[dlr.Answer, float]:
    began = time.process_time()
    answer = dlr.estimate(sde, observable, **asked)
    if not answer.met:
        raise RuntimeError(str(answer))
    return answer, time.process_time() - began


def at_a_third(t: float, x: np.ndarray) -> np.ndarray:
    return x[len(x) // 3]


def lattice(cells: int = 4096) -> Model:
    """Double wells on a ring, each with a noise of its own, so that no rank under d will do."""

    def drift(t: float, x: np.ndarray) -> np.ndarray:
        return x - x * x * x + 0.5 * (np.roll(x, 1, axis=0) + np.roll(x, -1, axis=0) - 2 * x)

    noise = {"noise": lambda t, x, dw: 0.5 * dw, "m": cells}
    return {"drift": drift, **noise, "stiff": None, "start": np.ones(cells), "dt": 0.05, "t_end": 1.0}


def _with_low_rank(name: str) -> None:
    model = build(models()[name])
    sim = simulation(model, sized(20_000), tolerance=3e-2)  # it poses the questions, and compiles the kernels
    sim.run()
    values = at_a_third(0, sim.U.T) @ sim.Y
    _mean(f"{name}: a mean", model, values, sized(1_000_000), least=50)

    # The threshold extends the sample's quantiles, as a parabola in those of a normal.
    rare, seen = 1e-2 if tiny() else 1e-4, np.array([0.5, 0.7, 0.9, 0.97, 0.99, 0.997])
    parabola = np.polyfit(list(map(NORMAL.inv_cdf, seen)), np.quantile(values, seen), 2)
    answer, ours, each = _timed(model, above=np.polyval(parabola, NORMAL.inv_cdf(1 - rare)), rtol=0.1)
    label = f"{name}: a probability of {answer.value:.1e}"
    _compare(label, answer, answer.value * (1 - answer.value), ours, each, least=100)
    report(f"{name}: peak memory", peak_megabytes(), "MB")


def _without_low_rank() -> None:
    model = build(lattice)
    full = FullOrder(model, tile=8)
    values = np.concatenate([at_a_third(0, full.solve(8, steps(model))) for _ in range(200)])
    dlr.estimate(equation(model), at_a_third, t_end=1, dt=0.5, atol=1, refine=False)  # loads the kernels
    _mean("no low rank: a mean", model, values, sized(10_000), least=4)


def _mean(label: str, model: Model, values: np.ndarray, paths: int, least: float) -> None:
    """To the interval that so many `paths` give. `values` are a sample of the observable."""
    answer, ours, each = _timed(model, atol=Z * values.std() / math.sqrt(paths))
    _compare(label, answer, values.var(), ours, each, least)


def _timed(model: Model, **asked: Any) -> tuple[dlr.Answer, float, float]:
    """The answer, its seconds, and those of a path in NumPy, which is timed before and after."""
    full, grid = FullOrder(model), {"t_end": model["t_end"], "dt": model["dt"]}

    def path() -> float:
        began, tiles = time.process_time(), math.ceil(64 / full.tile)
        for _ in range(tiles):
            full.solve(full.tile, steps(model))
        return (time.process_time() - began) / (tiles * full.tile)

    before = path()
    answer, ours = _seconds(equation(model), at_a_third, refine=False, **grid, **asked)
    return answer, ours, (before + path()) / 2


def _compare(label: str, answer: dlr.Answer, variance: float, ours: float, each: float, least: float) -> None:
    paths = variance * (Z / answer.tolerance) ** 2  # an interval narrower than was asked for earns nothing
    report(f"{label}, by dlr-mpi", ours, "s")
    report(f"{label}, by {paths:,.0f} paths", paths * each, "s")
    report(f"{label}, faster by", paths * each / ours, "times", least=least)
