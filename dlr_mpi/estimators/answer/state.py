"""All that an estimate keeps of its particles: a few sums for each level. It is all that a resume needs."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np


def norm(values: Any, power: int = 2) -> np.ndarray:
    """(Σ |x|^power)^(1/power) along the first axis. It is scaled, so that no unit of the user's overflows."""
    sizes = np.abs(values)
    largest = sizes.max(axis=0)
    return largest * ((sizes / np.where(largest > 0, largest, 1)) ** power).sum(axis=0) ** (1 / power)


class Route(NamedTuple):
    """What the latest low-rank batch of a level showed of low rank."""

    tolerance: float  # The next batch takes this for its adaptive rank.
    # This is for one step of one particle, with the replays. It is infinite if low rank is of no use.
    work: float
    rank: int


@dataclass(frozen=True, eq=False)
class Tally:
    """The sums of a batch or of a level. Each array has an entry for each number.

    A batch is made of independent groups of particles, and u is what a group adds to its sum, less its due.
    """

    particles: int
    mean: np.ndarray  # It is the estimate, less that in steps twice as long on all levels but the first.
    squares: np.ndarray  # (Σ u²)^(1/2), which is the standard error of the sum
    fourths: np.ndarray  # (Σ u⁴)^(1/4), which tells how many groups that error rests on
    unseen: np.ndarray  # One exception that the sample happened to miss would add this to the sum.
    jump: np.ndarray  # Where many particles share a value, the others lie so far from it.
    exceptions: np.ndarray  # So many particles differ from the commonest value.
    near: np.ndarray  # This share of the particles lies within the probe's reach of the threshold.
    correction: np.ndarray  # It is the replays' part in the mean.
    low_rank: int = 0  # particles
    full_order: int = 0
    batches: int = 1
    work: float = 0.0
    seconds: float = 0.0
    route: Route | None = None

    def __add__(self, new: "Tally") -> "Tally":
        def both(name: str) -> list[Any]:
            return [getattr(self, name), getattr(new, name)]

        share = new.particles / (self.particles + new.particles)
        summed = ("particles", "exceptions", "low_rank", "full_order", "batches", "work", "seconds")
        pooled: dict[str, Any] = {name: sum(both(name)) for name in summed}
        pooled |= {name: np.maximum(*both(name)) for name in ("unseen", "jump")}
        for name in ("mean", "near", "correction"):
            pooled[name] = getattr(self, name) + share * (getattr(new, name) - getattr(self, name))
        squares, fourths = norm(both("squares")), norm(both("fourths"), 4)
        return Tally(**pooled, squares=squares, fourths=fourths, route=new.route or self.route)


class Reach(NamedTuple):
    """What the paths of a level's probe show of each number, where the levels' differences may show nothing."""

    distance: np.ndarray  # Shorter steps may still move the observable so far.
    widening: np.ndarray  # The last halving multiplied the observable's variance by this.


@dataclass(eq=False)
class Estimator:
    """A multilevel estimator of some numbers: every pair of its `series` and its `points`, which are indices."""

    series: list[int]
    points: list[int]
    integrator: str
    halvings: int = 0  # They lead from the user's dt to that of level 0.
    rare: bool = False  # It samples by subset simulation, and has one series.
    levels: list[Tally] = field(default_factory=list)
    reaches: list[Reach] = field(default_factory=list)  # They begin with level 1.
    aims: np.ndarray | None = None  # The present round aims at these half-widths.
    route: Route | None = None  # The latest low-rank batch was given up, and left this.
    failure: str = ""  # It says why the estimator can't be used.

    def numbers(self, points: int) -> np.ndarray:
        """The places of its numbers among those of a question with so many `points`."""
        return np.add.outer(points * np.array(self.series), self.points).ravel()


class Order(NamedTuple):
    """A piece of work: a ``"batch"`` of a level, a level's ``"probe"``, or the ``"survey"`` for constants."""

    task: str
    estimator: int
    level: int
    particles: int = 0
    tolerance: float = 0.0  # It is that of the low-rank run, and 0 at full order.


@dataclass(eq=False)
class State:
    """An estimate so far. Where two estimators have a number, the later one answers, unless it has failed."""

    estimators: list[Estimator]
    untried: list[str] = field(default_factory=list)  # These integrators may yet take the first one's place.
    rivals: int = 1  # So many estimators at the front differ only in their integrators.
    orders: list[Order] = field(default_factory=list)  # They are planned, and not yet done.
    varies: np.ndarray | None = None  # For each series, it says whether the survey saw it vary.
    accepted: bool = False  # The tolerance has been found to be within reach.
    seconds: float = 0.0
    pace: float | None = None  # It is the least time that a unit of work at full order has taken.
    warnings: list[str] = field(default_factory=list)  # The checks of the model gave them.

    def as_json(self) -> dict[str, Any]:
        return _plain(dataclasses.asdict(self))

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "State":
        if "estimators" not in stored:
            return _from_version_2(stored)
        state = cls(**stored)
        state.estimators = [Estimator(**each) for each in stored["estimators"]]
        state.orders, state.varies = [Order(*order) for order in stored["orders"]], _array(stored["varies"])
        for estimator, each in zip(state.estimators, stored["estimators"], strict=True):
            estimator.aims, estimator.route = _array(each["aims"]), each["route"] and Route(*each["route"])
            estimator.reaches = [Reach(*map(np.array, reach)) for reach in each["reaches"]]
            estimator.levels = [_tally(level) for level in each["levels"]]
        return state


def _tally(stored: dict[str, Any]) -> Tally:
    sums = {name: _array(value) for name, value in stored.items() if name != "route"}
    return Tally(**sums, route=stored["route"] and Route(*stored["route"]))


def _array(value: Any) -> Any:
    return np.array(value) if isinstance(value, list) else value


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _from_version_2(stored: dict[str, Any]) -> State:
    """The state of release 0.2, which estimated one number by Euler's scheme and kept sums of squares."""
    estimator, jump = Estimator([0], [0], "euler", stored["halvings"]), stored["jump"]
    for level in stored["levels"]:
        own, added, count = level["squares"], level["correction"], level["particles"]
        sums = {
            "mean": level["mean"],
            "squares": np.sqrt(own["total"] + added["total"]),
            "fourths": np.sqrt(np.hypot(own["root_of_fourths"], added["root_of_fourths"])),
            "unseen": 0.0,
            "jump": jump or 0.0,
            "exceptions": 0 if jump is None else own["total"] / jump**2 if jump else count,
            "near": 0.0,
            "correction": level["low_rank_sum"] / count,
        }
        counts = {name: level[name] for name in ("particles", "low_rank", "full_order", "batches", "work")}
        arrays: dict[str, Any] = {name: np.array([value], float) for name, value in sums.items()}
        estimator.levels.append(Tally(**arrays, **counts, seconds=level["seconds"]))
    return State([estimator], accepted=True, seconds=stored["seconds"], pace=stored["pace"])
