"""A panel: a few weighted particles that stand for the ensemble. It is the same on any number of processes."""

import functools
from dataclasses import dataclass

import numpy as np

from dlr_mpi.common.constants import GOLDEN
from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.ensemble.modes import ZERO_EIGENVALUE, signed
from dlr_mpi.ensemble.records import Record
from dlr_mpi.parallel.team import Team

# So many particles come first in every panel. They tell the error so far, to about a fifth of itself.
TRACKED = 16
_BLOCK = 400_000  # Whole states are worked on in blocks of so many entries, so that memory stays small.


@functools.lru_cache(maxsize=16)
def spread_out(count: int, total: int, shift: float = 0.0) -> tuple[int, ...]:
    """`count` different particles from all over an ensemble of `total`. A shorter list begins a longer one."""
    places = (np.arange(1, 2 * count + 1) * GOLDEN + shift) % 1 * total
    return tuple(dict.fromkeys([*places.astype(np.int64).tolist(), *range(min(count, total))]))[:count]


def panel_size(rank: int) -> int:
    """The bulk of a panel is large enough for a regression on `rank` coordinates."""
    return 2 * rank + 48


def blocks(count: int, dim: int) -> list[slice]:
    """Slices of `count` columns of length `dim`, each of a vector's eight lanes at least."""
    width = max(_BLOCK // dim // 8, 1) * 8
    return [slice(first, min(first + width, count)) for first in range(0, count, width)]


@dataclass(frozen=True, eq=False)
class Panel(Record):
    """The first `bulk` particles come from all over the ensemble, and the rest from its tails."""

    particles: tuple[int, ...] = ()
    weights: tuple[float, ...] = ()  # the share of the ensemble that each stands for
    bulk: int = 0

    @classmethod
    def of(cls, particles: tuple[int, ...]) -> "Panel":
        return cls(particles, (1 / len(particles),) * len(particles), len(particles))

    def __add__(self, tails: "Panel") -> "Panel":
        return Panel(self.particles + tails.particles, self.weights + tails.weights, self.bulk)

    @property
    def tails(self) -> "Panel":
        return Panel(self.particles[self.bulk :], self.weights[self.bulk :])

    def means(self, squares: np.ndarray) -> np.ndarray:
        """Over the last axis: the mean over the ensemble, and that over the few particles that come first."""
        return np.array([squares @ self.weights, squares[..., : min(self.bulk, TRACKED)].mean(axis=-1)])

    def part(self, turn: int, count: int) -> "Panel":
        """About `count` of the particles, with weights that stand for all. Successive turns take each in turn."""
        stride = max(min(len(self.particles) // count, self.bulk), 1)
        first = turn % stride
        weights = tuple(stride * weight for weight in self.weights[first::stride])
        return Panel(self.particles[first::stride], weights, len(range(first, self.bulk, stride)))


class Held:
    """The particles of a panel that this process holds, with their coefficients and parameters."""

    def __init__(self, panel: Panel, ensemble: Ensemble, team: Team) -> None:
        self._count, self._team = len(panel.particles), team
        self.places = [at for at, particle in enumerate(panel.particles) if particle in ensemble.particles]
        self.particles = tuple(panel.particles[at] for at in self.places)
        self.columns = ensemble.columns_of(self.particles)
        self.Y, self.p = ensemble.Y_of(self.particles), ensemble.p.take(self.columns, axis=1)

    def placed(self, values: np.ndarray) -> np.ndarray:
        """A last axis with these particles, widened to the whole panel by zeros."""
        whole = np.zeros((*values.shape[:-1], self._count))
        whole[..., self.places] = values
        return whole

    def gathered(self, values: np.ndarray) -> np.ndarray:
        """The `values` of the whole panel, which only the root gets. Collective."""
        return values if self._team.size == 1 else self._team.sum_to_root(self.placed(values))


def principal_axes(Y: np.ndarray, gramian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The principal axes of a panel's `Y` as rows, and the ensemble's mean square along each, largest first.

    The panel resolves modes that are too small to show in the Gramian, and the Gramian holds the rare particles
    that the panel lacks.
    """
    vectors, singular, _ = np.linalg.svd(Y, full_matrices=False)
    rows = signed(vectors.T)
    rounding = ZERO_EIGENVALUE * (np.abs(rows) @ np.sqrt(np.abs(gramian.diagonal()))) ** 2
    whole = ((rows @ gramian) * rows).sum(axis=1)
    squares = np.where(whole > rounding, whole, singular**2 / Y.shape[1])
    order = np.argsort(-squares, kind="stable")
    return rows[order], squares[order]
