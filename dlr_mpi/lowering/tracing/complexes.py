"""Complex arithmetic, on real and imaginary parts. A part that is known to be zero is None.

The sign of such a zero is not followed, though on a branch cut it decides the side. So it is written as -0.0, which
the functions that would see it refuse. An imaginary part of +0.0 is NumPy's too.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from dlr_mpi.lowering.graph import Constant
from dlr_mpi.lowering.tracing.operands import as_array, combine, dims_of
from dlr_mpi.lowering.tracing.protocols import rule
from dlr_mpi.lowering.tracing.standin import COMPLEX, REAL, StandIn

_MAX_POWER = 16  # Whole powers up to this one are multiplied out.


def parts(value: Any) -> tuple[Any, Any]:
    """At most one of them is None."""
    z = as_array(value)
    pair: tuple[Any, ...]
    if z.dtype.kind != "c":
        return z, None
    if isinstance(z, np.ndarray):
        pair, zero = (z.real, z.imag), [not z.real.any(), not z.imag.any()]
    elif z.nodes:
        pair = tuple(StandIn(z.dims, REAL, (node,)) for node in z.nodes)
        zero = [isinstance(node, Constant) and not node.values.any() for node in z.nodes]
    else:
        return z.real, z.imag
    return (pair[0], None) if zero[1] else (None if zero[0] else pair[0], pair[1])


def join(real: Any, imaginary: Any, *like: Any) -> StandIn:
    """The complex stand-in with these parts, broadcast against the arrays `like`."""
    pair = [as_array(zero if part is None else part) for part, zero in ((real, 0.0), (imaginary, -0.0))]
    shapes = {dims_of(as_array(array)) for array in like} - {(), *map(dims_of, pair)}
    if shapes and (dims := np.broadcast_shapes(*shapes, *map(dims_of, pair))) not in map(dims_of, pair):
        pair[0] = np.broadcast_to(pair[0], dims)
    return combine(lambda *nodes: nodes, COMPLEX, *pair)


def is_unsigned_zero(x: Any) -> bool:
    node = x.nodes[-1] if isinstance(x, StandIn) and x.nodes else None
    return isinstance(node, Constant) and bool((np.signbit(node.values) & (node.values == 0)).any())


def _sum(combined: Callable[[Any, Any], Any], z: Any, w: Any) -> StandIn:
    """A zero of either sign, added to +0.0 or taken from it, gives +0.0."""
    real, imaginary = map(combined, parts(z), parts(w))
    if imaginary is None:
        firsts = (z, w) if combined is _plus else (z,)
        doubtful = (
            is_unsigned_zero(a.imag) if isinstance(a, StandIn) else np.signbit(a.imag).any() for a in firsts
        )
        imaginary = None if all(doubtful) else 0.0
    return join(real, imaginary, z, w)


def _plus(a: Any, b: Any) -> Any:
    return b if a is None else a if b is None else np.add(a, b, dtype=REAL)


def _minus(a: Any, b: Any) -> Any:
    return a if b is None else -1.0 * b if a is None else np.subtract(a, b, dtype=REAL)


def bilinear(product: Callable[[Any, Any], Any], z: Any, w: Any) -> tuple[Any, Any]:
    """The parts of a product of complex operands, given that product for real ones."""
    (a, b), (c, d) = z, w
    ac, bd, ad, bc = (
        None if p is None or q is None else product(p, q) for p, q in ((a, c), (b, d), (a, d), (b, c))
    )
    return _minus(ac, bd), _plus(ad, bc)


def _divide(z: Any, w: Any) -> Any:
    if not isinstance(w, StandIn):
        return z * (1 / np.asarray(w, COMPLEX))
    if not w.is_complex:
        return join(*(None if part is None else part / w for part in parts(z)))
    size = np.abs(w)
    return z * (np.conjugate(w) / size) / size


def _power(z: Any, exponent: Any) -> Any:
    if (
        not isinstance(exponent, StandIn)
        and np.ndim(exponent) == 0
        and exponent in range(-_MAX_POWER, _MAX_POWER + 1)
    ):
        count = int(np.real(exponent))
        result = np.ones_like(z, COMPLEX) if count == 0 else z.astype(COMPLEX)
        for _ in range(abs(count) - 1):
            result = result * z
        return result if count >= 0 else 1 / result
    return (
        _polar(np.abs(z) ** exponent, np.angle(z) * exponent)
        if np.isrealobj(exponent)
        else np.exp(exponent * np.log(z.astype(COMPLEX)))
    )


def _polar(size: Any, phase: Any) -> StandIn:
    return join(*(f(phase) if size is None else size * f(phase) for f in (np.cos, np.sin)))


def _exp(z: StandIn) -> StandIn:
    a, b = parts(z)
    size = None if a is None else np.exp(a)
    return join(size, None) if b is None else _polar(size, b)


@rule(np.angle)
def _angle(z: StandIn, deg: bool = False) -> StandIn:
    angle = np.arctan2(z.imag, z.real)
    return np.degrees(angle) if deg else angle


UFUNCS: dict[Any, Callable[..., Any]] = {
    np.add: lambda z, w: _sum(_plus, z, w),
    np.subtract: lambda z, w: _sum(_minus, z, w),
    np.multiply: lambda z, w: join(*bilinear(np.multiply, parts(z), parts(w))),
    np.divide: _divide,
    np.power: _power,
    np.negative: lambda z: z * -1.0,
    np.positive: lambda z: z.copy(),
    np.conjugate: lambda z: join(parts(z)[0], _minus(None, parts(z)[1])),
    np.absolute: lambda z: np.hypot(z.real, z.imag),
    np.square: lambda z: z * z,
    np.reciprocal: lambda z: 1 / z,
    np.sqrt: lambda z: _power(z, 0.5),
    np.exp: _exp,
    np.log: lambda z: join(np.log(np.abs(z)), np.angle(z)),
    np.sin: lambda z: join(np.sin(z.real) * np.cosh(z.imag), np.cos(z.real) * np.sinh(z.imag)),
    np.cos: lambda z: join(np.cos(z.real) * np.cosh(z.imag), -np.sin(z.real) * np.sinh(z.imag)),
    np.sinh: lambda z: -1j * np.sin(1j * z),
    np.cosh: lambda z: np.cos(1j * z),
    np.equal: lambda z, w: (np.real(z) == np.real(w)) & (np.imag(z) == np.imag(w)),
    np.not_equal: lambda z, w: ~np.equal(z, w),
}
