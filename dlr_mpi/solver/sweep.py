"""The pass over one process's particles: Ỹ, and the sums from which C and G come."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dlr_mpi.kernels.compile import kernel
from dlr_mpi.kernels.products import add_moments, product, product_plus
from dlr_mpi.problem.brownian import Increments
from dlr_mpi.problem.term import Term, Tile
from dlr_mpi.solver.ensemble import Ensemble

_TILE_NUMBERS = 48_000  # of work arrays: most of a second-level cache
_NARROWEST, _WIDEST = 56, 4088
_LARGEST_TILE = 4_000_000  # numbers; only a huge d takes a tile below the narrowest width
_STRIP = 128  # particles whose features are still in the first-level cache when their moments are taken


def tile_width(rows: int) -> int:
    """Particles in a tile that holds `rows` numbers for each.

    An odd multiple of eight: whole cache lines, but rows that don't compete for the same sets of the cache.
    """
    width = max(min(_TILE_NUMBERS // rows, _WIDEST), min(_NARROWEST, _LARGEST_TILE // rows), 8)
    return (width - 8) // 16 * 16 + 8


@kernel
def _advance(
    Y: np.ndarray, weights: Any, features: Any, new: np.ndarray, sums: np.ndarray, old_Z: bool
) -> None:
    """new = Y + Σ weights·features, and sums += [Ỹ Ỹᵀ, Z Zᵀ if Z is the old Y, Z featuresᵀ while there is room]."""
    k = len(Y)
    for start in range(0, Y.shape[1], _STRIP):
        strip = slice(start, start + _STRIP)
        before, after = Y[:, strip], new[:, strip]
        for i in range(len(features)):
            product_plus(weights[i], features[i][:, strip], after if i else before, after)
        if sums.size == 0:
            continue
        Z = before if old_Z else after
        add_moments(after, after, sums[:, :k])
        at = k
        if old_Z:
            add_moments(Z, Z, sums[:, k : 2 * k])
            at += k
        for block in features:
            if at < sums.shape[1]:
                add_moments(Z, block[:, strip], sums[:, at : at + len(block)])
                at += len(block)


class Sweep:
    """Steps Y for fixed modes, at one rank. The schemes differ only in Z and D.

    `message` is what a step's one `Allreduce` adds up: the sums, then `riders` more numbers for the caller.
    """

    def __init__(
        self,
        drift: Sequence[Term],
        noises: Sequence[Term],
        scheme: str | None,
        brownian: Increments,
        m: int,
        rank: int,
        riders: int = 0,
    ) -> None:
        """With no `scheme`, no sums are taken."""
        self._terms = (*drift, *noises)
        self._drifts = len(drift)
        self._brownian, self._m, self._rank = brownian, m, rank
        self._old_Z = scheme == "em"
        in_D = self._terms if scheme == "ps-em" else drift
        widths = [rank] * (1 + self._old_Z) + [term._features(rank) for term in in_D] if scheme else [0]
        self.message = np.zeros(rank * sum(widths) + riders)
        self.riders = self.message[self.message.size - riders :]
        self._sums = self.message[: self.message.size - riders].reshape(rank, -1)
        blocks = np.split(self._sums, np.cumsum(widths)[:-1], axis=1)
        self.gramian = blocks[0]  # Σ Ỹ Ỹᵀ
        self.C = blocks[self._old_Z]  # Σ Z Zᵀ
        self._moments = blocks[1 + self._old_Z :]  # Σ Z featuresᵀ, for each term in D
        self._width = tile_width(2 * rank + m + sum(term._tile_rows(rank) for term in self._terms))
        self._tiles: dict[int, Tile] = {}

    def run(self, ensemble: Ensemble, step: int, t: float, dt: float) -> None:
        """Replace the stored particles by Ỹ = Y + U (a Δt + b ΔW), and take their sums."""
        U, R, rank, particles = ensemble.U, ensemble.R, self._rank, ensemble.particles
        features, weights, self._lifts = [], [], []
        U_dt = U * dt
        for i, term in enumerate(self._terms):
            feature, lift = term._share(t, U)
            onto = U_dt if i < self._drifts else U
            features.append(feature)
            weights.append(onto if lift is None else _times(onto, lift))
            self._lifts.append(lift)
        all_weights, old, new = tuple(weights), ensemble.stored, ensemble.store[:rank]
        self.message.fill(0.0)
        for start in range(0, len(particles), self._width):
            columns = slice(start, start + self._width)
            these = particles[columns]
            tile = self._tiles.get(len(these)) or self._new_tile(len(these))
            product(R, old[:, columns], tile.Y)
            self._brownian.fill(tile.dW, step, dt, these)
            values = tuple([feature(tile) for feature in features])
            _advance(tile.Y, all_weights, values, new[:, columns], self._sums, self._old_Z)

    def _new_tile(self, width: int) -> Tile:
        tile = self._tiles[width] = Tile(self._rank, self._m, width)
        return tile

    def G(self, dt: float, dim: int) -> np.ndarray:
        """Σ Z Dᵀ, (k, d), from the sums of the last pass."""
        G = np.zeros((self._rank, dim))
        for i, (moments, lift) in enumerate(zip(self._moments, self._lifts, strict=False)):
            add_scaled(
                G, moments if lift is None else _times(moments, lift.T), dt if i < self._drifts else 1.0
            )
        return G


def _times(A: np.ndarray, B: Any) -> np.ndarray:
    """A B as a C array, where B may be sparse."""
    return A.dot(B) if type(B) is np.ndarray else np.ascontiguousarray(A @ B)


@kernel
def add_scaled(total: np.ndarray, part: np.ndarray, scale: float) -> None:
    for i in range(total.shape[0]):
        for j in range(total.shape[1]):
            total[i, j] += scale * part[i, j]
