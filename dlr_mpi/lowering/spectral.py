"""The linear part of a traced function, where Fourier, cosine or sine transforms make it diagonal.

The state is read as an array with some grid axes. Its other axes, such as the fields and the two parts of a complex
number, are channels. An operator A qualifies if T A T⁻¹, for a transform T along the grid axes, is one small block
over the channels at each wave number. The trace only suggests T. The blocks come from A's response to one array for
each channel, and are tested on a random state. So it does not matter how A was written, and a periodic stencil may
be part of it.
"""

import functools
import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft

from dlr_mpi.common.recent import remember
from dlr_mpi.errors import InputError
from dlr_mpi.lowering import graph
from dlr_mpi.lowering.algebra import linear_in, separated
from dlr_mpi.lowering.graph import Entrywise, Input, Node, Operator

_TRANSFORM = re.compile(r"(?P<inverse>i?)[rh]?(?P<family>fft|dct|dst)[2n]?")
_ROUNDING = 1e-11  # Transforms give A x to this share of its norm, with a wide margin.
_SMALL_SHARES = (1e-4, 1e-8, 1e-12)  # With these, each block is known to about 12 digits of its own size.
_MOST_ENTRIES = 2**23  # The blocks may take 128 MB.
_WORST_CONDITION = 1e13  # A sparse factorisation calls the same growth singular.
_AVERAGED = 32  # The mean of this many samples is typical, and is not zero by symmetry.
_REMEMBERED = 8  # This many operators cover the few candidates at the few times of a step.

Halves = tuple[Node | None, Node | None]


@dataclass(frozen=True)
class Basis:
    """The state as an array of `shape`, with a transform along some axes: (axis, family, type) for each."""

    shape: tuple[int, ...]
    transforms: tuple[tuple[int, str, int], ...]

    @property
    def grid(self) -> list[int]:
        return [axis for axis, _, _ in self.transforms]

    @property
    def channels(self) -> int:
        return math.prod(self.shape) // math.prod(self.shape[axis] for axis in self.grid)

    @property
    def _periodic(self) -> list[int]:
        return [axis for axis, family, _ in self.transforms if family == "fft"]

    def forward(self, x: np.ndarray) -> np.ndarray:
        """The coefficients of (d, n) states, as (wave numbers, channels, n)."""
        array = self._real_transforms("", x.reshape(*self.shape, x.shape[1]))
        array = scipy.fft.rfftn(array, axes=self._periodic) if self._periodic else array
        return np.moveaxis(array, self.grid, range(len(self.grid))).reshape(-1, self.channels, x.shape[1])

    def backward(self, coefficients: np.ndarray) -> np.ndarray:
        shape, count = list(self.shape), coefficients.shape[-1]
        for axis in self._periodic[-1:]:
            shape[axis] = shape[axis] // 2 + 1
        order = self.grid + [axis for axis in range(len(shape)) if axis not in self.grid]
        array = coefficients.reshape(*(shape[axis] for axis in order), count)
        array = np.moveaxis(array, range(len(order)), order)
        if self._periodic:
            array = scipy.fft.irfftn(array, [self.shape[axis] for axis in self._periodic], self._periodic)
        return np.ascontiguousarray(self._real_transforms("i", array)).reshape(-1, count)

    def blocks(self, A: Callable[[np.ndarray], np.ndarray], count: int = 1) -> np.ndarray:
        """The blocks of `count` diagonal operators, as (wave numbers, count, channels, channels).

        `A` applies the operators to its columns in turn.
        """
        waves, channels, _ = self.forward(np.zeros((math.prod(self.shape), 1))).shape

        def response(chosen: np.ndarray) -> np.ndarray:
            probes = np.repeat(self.backward(chosen[:, None, None] * np.eye(channels)), count, axis=1)
            return np.moveaxis(self.forward(A(probes)).reshape(waves, channels, channels, count), 3, 1)

        blocks = response(np.ones(waves))
        # The rounding of the largest blocks would swamp the small ones, so those are found again without them.
        for share in _SMALL_SHARES:
            sizes = np.abs(blocks).max(axis=(1, 2, 3))
            if (small := sizes < share * sizes.max()).any():
                blocks[small] = response(small)[small]
        return blocks

    def _real_transforms(self, prefix: str, array: np.ndarray) -> np.ndarray:
        for axis, family, kind in self.transforms:
            if family != "fft":
                array = getattr(scipy.fft, prefix + family)(array, kind, axis=axis)
        return array


