"""What a model computes, as a graph of a few kinds of operation.

A node stands for a real (size, n) array: `size` numbers for each particle, alike for all of them. Shapes are
flattened away, truth values are 0.0 and 1.0, and a complex value is two nodes.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dlr_mpi.equation.values import acted, real_array


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    size: int
    operands: tuple["Node", ...]

    def apply(self, *values: np.ndarray) -> np.ndarray:
        """This node's value from its operands', which stay as they are."""
        raise NotImplementedError

    def at(self, t: float, *values: np.ndarray) -> np.ndarray:
        """As `apply`, for any kind of node: some need the time."""
        return self.apply(*values)

    def on(self, *operands: "Node") -> "Node":
        """The same operation on other operands."""
        return self if operands == self.operands else dataclasses.replace(self, operands=operands)


@dataclass(frozen=True, eq=False, repr=False)
class Input(Node):
    """The state ``"x"``, the parameters ``"p"``, or one noise's Brownian increments: ``"dw0"``, ``"dw1"``..."""

    name: str


@dataclass(frozen=True, eq=False, repr=False)
class Constant(Node):
    """The same for every particle. `values` is (size,), and no one else holds it."""

    values: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Take(Node):
    """Entries of the operands, which are numbered as if stacked. `index` is (size,), and may repeat."""

    index: np.ndarray

    def apply(self, *values: np.ndarray) -> np.ndarray:
        return (values[0] if len(values) == 1 else np.vstack(values)).take(self.index, axis=0)


@dataclass(frozen=True, eq=False, repr=False)
class Matrix(Node):
    """A dense or CSR matrix times the one operand."""

    matrix: Any

    def apply(self, *values: np.ndarray) -> np.ndarray:
        return self.matrix @ values[0]


@dataclass(frozen=True, eq=False, repr=False)
class Operator(Node):
    """A linear map known only by its action, such as an FFT: from the operands' (·, n) arrays to (size, n)."""

    action: Callable[..., np.ndarray]
    name: str
    dims: tuple[int, ...] = ()  # Where a trace knows them, these are one particle's operand's shape,
    axes: tuple[int, ...] = ()  # and the axes along which the map acts.

    def apply(self, *values: np.ndarray) -> np.ndarray:
        return self.action(*values)


@dataclass(frozen=True, eq=False, repr=False)
class MassSolve(Operator):
    """The solve with a mass matrix. Where its value is sampled, the rows are those of its one operand."""


@dataclass(frozen=True, eq=False, repr=False)
class Entrywise(Node):
    """A function of doubles, entry by entry: a ufunc with one result, `numpy.where`, or the like.

    Every operand has this node's size, but for a `Constant`, which may have size 1. The result is cast to doubles.
    """

    function: Callable[..., Any]

    def apply(self, *values: np.ndarray) -> np.ndarray:
        return np.asarray(self.function(*values), np.float64)


@dataclass(frozen=True, eq=False, repr=False)
class Varying(Node):
    """The matrix or operator ``matrix_at(t)`` times the one operand."""

    matrix_at: Callable[[float], Any]

    def at(self, t: float, *values: np.ndarray) -> np.ndarray:
        return acted(self.matrix_at(t), values[0], "an operator")


@dataclass(frozen=True, eq=False, repr=False)
class Bilinear(Node):
    """``pair(x, x)`` of the state, where `pair` is linear in each argument."""

    pair: Callable[[np.ndarray, np.ndarray], np.ndarray]

    def apply(self, *values: np.ndarray) -> np.ndarray:
        return self.pair(values[0], values[0])


@dataclass(frozen=True, eq=False, repr=False)
class Call(Node):
    """A user's ``f(t, *operands)``, whose inside is not known. `shape` is its result's, for one particle.

    One that is `pointwise` is ``f(operand)`` instead, and can be taken at any rows.
    """

    f: Callable[..., Any]
    name: str
    shape: tuple[int, ...]
    pointwise: bool = False

    def at(self, t: float, *values: np.ndarray) -> np.ndarray:
        return self.on_scratch(t, *[value.copy() for value in values])

    def on_scratch(self, t: float, *values: np.ndarray) -> np.ndarray:
        """The value, from arrays that `f` may change. It may be one of them, or an array that `f` reuses."""
        if self.pointwise:
            return real_array(self.f(*values), values[0].shape, self.name)
        count = values[0].shape[1]
        return real_array(self.f(t, *values), (*self.shape, count), self.name).reshape(self.size, count)


