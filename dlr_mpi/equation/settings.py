"""The solver's settings, checked once, for Python and for job files alike."""

import dataclasses
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from dlr_mpi.common import checks
from dlr_mpi.common.times import time
from dlr_mpi.equation.grid import ListedGrid, SplitGrid, TimeGrid, UniformGrid, meant_step
from dlr_mpi.equation.integrators import INTEGRATORS
from dlr_mpi.equation.schemes import SCHEMES
from dlr_mpi.errors import InputError

_SAMPLE_SHARE = 0.5  # By default, sampling may use this share of an adaptive rank's tolerance.
MAX_PARTICLES = 10**12
MAX_SEED = 2**63 - 1

_DECIMAL = r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_POWER_OF_M = re.compile(
    rf"(?:(?P<factor>{_DECIMAL})\*?)?m(?:\^|\*\*)"
    rf"(?:(?P<plain>[-+]?{_DECIMAL})|[({{](?P<over>[-+]?{_DECIMAL})(?:/(?P<under>{_DECIMAL}))?[)}}])"
)


@dataclass(frozen=True)
class Adaptive:
    """A rank that chooses itself.

    Parameters
    ----------
    tolerance
        The root mean square low-rank error to stay under, as a fraction of the ensemble's spread.
    max
        The largest rank to use. The model's dim and the number of particles limit it too.
    atol
        An absolute error allowed on top of that, in the units of X.
    """

    tolerance: float
    max: int
    atol: float = 0.0

    def __post_init__(self) -> None:
        checks.settle(
            self,
            tolerance=checks.number("solver.rank.tolerance", self.tolerance, least=0),
            max=checks.integer("solver.rank.max", self.max, least=1),
            atol=checks.number("solver.rank.atol", self.atol, least=0),
        )
        if self.tolerance >= 1 or self.tolerance == self.atol == 0:
            way_out = "use a fraction of the spread between 0 and 1, such as 1e-3"
            raise checks.refuse("solver.rank.tolerance", self.tolerance, way_out)


def error_allowed(relative: float, absolute: float, spread: float, scale: Any) -> float:
    """In the units of `spread`: those of the user, or with named fields each component over its `scale`."""
    return relative * spread + absolute / (1.0 if scale is None else scale.max())


