"""Trying a model on a few particles: to check it before a run, and to recognise it again later."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dlr_mpi.errors import InputError
from dlr_mpi.parallel.team import describe
from dlr_mpi.problem import values
from dlr_mpi.problem.brownian import Supplied
from dlr_mpi.problem.implicit import Implicit
from dlr_mpi.problem.initial import samples
from dlr_mpi.problem.sde import SDE, observe
from dlr_mpi.problem.settings import SolverSettings
from dlr_mpi.problem.stability import check_stability

_TIMES = 9  # at which a fingerprint looks at the model
_SKETCH = 8  # numbers that it keeps of each look

# One function of a model, on chosen columns of the probe: (t, columns) -> (..., len(columns)).
Part = Callable[[float, np.ndarray], np.ndarray]


@contextlib.contextmanager
def _trying(name: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{name} raised an exception when tried on a few particles:\n{describe(error)}"
        ) from None


class Probe:
    """A few states near the initial data, all different, and increments for them."""

    def __init__(self, sde: SDE, settings: SolverSettings) -> None:
        self._sde, self._settings = sde, settings
        with _trying("noise"):
            self.m = sde._noise._width(settings.grid.time(0))
        # A width unlike any other axis, so that a transposed result cannot pass.
        self.width = next(n for n in (7, 9, 11) if n not in (sde.dim, self.m))
        available = sde._initial._available
        if available is not None and available < settings.particles:
            raise InputError(
                f"solver.particles is {settings.particles:,}, but initial has samples for only {available:,}; "
                "use that many particles or fewer"
            )
        start = self._samples(range(min(self.width, settings.particles)))
        start = start[:, np.arange(self.width) % start.shape[1]]
        # Shrinking towards zero keeps a sign, and a fraction within [0, 1], where a model needs them.
        shrink, lift = np.random.default_rng(0).uniform(0.0, 0.2, size=(2, *start.shape))
        self.x = np.where(start == 0, lift * min(np.abs(start).max() or 1.0, 1.0), start * (1 - shrink))
        self.dW = np.random.default_rng(1).normal(size=(self.m, self.width)) * settings.grid.dt(0) ** 0.5

    def _samples(self, particles: range) -> np.ndarray:
        with _trying("initial"):
            return samples(self._sde._initial, 0, 0, particles)

    def parts(self) -> dict[str, Part]:
        sde = self._sde

        def on_states(f: Callable[..., np.ndarray], *first: Any) -> Part:
            return lambda t, columns: f(*first, t, self.x.take(columns, axis=1)).copy()

        def noise(t: float, columns: np.ndarray) -> np.ndarray:
            return sde._noise._value(t, self.x.take(columns, axis=1), self.dW.take(columns, axis=1)).copy()

        return {
            **{term._name: on_states(term._probed) for term in sde._drift},
            "noise": noise,
            **{f"observables.{name}": on_states(observe, sde, name) for name in sde.observables},
        }

    def check(self, increments: Any = None) -> dict[str, tuple[int, ...]]:
        """Refuse what would give wrong numbers. Returns the shape of each observable for one particle."""
        sde, settings, grid = self._sde, self._settings, self._settings.grid
        shapes = {}
        for term in sde._drift:
            with _trying(term._name):
                term._check(self.x)
            if term._points is not None and term._points < settings.max_rank:
                limit = "solver.rank.max" if settings.adaptive else "solver.rank"
                raise InputError(
                    f"{term._name} has points = {term._points}, fewer than {limit} = {settings.max_rank}; "
                    f"use {settings.max_rank} points or more, or a lower rank"
                )
        for name, part in self.parts().items():
            with _trying(name):
                shapes[name] = self._check_columns(name, part).shape[:-1]
        self._check_initial()
        if increments is not None:
            self._check_increments(Supplied(increments))
        implicit = Implicit(sde._drift)
        with _trying("the linear drift"):
            for step in (grid.steps - 1, 0):
                if step == 0 or grid.dt(step) != grid.dt(0):
                    implicit.prepare(grid.time(0), grid.dt(step))
            check_stability(sde, grid, implicit)
        return {name: shapes[f"observables.{name}"] for name in sde.observables}

    def _check_columns(self, name: str, part: Part) -> np.ndarray:
        t, some = self._settings.grid.time(0), np.array([5, 1, 2])
        whole = part(t, np.arange(self.width))
        if not values.agree(part(t, some), whole[..., some]):
            raise InputError(
                f"{name} gives a particle a value that depends on the other particles, or on chance; it sees "
                "only a tile of the ensemble, one particle a column, so reduce with axis=0 and draw no "
                "random numbers in it"
            )
        return whole

    def _check_initial(self) -> None:
        count = min(self.width, self._settings.particles)
        some = range(count // 2, count)
        if not values.agree(self._samples(some), self._samples(range(count))[:, some]):
            raise InputError(
                "initial gives a particle a sample that changes from call to call, or with the other particles; "
                "draw only from its argument, with random.normal(r) and random.uniform(r), column by column"
            )

    def _check_increments(self, source: Supplied) -> None:
        count = min(self.width, self._settings.particles)
        whole, last = np.empty((self.m, count)), np.empty((self.m, 1))
        with _trying("increments"):
            source.fill(whole, 0, 0.0, range(count))
            source.fill(last, 0, 0.0, range(count - 1, count))
        if not values.agree(last, whole[:, -1:]):
            raise InputError(
                "increments gives a particle different values when asked twice for one step; it is asked tile "
                "by tile, so make it a function of the step and the particles' numbers alone"
            )

    def values_at(self, times: list[float]) -> dict[str, np.ndarray]:
        """A few numbers for each part of the model and each time. They are zero where a part fails."""
        prints = {"initial": _sketch(self._samples(range(min(self.width, self._settings.particles))))}
        for name, part in self.parts().items():
            prints[name] = np.zeros((len(times), _SKETCH))
            for row, t in enumerate(times):
                # The run itself reports a failure at a later time, once it has saved all before it.
                with contextlib.suppress(Exception), np.errstate(all="ignore"):
                    prints[name][row] = _sketch(part(t, np.arange(self.width)))
        return prints


def _sketch(array: np.ndarray) -> np.ndarray:
    """Sums with irregular weights, so that a change to any entry shows."""
    flat = np.nan_to_num(array.ravel(), nan=0.0, posinf=0.0, neginf=0.0)
    phase = np.arange(1.0, flat.size + 1)
    return np.array(
        [flat @ ((phase * root % 1) ** 2 - 0.25) for root in np.sqrt([2, 3, 5, 7, 11, 13, 17, 19])]
    )


def fingerprint(sde: SDE, settings: SolverSettings) -> dict[str, np.ndarray]:
    """The model's values on a fixed probe, at times spread over the grid, by part."""
    grid = settings.grid
    steps = np.unique(np.linspace(0, grid.steps - 1, _TIMES).astype(int))
    prints = Probe(sde, settings).values_at([grid.time(int(step)) for step in steps])
    for term in sde._drift:
        prints[f"{term._name}'s implicit or points"] = np.array([term._implicit, term._points or 0], float)
    return prints