@dataclass(frozen=True, eq=False, repr=False)
class Capped(Node):
    """The one operand, which is to be sampled at `points` rows or fewer."""

    points: int

    def apply(self, *values: np.ndarray) -> np.ndarray:
        return values[0]


def constant(values: Any) -> Constant:
    flat = np.array(values, np.float64).ravel()
    return Constant(flat.size, (), flat)


def entrywise(function: Callable[..., Any], *operands: Node) -> Entrywise:
    return Entrywise(max(operand.size for operand in operands), operands, function)


def total(terms: Iterable[Node]) -> Node:
    return functools.reduce(functools.partial(entrywise, np.add), terms)


def stacked(parts: Sequence[Node]) -> Node:
    size = sum(part.size for part in parts)
    return parts[0] if len(parts) == 1 else Take(size, tuple(parts), np.arange(size))


def in_order(roots: Iterable[Node], stop: Callable[[Node], bool] = lambda node: False) -> list[Node]:
    """The nodes that `roots` need, each after its operands. Those of a node that `stop` picks are not followed."""
    order: dict[Node, None] = {}
    pending = [(root, False) for root in reversed(list(roots))]
    while pending:
        node, expanded = pending.pop()
        if node in order:
            continue
        if expanded or stop(node):
            order[node] = None
        else:
            pending += [(node, True), *((operand, False) for operand in reversed(node.operands))]
    return list(order)


def inputs_of(roots: Iterable[Node]) -> set[str]:
    return {node.name for node in in_order(roots) if isinstance(node, Input)}


def depending_on(name: str, roots: Iterable[Node]) -> set[Node]:
    """The nodes that need the input `name`, with that input."""
    found: set[Node] = set()
    for node in in_order(roots):
        if (isinstance(node, Input) and node.name == name) or not found.isdisjoint(node.operands):
            found.add(node)
    return found


class Evaluator:
    """Gives the values of `roots` in full, by NumPy, holding none for longer than it is needed."""

    def __init__(self, roots: Sequence[Node]) -> None:
        order, wanted = in_order(roots), set(roots)
        last_user = {operand: node for node in order for operand in node.operands}
        self._inputs = [(node, node.name) for node in order if isinstance(node, Input)]
        self._given = [node for node, _ in self._inputs if node in wanted]
        self._plan: list[tuple[Any, ...]] = []
        for node in (node for node in order if not isinstance(node, Input)):
            spent = [operand for operand in set(node.operands) if last_user[operand] is node]
            at = None if isinstance(node, Constant) else node.at
            lends = isinstance(node, Call | Bilinear)  # a user's function may hand out the same array again
            self._plan.append((node, at, lends, spent, node in wanted, node in last_user))

    def __call__(self, inputs: Mapping[str, np.ndarray], t: float) -> Iterator[tuple[Node, np.ndarray]]:
        """Each root with its value, which is good until the next is asked for, and must not be changed."""
        values: dict[Node, np.ndarray] = {node: inputs[name] for node, name in self._inputs}
        for given in self._given:
            yield given, values[given]
        lent: Any = None
        for node, at, lends, spent, is_root, is_used in self._plan:
            if lends:
                if lent in values:
                    values[lent] = values[lent].copy()
                lent = node
            if at:
                value = at(t, *map(values.__getitem__, node.operands))
            else:
                count = next(iter(inputs.values())).shape[1]
                value = np.broadcast_to(node.values[:, None], (node.size, count))
            for operand in spent:
                del values[operand]
            if is_root:
                yield node, value
            if is_used:
                values[node] = value


def evaluate(root: Node, inputs: Mapping[str, np.ndarray], t: float = 0.0) -> np.ndarray:
    """The value of `root`, in full, given the (·, n) `inputs` by name. It may be one of them, or read-only."""
    return next(Evaluator([root])(inputs, t))[1]
