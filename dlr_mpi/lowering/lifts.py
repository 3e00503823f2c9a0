"""Values that are a lift times a few features: polynomials in Y, ΔW, the parameters and sampled rows.

Features come in *groups*: ``"Y"``; ``"y"``, which is Y less a typical particle's; ``"p"``; ``"dw0"``...; and the rows
of each `Closed` node.

A *monomial* is a sorted tuple of groups. Its features are the products of one from each, and those of the empty one are
the number 1. A polynomial maps its monomials to their lifts, each (size, features).
"""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from dlr_mpi.equation import values
from dlr_mpi.lowering.algebra import linear_in
from dlr_mpi.lowering.graph import Bilinear, Constant, Entrywise, Input, Matrix, Node, Take, Varying, in_order

Monomial = tuple[str, ...]
Polynomial = dict[Monomial, Any]  # a lift is dense or sparse, or None for the identity

MOST_FEATURES = 256  # The lift of a wider group, other than Y, is not worked on as a dense array.


@dataclass(frozen=True, eq=False, repr=False)
class Closed(Node):
    """A value whose features are rows of its one operand, and whose lift is given from outside.

    If it is `exact`, they are all the rows, and the lift is the identity. Otherwise they are a few, and the lift
    is fitted to `value` by those rows of `candidates` and the features of `regressors`. Those two are free of
    `Closed` nodes.
    """

    group: str
    exact: bool
    value: Node
    candidates: Node
    regressors: tuple[Monomial, ...] = ()
    points: int | None = None


def count(monomial: Monomial, sizes: Mapping[str, int]) -> int:
    """Its number of features, given that of each group."""
    powers = ((sizes[group], len(list(same))) for group, same in itertools.groupby(monomial))
    return math.prod(math.comb(size + power - 1, power) for size, power in powers)


@functools.lru_cache(maxsize=64)
def factors(monomial: Monomial, sizes: tuple[int, ...]) -> np.ndarray:
    """For each feature, its factor's place in each of the monomial's groups, whose sizes are given."""
    choices = [
        itertools.combinations_with_replacement(range(size), len(list(same)))
        for (_, size), same in itertools.groupby(zip(monomial, sizes, strict=True))
    ]
    rows = [sum(choice, ()) for choice in itertools.product(*choices)]
    return np.array(rows, np.int64).reshape(len(rows), len(monomial))


def _centred(monomials: Any) -> set[Monomial]:
    """Products are taken about a particle. About zero, (x − c)² would lose its digits where c is large."""
    return {m for monomial in monomials for m in ([(), ("y",)] if monomial == ("Y",) else [monomial])}


class Monomials:
    """Tells which nodes are polynomials, and in what."""

    def __init__(self, sizes: Mapping[str, int], worth_it: Callable[[Node, Any, Any], bool]) -> None:
        """`worth_it` says whether to multiply out a product, given the monomials of its two factors."""
        self._sizes, self._worth_it = sizes, worth_it
        self._known: dict[Node, frozenset[Monomial] | None] = {}

    def __call__(self, node: Node) -> frozenset[Monomial] | None:
        if node not in self._known:
            for each in in_order([node], stop=self._known.__contains__):
                if each not in self._known:
                    found = self._of(each, [self._known[operand] for operand in each.operands])
                    self._known[each] = None if found is None else frozenset(found)
        return self._known[node]

    def is_wide(self, monomials: Any) -> bool:
        return any(self._sizes.get(g, 0) > MOST_FEATURES for m in monomials for g in m if g not in "Yy")

    def _of(self, node: Node, operands: list[Any]) -> Any:
        if isinstance(node, Constant):
            return {()}
        if isinstance(node, Input):
            return {("Y" if node.name == "x" else node.name,)}
        if isinstance(node, Closed):
            return {(node.group,), *node.regressors}
        if None in operands:
            return None
        if isinstance(node, Matrix | Varying) and isinstance(node.operands[0], Input):
            return operands[0]  # the matrix itself is the lift, however wide
        if any(map(self.is_wide, operands)):
            return None
        if isinstance(node, Bilinear):
            return {("Y", "Y")}
        if places := linear_in(node):
            return frozenset.union(*(operands[place] for place in places))
        if isinstance(node, Entrywise) and node.function is np.multiply:
            left, right = map(_centred, operands)
            if self._worth_it(node, left, right):
                return {tuple(sorted(a + b)) for a in left for b in right}
        return None


