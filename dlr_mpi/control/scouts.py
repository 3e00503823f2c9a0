"""A few particles that stand for the ensemble, the same ones on any number of processes.

The scouts come from all over the ensemble, and so show what is common. A model may act only on rare
particles, such as those past a threshold. So the tails along the leading axes, and along those that
`thresholds` adds, are cut into cells. Each cell sends one outlier, which counts for as many particles as it holds.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dlr_mpi.control.thresholds import MOST_DIRECTIONS
from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.ensemble.modes import ZERO_EIGENVALUE, signed
from dlr_mpi.kernels.compile import kernel
from dlr_mpi.kernels.products import multiplied
from dlr_mpi.parallel.partition import Particles, scattered, within
from dlr_mpi.parallel.team import Team

GOLDEN = 0.6180339887498949  # its multiples' fractions spread evenly, however many are taken
_LEADING = 4
_AXES = _LEADING + MOST_DIRECTIONS
# In standard deviations, and none a ratio that a few equal groups of particles would give.
_EDGES = (2.13, 2.57, 3.07, 3.67, 4.61, 6.1, 8.3, 11.9, 18.1, 29.3)
# Of |X|: bounds on the least deviation along an axis, which is a thousandth of the largest.
_THINNEST = (1e-13, 1e-7)
_TILE = 1016
DRAWS = 8  # random members that a cell sends to be fitted on

MoreAxes = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from the scouts' Y and the leading axes


@dataclass(frozen=True, eq=False)
class Sample:
    """Scouts, in an order in which the first however many are spread through the ensemble; and then outliers."""

    particles: tuple[int, ...]
    Y: np.ndarray
    scouts: int
    cells: np.ndarray  # of each outlier
    cell_shares: np.ndarray  # of the ensemble, in each outlier's cell
    axes: np.ndarray  # along which the tails were cut: rows that act on Y

    @functools.cached_property
    def shares(self) -> np.ndarray:
        """Of the ensemble, that each particle stands for."""
        sharing = np.bincount(self.cells)[self.cells]
        return np.append(np.full(self.scouts, 1 / self.scouts), self.cell_shares / sharing)

    def columns_of_first(self, count: int, per_cell: int = DRAWS) -> np.ndarray:
        place_in_cell = np.arange(len(self.cells)) - np.searchsorted(-self.cells, -self.cells)
        return np.append(
            np.arange(min(count, self.scouts)), self.scouts + np.flatnonzero(place_in_cell < per_cell)
        )

    def first(self, count: int, per_cell: int = DRAWS) -> "Sample":
        """So many scouts, and so many outliers from each cell."""
        columns, scouts = self.columns_of_first(count, per_cell), min(count, self.scouts)
        outliers = columns[scouts:] - self.scouts
        particles = tuple(self.particles[at] for at in columns)
        cells, shares = self.cells[outliers], self.cell_shares[outliers]
        return Sample(particles, self.Y.take(columns, axis=1), scouts, cells, shares, self.axes)

    def outermost(self) -> list[int]:
        """The column of the outermost outlier in each tail, the leading axis's first."""
        return (self.scouts + np.unique(self.cells % (2 * _AXES), return_index=True)[1]).tolist()

    def turned(self, matrix: np.ndarray) -> "Sample":
        return dataclasses.replace(self, Y=matrix @ self.Y, axes=self.axes[:0])


class Scouts:
    """The scouts of an ensemble of `total`, and a pool of others for sampled terms to be fitted on."""

    def __init__(self, count: int, pool: int, total: int) -> None:
        self._total = total
        self._sets = [scattered(count, total, salt=0), scattered(pool, total, salt=2)]
        self._orders = [np.argsort(np.arange(len(each)) * GOLDEN % 1) for each in self._sets]
        self._listed = [
            tuple(each[at] for at in order) for each, order in zip(self._sets, self._orders, strict=True)
        ]

    @property
    def listed(self) -> Particles:
        """The scouts, in the order of a `Sample`."""
        return self._listed[0]

    def gather(
        self, ensemble: Ensemble, step: int, team: Team, more_axes: MoreAxes | None = None
    ) -> tuple[Sample, Sample]:
        """The scouts and the pool; given `more_axes`, with outliers. Only the root's are whole. Collective."""
        count, rank = len(self._sets[0]), len(ensemble.U)
        Y = np.hstack([collect(ensemble, each) for each in self._sets])
        cells, axes = np.zeros((1 + DRAWS, 3 + rank, 0)), np.zeros((0, rank))
        if more_axes and count < self._total:
            draws = DRAWS * bool(self._sets[1])
            scouts = team.sum(Y).take(self._orders[0], axis=1)
            cells, axes = _census(ensemble, scouts, more_axes, draws, step, team)
        else:
            team.sum_to_root(Y)
        samples = []
        for listed, order, own, members in zip(
            self._listed, self._orders, np.hsplit(Y, [count]), (cells[:1], cells[1:]), strict=True
        ):
            cell, draw = np.nonzero(members[:, 0].T > 0)
            cell, draw = cell[::-1], draw[::-1]  # the outermost first
            found = members[draw, :, cell].T
            particles = (*listed, *found[2].astype(int).tolist())
            Y_found = np.hstack([own[:, order], found[3:]])
            samples.append(
                Sample(particles, Y_found, len(listed), cell, cells[0, 0, cell] / self._total, axes)
            )
        return samples[0], samples[1]


