"""Naming an unstable step before the run. `diagnostics/instability.py` has the estimate."""

import contextlib
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from dlr_mpi.diagnostics.instability import Linearised, Mode, by_euler
from dlr_mpi.diagnostics.warnings import steadier_step
from dlr_mpi.equation import terms
from dlr_mpi.equation.integrators import INTEGRATORS
from dlr_mpi.equation.sources import Tile
from dlr_mpi.errors import InputError
from dlr_mpi.lowering import graph
from dlr_mpi.methods.dynamics import Dynamics
from dlr_mpi.preflight.probe import Probe, samples_of

_TIMES = 6  # The step is tried at so many times over the run, since the drift may stiffen.
_SEARCHED, _PARTICLES = 4096, 8  # Among so many particles, it is tried on so many with extreme parameters.
_POWERS = 5  # Power iterations rank these trials by their stiffness, and the two stiffest are examined.
_KRYLOV = 30  # So many iterations find the end of a Laplacian's spectrum to 1%.
_CERTAIN = math.log(1e24)  # After this growth in a linear drift, rounding alone has swamped the solution.
_MARGIN = 0.95  # The step that is offered is this share of the longest stable one.


class _Trial(NamedTuple):
    step: int
    x: np.ndarray
    p: np.ndarray


def instability(probe: Probe, dynamics: Dynamics) -> str | None:
    """A warning if the steps enlarge a mode that the equation does not. Where `Linear` terms must, a refusal."""
    if not (found := _unstable_mode(probe, dynamics)):
        return None
    mode, step, steps = found
    dt, drift = dynamics.grid.dt(step), probe.equation.drift
    if mode.z.real * steps < math.log(0.5) and (names := _linear_cause(probe, mode, step)):
        rate = mode.z / dt if abs(mode.z.imag) > 1e-3 * abs(mode.z) else mode.z.real / dt
        raise InputError(
            f"solver.dt is {dt:g}, but an explicit step on {' + '.join(names)} would blow up a mode that should decay "
            f"(at the rate {rate:.3g}); use dt = {_stable_step(probe, mode.z / dt):.2g} or less, or "
            "Linear(A, implicit=True)"
        )
    message = (
        f"solver.dt is {dt:g}, at which the step is unstable: it enlarges a mode {abs(mode.factor):.4g} times in each "
        f"of {steps:,} steps, and the equation does not; use {steadier_step(probe.equation, probe.settings)}"
    )
    if mode.growth * steps > _CERTAIN and all(
        isinstance(term, terms.Forcing) or (isinstance(term, terms.Linear) and not term.A.varies)
        for term in drift.values()
    ):
        raise InputError(message)
    return f"{message}."


def _unstable_mode(probe: Probe, dynamics: Dynamics) -> tuple[Mode, int, int] | None:
    """The mode, the step at which it was found, and about how many steps are as long as that."""
    grid = dynamics.grid
    lengths = np.array([grid.dt(step) for step in grid.some_steps(101)])
    for step, x, p in _stiffest(probe, by_euler(dynamics)):
        steps = max(round(grid.steps * np.mean(lengths >= _MARGIN * grid.dt(step))), 1)
        # A model may not be defined at these states. The run reports that, if it meets them.
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            linearised = Linearised(dynamics, step, x, p)
            for mode in filter(linearised.bears_out, linearised.suspects(linearised.random, _KRYLOV, steps)):
                return mode, step, steps
    return None


def _stiffest(probe: Probe, dynamics: Dynamics) -> list[_Trial]:
    """The two trials at which the step's Jacobian is farthest from the identity."""
    grid, (X, p), point = dynamics.grid, _particles(probe), probe.point.columns([0])
    trials: dict[float, _Trial] = {}
    last = None
    for step in sorted({*grid.some_steps(_TIMES), grid.longest_step}):
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            end = dynamics.step(step, point.x, Tile(range(1), 0 * point.dW, point.p))
            if last is not None and np.array_equal(end, last):
                continue  # The step has not changed with the time.
            last, linearised = end, Linearised(dynamics, step, X, p)
            V, stiffness = linearised.random, np.zeros(X.shape[1])
            for _ in range(_POWERS):
                V = V / np.fmax(np.linalg.norm(V, axis=0), 1e-300)
                V = linearised(V) - V
                stiffness = np.fmax(stiffness, np.linalg.norm(V, axis=0))
            for i in np.flatnonzero(stiffness > 0):
                trials.setdefault(float(f"{stiffness[i]:.3g}"), _Trial(step, X[:, [i]], p[:, [i]]))
    return [trials[stiffness] for stiffness in sorted(trials, reverse=True)[:2]]


def _particles(probe: Probe) -> tuple[np.ndarray, np.ndarray]:
    """The starts and parameters of a few of the run's particles: the first, or those with extreme parameters."""
    count, seed = probe.settings.particles, probe.settings.seed
    if probe.parameters is None:
        X = samples_of(probe.initial, range(min(count, 2)), seed)
        X = X[:, :1] if (X[:, :1] == X).all() else X
        return X, np.empty((0, X.shape[1]))
    p = samples_of(probe.parameters, range(min(count, _SEARCHED)), seed)
    extremes = np.c_[p.argmax(axis=1), p.argmin(axis=1)].ravel().tolist()
    chosen = list(dict.fromkeys(extremes))[:_PARTICLES]
    return np.hstack([samples_of(probe.initial, range(i, i + 1), seed) for i in chosen]), p[:, chosen]


def _linear_cause(probe: Probe, mode: Mode, step: int) -> list[str]:
    """The explicit `Linear` terms, if they account for the mode's rate. They then do so at every state."""
    drift, grid = probe.equation.drift, probe.settings.grid
    names = [name for name, term in drift.items() if isinstance(term, terms.Linear) and not term.implicit]
    if not names:
        return []
    t, parts = grid.time(step), np.c_[mode.vector.real, mode.vector.imag]
    image = graph.evaluate(graph.total(probe.model.whole_term(name, t) for name in names), {"x": parts}, t)
    z = grid.dt(step) * np.vdot(mode.vector, image @ [1, 1j])
    return names if abs(z - mode.z) < 0.1 * abs(mode.z) else []


def _stable_step(probe: Probe, rate: complex) -> float:
    """A step at which the integrator damps a mode of this rate, rounded down to two digits."""
    factor = INTEGRATORS[probe.settings.integrator].factor(Polynomial([0, rate / abs(rate)]))  # in |rate| Δt
    roots = np.roots((factor * Polynomial(factor.coef.conj())).coef.real[:0:-1])  # of (|factor|² − 1) / Δt
    longest = _MARGIN * roots[(roots.imag == 0) & (roots.real > 0)].real.min() / abs(rate)
    digit = 10.0 ** (math.floor(math.log10(longest)) - 1)
    return math.floor(longest / digit) * digit
