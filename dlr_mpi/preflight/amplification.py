"""Foreseeing an unstable step of any drift, by linearising the whole step, explicit and implicit, about the start."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from dlr_mpi.equation import terms
from dlr_mpi.equation.sources import Tile
from dlr_mpi.errors import InputError
from dlr_mpi.lowering.linear_part import PARAMETER_SAMPLES
from dlr_mpi.methods.dynamics import Dynamics
from dlr_mpi.preflight.probe import Probe, samples_of
from dlr_mpi.preflight.stability import outer_subspace, reversed_pattern

_NUDGES = (1e-7, 1e-11)  # of the state's size; the first under which the drift is linear serves
_CANDIDATES, _TIMES = 8, 6  # particles that are looked at, and times over the run
# Explicit Euler lets every oscillation grow a little, which is an error of first order like any other.
_TOO_MUCH = math.log(10)  # over the run
_CERTAIN = math.log(1e24)  # in a linear drift, rounding alone then swamps the solution
_TRIED_STEPS, _TRIED_GROWTH = 120, math.log(1e4)  # a suspect mode is followed until either is reached


def instability(probe: Probe, dynamics: Dynamics) -> str | None:
    """A warning if steps enlarge a mode that the equation does not. Where that must end in a blow-up, a refusal."""
    grid, drift = dynamics.grid, probe.equation.drift
    lengths = {step: grid.dt(step) for step in grid.some_steps(101)}
    dt = sorted(lengths.values())[len(lengths) // 2]
    long = [step for step in lengths if lengths[step] >= dt]
    steps, growth = grid.steps * len(long) / len(lengths), 0.0
    # A model may not be defined at these states. The run reports that, if it meets them.
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        growth = next(_growths(probe, dynamics, long[:: -(-len(long) // _TIMES)], steps), 0.0)
    if not growth:
        return None
    message = (
        f"solver.dt is {dt:g}, at which the step is unstable: it enlarges a mode {math.exp(growth):.4g} times in "
        f"each of {grid.steps:,} steps, and the equation does not; use a smaller dt, or step the stiff part "
        "implicitly, by SemiImplicit(f) or Linear(A, implicit=True), with theta=0.5 for a wave"
    )
    if growth * steps > _CERTAIN and all(
        isinstance(term, terms.Forcing) or (isinstance(term, terms.Linear) and not term.A.varies)
        for term in drift.values()
    ):
        raise InputError(message)
    return f"{message}."


def _growths(probe: Probe, dynamics: Dynamics, at_steps: list[int], steps: float) -> Iterator[float]:
    """The logarithm of the factor by which a step enlarges each unstable mode that is found."""
    X, p = _particles(probe)
    seen = None
    for step in at_steps:
        norms, rates = _Linearised(dynamics, step, X, p).stiffness()
        if seen is not None and np.allclose(norms, seen, rtol=1e-3):
            continue
        seen = norms
        for column in sorted({int(norms.argmax()), int(rates.argmin())}):
            if norms[column] > min(0.5, math.sqrt(_TOO_MUCH / steps)):
                one = _Linearised(dynamics, step, X[:, [column]], p[:, [column]])
                yield from (growth for growth, mode in one.suspects(steps) if one.grows(mode, growth))


def _particles(probe: Probe) -> tuple[np.ndarray, np.ndarray]:
    """The starts and parameters of a few of the run's particles: the first, and those with extreme parameters."""
    count, seed = probe.settings.particles, probe.settings.seed
    if probe.parameters is None:
        X = samples_of(probe.initial, range(min(count, 3)), seed)
        return X, np.empty((0, X.shape[1]))
    p = samples_of(probe.parameters, range(min(count, 8 * PARAMETER_SAMPLES)), seed)
    extremes = np.c_[p.argmax(axis=1), p.argmin(axis=1)].ravel().tolist()
    chosen = list(dict.fromkeys(extremes))[:_CANDIDATES]
    return np.hstack([samples_of(probe.initial, range(i, i + 1), seed) for i in chosen]), p[:, chosen]