def collect(ensemble: Ensemble, particles: Particles) -> np.ndarray:
    """Y of `particles`, with zeros for those that other processes hold."""
    Y = np.zeros((len(ensemble.U), len(particles)))
    mine = within(particles, slice(ensemble.particles.start, ensemble.particles.stop))
    Y[:, mine] = ensemble.Y_of(particles[mine])
    return Y


def principal_axes(Y: np.ndarray, gramian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Axes of the scouts' `Y` as rows, and the ensemble's mean square along each, largest first.

    The scouts resolve modes far too small to show in the Gramian, and the Gramian holds the rare particles
    that the scouts lack.
    """
    vectors, singular, _ = np.linalg.svd(Y, full_matrices=False)
    rows = signed(vectors.T)
    rounding = ZERO_EIGENVALUE * (np.abs(rows) @ np.sqrt(np.abs(gramian.diagonal()))) ** 2
    whole = ((rows @ gramian) * rows).sum(axis=1)
    squares = np.where(whole > rounding, whole, singular**2 / Y.shape[1])
    order = np.argsort(-squares, kind="stable")
    return rows[order], squares[order]


def _census(
    ensemble: Ensemble, Y: np.ndarray, more_axes: MoreAxes, draws: int, step: int, team: Team
) -> tuple[np.ndarray, np.ndarray]:
    """The cells, which only the root gets, and their axes, given the scouts' `Y` on every process. Collective.

    The cells' first axis is the outermost member and then `draws` random ones. Its second is the number of particles
    that it was chosen from, and its lot, number and Y. Its last is the cells.
    """
    rows, held = principal_axes(Y, ensemble.gramian)
    rows, held = rows[:_LEADING], held[:_LEADING]
    rows = np.vstack([rows, more_axes(Y, rows)])
    mean, variance = (rows @ Y).mean(axis=1), (rows @ Y).var(axis=1)
    leading = slice(len(held))  # such an axis may be the rare ones' alone
    variance[leading] = np.maximum(variance[leading], held - 2 * mean[leading] ** 2)
    least = np.clip(1e-3 * np.sqrt(variance.max()), *(bound * np.sqrt(held[0]) for bound in _THINNEST))
    deviation = np.maximum(np.sqrt(variance), least or 1.0)
    to_z, centre = rows @ ensemble.R / deviation[:, None], mean / deviation

    cells = np.zeros((1 + draws, 3 + len(Y), len(_EDGES) * 2 * _AXES))
    cells[:, 1] = np.inf
    _take_census(to_z, centre, ensemble.store, ensemble.particles.start, step, cells)
    draw, cell = np.nonzero(cells[:, 0])
    cells[draw, 3:, cell] = ensemble.Y_of(cells[draw, 2, cell].astype(int).tolist()).T
    return team.fold_to_root(cells, _merged), rows


def _merged(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    cells = np.where(a[:, 1:2] <= b[:, 1:2], a, b)
    cells[:, 0] = a[:, 0] + b[:, 0]
    return cells


@kernel
def _take_census(
    to_z: np.ndarray, centre: np.ndarray, store: np.ndarray, first: int, step: int, cells: np.ndarray
) -> None:
    """A particle's cell is set by its largest z: the size, the axis and the sign.

    The outermost wins the cell. Among equals its number decides, and not rounding.
    """
    for start in range(0, store.shape[1], _TILE):
        z = multiplied(to_z, store[: to_z.shape[1], start : start + _TILE])
        largest = np.zeros(z.shape[1])
        for axis in range(len(z)):
            middle = centre[axis]
            for j in range(len(largest)):
                size = abs(z[axis, j] - middle)
                largest[j] = size if size > largest[j] else largest[j]
        for j in range(len(largest)):
            if largest[j] > _EDGES[0]:
                shell = side = 0
                for edge in _EDGES[1:]:
                    shell += largest[j] > edge
                for axis in range(len(z)):
                    away = z[axis, j] - centre[axis]
                    side = 2 * axis + (away > 0) if abs(away) == largest[j] else side
                cell, number = shell * 2 * _AXES + side, first + start + j
                lot = 1e-3 * (number * GOLDEN - np.floor(number * GOLDEN)) - largest[j]
                _enter(cells[0], cell, lot, number)
                if len(cells) > 1:
                    lot = (number + 7919 * step) * GOLDEN
                    _enter(cells[1 + number % (len(cells) - 1)], cell, lot - np.floor(lot), number)


@kernel(allocates=False)
def _enter(cells: np.ndarray, cell: int, lot: float, number: int) -> None:
    cells[0, cell] += 1
    if lot < cells[1, cell]:
        cells[1, cell], cells[2, cell] = lot, number
