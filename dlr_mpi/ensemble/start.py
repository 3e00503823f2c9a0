"""The start: the best rank-k fit of the initial samples, which are only ever seen a tile at a time."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from dlr_mpi.ensemble.ensemble import Ensemble, pieces
from dlr_mpi.ensemble.modes import ZERO_MODE, orthonormalise, signed, unit_vectors
from dlr_mpi.ensemble.scaling import scale_for
from dlr_mpi.equation.sde import Equation
from dlr_mpi.equation.settings import SolverSettings, error_allowed
from dlr_mpi.equation.sources import Sources
from dlr_mpi.errors import InputError
from dlr_mpi.lowering.program import tile_width
from dlr_mpi.parallel.partition import scattered
from dlr_mpi.parallel.team import Team

_EXACT_UP_TO = 200  # For longer samples, subspace iteration costs less than a full factorisation.
_EXTRA_DIRECTIONS, _MOST_PASSES = 10, 8  # The iteration takes so many more directions than it needs.
_SETTLED = 1e-3  # A pass that wins less than this part of what is left out is the last.
_FIRST_SOUGHT = 32  # An adaptive start first looks for so many modes.
_START_BUDGET = 0.2  # It may use this part of the tolerance.
_FOR_SCALES = 64  # So many samples tell the first spread of each field.
_LARGEST = 1e140  # The squares of larger values would overflow when they are summed.

Tiles = Callable[[], Iterator[np.ndarray]]


def fit(equation: Equation, sources: Sources, settings: SolverSettings, team: Team) -> tuple[Ensemble, float]:
    """The first ensemble, and the root mean square of what it leaves out. Collective."""
    block, rank, initial = team.share(settings.particles), settings.max_rank, sources.initial
    particles = range(block.start, block.stop)
    scale = (
        team.on_root(lambda: _first_scale(equation, sources, settings)) if len(equation.fields) > 1 else None
    )
    modes = initial.modes if scale is None or initial.modes is None else initial.modes / scale[:, None]

    def coefficients() -> Iterator[np.ndarray]:
        for piece in pieces(particles, tile_width(equation.dim if modes is None else modes.shape[1]) * 4):
            tile = initial.coefficients(sources.seed, sources.stream, piece)
            yield tile / scale[:, None] if modes is None and scale is not None else tile

    # The samples are fitted in an orthonormal frame in which they are short: that of their own modes, or the
    # components that are not zero in all of them.
    used = _rows_in_use(coefficients, equation.dim if modes is None else modes.shape[1], team)
    present = used if modes is None else modes[:, used].any(axis=1)
    frame, to_frame = None, None if modes is None else modes[present]
    if to_frame is not None and len(to_frame) > rank:
        frame, to_frame = team.on_root(functools.partial(np.linalg.qr, to_frame))
    length = int(present.sum()) if to_frame is None else len(to_frame)

    def tiles() -> Iterator[np.ndarray]:
        for tile in coefficients():
            tile = to_frame @ tile if to_frame is not None else tile if length == len(tile) else tile[present]
            if np.abs(tile).max(initial=0.0) > _LARGEST:
                raise InputError(
                    f"initial has values above {_LARGEST:g}, whose squares overflow; rescale the model"
                )
            yield tile

    store = np.zeros((rank, len(particles)))  # rows that stay zero take no memory
    # Whether each component that is present can have its own mode.
    singly, left_out = (present.sum() <= rank, 0.0)
    if length and settings.adaptive:
        # The search widens until it holds enough, so that a larger `max` changes nothing unless it is needed.
        sought = rank = 0
        while rank >= sought and sought < min(settings.max_rank, length):
            sought = max(2 * sought, _FIRST_SOUGHT)
            basis = _leading_directions(tiles, length, sought, team)[: settings.max_rank]
            left_out = _project(tiles, basis, store, team) / settings.particles
            rank, left_out = _first_rank(
                store[: len(basis)], left_out, settings, len(equation.fields), scale, team
            )
        singly = present.sum() <= rank
    elif length and not singly:
        basis = _leading_directions(tiles, length, rank, team)  # (rank or fewer, length)
        left_out = _project(tiles, basis, store, team) / settings.particles
    elif settings.adaptive:
        rank = 1
    if singly:
        U, left_out = unit_vectors(np.argsort(~present, kind="stable")[:rank], equation.dim), 0.0
        _project(tiles, np.eye(length), store, team)
    else:
        rows = np.zeros((rank, equation.dim))
        found = (basis if frame is None else basis @ frame.T)[:rank]
        spare = np.random.default_rng(0).normal(size=(rank - len(found), found.shape[1]))
        rows[:, present] = np.vstack([found, spare])
        U = team.on_root(lambda: orthonormalise(rows)[0])
    with team.together():
        p = sources.p(particles)
    return Ensemble(U, store, particles, p, scale), float(np.sqrt(left_out))


def _first_scale(equation: Equation, sources: Sources, settings: SolverSettings) -> np.ndarray | None:
    X = sources.start(scattered(_FOR_SCALES, settings.particles, salt=0))
    return scale_for(equation.fields, X.var(axis=1), np.square(X).mean(axis=1), None)


def _rows_in_use(tiles: Tiles, length: int, team: Team) -> np.ndarray:
    """Which rows are not zero for every particle. Collective."""
    used = np.zeros(length, bool)
    with team.together():
        for tile in tiles():
            used |= tile.any(axis=1)
            if used.all():
                break
    return team.sum(used.astype(float)) > 0


def _project(tiles: Tiles, basis: np.ndarray, store: np.ndarray, team: Team) -> float:
    """Put the samples' coordinates into `store`, and return the sum of squares of what is left. Collective."""
    left_out, at = 0.0, 0
    with team.together():
        for tile in tiles():
            Y = store[: len(basis), at : at + tile.shape[1]] = basis @ tile
            left_out += np.square(tile - basis.T @ Y).sum()
            at += tile.shape[1]
    return team.sum(np.array([left_out]))[0]