@dataclass(frozen=True, eq=False)
class Spectral:
    """An operator on (d, n) states, given by its `blocks` in a `basis`: (wave numbers, channels, channels)."""

    basis: Basis
    blocks: np.ndarray

    @classmethod
    def of(cls, A: Callable[[np.ndarray], np.ndarray], basis: Basis) -> "Spectral | None":
        """None if the linear function `A` is not diagonal in that basis."""
        trial = np.random.default_rng(0).normal(size=(math.prod(basis.shape), 1))
        found, image = cls(basis, basis.blocks(A)[:, 0]), A(trial)
        is_diagonal = np.linalg.norm(found.matmat(trial) - image) <= _ROUNDING * np.linalg.norm(image)
        return found if is_diagonal else None

    @property
    def shape(self) -> tuple[int, int]:
        return (math.prod(self.basis.shape),) * 2

    def matmat(self, x: np.ndarray) -> np.ndarray:
        product = np.multiply if self.basis.channels == 1 else np.matmul
        return self.basis.backward(product(self.blocks, self.basis.forward(x))) if x.size else x.copy()

    __matmul__ = matmat

    def __str__(self) -> str:
        families = " and ".join(dict.fromkeys(family.upper() for _, family, _ in self.basis.transforms))
        grid = " × ".join(str(self.basis.shape[axis]) for axis in self.basis.grid)
        return f"diagonal after the {families} on {grid} points"


