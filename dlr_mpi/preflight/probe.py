"""A few particles on which a model is tried: to check it before a run, and to recognise it again later."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from dlr_mpi.common.flags import Flag
from dlr_mpi.equation.checking import motions
from dlr_mpi.equation.initial import Samples
from dlr_mpi.equation.integrators import INTEGRATORS
from dlr_mpi.equation.sde import Equation
from dlr_mpi.equation.settings import SolverSettings
from dlr_mpi.equation.sources import Tile
from dlr_mpi.errors import InputError
from dlr_mpi.lowering import graph
from dlr_mpi.lowering.model import Model
from dlr_mpi.methods.stages import model_for
from dlr_mpi.parallel.team import describe

PARAMETER_SAMPLES = 512  # typical ones, which may be followed by extreme ones
# Extreme parameters are sought among so many particles, or among fewer if those would have more numbers than this.
_SEARCHED, _SEARCHED_ENTRIES = 2**17, 2**20
# The probe lies this far from the initial samples. A model may be defined only near them, so each is tried in turn.
_REACHES = (0.2, 1e-3, 0.0)


class Point(NamedTuple):
    """All that a model's functions see of some particles, one a column."""

    x: np.ndarray
    dW: np.ndarray
    p: np.ndarray

    def columns(self, chosen: list[int]) -> "Point":
        return Point(*(array.take(chosen, axis=1) for array in self))


_RANDOM = (
    "random.normal(r) and random.uniform(r) each give r rows, with a column for each particle. Make any other "
    "distribution from those, as in low + (high - low) * random.uniform(r)."
)


class Part:
    """One function of a model. Its values are (entries, n)."""

    def __init__(self, model: Model, build: Callable[..., graph.Node], *arguments: Any) -> None:
        """Building its graph may call the user's function, so that waits for the first use."""
        self._model, self._node = model, functools.cache(lambda: build(*arguments))
        self._evaluator = functools.cache(lambda: graph.Evaluator([self._node()]))

    def __call__(self, t: float, at: Point) -> np.ndarray:
        self._model.forget()
        inputs = self._model.inputs(at.x, Tile(range(at.x.shape[1]), at.dW, at.p))
        return next(self._evaluator()(inputs, t))[1].copy()

    def over(self, times: list[float], at: Point) -> np.ndarray:
        """(times, entries, n). It is 0 where the function fails, which the run reports if it gets there."""
        varies = any(
            isinstance(node, graph.Varying) or (isinstance(node, graph.Call) and not node.pointwise)
            for node in graph.in_order([self._node()])
        )
        found = np.zeros((len(times), self._node().size, at.x.shape[1]))
        with np.errstate(all="ignore"):
            for i, t in enumerate(times if varies else times[:1]):
                with contextlib.suppress(Exception):
                    found[i if varies else ...] = self(t, at)
        return found


@contextlib.contextmanager
def trying(name: str, reminder: str = "") -> Iterator[None]:
    """Around calls of the user's function `name`. A `reminder` says what that function is given."""
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{name} raised an exception when tried on a few particles:\n{describe(error, theirs=True)}"
            + f"\n{reminder}" * bool(reminder)
        ) from None


def _typical_and_extreme(parameters: Samples) -> np.ndarray:
    """The same in every run of a model, since the interpolation of random coefficients is fitted to them."""
    available = parameters.available or _SEARCHED
    typical = samples_of(parameters, range(min(PARAMETER_SAMPLES, available)))
    count = min(available, _SEARCHED, _SEARCHED_ENTRIES // len(typical))
    if count <= PARAMETER_SAMPLES:
        return typical
    many = samples_of(parameters, range(count))
    return np.hstack([typical, many[:, np.unique([many.argmin(axis=1), many.argmax(axis=1)])]])


class Probe:
    """A `point` near the initial data, whose particles all differ. Fingerprints in files depend on its numbers."""

    warned = Flag(0)  # The checks on it have given these warnings.

    def __init__(
        self, equation: Equation, settings: SolverSettings, initial: Samples, parameters: Samples | None
    ) -> None:
        self.equation, self.settings, self.initial, self.parameters = equation, settings, initial, parameters
        t = settings.grid.time(0)
        with trying("noise"):
            m = sum(motions(noise, equation.dim, t) for noise in equation.noise.values())
        p = np.empty((0, PARAMETER_SAMPLES))
        if parameters:
            _check_enough(parameters, settings.particles, "give it a column for each")
            p = _typical_and_extreme(parameters)
        # The width is unlike any other axis, so that a transposed result cannot pass.
        self.width = width = next(n for n in (7, 9, 11, 13) if n not in (equation.dim, m, len(p)))
        p = p[:, np.arange(max(p.shape[1], width)) % p.shape[1]]
        _check_enough(
            initial, settings.particles, f"to start every particle there, give it the shape ({equation.dim},)"
        )
        self.particles = range(min(width, settings.particles))
        start = samples_of(initial, self.particles)[:, np.arange(width) % len(self.particles)]
        # Shrinking towards zero keeps a sign, and a fraction within [0, 1], where a model needs them.
        shrink, lift = np.random.default_rng(0).uniform(size=(2, *start.shape))
        away = np.where(start == 0, lift * min(np.abs(start).max() or 1.0, 1.0), -start * shrink)
        dW = np.random.default_rng(1).normal(size=(m, width)) * settings.grid.dt(0) ** 0.5
        for reach in _REACHES:
            self.point = Point(start + reach * away, dW, p[:, :width])
            with trying("noise"):
                self.model = model_for(
                    INTEGRATORS[settings.integrator], equation, t, settings.particles, self.point.x, p
                )
            self.model.fixed_step(settings.grid.dt(0))
            if self._is_defined():
                break

    @property
    def reminder(self) -> str:
        """Of the shapes that a model's function is given."""
        x, _, p = self.point
        hint = " p is an array, whose rows are taken by number and not by name." * bool(len(p))
        if not self.equation.vectorized:
            of_p = f", and p ({len(p)},)" * bool(len(p))
            return f"With vectorized=False the state has shape ({len(x)},){of_p}.{hint}"
        return (
            f"The state has shape {x.shape}{f' and p has shape {p.shape}' * bool(len(p))}, one particle a column: "
            f"work along axis=0, and write c[:, None] for a vector c over the components.{hint}"
        )

    def _is_defined(self) -> bool:
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            for part in self.parts().values():
                part(self.settings.grid.time(0), self.point)
            return True
        return False

    def parts(self) -> dict[str, Part]:
        """The drift's terms, the noises and the observables, by their names in messages."""
        model, equation, grid = self.model, self.equation, self.settings.grid
        t = grid.time(0)  # Graphs that are not traced hold at all times.

        def noise(name: str) -> graph.Node:
            return Model.graphs(model, t, grid.dt(0)).noise[name]

        return {
            **{name: Part(model, model.whole_term, name, t, grid.dt(0)) for name in equation.drift},
            **{name: Part(model, noise, name) for name in equation.noise},
            **{
                f"observables.{name}": Part(model, model.observable, name, t) for name in equation.observables
            },
        }


def samples_of(source: Samples, particles: range, seed: int = 0) -> np.ndarray:
    with trying(source.name, _RANDOM * (source.available is None)):
        return source.values(seed, 0, particles)


def _check_enough(source: Samples, particles: int, if_one: str) -> None:
    if source.available is not None and source.available < particles:
        otherwise = "give it a column for each particle, or use that many particles or fewer"
        raise InputError(
            f"solver.particles is {particles:,}, but {source.name} has samples for only {source.available:,}; "
            f"{if_one if source.available == 1 else otherwise}"
        )
