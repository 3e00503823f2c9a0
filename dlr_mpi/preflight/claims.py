"""Refusing a part of a model that is not what it claims to be. Each component is judged by its own size."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from dlr_mpi.equation import terms, values
from dlr_mpi.equation.brownian import Supplied
from dlr_mpi.equation.initial import Samples
from dlr_mpi.equation.settings import SolverSettings
from dlr_mpi.errors import InputError
from dlr_mpi.lowering.comparison import CANCELLED, nudges, rounding_in
from dlr_mpi.preflight.probe import Part, Point, Probe, samples_of, trying

_ONE_STATE = (
    "\nIf it is written for one state of shape (d,), as for solve_ivp, pass vectorized=False to the SDE."
)


def check_claims(probe: Probe, increments: Any = None) -> None:
    """Refuse what would give wrong numbers."""
    settings, grid, point = probe.settings, probe.settings.grid, probe.point
    for name, term in probe.equation.drift.items():
        with trying(name):
            if isinstance(term, terms.Pointwise):
                _check_pointwise(term, name, point.x, settings)
            elif isinstance(term, terms.Quadratic):
                _check_bilinear(term, name, point.x.shape)
            elif isinstance(term, terms.Linear):
                _check_operator(term.A(grid.time(0)), f"{name}.A")
    for name, part in probe.parts().items():
        try:
            _check_columns(part, name, probe)
        except InputError as error:
            raise InputError(f"{error}{_ONE_STATE * probe.equation.vectorized}") from None
        if name in probe.equation.noise:
            with trying(name):
                _check_noise(part, name, grid.time(0), point)
    for source in filter(None, (probe.initial, probe.parameters)):
        _check_samples(source, probe.particles)
    if increments is not None:
        _check_increments(Supplied(increments), len(point.dW), probe.particles)


def _check_columns(part: Part, name: str, probe: Probe) -> None:
    """Refuse a function that fails on a tile, or that does not treat each column by itself."""
    grid = probe.settings.grid
    with trying(name, probe.reminder):
        mixes = _mixes_columns(part, grid.time(0), probe.point)
    # The run itself reports a failure at a later time, once it has saved all before it.
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        mixes = mixes or _mixes_columns(part, grid.time(grid.steps * 2 // 3), probe.point)
    if mixes:
        raise InputError(
            f"{name} gives a particle a value that depends on the other particles, or on chance; it sees only a tile "
            "of the ensemble, one particle a column, so reduce with axis=0 and draw no random numbers in it"
        )


def _rounding(f: Callable[..., np.ndarray], *arguments: np.ndarray) -> Any:
    """A bound on the rounding in each row of `f`, or 0 if `f` is not defined near its arguments."""
    with contextlib.suppress(Exception):
        return rounding_in([f(*map(np.copy, at)) for at in (arguments, *nudges(arguments, 2))])
    return 0.0


def _alike(a: np.ndarray, b: np.ndarray, f: Callable[..., np.ndarray], *arguments: np.ndarray) -> bool:
    """Whether two results of `f` differ by no more than its rounding."""
    return values.agree(a, b) or values.agree(a, b, _rounding(f, *arguments))


def _mixes_columns(part: Part, t: float, point: Point) -> bool:
    some = [5, 1, 2]
    whole, few = part(t, point), part(t, point.columns(some))
    if values.agree(few, whole[:, some]):
        return False
    if not values.agree(part(t, point), whole):
        return True
    rounding = _rounding(lambda *at: part(t, Point(*at)), *point)
    # In the same places of as wide a tile, sums are taken in the same order.
    among_others = part(t, point.columns([i if i in some else some[0] for i in range(whole.shape[1])]))
    return not (
        values.agree(among_others[:, some], whole[:, some], rounding)
        and values.agree(few, whole[:, some], rounding + CANCELLED * values.row_sizes(whole).max())
    )


def _check_noise(part: Part, name: str, t: float, point: Point) -> None:
    once, scaled = part(t, point), part(t, point._replace(dW=-2 * point.dW))
    if not _alike(scaled, -2 * once, lambda *at: part(t, Point(*at)), *point):
        raise InputError(
            f"{name} is not linear in dw; MatrixFree's apply(t, x, dw) must return the product b(t, x) dw, "
            "and what does not scale with dw belongs in the drift"
        )


def _check_samples(source: Samples, particles: range) -> None:
    half = len(particles) // 2
    whole, again, some = (samples_of(source, chosen) for chosen in (particles, particles, particles[half:]))
    if not (values.agree(again, whole) and values.agree(some, whole[:, half:], CANCELLED * abs(whole).max())):
        raise InputError(
            f"{source.name} gives a particle a sample that changes from call to call, or with the other "
            "particles; draw only from its argument, with random.normal(r) and random.uniform(r), column by column"
        )


def _check_increments(source: Supplied, m: int, particles: range) -> None:
    whole, last = np.empty((m, len(particles))), np.empty((m, 1))
    with trying("increments"):
        source.fill(whole, 0, 0.0, particles)
        source.fill(last, 0, 0.0, particles[-1:])
    if not values.agree(last, whole[:, -1:], CANCELLED * values.row_sizes(whole).max()):
        raise InputError(
            "increments gives a particle different values when asked twice for one step; it is asked tile "
            "by tile, so make it a function of the step and the particles' numbers alone"
        )


def _check_pointwise(term: terms.Pointwise, name: str, x: np.ndarray, settings: SolverSettings) -> None:
    def value(u: np.ndarray) -> np.ndarray:
        return values.real_array(term.f(u.copy()), u.shape, name).copy()

    order = np.random.default_rng(0).permutation(x.size)[: x.size // 2 + 1]
    expected = value(x)
    found = expected.copy()
    try:
        found.flat[order] = value(x.ravel()[order][None, :])[0]
        alike = _alike(found, expected, value, x)
    except Exception:
        alike = False
    if not alike:
        raise InputError(
            f"{name} is Pointwise, but its f does not act entry by entry: the result depends on an "
            "entry's place or on other entries; give it as a plain function f(t, x) instead"
        )
    if term.points is not None and term.points < settings.max_rank:
        limit = "solver.rank.max" if settings.adaptive else "solver.rank"
        raise InputError(
            f"{name} has points = {term.points}, fewer than {limit} = {settings.max_rank}; "
            f"use {settings.max_rank} points or more, or a lower rank"
        )


def _check_bilinear(term: terms.Quadratic, name: str, shape: tuple[int, ...]) -> None:
    def pair(u: np.ndarray, v: np.ndarray) -> np.ndarray:
        return values.real_array(term.q(u.copy(), v.copy()), u.shape, name).copy()

    u, v, w, z = np.random.default_rng(0).normal(size=(4, *shape))
    expanded: Any = sum(
        a * b * pair(left, right) for a, left in ((2.0, u), (-3.0, v)) for b, right in ((0.7, w), (5.0, z))
    )
    sums = 2 * u - 3 * v, 0.7 * w + 5 * z
    if not (np.isfinite(expanded).all() and _alike(pair(*sums), expanded, pair, *sums)):
        raise InputError(
            f"{name} is Quadratic, but its q(u, v) is not bilinear, column by column; move linear and "
            "constant parts to Linear and Forcing, or give it as a plain function f(t, x)"
        )


def _check_operator(A: Any, name: str) -> None:
    if not values.is_operator(A):
        return
    times = functools.partial(values.acted, A, name=name)
    u, v = np.random.default_rng(0).normal(size=(2, A.shape[1], 5))
    expanded = 2 * times(u) - 3 * times(v)
    if not (np.isfinite(expanded).all() and _alike(times(2 * u - 3 * v), expanded, times, 2 * u - 3 * v)):
        raise InputError(
            f"{name} is a LinearOperator, but it is not linear: A(2u - 3v) is not 2 A u - 3 A v; move a "
            "constant part to Forcing, or give it as a plain function f(t, x)"
        )
