"""The implicit step of low-rank particles, where each has a matrix of its own.

One solve on the modes can't serve them all. So the step first chooses modes V for its end, from a few particles that
it solves at full order. Then each particle solves Galerkin's k × k system in those modes:

    V (N − θ Δt A(p)) Vᵀ z = V N Ũᵀ ỹ + θ Δt V g(p)

The matrix is Σ φⱼ(p) V Aⱼ Vᵀ, with a few of the coefficients of A as the φⱼ. Choosing modes and then solving in them is
the plan of the integrator of Ceruti, Kusch and Lubich (arXiv 2104.05247).
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.ensemble.modes import confined, signed
from dlr_mpi.equation.settings import SolverSettings
from dlr_mpi.kernels.elimination import Elimination
from dlr_mpi.kernels.products import multiplied
from dlr_mpi.lowering import graph
from dlr_mpi.lowering.graph import Take
from dlr_mpi.lowering.interpolation import Interpolation, interpolation, rare_factors
from dlr_mpi.lowering.lowered import Values
from dlr_mpi.lowering.model import Model
from dlr_mpi.lowering.random_matrix import RandomMatrix
from dlr_mpi.lowering.shape import contents_of
from dlr_mpi.methods.own_solves import OwnSolves
from dlr_mpi.parallel.partition import slices
from dlr_mpi.parallel.team import Team

# The bulk of the panel has this many particles, so that a regression on k is well posed.
_FEWEST, _FOR_A_MODE = 64, 4
_FAR_OUT = 2.0  # A tail particle is so many root mean squares from zero. Nearer ones may tie, as all do at the start.
_FIRST_PARAMETERS = 8  # So many give tail particles. The later terms of an expansion matter less.
_FIRST_FACTORS = 8  # So many of the coefficients' rare factors give tail particles.
_MOST_UNFIT = 32  # So many particles in regimes that the interpolation never saw join the panel.
_ROUNDING = 1e-12  # A direction of Y with less than this share of its size holds only rounding.
# The coefficients are interpolated to this share of their variation, if the run has no tolerance.
_TIGHTEST = 1e-5
_TILE = 2**16  # The reduced matrices of a tile have this many numbers.
_PIECE = 2**14  # The features of so many particles are made at once.
_KEPT = 2**23  # So many features are kept from step to step, in 64 MB.
_LARGEST_TABLE = 2**24  # A table of reduced matrices has at most so many numbers, which take 128 MB.


class Rare(NamedTuple):
    """The local particles whose parameters put them in a rare regime."""

    factors: np.ndarray = np.zeros((0, 0))  # as `rare_factors` gives them
    unfit: np.ndarray = np.zeros(0, bool)  # whether the interpolation is known to fail


def modes_for_the_end(
    solves: OwnSolves, ensemble: Ensemble, turned: np.ndarray, rare: Rare, particles: int, team: Team
) -> tuple[np.ndarray, np.ndarray]:
    """V, and the R for which Vᵀ R ỹ is Galerkin's projection of Ũᵀ ỹ. `ensemble.squares` is Ê[ỹ ỹᵀ]. Collective."""
    rank, dim = turned.shape
    if rank == dim:
        return np.eye(dim), np.ascontiguousarray(turned.T)
    whiten, root = _whitening(ensemble.squares)
    bulk, tails = _panel(ensemble, whiten, rare, particles, team)

    def choose() -> tuple[np.ndarray, np.ndarray]:
        starts = [multiplied(turned.T, part[:rank]) for part in (bulk, tails)]
        moves = [
            ensemble.scaled(solves(ensemble.unscaled(X), part[rank:])) - X
            for X, part in zip(starts, (bulk, tails), strict=True)
        ]
        Z = whiten @ np.hstack([bulk, tails])[:rank]
        V = _principal_modes(turned, root, Z, np.hstack(moves), bulk.shape[1], solves.theta)
        if solves.mass is None:
            return V, V @ turned.T
        tested = ensemble.unscaled(solves.mass.T @ ensemble.scaled(V.T)).T
        return V, np.linalg.solve(tested @ V.T, tested @ turned.T)

    return team.on_root(choose)


