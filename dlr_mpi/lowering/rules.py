"""The value of each kind of term, as a graph. This is its one definition, at full order and at low rank alike."""

import functools
from typing import Any, Protocol

import numpy as np
import scipy.sparse

from dlr_mpi.equation import terms, values
from dlr_mpi.equation.complexes import ComplexDiagonal
from dlr_mpi.lowering.graph import Bilinear, Capped, Matrix, Node, Take, constant, entrywise


class Context(Protocol):
    """What a rule builds with."""

    dt: float

    def call(self, f: Any, name: str, shape: tuple[int, ...], *operands: Node) -> Node:
        """The user's ``f(t, *operands)``, with the parameters if there are any: traced, or else opaque."""

    def pointwise(self, f: Any, name: str, x: Node) -> Node:
        """The user's ``f(x)``, entry by entry."""

    def times(self, matrix: values.OfTime, operand: Node) -> Node:
        """A matrix, which may vary in time, times `operand`."""

    def over_mass(self, mass: Any, name: str, operand: Node) -> Node:
        """mass⁻¹ `operand`, for the mass matrix of one term."""

    def solved(self, name: str, value: Node) -> Node:
        """A term's share of dX, given its share of M dX. Without a mass matrix on the SDE they are the same."""

    def explicit_part(self, term: terms.SemiImplicit, name: str, x: Node) -> Node:
        """The term's function, less its linear part."""


@functools.singledispatch
def drift_of(term: Any, name: str, x: Node, context: Context) -> Node | None:
    """The term's explicit share of a(t, x), if it has one."""
    raise NotImplementedError(f"{type(term).__name__} has no rule")


@drift_of.register
def _(term: terms.Function, name: str, x: Node, context: Context) -> Node | None:
    return context.call(term.f, name, (x.size,), x)


@drift_of.register
def _(term: terms.SemiImplicit, name: str, x: Node, context: Context) -> Node | None:
    return context.explicit_part(term, name, x)


@drift_of.register
def _(term: terms.Linear, name: str, x: Node, context: Context) -> Node | None:
    if term.implicit:
        return None
    image = context.times(term.A, x)
    return image if term.mass is None else context.over_mass(term.mass, name, image)


@drift_of.register
def _(term: terms.Forcing, name: str, x: Node, context: Context) -> Node | None:
    return context.times(term.f, constant(1.0))


@drift_of.register
def _(term: terms.Pointwise, name: str, x: Node, context: Context) -> Node | None:
    value = context.pointwise(term.f, name, x)
    return value if term.points is None else Capped(x.size, (value,), term.points)


@drift_of.register
def _(term: terms.Quadratic, name: str, x: Node, context: Context) -> Node | None:
    return Bilinear(x.size, (x,), lambda u, v: values.real_array(term.q(u.copy(), v.copy()), u.shape, name))


@functools.singledispatch
def noise_of(term: Any, name: str, x: Node, dw: Node, context: Context) -> Node:
    """The term's b(t, x) ΔW, where `dw` is its own rows of ΔW."""
    raise NotImplementedError(f"{type(term).__name__} has no rule")


@noise_of.register
def _(term: terms.Additive, name: str, x: Node, dw: Node, context: Context) -> Node:
    return context.times(term.B, dw)


@noise_of.register
def _(term: terms.Diagonal, name: str, x: Node, dw: Node, context: Context) -> Node:
    g = context.call(term.g, f"{name}.g", (x.size,), x)
    return entrywise(np.multiply, g, dw if term.B is None else context.times(term.B, dw))


@noise_of.register
def _(term: ComplexDiagonal, name: str, x: Node, dw: Node, context: Context) -> Node:
    """The product g w is Re(g) w + Im(g) i w, and i w has the parts of w exchanged, with one sign changed."""
    g, w = context.call(term.g, f"{name}.g", (x.size,), x), context.times(term.B, dw)
    rows = np.arange(x.size)
    real, imaginary = Take(x.size, (g,), rows & ~1), Take(x.size, (g,), rows | 1)
    turned = entrywise(np.multiply, Take(x.size, (w,), rows ^ 1), constant(2 * (rows & 1) - 1))
    return entrywise(np.add, entrywise(np.multiply, real, w), entrywise(np.multiply, imaginary, turned))


@noise_of.register
def _(term: terms.General, name: str, x: Node, dw: Node, context: Context) -> Node:
    b = context.call(term.b, f"{name}.b", (x.size, term.m), x)
    entries = np.arange(b.size)
    sums = scipy.sparse.csr_array((np.ones(b.size), entries, np.arange(x.size + 1) * term.m))
    return Matrix(x.size, (entrywise(np.multiply, b, Take(b.size, (dw,), entries % term.m)),), sums)


@noise_of.register
def _(term: terms.MatrixFree, name: str, x: Node, dw: Node, context: Context) -> Node:
    return context.call(term.apply, f"{name}.apply", (x.size,), x, dw)


@noise_of.register
def _(term: terms.Stratonovich, name: str, x: Node, dw: Node, context: Context) -> Node:
    return noise_of(term.noise, name, x, dw, context)


def correction_of(term: Any, name: str, x: Node, dw: Node, kick: Node, context: Context) -> Node | None:
    """What a noise whose value is `kick` adds to the drift: by Euler–Heun, ½ (b(x + b ΔW) − b(x)) ΔW / Δt.

    Its mean is Stratonovich's ½ Σⱼ (∂bⱼ/∂x) bⱼ. It counts as drift, or the modes would not follow it.
    """
    if not isinstance(term, terms.Stratonovich):
        return None
    ahead = context.solved(name, noise_of(term, name, entrywise(np.add, x, kick), dw, context))
    return entrywise(np.multiply, entrywise(np.subtract, ahead, kick), constant(0.5 / context.dt))
