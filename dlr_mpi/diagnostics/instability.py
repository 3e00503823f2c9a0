"""Finding a mode that the time step enlarges although the equation does not, before a run or during it.

The step without noise is linearised about one particle, by differences of `Dynamics.step`. Arnoldi's iteration gives
its outermost eigenvalues μ. Euler's step of the same equation multiplies such a mode by (1 + z) h, where z is Δt times
the explicit terms' rate and h is the implicit terms' factor. So the equation enlarges it by about exp(Re z) |h|, and

    excess = log |μ| − max(Re z + log |h|, 0)

is the growth a step that is the scheme's fault. Eigenvalues can mislead where the step is far from normal, or where the
particle soon moves on. So a suspect mode is followed through the model's own steps before it is reported.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from dlr_mpi.equation.sources import Tile
from dlr_mpi.methods.dynamics import Dynamics
from dlr_mpi.methods.stages import StagedModel

# Differences are taken over the first of these shares of the state's size under which the step is linear. The second
# serves components of unlike size, and the third single precision or an iterative solve.
_NUDGES = (1e-7, 1e-11, 1e-3)
# Euler's step lets every oscillation grow a little, which is an error of first order like any other. So a mode counts
# if it grows tenfold over the run. One that is reversed in every step is plainly wrong, and counts if it doubles.
_TENFOLD, _TWOFOLD = math.log(10), math.log(2)
_FOLLOWED_GROWTH, _FOLLOWED_STEPS = math.log(1e4), 120  # A suspect mode is followed until either is reached.
_SUSPECTS = 2  # Only the modes with the most excess are followed, since each may take a hundred steps.
# A mode that has blown up fills the particle's own change, so a few iterations find it.
_KRYLOV_UNDER_WAY = 4
# During a run, a slower excess of a resolved mode is left to the step's error. It can't be told from chaos.
_FAST = 0.1


@dataclass(frozen=True, eq=False)
class Mode:
    """An approximate eigenvector of the linearised step."""

    vector: np.ndarray  # complex, of unit length
    factor: complex  # μ
    residual: float  # of the eigenvalue equation
    z: complex
    excess: float

    @property
    def growth(self) -> float:
        return math.log(abs(self.factor))

    @property
    def overshoots(self) -> bool:
        """Whether the step is longer than the time in which the mode should decay or turn."""
        return self.factor.real < 0 or self.z.real < -1

    def counts(self, steps: float) -> bool:
        """Whether most of its growth is the scheme's fault, and so many steps would spoil the result."""
        return self.excess > max(self.growth / 2, (_TWOFOLD if self.overshoots else _TENFOLD) / max(steps, 1))


