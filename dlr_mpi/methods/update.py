"""Carrying out a Kalman update: on the low-rank particles, and with the same gain on particles at full order."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.ensemble.full_order import FullOrder
from dlr_mpi.equation.brownian import Brownian
from dlr_mpi.kernels.products import product, product_plus
from dlr_mpi.lowering.graph import Node, evaluate
from dlr_mpi.methods.forecast import Inflation, particles_at, tiles
from dlr_mpi.methods.kalman import Analysis
from dlr_mpi.methods.sensors import Affine, Prediction
from dlr_mpi.parallel.partition import Particles


@dataclass(frozen=True)
class Perturbations:
    """The normals ξ of one update, as a pure function of the particle. The mapping is part of the file format."""

    seed: int
    stream: int
    number: int  # of the update in its run

    def fill(self, out: np.ndarray, particles: Particles) -> None:
        Brownian(self.seed, self.stream, "readings").fill(out, self.number, 1.0, particles)


@dataclass(frozen=True, eq=False)
class Update:
    """For a whole state v = [X; p], once it is inflated: v ← v + directionsᵀ (target − weights Z + ξ).

    Z are the values of `node`, of which those without a reading have no weight. For a matrix operator the product
    with `weights` is taken in advance, so Z is X itself and there is no `node`.
    """

    step: int
    perturbations: Perturbations
    t: float
    inflation: Inflation
    directions: np.ndarray  # (r, d + q)
    target: np.ndarray  # (r,)
    weights: np.ndarray  # (r, values used)
    used: np.ndarray  # which of the node's values have a reading
    node: Node | None = field(default=None, compare=False)
    low_rank: Callable[[Ensemble], None] | None = field(default=None, compare=False)

    def full_order(self, paths: FullOrder) -> None:
        if not paths.particles:
            return
        dim, v = len(paths.X), self.inflation(np.vstack([paths.X, paths.p]))
        Z = v[:dim]
        if self.node:
            Z = evaluate(self.node, {"x": Z, "p": v[dim:]}, self.t)[self.used]
        xi = np.empty((len(self.target), v.shape[1]))
        self.perturbations.fill(xi, paths.particles)
        v += self.directions.T @ (self.target[:, None] - self.weights @ Z + xi)
        paths.X, paths.p = v[:dim].copy(), v[dim:].copy()


def move(
    analysis: Analysis,
    y: np.ndarray,
    predict: Prediction,
    inflation: Inflation,
    perturbations: Perturbations,
    ensemble: Ensemble,
) -> None:
    """w ← w + G (W (y − Z) + ξ) for this process's particles, in place, after their inflation."""
    G, W, k = analysis.G, analysis.W, len(ensemble.stored)
    entries, r = G.shape
    if isinstance(predict, Affine):
        # The whole update is then one matrix, which acts on [Ỹ; p; ξ; 1].
        kept = np.eye(entries) - G @ (W @ predict.lift)
        shift = G @ (W @ (y - predict.offset)) + (1 - inflation.factor) * kept @ inflation.mean
        matrix = np.column_stack([inflation.factor * kept, G, shift])
    rest = new = np.empty((0, 0))
    for columns in tiles(ensemble, entries + (r if isinstance(predict, Affine) else len(y))):
        if rest.shape[1] != (count := columns.stop - columns.start):
            rest, new = np.ones((entries - k + r + 1, count)), np.empty((entries, count))
        xi = rest[entries - k : -1]
        perturbations.fill(xi, ensemble.particles[columns])
        if isinstance(predict, Affine):
            rest[: entries - k] = ensemble.p[:, columns]
            product(matrix[:, :k], ensemble.stored[:, columns], new)
            product_plus(matrix[:, k:], rest, new, new)
        else:
            w = inflation(particles_at(ensemble, columns))
            product_plus(G, W @ (y[:, None] - predict(w)) + xi, w, new)
        ensemble.stored[:, columns], ensemble.p[:, columns] = new[:k], new[k:]
