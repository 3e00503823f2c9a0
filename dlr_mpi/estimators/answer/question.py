"""What is asked, checked once for Python and for job files."""

import dataclasses
import functools
import math
import statistics
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dlr_mpi.common import checks
from dlr_mpi.equation.initial import Samples
from dlr_mpi.equation.integrators import INTEGRATORS
from dlr_mpi.equation.sde import SDE, Equation, check_sde, with_observables
from dlr_mpi.equation.settings import MAX_PARTICLES, Adaptive
from dlr_mpi.equation.terms import Additive
from dlr_mpi.errors import InputError
from dlr_mpi.estimators.arguments import checked_solver, named_observable
from dlr_mpi.estimators.times import Times

_FEWEST_SAMPLES = 32  # An array of initial samples or parameters with fewer columns gives no interval.
_MOST_NUMBERS = 2**17  # A batch of 256 pairs of runs holds the values of so many in 512 MB.


@dataclass(frozen=True, eq=False)
class Question:
    """The arguments of `estimate`. Its `sde` has the one observable, under `name`.

    A *series* is one entry of the observable at one time. A *number* is a series' mean, its chance of being above one
    threshold, or one of its quantiles. Arrays over the numbers are flat, with the thresholds running fastest.
    """

    sde: SDE
    name: str
    times: Times
    rank: int | Adaptive | None
    atol: float
    rtol: float
    above: float | list[float] | None
    quantile: float | list[float] | None
    confidence: float
    refine: bool
    minutes: float | None
    integrator: str | None
    entries: int = 1  # `with_entries` sets it, once the observable has been tried.

    @classmethod
    def of(
        cls,
        sde: Any,
        observable: Any,
        *,
        t_end: Any,
        dt: Any,
        atol: Any = 0,
        rtol: Any = 0,
        above: Any = None,
        confidence: Any = 0.95,
        refine: Any = True,
        rank: Any = None,
        seed: Any = 0,
        minutes: Any = None,
        at: Any = None,
        quantile: Any = None,
        integrator: Any = None,
    ) -> "Question":
        check_sde(sde)
        name, function = named_observable(sde, observable, "estimate.observable")
        solver = checked_solver(sde, rank, t_end, dt, seed, integrator)
        refine = checks.flag("estimate.refine", refine)
        question = cls(
            with_observables(sde, {name: function}),
            name,
            Times.of(solver, at, "estimate.at"),
            None if rank is None else solver.rank,
            checks.number("estimate.atol", atol, least=0),
            checks.number("estimate.rtol", rtol, least=0),
            _one_or_list("estimate.above", above),
            _one_or_list("estimate.quantile", quantile),
            checks.number("estimate.confidence", confidence),
            refine,
            None if minutes is None else checks.number("estimate.minutes", minutes, above=0),
            None if integrator is None and refine else solver.integrator,
        )
        question._check()
        return question

    def _check(self) -> None:
        if self.atol == self.rtol == 0:
            raise InputError(
                "estimate.atol and estimate.rtol are both 0, and no number of particles meets a tolerance of "
                "zero; give one of them, such as rtol = 0.01"
            )
        if self.rtol >= 1:
            way_out = "use a fraction of the value, such as 0.1 for 10%"
            raise checks.refuse("estimate.rtol", self.rtol, way_out)
        if not 0.5 <= self.confidence < 1:
            way_out = "use 0.5 or more but under 1, as in 0.95"
            raise checks.refuse("estimate.confidence", self.confidence, way_out)
        if self.above is not None and self.quantile is not None:
            raise InputError("estimate.above and estimate.quantile are both given; ask for one at a time")
        if self.kind == "quantile" and not ((self.points > 0) & (self.points < 1)).all():
            raise checks.refuse("estimate.quantile", self.quantile, "use levels between 0 and 1, as in 0.999")
        for samples in self.arrays:
            if self.available < _FEWEST_SAMPLES and samples.available == self.available:
                raise InputError(
                    f"{samples.name} has {samples.available} columns, which are too few for an interval; give "
                    f"{_FEWEST_SAMPLES} or more, or a function that draws them"
                )

    def with_entries(self, entries: int) -> "Question":
        question = dataclasses.replace(self, entries=entries)
        if not 0 < question.size <= _MOST_NUMBERS:
            raise InputError(
                f"the times, entries and thresholds of this question make {question.size:,} numbers, and an estimate "
                f"takes 1 to {_MOST_NUMBERS:,}; ask for them in parts"
            )
        return question

    @property
    def kind(self) -> str:
        return "above" if self.above is not None else "mean" if self.quantile is None else "quantile"

    @property
    def _asked(self) -> np.ndarray:
        return np.array({"above": self.above, "quantile": self.quantile, "mean": 0.0}[self.kind])

    @functools.cached_property
    def points(self) -> np.ndarray:
        """The thresholds, or the levels of the quantiles. A mean has one, which means nothing."""
        return np.atleast_1d(self._asked)

    @property
    def series(self) -> int:
        return len(self.times.asked) * self.entries

    @property
    def size(self) -> int:
        return self.series * len(self.points)

    @property
    def shape(self) -> tuple[int, ...]:
        """The axes (time, entry, threshold) that were asked for."""
        times = (len(self.times.at),) if isinstance(self.times.at, list) else ()
        return times + (self.entries,) * (self.entries > 1) + self._asked.shape

    @functools.cached_property
    def z(self) -> float:
        """The standard errors in half an interval, for a large sample."""
        return -statistics.NormalDist().inv_cdf((1 - self.confidence) / 2)

    @property
    def equation(self) -> Equation:
        return Equation.of(self.sde)

    @property
    def arrays(self) -> list[Samples]:
        """The initial samples and the parameters, where there are only so many."""
        return [s for s in (self.equation.initial, self.equation.parameters) if s and s.available is not None]

    @property
    def available(self) -> int:
        """The most particles that a level can have."""
        return min([MAX_PARTICLES, *(samples.available or 0 for samples in self.arrays)])

    def ratio(self, integrator: str) -> float:
        """The share of the step's bias that a halving leaves, by the integrator's weak order.

        A path's extreme is missed by √Δt. Orders above 2 count as 2, since noise and implicit terms allow no more.
        """
        if getattr(self.sde.observables[self.name], "kind", None) in ("max", "min"):
            return math.sqrt(0.5)
        is_additive = all(isinstance(noise, Additive) for noise in self.equation.noise.values())
        return 0.5 ** (INTEGRATORS[integrator].weak_order if is_additive else 1)

    def tolerance(self, value: np.ndarray) -> np.ndarray:
        return self.atol + self.rtol * np.abs(value)

    def as_dict(self) -> dict[str, dict[str, Any]]:
        """The tables that a file records, and that a resume must agree with."""
        solver = self.times.solver.as_dict()
        keys = ("atol", "rtol", "above", "confidence", "refine", "quantile", "integrator")
        return {
            "solver": {key: solver[key] for key in ("t_end", "dt", "seed")}
            | {"rank": self.rank and solver["rank"]},
            "estimate": {
                "observable": self.name,
                "kind": getattr(self.sde.observables[self.name], "kind", None),
                "at": self.times.at,
                **{key: getattr(self, key) for key in keys},
            },
        }


def _one_or_list(key: str, value: Any) -> float | list[float] | None:
    if value is None:
        return None
    if isinstance(value, str) or not isinstance(value, Iterable) or getattr(value, "ndim", 1) == 0:
        return checks.number(key, value)
    if not len(listed := checks.numbers(key, value)):
        raise checks.refuse(key, value, "list one number or more")
    return listed.tolist()