class Linearised:
    """Step number `step` without noise, about the columns of `X`, which have the parameters `p`."""

    def __init__(self, dynamics: Dynamics, step: int, X: np.ndarray, p: np.ndarray) -> None:
        self._dynamics, self._step, self._X, self._p = dynamics, step, X, p
        self.end = self._stepped(step, X)
        size = np.linalg.norm(X, axis=0)
        # A start at or near zero takes its scale from the step's end, unless that has blown up.
        size = np.fmax(size, np.fmin(np.linalg.norm(self.end, axis=0), np.where(size, 1e3 * size, math.inf)))
        self.random = np.random.default_rng(0).normal(size=(len(X), 1)) / math.sqrt(len(X))
        for nudge in _NUDGES:
            self._nudge = nudge * np.where(size, size, 1.0)
            once, twice = self(self.random), self(2 * self.random)
            self.is_smooth = bool(np.linalg.norm(twice - 2 * once) <= 1e-2 * np.linalg.norm(once) < math.inf)
            if self.is_smooth:  # Otherwise there is a jump or a root here, and nothing can be told.
                break

    def __call__(self, V: np.ndarray) -> np.ndarray:
        """The step's Jacobian times V, which has a column for each of X, or any number if X has one."""
        return (self._stepped(self._step, self._X + self._nudge * V) - self.end) / self._nudge

    def _calm(self, count: int) -> Tile:
        p = np.broadcast_to(self._p, (len(self._p), count)).copy()
        return Tile(range(count), np.zeros((self._dynamics.model.m, count)), p)

    def _stepped(self, step: int, X: np.ndarray) -> np.ndarray:
        return self._dynamics.step(step, np.ascontiguousarray(X), self._calm(X.shape[1]))

    def _solved(self, V: np.ndarray) -> np.ndarray:
        return self._dynamics.solved(
            self._step, np.array(V, order="C"), self._calm(V.shape[1]).p, forced=False
        )

    def suspects(self, start: np.ndarray, size: int, steps: float) -> Iterator[Mode]:
        """Modes that count over so many `steps`, from a Krylov space of that `size`. X must have one column."""
        model = self._dynamics.model
        # A map in discrete time has no step that could be too long.
        if not (self.is_smooth and start.any()) or model.fixed_step(self._dynamics.grid.dt(self._step)):
            return
        basis, projected, rest = _arnoldi(self, start, size)
        factors, vectors = np.linalg.eig(projected)
        if math.log(np.abs(factors).max()) * steps <= _TWOFOLD:
            return

        def on_modes(apply: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
            return np.linalg.lstsq(vectors, basis @ apply(basis.T) @ vectors, rcond=None)[0].diagonal()

        euler, whole, growth = self, factors, np.log(np.abs(factors))
        if isinstance(model, StagedModel):
            euler = Linearised(by_euler(self._dynamics), self._step, self._X, self._p)
            whole = on_modes(euler)
        held = on_modes(euler._solved) if euler._dynamics.model.implicit_terms else 1.0
        z = whole / held - 1
        excess = growth - np.fmax(z.real + np.log(np.abs(held)), 0.0)
        if isinstance(model, StagedModel):  # Stages also feel how the Jacobian changes, which is no fault.
            excess = np.fmin(excess, np.log(np.abs(model.integrator.factor(z))) - z.real)
        if model.flow_maps:  # The user's map stands for the equation, so only a reversal can be told.
            excess = np.zeros(len(z))
        # No equation reverses a mode that the step resolves.
        excess = np.where(factors.real < 0, growth, excess)
        for i in [i for i in np.argsort(-excess) if factors[i].imag >= 0][:_SUSPECTS]:
            vector = vectors[:, i].real @ basis + 1j * (vectors[:, i].imag @ basis)
            mode = Mode(vector, complex(factors[i]), rest * abs(vectors[-1, i]), complex(z[i]), excess[i])
            if mode.counts(steps):
                yield mode

    def bears_out(self, mode: Mode) -> bool:
        """Whether the model's own steps show half of the mode's excess, once any passing growth is over."""
        X, V, growths = self._X, np.c_[mode.vector.real, mode.vector.imag], []
        share = self._nudge / (np.linalg.norm(X) or math.inf)
        for later in range(min(max(math.ceil(_FOLLOWED_GROWTH / mode.growth), 4), _FOLLOWED_STEPS)):
            nudge = max(self._nudge, share * np.linalg.norm(X))
            ends = self._stepped(
                min(self._step + later, self._dynamics.grid.steps - 1), np.c_[X, X + nudge * V]
            )
            X, V = ends[:, :1], (ends[:, 1:] - ends[:, :1]) / nudge
            if not 0 < (length := np.linalg.norm(V)) < math.inf:
                return bool(length == math.inf or np.abs(X).max() == math.inf)
            V /= length
            growths.append(math.log(length))
        return bool(np.mean(growths[len(growths) // 2 :]) > mode.growth - mode.excess / 2)


def by_euler(dynamics: Dynamics) -> Dynamics:
    """The same equation on the same grid, with Euler's step."""
    model = dynamics.model
    if not isinstance(model, StagedModel):
        return dynamics
    euler = model.once(("by Euler", dynamics.grid), lambda: Dynamics(model.unstaged(), dynamics.grid))
    euler.model.forget()
    return euler


def _arnoldi(
    apply: Callable[[np.ndarray], np.ndarray], start: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Orthonormal rows that span the Krylov space, the operator on them, and the norm of what the last one leaves.

    The number of iterations is fixed. ARPACK would go on until it had told apart the crowded eigenvalues at the end of
    a differential operator's spectrum, and only where that end lies matters here.
    """
    size = min(size, len(start))
    basis, projected = np.zeros((size + 1, len(start))), np.zeros((size + 1, size))
    basis[0] = start.ravel() / np.linalg.norm(start)
    for n in range(1, size + 1):
        image = apply(basis[n - 1][:, None])[:, 0]
        for _ in range(2):
            along = basis[:n] @ image
            image = image - along @ basis[:n]
            projected[:n, n - 1] += along
        rest = projected[n, n - 1] = np.linalg.norm(image)
        # What is left below this is the error of the differences.
        if rest <= _NUDGES[0] * np.linalg.norm(projected[:n, n - 1]):
            break
        basis[n] = image / rest
    return basis[:n], projected[:n, :n], float(rest)


def has_blown_up(
    dynamics: Dynamics,
    steps_done: int,
    x: np.ndarray,
    p: np.ndarray,
    typical: np.ndarray,
    scaled: Callable[[np.ndarray], np.ndarray],
) -> bool:
    """Whether an unstable mode has taken over the particle `x`, which is one column. Not collective.

    `typical` is another particle, and `scaled` gives the components in units in which they count alike.
    """
    # The real step reports a model that fails.
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        n = min(steps_done, dynamics.grid.steps - 1)
        end = dynamics.step(n, x, Tile(range(1), np.zeros((dynamics.model.m, 1)), p))
        change, distance, size = (np.linalg.norm(scaled(each)) for each in (end - x, x - typical, x))
        if change < _FAST * min(distance, size):  # No fast mode has set it apart, or makes up much of it.
            return False
        step = Linearised(dynamics, n, x, p)
        return any(
            (mode.overshoots or mode.excess > _FAST)
            and mode.residual < abs(mode.factor) - 1
            and step.bears_out(mode)
            for mode in step.suspects(step.end - x, _KRYLOV_UNDER_WAY, steps_done)
        )
    return False