class _Linearised:
    """A step without noise, about the states `X`. All but `stiffness` is for a single one."""

    def __init__(self, dynamics: Dynamics, step: int, X: np.ndarray, p: np.ndarray) -> None:
        self._dynamics, self._step, self._X, self._p = dynamics, step, X, p
        self._base = self._drift(X)
        self._noise = np.random.default_rng(0).normal(size=X.shape) / math.sqrt(len(X))
        size = (
            max(np.linalg.norm(X), min(np.linalg.norm(self._base), 1e3 * np.linalg.norm(X) or math.inf))
            or 1.0
        )
        for nudge in _NUDGES:
            self._nudge = nudge * size
            once, twice = self._change(self._noise), self._change(2 * self._noise)
            if np.linalg.norm(twice - 2 * once) <= 1e-2 * np.linalg.norm(once):
                return
        self._nudge = math.nan  # there is a jump or a root here, and nothing can be told

    def _calm(self, count: int) -> Tile:
        p = np.broadcast_to(self._p, (len(self._p), count)).copy()
        return Tile(range(count), np.zeros((self._dynamics.model.m, count)), p)

    def _drift(self, X: np.ndarray) -> np.ndarray:
        return self._dynamics.increments(self._step, np.ascontiguousarray(X), self._calm(X.shape[1]))[0]

    def _change(self, V: np.ndarray) -> np.ndarray:
        """Δt J V, for the Jacobian J of the explicit drift."""
        return (self._drift(self._X + self._nudge * V) - self._base) / self._nudge

    def stiffness(self) -> tuple[np.ndarray, np.ndarray]:
        """For each state, estimates of the norm of Δt J, and of its outermost eigenvalue."""
        V, norms, rates = self._noise, np.zeros(self._X.shape[1]), np.zeros(self._X.shape[1])
        for _ in range(0 if math.isnan(self._nudge) else 4):
            V = V / np.maximum(np.linalg.norm(V, axis=0), 1e-300)
            image = np.nan_to_num(self._change(V))
            norms, rates, V = np.maximum(norms, np.linalg.norm(image, axis=0)), (V * image).sum(axis=0), image
        return norms, rates

    def suspects(self, steps: float) -> Iterator[tuple[float, np.ndarray]]:
        """Modes that seem to grow by the scheme's fault, as unit columns, each after the logarithm of its factor."""
        implicit, dim = self._dynamics.implicit, len(self._X)
        if math.isnan(self._nudge):
            return
        implicit.prepare(self._step)
        basis, projected, _ = outer_subspace(lambda V: implicit(V + self._change(V)), dim)
        factors, vectors = np.linalg.eig(projected)
        if np.abs(factors).max() > 1 + 1e-6:
            held = np.ones(len(factors))  # the implicit terms' share of each factor
            if implicit:
                solved = np.hstack(
                    [basis @ implicit(basis[i : i + 8].T.copy()) for i in range(0, len(basis), 8)]
                )
                held = np.linalg.lstsq(vectors, solved @ vectors, rcond=None)[0].diagonal()
            growths, explicit = np.log(np.abs(factors)), factors / held
            excess = growths - np.maximum(explicit.real - 1 + np.log(np.abs(held)), 0.0)
            wrong = (excess * steps > _TOO_MUCH) | ((explicit.real < 0) & (excess > 1e-6))
            for i in [i for i in np.argsort(-excess) if wrong[i] and factors[i].imag >= 0][:2]:
                yield float(growths[i]), basis.T @ np.c_[vectors[:, i].real, vectors[:, i].imag]
        for _, pattern in reversed_pattern(self._change, implicit, 1.0, dim):
            implicit.prepare(self._step)
            yield math.log(np.linalg.norm(implicit(pattern + self._change(pattern)))), pattern

    def grows(self, mode: np.ndarray, growth: float) -> bool:
        """Whether the model's own steps bear out at least half the `growth`, once a passing one is over."""
        dynamics, calm, logs = self._dynamics, self._calm(1 + mode.shape[1]), [0.0]
        X = np.c_[self._X, self._X + self._nudge * mode]
        for later in range(min(max(math.ceil(_TRIED_GROWTH / growth), 4), _TRIED_STEPS)):
            X = dynamics.step(min(self._step + later, dynamics.grid.steps - 1), X, calm)
            distance = np.linalg.norm(X[:, 1:] - X[:, :1]) / self._nudge
            if not 0 < distance < math.inf:
                break
            logs.append(math.log(distance))
        dynamics.implicit.prepare(self._step)
        half = len(logs) // 2
        return len(logs) > 2 and logs[-1] - logs[half] > 0.5 * growth * (len(logs) - 1 - half)