@dataclass(frozen=True, kw_only=True, eq=False)
class SolverSettings:
    """The arguments of `Simulation` that are plain data. `dataclasses.replace` makes a checked variant."""

    rank: int | Adaptive
    particles: int
    t_end: float | None = None
    dt: float | None = None
    t_start: float | None = None
    times: Any = None
    scheme: str = "ps-sde"
    alpha: float | str | None = None
    eta: float | None = None
    beta: float | str | None = None
    seed: int = 0
    shadows: int = 32
    trace: bool = True
    sample: float | None = None
    integrator: str = "euler"
    cuts: tuple[float, ...] = ()  # These times of readings split steps. They follow from the observations.

    grid: TimeGrid = field(init=False, repr=False)
    alpha_value: float = field(init=False)
    beta_value: float = field(init=False)

    def __post_init__(self) -> None:
        checks.settle(
            self,
            rank=_rank(self.rank),
            particles=checks.integer("solver.particles", self.particles, least=1, most=MAX_PARTICLES),
            scheme=checks.choice("solver.scheme", self.scheme, SCHEMES),
            seed=checks.integer("solver.seed", self.seed, most=MAX_SEED),
            shadows=checks.integer("solver.shadows", self.shadows, most=MAX_PARTICLES),
            trace=checks.flag("solver.trace", self.trace),
            sample=None if self.sample is None else checks.number("solver.sample", self.sample, least=0),
            integrator=checks.choice("solver.integrator", self.integrator, INTEGRATORS),
        )
        if self.sample is not None and self.sample >= 1:
            way_out = "use a fraction of the spread, such as 1e-3, or 0 for no sampling"
            raise checks.refuse("solver.sample", self.sample, way_out)
        self._settle_grid()
        if self.cuts:
            checks.settle(self, grid=SplitGrid(self.grid, self.cuts))
        self._settle_regularisation()
        checks.settle(
            self, rank=self._rank_within(self.particles, f"there are only {self.particles} particles")
        )
        if self.adaptive and not SCHEMES[self.scheme].after_step:
            raise InputError(
                'solver.scheme is "em", which cannot adapt its rank: a new mode starts with Y = 0, and em '
                'inverts the Gramian of Y before the step; use "ps-sde", or a fixed rank'
            )

    @property
    def adaptive(self) -> Adaptive | None:
        return self.rank if isinstance(self.rank, Adaptive) else None

    @property
    def max_rank(self) -> int:
        return self.rank.max if isinstance(self.rank, Adaptive) else self.rank

    @property
    def sample_error(self) -> tuple[float, float]:
        """What sampling may add: a fraction of the spread, and an absolute error."""
        if self.sample is None and self.adaptive:
            return _SAMPLE_SHARE * self.adaptive.tolerance, _SAMPLE_SHARE * self.adaptive.atol
        return self.sample or 0.0, 0.0

    def for_dim(self, dim: int) -> "SolverSettings":
        """These settings, for a model with `dim` components."""
        rank = self._rank_within(dim, f"the model has dim {dim}")
        return self if rank == self.rank else dataclasses.replace(self, rank=rank)

    def as_dict(self) -> dict[str, Any]:
        """The settings as resolved, in types that JSON has. They are valid arguments for this class."""
        if self.times is None:
            grid = {"t_start": self.t_start, "t_end": self.t_end, "dt": self.dt}
        else:
            grid = {"times": self.times.tolist()}
        return {
            "rank": dataclasses.asdict(self.adaptive) if self.adaptive else self.rank,
            "particles": self.particles,
            **grid,
            "scheme": self.scheme,
            "alpha": self.alpha_value,
            "eta": self.eta,
            "beta": self.beta_value,
            "seed": self.seed,
            "shadows": self.shadows,
            "trace": self.trace,
            "sample": self.sample,
            "integrator": self.integrator,
        }

    def _rank_within(self, limit: int, because: str) -> int | Adaptive:
        """A fixed rank over the limit is a mistake. An adaptive one's max is only a bound, so it is lowered."""
        if self.max_rank <= limit:
            return self.rank
        if self.adaptive:
            return dataclasses.replace(self.adaptive, max=limit)
        raise InputError(f"solver.rank is {self.rank}, but {because}; use {limit} or less")

    def _settle_grid(self) -> None:
        if self.times is not None:
            for name in ("t_end", "dt", "t_start"):
                if getattr(self, name) is not None:
                    raise InputError(f"solver.times and solver.{name} are both given; leave one of them out")
            times = checks.numbers("solver.times", self.times)
            times.flags.writeable = False
            checks.settle(self, times=times, grid=ListedGrid(times))
            return
        for name in ("t_end", "dt"):
            if getattr(self, name) is None:
                raise InputError(f"solver.{name} is missing; give t_end and dt, or a list of times")
        t_start = time("solver.t_start", 0 if self.t_start is None else self.t_start)
        t_end = time("solver.t_end", self.t_end)
        dt = meant_step(self.dt, t_start, t_end)
        checks.settle(self, t_start=t_start, t_end=t_end, dt=dt, grid=UniformGrid(t_start, t_end, dt))

    def _settle_regularisation(self) -> None:
        eta = None if self.eta is None else checks.number("solver.eta", self.eta, least=0)
        alpha = "M^(-1/3)" if self.alpha is None and eta is not None else self.alpha
        checks.settle(
            self,
            eta=eta,
            alpha_value=_strength("solver.alpha", alpha, self.particles),
            beta_value=_strength("solver.beta", self.beta, self.particles),
        )
        if eta is not None and self.alpha_value == 0:
            raise InputError(
                f"solver.alpha is 0, so solver.eta = {eta!r} would do nothing; "
                "leave alpha out to get M^(-1/3), or leave eta out"
            )


def _rank(value: Any) -> int | Adaptive:
    if isinstance(value, Adaptive):
        return value
    if isinstance(value, Mapping):
        return checks.build("solver.rank", value, Adaptive)
    if isinstance(value, str):
        way_out = "use a whole number without quotes, or a table such as { tolerance = 1e-3, max = 40 }"
        raise checks.refuse("solver.rank", value, way_out)
    return checks.integer("solver.rank", value, least=1)


def _strength(key: str, value: Any, particles: int) -> float:
    """A regularisation's size: nothing, a number, or text such as ``"0.1 * M^(-1/3)"``."""
    if not isinstance(value, str):
        return 0.0 if value is None else checks.number(key, value, least=0)
    text = "".join(value.lower().split()).replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")
    match = _POWER_OF_M.fullmatch(text) if len(text) < 100 else None
    if match is None:
        raise checks.refuse(key, value, 'use a number, or a power of M such as "M^(-1/3)" or "0.1*M^(-0.5)"')
    over, under = float(match["plain"] or match["over"]), float(match["under"] or 1)
    if over > 0:
        raise checks.refuse(key, value, 'that grows with M, so use a negative power such as "M^(-1/3)"')
    strength = float(match["factor"] or 1) * particles ** (over / under) if under else math.nan
    if not math.isfinite(strength):
        raise checks.refuse(key, value, 'that is not a finite number, so use a power such as "M^(-1/3)"')
    return strength
