"""The two things that graphs are lowered to: the pass that steps Y, and the values of some nodes."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from dlr_mpi.equation.schemes import Scheme
from dlr_mpi.equation.sources import Tile
from dlr_mpi.lowering import closing, graph
from dlr_mpi.lowering.assembler import Assembler
from dlr_mpi.lowering.graph import Capped, Node
from dlr_mpi.lowering.lifts import Closed, Lifts, Polynomial
from dlr_mpi.lowering.machine import Op
from dlr_mpi.lowering.model import Graphs, Model
from dlr_mpi.lowering.program import NOTHING
from dlr_mpi.lowering.shape import shape_of
from dlr_mpi.parallel.partition import slices

PARTS = ("drift", "noise")


def group_sizes(model: Model, rank: int) -> dict[str, int]:
    return {"Y": rank, "y": rank, "p": model.q, **{dw.name: dw.size for dw in model.dws}}


class Form:
    """The drift and the noise as sums of polynomials.

    The parts named in `sampled` may be sampled, and so may any term with `points`, unless `sampled` is None.
    """

    def __init__(
        self, model: Model, graphs: Graphs, rank: int, particles: int, sampled: Collection[str] | None
    ) -> None:
        self.graphs, self.rank, self.sampled = graphs, rank, sampled
        self.sizes = sizes = group_sizes(model, rank)
        self.monomials = (
            closing.small_products(sizes) if sampled else closing.exact_products(sizes, particles)
        )
        self.terms: dict[str, list[Node]] = {}
        self.closed: dict[str, list[Closed]] = {}
        for part, terms in zip(PARTS, (graphs.drift, graphs.noise), strict=True):
            closer = closing.Closing(part, self.monomials, sizes, part in (sampled or ()))
            if sampled is None:
                terms = {name: n.operands[0] if isinstance(n, Capped) else n for name, n in terms.items()}
            self.terms[part], self.closed[part] = closer.terms(terms.values()), closer.closed
        self.order = graph.in_order(term for terms in self.terms.values() for term in terms)
        place = {node: i for i, node in enumerate(self.order)}
        self.shape = (shape_of(self.order), *(tuple(map(place.get, self.terms[part])) for part in PARTS))

    def to_fit(self, *parts: str) -> list[Closed]:
        """The nodes that need sample rows and a lift, each after those that it uses."""
        return [node for part in parts or PARTS for node in self.closed[part] if not node.exact]


class Pass:
    """The program for Ỹ = Y + weights·features, and for the sums over the particles behind C and G.

    It serves every `Form` of one shape and rank. The sums are k rows: Σ Ỹ Ỹᵀ, a column for the caller, and then
    Σ Z featuresᵀ for the features that D has, which come first. With no scheme they stay zero.
    If a term is taken in full, the program also stores `projections`·features in some rows under Ỹ.
    """

    def __init__(
        self,
        model: Model,
        form: Form,
        rows: Mapping[str, np.ndarray],
        scheme: Scheme | None,
        projections: int,
    ) -> None:
        k, everything = form.rank, [node for part in PARTS for node in form.closed[part]]
        self._sizes = form.sizes | {n.group: n.size if n.exact else len(rows[n.group]) for n in everything}
        assembler = Assembler(form.order, form.monomials, self._sizes, model.noise_rows, rows)
        self.program = program = assembler.program

        used = {part: {m for term in form.terms[part] for m in form.monomials(term) or ()} for part in PARTS}
        in_D = used["drift"] | (used["noise"] if scheme and scheme.follows_noise else set())
        in_D |= {("Y",)} if scheme and not scheme.after_step else set()
        self.columns = {
            monomial: assembler.reserve(monomial) for monomial in (*sorted(in_D), *sorted(used["noise"]))
        }
        count, summed = program.rows, max((self.columns[monomial].stop for monomial in in_D), default=0)

        assembler.work_out()
        for monomial in self.columns:
            assembler.features(monomial)
        Y, weights = assembler.features(("Y",)).start, program.slot((k, count))
        program.emit(Op.ADVANCE, Y, k, 0, count, 0, weights)
        if scheme:
            program.emit(Op.GRAMIAN, Y, k)
            program.emit(Op.MOMENTS, Y, k, 0, summed, k + 1, not scheme.after_step)
        projections *= any(node.exact for node in everything)
        first, matrix = program.new_rows(projections), program.slot((projections, count))
        if projections:
            program.emit(Op.PRODUCT, first, projections, 0, count, -1, matrix)
            program.emit(Op.STORE, first, projections, k)
        self.projections = program.numbers_at(matrix, (projections, count))
        self.weights, self.sums = program.numbers_at(weights, (k, count)), np.zeros((k, k + 1 + summed))
        self._form: Form | None = None

    def bind(self, form: Form, t: float, modes: Any, centre: Any, fitted: Any) -> Mapping[Node, Polynomial]:
        """Set the numbers, but for `weights`, from what `Lifts.update` takes. Returns the polynomials of the terms."""
        if form is not self._form:
            terms = (place for places in form.shape[1:] for place in places)
            self._form = form
            self._lifts = Lifts(form.order, [*terms, *sorted(self.program.lifted)], self._sizes)
        self._lifts.update(t, modes, centre, fitted)
        self.program.bind(self._lifts)
        return self._lifts.of

    def features(self, t: float, Y: np.ndarray, tile: Tile) -> np.ndarray:
        """Those of a few particles, numbered as `columns` has them."""
        program, parts = self.program, []
        for some in slices(Y.shape[1], program.width):
            new = np.empty((len(Y) + len(self.projections), Y[:, some].shape[1]))
            program.run(t, NOTHING, Y[:, some], tile.dW[:, some], tile.p[:, some], new, self.sums.copy())
            parts.append(program.tile(len(new.T))[: self.weights.shape[1]].copy())
        return np.hstack(parts)


class Values:
    """The exact values of some nodes on low-rank particles. It keeps its program while their graph keeps its shape."""

    def __init__(self, model: Model, particles: int) -> None:
        """`particles` is about how many it will be asked for between two calls of `bind`."""
        self._model, self._particles = model, particles
        self._roots: Sequence[Node] = ()
        self._sizes: dict[str, int] = {}
        self._shape: Any = None

    def bind(self, roots: Sequence[Node], t: float, modes: np.ndarray, centre: np.ndarray) -> None:
        """`roots` are all different."""
        sizes = group_sizes(self._model, len(modes))
        if roots != self._roots or sizes != self._sizes:
            self._roots, self._sizes, self._order = roots, sizes, graph.in_order(roots)
            shape = (shape_of(self._order), len(modes), [self._order.index(root) for root in roots])
            if shape != self._shape:
                monomials = closing.exact_products(sizes, self._particles)
                assembler = Assembler(self._order, monomials, sizes, self._model.noise_rows, {})
                assembler.work_out(roots)
                self._shape, self.program = shape, assembler.program
            self._lifts = Lifts(self._order, sorted(self.program.lifted), sizes)
        self._t = t
        self._lifts.update(t, modes, lambda: centre, None)
        self.program.bind(self._lifts)

    def __call__(self, Y: np.ndarray, dW: np.ndarray, p: np.ndarray) -> np.ndarray:
        """The roots' values, one under another."""
        result = np.empty((sum(root.size for root in self._roots), Y.shape[1]))
        Y, dW, p = map(np.ascontiguousarray, (Y, dW, p))
        self.program.run(self._t, NOTHING, Y, dW, p, result)
        return result
