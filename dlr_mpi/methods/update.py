"""Carrying out a Kalman update: on the low-rank particles, and with the same gain on particles at full order."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from dlr_mpi.ensemble.change import Change
from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.ensemble.full_order import FullOrder
from dlr_mpi.ensemble.records import Record
from dlr_mpi.equation.brownian import Brownian
from dlr_mpi.equation.sources import Sources
from dlr_mpi.kernels.products import product, product_plus
from dlr_mpi.lowering.graph import Node, evaluate
from dlr_mpi.methods.forecast import Inflation, particles_at, tiles
from dlr_mpi.methods.kalman import Analysis
from dlr_mpi.methods.sensors import Affine, Prediction


@dataclass(frozen=True, eq=False)
class Gain(Record):
    """For a whole state v = [X; p], once it is inflated: v ← v + directionsᵀ (target − weights Z + ξ).

    Z are the `used` values of the operator. For a matrix the product with `weights` is taken in advance, so Z is X.
    """

    directions: np.ndarray  # (r, d + q)
    target: np.ndarray  # (r,)
    weights: np.ndarray  # (r, values used)
    used: np.ndarray | None  # None for a matrix
    observable: str | None  # the operator's name, if it has one
    inflation: float
    mean: np.ndarray | None  # (d + q,), if there is inflation
    node: Node | None = field(default=None, compare=False)  # the operator's graph, unless it is a matrix


@dataclass(frozen=True, eq=False)
class Update(Change):
    """One row of readings, taken in. The fields that are not compared are not saved in a checkpoint either."""

    number: int  # among the updates of its run
    t: float
    innovation: float
    log_likelihood: float
    count: int  # of the values that it took in
    set: int  # the number of its set of readings, or `BY_HAND`
    gain: Gain | None  # None once there is no room to keep it for replays
    variances: list[float] | None = None  # of each field afterwards, for the steering
    spreads_to_come: np.ndarray | None = field(default=None, compare=False)
    move: Callable[[Ensemble], None] | None = field(default=None, compare=False)

    def low_rank(self, ensemble: Ensemble) -> None:
        assert self.move
        self.move(ensemble)

    def full_order(self, paths: FullOrder) -> None:
        gain, dim, v = self.gain, len(paths.X), np.vstack([paths.X, paths.p])
        assert gain
        if gain.mean is not None:
            v = Inflation(gain.inflation, gain.mean)(v)
        Z = evaluate(gain.node, {"x": v[:dim], "p": v[dim:]}, self.t)[gain.used] if gain.node else v[:dim]
        xi = np.empty((len(gain.target), v.shape[1]))
        perturbations(paths.sources).fill(xi, self.number, 1.0, paths.particles)
        v += gain.directions.T @ (gain.target[:, None] - gain.weights @ Z + xi)
        paths.X, paths.p = v[:dim].copy(), v[dim:].copy()


def perturbations(sources: Sources) -> Brownian:
    """The normals ξ, with an update's number as the step. This mapping is part of the file format."""
    return Brownian(sources.seed, sources.stream, "readings")


def move(
    analysis: Analysis,
    y: np.ndarray,
    predict: Prediction,
    inflation: Inflation,
    sources: Sources,
    number: int,
    ensemble: Ensemble,
) -> None:
    """w ← w + G (W (y − Z) + ξ) for this process's particles, in place, after their inflation."""
    G, W, k = analysis.G, analysis.W, len(ensemble.stored)
    (entries, r), normals = G.shape, perturbations(sources)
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
        normals.fill(xi, number, 1.0, ensemble.particles[columns])
        if isinstance(predict, Affine):
            rest[: entries - k] = ensemble.p[:, columns]
            product(matrix[:, :k], ensemble.stored[:, columns], new)
            product_plus(matrix[:, k:], rest, new, new)
        else:
            w = inflation(particles_at(ensemble, columns))
            product_plus(G, W @ (y[:, None] - predict(w)) + xi, w, new)
        ensemble.stored[:, columns], ensemble.p[:, columns] = new[:k], new[k:]