def _stacked(*parts: np.ndarray) -> np.ndarray:
    """A triangle with the singular values and right vectors of the parts, one on top of the other.

    Their Gramian would lose a mode that is 1e-8 of the largest; a QR factorisation keeps it.
    """
    rows = np.vstack(parts)
    return np.asarray(np.linalg.qr(rows, mode="r")) if len(rows) else rows


def _leading_directions(tiles: Tiles, length: int, rank: int, team: Team) -> np.ndarray:
    """The samples' leading left singular vectors, as rows. Collective."""
    size = rank + _EXTRA_DIRECTIONS
    exact = length <= max(_EXACT_UP_TO, 2 * size)
    search = np.eye(length) if exact else np.random.default_rng(0).normal(size=(size, length))
    captured = 0.0
    for done in range(_MOST_PASSES):
        triangle, images, energy = np.zeros((0, len(search))), np.zeros(search.shape), 0.0
        with team.together():
            for tile in tiles():
                seen = tile if exact else search @ tile
                triangle = _stacked(triangle, seen.T)
                if not exact:
                    images += seen @ tile.T
                    energy += np.vdot(tile, tile)
        triangle = team.fold(triangle, _stacked)
        _, singular, turned = team.on_root(functools.partial(np.linalg.svd, triangle))
        best = signed(turned[:rank] @ search)
        if exact:
            break
        if done:  # the first search directions are random, and not orthonormal
            energy = team.sum(np.array([energy]))[0]
            before = captured
            captured = np.square(singular[:rank]).sum()
            nothing_outside = energy - np.square(singular).sum() <= 1e-14 * energy and done > 1
            if team.broadcast(nothing_outside or captured - before <= _SETTLED * (energy - captured)):
                break
        search = team.on_root(functools.partial(orthonormalise, turned @ team.sum(images)))[0]
    return team.broadcast(best)


def _first_rank(
    Y: np.ndarray,
    left_out: float,
    settings: SolverSettings,
    fields: int,
    scale: np.ndarray | None,
    team: Team,
) -> tuple[int, float]:
    """The least rank that uses little of the tolerance, and the mean square that it leaves out. Collective."""
    assert settings.adaptive is not None
    mean = team.sum(Y.sum(axis=1)) / settings.particles
    variance = team.sum(
        np.array([np.square(row - centre).sum() for row, centre in zip(Y, mean, strict=True)])
    )
    variance /= settings.particles
    squares = variance + mean**2
    allowed = _START_BUDGET * error_allowed(
        settings.adaptive.tolerance, settings.adaptive.atol, np.sqrt(variance.sum() / max(fields, 1)), scale
    )
    beyond = np.append(np.cumsum(squares[::-1])[::-1][1:], 0.0)  # what ranks 1, 2, ... drop
    rank = team.broadcast(1 + int(np.argmax(beyond <= allowed**2 + ZERO_MODE**2 * squares.sum())))
    return rank, left_out + beyond[rank - 1]