def _whitening(C: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """H and L with H C Hᵀ = I and L Lᵀ = C, in the directions that hold more than rounding."""
    sizes = np.sqrt(C.diagonal())
    inverse = np.divide(1, sizes, out=np.zeros(len(C)), where=sizes > _ROUNDING * sizes.max())
    squares, axes = np.linalg.eigh(C * np.outer(inverse, inverse))
    roots, axes = np.sqrt(squares[squares > _ROUNDING]), axes[:, squares > _ROUNDING]
    # The symmetric root is used for finding tails, since it does not turn when two eigenvalues meet.
    return (axes / roots) @ axes.T * inverse, sizes[:, None] * (axes * roots) @ axes.T


def _panel(
    ensemble: Ensemble, whiten: np.ndarray, rare: Rare, particles: int, team: Team
) -> tuple[np.ndarray, np.ndarray]:
    """The columns (ỹ, p) of evenly spaced particles, and of the outermost and the rare ones. Collective."""
    rank, mine = len(whiten), ensemble.particles

    def columns(places: np.ndarray) -> np.ndarray:
        return np.vstack([ensemble.stored[:, places], ensemble.p[:, places]])

    count = min(max(_FEWEST, _FOR_A_MODE * rank), particles)
    numbers = (2 * np.arange(count) + 1) * particles // (2 * count)
    bulk = columns(numbers[(mine.start <= numbers) & (numbers < mine.stop)] - mine.start)
    # The parameters count too, since particles that start alike differ in nothing else.
    parameters = ensemble.p[:_FIRST_PARAMETERS]
    least = np.tile(np.append(np.full(rank, _FAR_OUT), np.full(len(parameters), -np.inf)), 2)
    least = np.append(least, np.zeros(_FIRST_FACTORS))
    reach, tails = least.copy(), np.zeros((len(bulk), len(least)))
    if mine and count < particles:
        rows = [*multiplied(whiten, ensemble.stored), *parameters]
        found = [(row.argmax(), row, 1) for row in rows] + [(row.argmin(), row, -1) for row in rows]
        found += [(row.argmax(), row, 1) for row in rare.factors[:_FIRST_FACTORS]]
        reach[: len(found)] = [sign * row[place] for place, row, sign in found]
        tails[:, : len(found)] = columns(np.array([place for place, _, _ in found]))

    def joined(first: Any, second: Any) -> Any:
        further = second[1] > first[1]
        outermost = (np.where(further, second[i], first[i]) for i in (1, 2))
        return np.hstack([first[0], second[0]]), *outermost, np.hstack([first[3], second[3]])[:, :_MOST_UNFIT]

    unfit = columns(np.flatnonzero(rare.unfit)[:_MOST_UNFIT])
    bulk, reach, tails, unfit = team.fold((bulk, reach, tails, unfit), joined)
    tails = np.unique(np.hstack([tails[:, reach > least], unfit]), axis=1)
    return np.ascontiguousarray(bulk), np.ascontiguousarray(tails)


def _principal_modes(
    turned: np.ndarray, root: np.ndarray, Z: np.ndarray, moves: np.ndarray, bulk: int, theta: float
) -> np.ndarray:
    """The k leading directions of an estimate of Ê[x xᵀ] after the solve, which `moves` the panel.

    The moves are regressed on the whitened ỹ, which is Z. The part B Z that this explains has the moments of all
    particles, so the panel's sampling error touches only the rest. A tail particle weighs as if it were no tail.
    """
    rank = len(turned)
    weights = 1 / np.sqrt(bulk * np.maximum(np.square(Z).sum(axis=0) / rank, 1.0))
    weights[:bulk] = bulk**-0.5
    Z, moves = Z * weights, moves * weights
    B = moves @ np.linalg.pinv(Z, rcond=1e-6)
    rest = moves - B @ Z
    explained = turned.T @ root + B
    spanning = np.hstack([explained, rest @ np.linalg.eigh(rest.T @ rest)[1][:, -rank:]])
    if theta < 1:  # The z that is solved for is a mixture of the step's end and its start.
        spanning = np.hstack([spanning, (1 - theta) * turned.T @ root])
    present = spanning.any(axis=1)
    if present.sum() <= rank:
        return confined(turned, present)
    # Where that has fewer than k directions, the old modes fill up.
    spanning = np.hstack([spanning, _ROUNDING * np.linalg.norm(explained) * turned.T])
    V = np.zeros(turned.shape)
    V[:, present] = np.linalg.svd(spanning[present], full_matrices=False)[0][:, :rank].T
    return signed(V)


class Galerkin:
    """Solves for each particle in given modes. Nothing here is collective."""

    def __init__(self, model: Model, settings: SolverSettings) -> None:
        self._tolerance = max(settings.sample_error[0], _TIGHTEST)
        self._values, self._samples = Values(model, _PIECE), model.parameter_samples
        self._system: RandomMatrix | None = None
        self._contents: Any = None
        self._fit: Interpolation | None = None
        self._rare = Rare()
        self._kept: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # `_features`, by a piece's first column
        self._surveyed: np.ndarray | None = None  # the parameters for which those two hold

    def rare(self, solves: OwnSolves, p: np.ndarray) -> Rare:
        """Of the particles with these parameters. Each that has a rare factor is checked on all rows of the fit."""
        fit, coefficients = self._fitted(solves), solves.system.coefficients
        if self._surveyed is None or not np.array_equal(p, self._surveyed):
            factors, unfit = rare_factors(coefficients, self._samples, p), np.zeros(p.shape[1], bool)
            if fit:
                suspects = np.flatnonzero(factors.any(axis=0))
                for some in slices(len(suspects), max(_TILE // coefficients.size, 1)):
                    values = graph.evaluate(coefficients, {"p": np.ascontiguousarray(p[:, suspects[some]])})
                    unfit[suspects[some]] = fit.fails_anywhere(values)
            self._rare, self._surveyed, self._kept = Rare(factors, unfit), p.copy(), {}
        return self._rare

    def solve(self, solves: OwnSolves, ensemble: Ensemble, R: np.ndarray) -> None:
        """Replace the stored Ỹ by the step's end. The ensemble has that end's modes, and `R` takes Ỹ to them."""
        (rank, dim), ensemble.R = ensemble.U.shape, R
        count, modes, dual = len(ensemble.particles), ensemble.modes, ensemble.dual
        unfit = (self.rare(solves, ensemble.p) if rank < dim else Rare()).unfit
        reduced = None if rank == dim else _Reduced(solves, self._fit, modes, dual)
        for some in slices(count, _PIECE):
            Y, p = ensemble.Y(some), np.ascontiguousarray(ensemble.p[:, some])
            if reduced is None:  # Sparse solves are then faster, and exact.
                ensemble.store[:rank, some] = dual @ solves(modes.T @ Y, p)
            else:
                Z = reduced.solved(Y, p, *self._features(some.start, p, unfit[some]))
                ensemble.store[:rank, some] = solves.extrapolated(Z, Y)
        ensemble.R = np.eye(rank)

    def _features(self, first: int, p: np.ndarray, unfit: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
        """The φ of a piece of particles, and the places of those for which the interpolation does not hold."""
        if not self._fit:
            return None, np.arange(p.shape[1])
        if first in self._kept:
            return self._kept[first]
        values = self._values(np.zeros((1, p.shape[1])), p[:0], p)
        found = values[: self._fit.lift.shape[1]], np.flatnonzero(unfit | self._fit.fails(values))
        if (first + _PIECE) * len(values) <= _KEPT:
            self._kept[first] = found
        return found

    def _fitted(self, solves: OwnSolves) -> Interpolation | None:
        if solves.system is not self._system:
            self._system, coefficients = solves.system, solves.system.coefficients
            if (contents := contents_of(coefficients, {"p": self._samples[:, :2]})) != self._contents:
                self._contents, self._surveyed = contents, None
                self._fit = fit = interpolation(coefficients, self._samples, self._tolerance)
                if fit:
                    rows = Take(len(fit.rows), (coefficients,), fit.rows)
                    self._values.bind([rows], 0.0, np.zeros((1, solves.system.dim)), np.zeros(1))
        return self._fit


class _Reduced:
    """The system in one step's modes. A reduced matrix is flattened, with its column for g after it."""

    def __init__(
        self, solves: OwnSolves, fit: Interpolation | None, modes: np.ndarray, dual: np.ndarray
    ) -> None:
        self._system, self._dual = solves.system, dual
        self._rank = rank = len(modes)
        # These modes act on (y, 1).
        self._modes = np.block([[modes.T, np.zeros((len(modes.T), 1))], [np.zeros(rank), 1.0]])
        self._mass = None if solves.mass is None else dual @ (solves.mass @ modes.T)
        if fit:
            table = self._matrices(fit.lift)
            square = table[: rank**2].reshape(rank, rank, -1)
            sizes = np.abs(square).max(axis=(0, 1))
            self._symmetric = bool((np.abs(square - square.swapaxes(0, 1)) <= _ROUNDING * sizes).all())
            needed = np.unique(_sources(rank, self._symmetric))
            self._table = np.vstack([table[needed], table[rank**2 :]])

    def solved(
        self, Y: np.ndarray, p: np.ndarray, features: np.ndarray | None, exact: np.ndarray
    ) -> np.ndarray:
        """The z of each particle, from its φ. Those at the places `exact` get all of their coefficients."""
        rank = self._rank
        Z = Y.copy() if self._mass is None else multiplied(self._mass, Y)
        if features is not None:
            right = Z[:, exact]
            _dense(rank, self._symmetric).solve_combinations(self._table, features, Z)
            Z[:, exact] = right
        width = max(min(_TILE // rank**2, _LARGEST_TABLE // (8 * self._system.coefficients.size)), 1)
        for some in slices(len(exact), width):
            places = exact[some]
            coefficients = graph.evaluate(
                self._system.coefficients, {"p": np.ascontiguousarray(p[:, places])}
            )
            by_table = len(exact) > rank and len(coefficients) * rank**2 <= _LARGEST_TABLE
            by_table &= isinstance(self._system, RandomMatrix)
            matrices = self._whole_table @ coefficients if by_table else self._matrices(coefficients)
            elimination = _dense(rank, False)
            Z[:, places] = elimination.solved(
                elimination.factorised(matrices), Z[:, places] - matrices[-rank:]
            )
        return Z

    def _matrices(self, coefficients: np.ndarray) -> np.ndarray:
        """The reduced matrix for each column of coefficients, as a column."""
        each = np.array([self._dual @ self._system.times(column, self._modes) for column in coefficients.T])
        return np.vstack([each[:, :, :-1].reshape(len(each), -1).T, each[:, :, -1].T])

    @functools.cached_property
    def _whole_table(self) -> np.ndarray:
        """`_matrices` for every unit vector of coefficients."""
        system, rank = self._system, self._rank
        right = self._modes[system.columns]
        each = np.array([(system.weights.T @ (row[system.rows, None] * right)).T for row in self._dual])
        return np.vstack([each[:, :-1].reshape(rank**2, -1), each[:, -1]])


def _sources(rank: int, symmetric: bool) -> np.ndarray:
    """Where each entry of a matrix is found in its flattened form. A symmetric one needs only its upper half."""
    places = np.arange(rank**2).reshape(rank, rank)
    return np.minimum(places, places.T) if symmetric else places


@functools.lru_cache(maxsize=8)
def _dense(rank: int, symmetric: bool) -> Elimination:
    rows = np.unique(_sources(rank, symmetric), return_inverse=True)[1].ravel()
    return Elimination(scipy.sparse.csr_array((rows, np.arange(rank**2) % rank, np.arange(rank + 1) * rank)))