class SpectralFactors:
    """Solves with N − Σ weight · A, where one A at least is `Spectral`, and N is a mass matrix or None."""

    def __init__(self, N: Any, weighted: Sequence[tuple[float, Any]], names: str, if_singular: str) -> None:
        def times(x: np.ndarray) -> np.ndarray:
            return (x if N is None else N @ x) - sum(weight * (A @ x) for weight, A in weighted)

        first = next(A for _, A in weighted if isinstance(A, Spectral))
        if (whole := Spectral.of(times, first.basis)) is None:
            raise InputError(
                f"{names} has a linear part that is {first}, but the mass matrix or another implicit term is not, so "
                "they can't be solved together; leave only the stiffest term implicit, without a mass matrix"
            )
        try:
            self._inverse = Spectral(first.basis, np.linalg.inv(whole.blocks))
        except np.linalg.LinAlgError:
            raise InputError(if_singular) from None
        if not np.abs(self._inverse.blocks).max() * (1 if N is None else abs(N).max()) < _WORST_CONDITION:
            raise InputError(if_singular)

    def solve(self, right: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The solution is always a new array."""
        return self._inverse.matmat(right)


def is_transform(node: Node) -> bool:
    return isinstance(node, Operator) and bool(node.axes and _TRANSFORM.fullmatch(node.name))


def _transforms_in(root: Node | None) -> list[Any]:
    return list(filter(is_transform, graph.in_order([root] if root else [])))


def _bases(linear: Node) -> Iterator[Basis]:
    """The bases that the transforms in a graph suggest. Fields may come before their array, and parts after it."""
    nodes = _transforms_in(linear)
    for dims in dict.fromkeys(node.dims for node in nodes if linear.size % math.prod(node.dims) == 0):
        options: dict[int, dict[tuple[int, str, int], None]] = {}
        for node in (node for node in nodes if len(node.dims) == len(dims)):
            family = _TRANSFORM.fullmatch(node.name)["family"]  # type: ignore[index]
            for axis, kind in itertools.product(node.axes, [0] if family == "fft" else [2, 1, 3, 4]):
                if dims[axis] > 1:
                    options.setdefault(axis, {})[1 + axis, family, kind] = None
        copies = linear.size // math.prod(dims)
        for transforms in itertools.product(*options.values()):
            for after in (count for count in range(1, copies + 1) if copies % count == 0):
                basis = Basis((copies // after, *dims, after), transforms)
                if basis.channels * linear.size <= _MOST_ENTRIES:
                    yield basis


def _factors(root: Node) -> dict[Entrywise, Node]:
    """Each product of something that depends on x with something that does not, and that factor."""
    of_x = graph.depending_on("x", [root])
    return {
        node: node.operands[1 - places[0]]
        for node in graph.in_order([root])
        if node in of_x and isinstance(node, Entrywise) and node.function in (np.multiply, np.divide)
        if (places := linear_in(node, lambda operand: operand not in of_x))
    }


def random_products(linear: Node) -> dict[Entrywise, Node]:
    """The products in a linear graph whose factor depends on the parameters, each with that factor."""
    return {product: factor for product, factor in _factors(linear).items() if graph.inputs_of([factor])}


def _has_nested_factors(linear: Node) -> bool:
    """Whether one random factor multiplies another's product. The operator is then not linear in its factors."""
    products = random_products(linear)
    return any(node in products for product in products for node in graph.in_order(product.operands))


class Spectra:
    """Finds the spectral linear parts of one model's functions, and remembers the last few."""

    def __init__(self, dim: int, p: np.ndarray) -> None:
        """`p` are samples of the parameters."""
        self._p = p[:, :_AVERAGED].mean(axis=1, keepdims=True)
        self._trial = np.random.default_rng(1).normal(size=(dim, 1))
        self._known: dict[bytes, Spectral | None] = {}

    def operator(self, linear: Node | None) -> Spectral | None:
        """A linear graph at typical parameters, if it has transforms and they make it diagonal."""
        if linear is None or not _transforms_in(linear):
            return None
        A = functools.partial(self._value, linear)
        if (key := A(self._trial).tobytes()) not in self._known:
            found = next(filter(None, (Spectral.of(A, basis) for basis in _bases(linear))), None)
            remember(self._known, key, found, _REMEMBERED)
        return self._known[key]

    def split(self, root: Node, sparse: Halves) -> Halves:
        """The part of `root` to be implicit, and the rest. `sparse` is that split without any transform.

        The stiffer of the two splits is taken.
        """
        for linear, rest in self._candidates(root) if _transforms_in(root) else ():
            if linear and not _has_nested_factors(linear) and self.operator(linear):
                return (linear, rest) if self._size(linear) > self._size(sparse[0]) else sparse
        return sparse

    def _candidates(self, root: Node) -> Iterator[Halves]:
        """Ever smaller linear parts, first with random coefficients and then without.

        Factors that vary on the grid are the first to become explicit, and next is all that passes no transform.
        """
        is_free_of_x = functools.cache(lambda node: "x" not in graph.inputs_of([node]))
        for is_factor in (is_free_of_x, lambda node: False):
            yield separated(root, _is_state, (), is_factor)
            linear, rest = separated(root, _is_state, self._varying_on_the_grid(root), is_factor)
            yield linear, rest
            if linear:
                linear, local = separated(linear, is_transform, (), is_factor)
                yield linear, graph.total(filter(None, (rest, local))) if local else rest

    def _varying_on_the_grid(self, root: Node) -> set[Node]:
        """The products with a factor that differs from point to point, such as a potential, outside the transforms."""
        depth: dict[Node, int] = {}  # It counts the transforms that have not been undone.
        for node in graph.in_order([root]):
            depth[node] = max((depth[operand] for operand in node.operands), default=0)
            if is_transform(node):
                depth[node] += -1 if node.name.startswith("i") else 1  # type: ignore[attr-defined]
        outside = ((product, factor) for product, factor in _factors(root).items() if depth[product] <= 0)
        return {product for product, factor in outside if np.ptp(self._value(factor, self._trial))}

    def _size(self, linear: Node | None) -> float:
        return float(np.linalg.norm(self._value(linear, self._trial))) if linear else 0.0

    def _value(self, node: Node, x: np.ndarray) -> np.ndarray:
        return graph.evaluate(node, {"x": x, "p": np.repeat(self._p, x.shape[1], axis=1)})


def _is_state(node: Node) -> bool:
    return isinstance(node, Input) and node.name == "x"