class Lifts:
    """The polynomials of some nodes, and of all that they need. `update` brings them to the modes of a step."""

    def __init__(self, order: Sequence[Any], wanted: Sequence[int], sizes: Mapping[str, int]) -> None:
        """`wanted` are places in `order`."""
        self.order, self._sizes = order, sizes
        self.of: dict[Node, Polynomial] = {}
        self._pending = in_order(
            [order[place] for place in wanted], stop=lambda node: isinstance(node, Closed)
        )
        self._moving: dict[Node, None] = {}  # those that change from step to step
        for node in self._pending:
            fresh = isinstance(node, Varying) or (isinstance(node, Input) and node.name == "x")
            if (
                not node.exact
                if isinstance(node, Closed)
                else fresh or any(o in self._moving for o in node.operands)
            ):
                self._moving[node] = None

    def update(self, t: float, modes: np.ndarray, centre: Callable[[], np.ndarray], fitted: Any) -> None:
        """X is modesᵀ Y, and ``centre()`` a typical Y. ``fitted(group)`` is the polynomial of a sampled group."""
        self._t, self._modes, self._centre, self._fitted = t, modes, centre, fitted
        for node in self._pending:
            self.of[node] = _RULES.get(type(node), Lifts._of_operation)(self, node)
        self._pending = list(self._moving)

    @property
    def centre(self) -> np.ndarray:
        return self._centre()

    def _of_input(self, node: Input) -> Polynomial:
        return {("Y",): self._modes.T} if node.name == "x" else {(node.name,): None}

    def _of_constant(self, node: Constant) -> Polynomial:
        return {(): node.values[:, None]}

    def _of_closed(self, node: Closed) -> Polynomial:
        return {(node.group,): None} if node.exact else self._fitted(node.group)

    def _of_bilinear(self, node: Bilinear) -> Polynomial:
        return {("Y", "Y"): _on_pairs(node, self._modes)}

    def _of_matrix(self, node: Matrix | Varying) -> Polynomial:
        matrix = node.matrix if isinstance(node, Matrix) else node.matrix_at(self._t)
        return {monomial: _times(matrix, lift) for monomial, lift in self.of[node.operands[0]].items()}

    def _of_operation(self, node: Node) -> Polynomial:
        operands, places = [self.of[operand] for operand in node.operands], linear_in(node)
        if not places:
            return self._product(*map(self._about_the_centre, operands))
        monomials = dict.fromkeys(monomial for place in places for monomial in operands[place])
        return {monomial: self._linear(node, operands, places, monomial) for monomial in monomials}

    def _linear(self, node: Node, operands: list[Polynomial], places: Any, monomial: Monomial) -> np.ndarray:
        width = count(monomial, self._sizes)
        lifts = []
        for i, (operand, polynomial) in enumerate(zip(node.operands, operands, strict=True)):
            if i not in places:
                lifts.append(polynomial[()])
            elif monomial in polynomial:
                lifts.append(np.ascontiguousarray(dense(polynomial[monomial], width)))
            else:
                lifts.append(np.zeros((1, 1) if isinstance(node, Entrywise) else (operand.size, width)))
        lift = node.apply(*lifts)
        return lift if isinstance(node, Take) else np.broadcast_to(lift, (node.size, width))

    def _about_the_centre(self, polynomial: Polynomial) -> Polynomial:
        moved = {m: dense(lift, count(m, self._sizes)) for m, lift in polynomial.items() if m != ("Y",)}
        if (lift := polynomial.get(("Y",))) is not None:
            moved[("y",)] = moved.get(("y",), 0.0) + lift
            moved[()] = moved.get((), 0.0) + lift @ self.centre[:, None]
        return moved

    def _product(self, left: Polynomial, right: Polynomial) -> Polynomial:
        product: Polynomial = {}
        for (a, first), (b, second) in itertools.product(left.items(), right.items()):
            monomial = tuple(sorted(a + b))
            lift = (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)
            if a and b:
                lift = lift @ _collecting(a, b, tuple(self._sizes[group] for group in a + b))
            product[monomial] = product.get(monomial, 0.0) + lift
        return product


_RULES: dict[type, Callable[[Lifts, Any], Polynomial]] = {
    Input: Lifts._of_input,
    Constant: Lifts._of_constant,
    Closed: Lifts._of_closed,
    Bilinear: Lifts._of_bilinear,
    Matrix: Lifts._of_matrix,
    Varying: Lifts._of_matrix,
}


@functools.lru_cache(maxsize=64)
def _collecting(a: Monomial, b: Monomial, sizes: tuple[int, ...]) -> Any:
    """The matrix that adds the products of a's and b's features into those of their joint monomial."""
    joint = sorted(zip(a + b, sizes, strict=True))
    groups, joint_sizes = zip(*joint, strict=True)
    place = {tuple(row): i for i, row in enumerate(factors(groups, joint_sizes).tolist())}
    pairs = itertools.product(factors(a, sizes[: len(a)]).tolist(), factors(b, sizes[len(a) :]).tolist())
    columns = [place[tuple(i for _, i in sorted(zip(a + b, x + y, strict=True)))] for x, y in pairs]
    rows = np.arange(len(columns))
    return scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), (len(rows), len(place)))


def _on_pairs(node: Bilinear, modes: np.ndarray) -> np.ndarray:
    first, second = factors(("Y", "Y"), (len(modes),) * 2).T
    u, v = modes[first].T, modes[second].T
    lift = node.pair(u, v).copy()  # The function may reuse its output array.
    lift += node.pair(v, u)
    lift *= np.where(first == second, 0.5, 1.0)
    return lift


def _times(matrix: Any, lift: Any) -> Any:
    if type(matrix) is type(lift) is np.ndarray:
        return matrix.dot(lift)
    if lift is None and not values.is_operator(matrix):
        return matrix
    return values.acted(matrix, dense(lift, matrix.shape[1]), "an operator")


def dense(lift: Any, width: int) -> np.ndarray:
    return lift if type(lift) is np.ndarray else np.eye(width) if lift is None else values.dense(lift)
