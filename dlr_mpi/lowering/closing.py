"""Making every term a polynomial, by closing what is not one: exactly, on all its rows, or by sampling a few."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from dlr_mpi.lowering import graph
from dlr_mpi.lowering.algebra import forcing_apart, is_global, linear_in, separated
from dlr_mpi.lowering.graph import Call, Capped, Entrywise, Input, MassSolve, Matrix, Node, Take, Varying
from dlr_mpi.lowering.lifts import MOST_FEATURES, Closed, Monomial, Monomials, count

_LARGEST_PRODUCT = 8_000_000  # Multiplying out two lifts may take an array of so many entries.
_PARTICLES_A_COLUMN = 8  # A column of a lift costs a step about as much as so many particles on tiles.
_FEW_FEATURES = 4


def exact_products(sizes: Mapping[str, int], particles: int) -> Monomials:
    """Multiplies out a product wherever that is cheaper than taking all its rows."""

    def worth_it(node: Node, left: Any, right: Any) -> bool:
        if any(group not in sizes for monomial in left | right for group in monomial):
            return False
        pairs = sum(count(a, sizes) for a in left) * sum(count(b, sizes) for b in right)
        features = sum(count(m, sizes) for m in {tuple(sorted(a + b)) for a in left for b in right})
        affordable = min(_LARGEST_PRODUCT // node.size, particles // _PARTICLES_A_COLUMN)
        return features <= node.size and pairs <= affordable

    return Monomials(sizes, worth_it)


def small_products(sizes: Mapping[str, int]) -> Monomials:
    """Multiplies out only what sampling would not beat. The rank has no say, so a fit outlives a change of it."""

    def few(monomials: Any) -> bool:
        groups = {group for monomial in monomials for group in monomial}
        known = groups <= sizes.keys() - {"Y", "y"}
        return known and sum(count(monomial, sizes) for monomial in monomials) <= _FEW_FEATURES

    def worth_it(node: Node, left: Any, right: Any) -> bool:
        return max(map(len, left | right)) <= 1 and (few(left) or few(right))

    return Monomials(sizes, worth_it)


def is_opaque(node: Node) -> bool:
    """Whether any row of it needs all of the state."""
    return any(
        (isinstance(each, Call) and not each.pointwise)
        or (isinstance(each, Varying) and each.operands[0].size > MOST_FEATURES and _is_noise(each))
        for each in graph.in_order([node])
    )


def _is_noise(node: Node) -> bool:
    return isinstance(node.operands[0], Input) and node.operands[0].name.startswith("dw")


def _taken_out(root: Node, wanted: Callable[[Node], bool]) -> tuple[Node | None, Node | None]:
    """As `separated`, but a constant stays with the rest, which it may cancel exactly."""
    if wanted(root):
        return root, None
    return separated(root, lambda node: wanted(node) and bool(graph.inputs_of([node])))


def _before_mixing(root: Node) -> list[Node]:
    """The values whose rows the last linear operations mix, such as a flux; or `root`, if they mix none.

    They are smoother than their differences, so fewer of their rows tell as much, and each needs less of the state.
    """

    def mixes(node: Node) -> bool:
        return isinstance(node, Take | Matrix) and all(o.size <= 2 * root.size for o in node.operands)

    def is_end(node: Node) -> bool:
        return not linear_in(node) or not isinstance(node, Entrywise)

    ends = list(filter(is_end, graph.in_order([root], stop=is_end)))
    if not any(map(mixes, ends)):
        return [root]
    return list(dict.fromkeys(each for end in ends for each in (end.operands if mixes(end) else [end])))


class Closing:
    """Closes one part of the equation, ``"drift"`` or ``"noise"``."""

    def __init__(self, part: str, monomials: Monomials, sizes: Mapping[str, int], sampling: bool) -> None:
        self._part, self._monomials, self._sizes, self._sampling = part, monomials, sizes, sampling
        self.closed: list[Closed] = []  # each after those that it needs

    def terms(self, terms: Iterable[Node]) -> list[Node]:
        """Polynomials with the same sum as `terms`."""
        polynomials: list[Node] = []
        sampled, whole = [], []
        for term in terms:
            if isinstance(term, Capped):
                (value,) = term.operands
                rows = value.operands[0] if isinstance(value, MassSolve) else value
                polynomials.append(self._close(value, [(rows, rows)], term.points))
                continue
            polynomial, rest = _taken_out(term, lambda node: self._monomials(node) is not None)
            local = forcing = None
            if rest and self._sampling:
                local, rest = _taken_out(rest, lambda node: not is_opaque(node))
            if local:  # The forcing is taken out, or each change of it would need a new fit.
                forcing, local = forcing_apart(local)
            polynomials += [part for part in (polynomial, forcing) if part]
            sampled += [local] if local else []
            whole += [rest] if rest else []
        if sampled:
            polynomials.append(self._sample(graph.total(sampled)))
        if whole:
            value = graph.total(whole)
            self.closed.append(Closed(value.size, (value,), f"{self._part} in full", True, value, value))
            polynomials.append(self.closed[-1])
        return polynomials

    def _sample(self, root: Node) -> Node:
        """Close as late as can be, since a later difference would magnify the error of a fit.

        Rows are passed back through local operations. A global one, such as an FFT, has no rows to pass: its
        result is fitted by rows of its operands, once it meets an operation that is not linear, or the end.
        """
        new: dict[Node, Node] = {}
        waiting: dict[Node, list[tuple[Node, Node]]] = {}  # the candidates for a fit: as given, and as closed

        def settled(node: Node) -> Node:
            if node in waiting:
                new[node] = self._close(node, waiting.pop(node))
            return new[node]

        def is_polynomial(node: Node) -> bool:
            return node not in waiting and self._monomials(new[node]) is not None

        def unmixed(value: Node) -> list[tuple[Node, Node]]:
            return [(node, new[node]) for node in _before_mixing(value) if not is_polynomial(node)]

        for node in graph.in_order([root]):
            rest = [operand for operand in node.operands if not is_polynomial(operand)]
            if rest and isinstance(node, MassSolve):
                waiting[node] = waiting.get(rest[0]) or unmixed(rest[0])
            elif (
                rest and linear_in(node) and (is_global(node) or any(operand in waiting for operand in rest))
            ):
                pairs = [pair for o in rest for pair in waiting.get(o) or [(o, new[o])]]
                waiting[node] = list(dict.fromkeys(pairs))
            else:
                new[node] = node.on(*map(settled, node.operands))
        if root not in waiting and not is_polynomial(root):
            waiting[root] = unmixed(root)
        return settled(root)

    def _close(self, value: Node, candidates: list[tuple[Node, Node]], points: int | None = None) -> Closed:
        given, closed = (graph.stacked(nodes) for nodes in zip(*candidates, strict=True))
        inputs = sorted(graph.inputs_of([value]) - {"x"})
        noises = [name for name in inputs if name != "p"]
        # A fit of a noise must stay odd in ΔW, or it would bring a drift with it.
        regressors: list[Monomial] = [] if noises and self._part == "noise" else [(), ("Y",)]
        # The drift of a step of several stages depends on ΔW too, and mostly in proportion to it.
        groups = noises if noises and self._part == "noise" else inputs
        regressors += [(group,) for group in groups if self._sizes[group] <= MOST_FEATURES // 4]
        group = f"{self._part} {len(self.closed)}"
        self.closed.append(
            Closed(value.size, (closed,), group, False, value, given, tuple(regressors), points)
        )
        return self.closed[-1]
