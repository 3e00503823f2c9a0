"""The implicit step of particles whose own matrices are all diagonal after one transform."""

from typing import Any

import numpy as np

from dlr_mpi.errors import InputError
from dlr_mpi.lowering import graph
from dlr_mpi.lowering.graph import Input, Node, Take, entrywise
from dlr_mpi.lowering.spectral import Basis, random_products
from dlr_mpi.methods.own_solves import AT_ONCE, WORST_ERROR, OwnSolves
from dlr_mpi.parallel.partition import slices


class SpectralSystem:
    """The graph of x ↦ S(p) x as Σ cⱼ(p) Sⱼ x, where c are the `coefficients`, and the first of them is 1."""

    def __init__(self, linear: Node) -> None:
        self.dim, products = linear.size, random_products(linear)
        factors = [
            entrywise(np.reciprocal, factor) if product.function is np.divide else factor
            for product, factor in products.items()
        ]
        self.coefficients = graph.stacked([graph.constant(1.0), *factors])
        c, first, new = Input(self.coefficients.size, (), "c"), 1, dict[Node, Node]()
        for node in graph.in_order([linear]):
            new[node] = node.on(*(new[operand] for operand in node.operands))
            if factor := products.get(node):  # type: ignore[call-overload]
                (other,) = (new[operand] for operand in node.operands if operand is not factor)
                new[node] = entrywise(
                    np.multiply, Take(factor.size, (c,), first + np.arange(factor.size)), other
                )
                first += factor.size
        self._of_coefficients = new[linear]

    def times(self, coefficients: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The product with (d + 1, n) columns, for one column of coefficients. No forcing meets their last row."""

        def value(c: np.ndarray) -> np.ndarray:
            inputs = {"x": x[:-1], "c": np.broadcast_to(c[:, None], (len(c), x.shape[1]))}
            return graph.evaluate(self._of_coefficients, inputs)

        return value(coefficients) + (coefficients[0] - 1) * value(0 * coefficients)


class SpectralSolves(OwnSolves):
    """A particle's factors are the inverses of its blocks in the `basis`."""

    def __init__(self, system: Node, basis: Basis, mass: Any, theta: float, name: str) -> None:
        self.system, self.mass, self.theta, self._name = SpectralSystem(system), mass, theta, name  # type: ignore[assignment]
        self._graph, self._basis, self._kept = system, basis, {}

    def __call__(self, X: np.ndarray, p: np.ndarray, forced: bool = True) -> np.ndarray:
        result, width = np.empty(X.shape), max(AT_ONCE // (len(X) * self._basis.channels), 1)
        for some in slices(X.shape[1], width):
            inverses, _ = self._factors(np.ascontiguousarray(p[:, some]))
            result[:, some] = self._applied(
                inverses, X[:, some] if self.mass is None else self.mass @ X[:, some]
            )
        return self.extrapolated(result, X)

    def _applied(self, blocks: np.ndarray, X: np.ndarray) -> np.ndarray:
        return self._basis.backward(np.einsum("knab,kbn->kan", blocks, self._basis.forward(X)))

    def _factorised(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def system(x: np.ndarray) -> np.ndarray:
            return graph.evaluate(self._graph, {"x": x, "p": np.tile(p, x.shape[1] // p.shape[1])})

        blocks, known = self._basis.blocks(system, p.shape[1]), np.empty((self.system.dim, p.shape[1]))
        known[:] = np.random.default_rng(0).uniform(1, 2, (len(known), 1))
        if np.nan_to_num(system(0 * known)).any():
            raise InputError(
                f"the implicit terms {self._name} have a transform, a random coefficient and a forcing between them, "
                "which can't be solved together; join them in one SemiImplicit"
            )
        try:
            inverses = 1 / blocks if self._basis.channels == 1 else np.linalg.inv(blocks)
        except np.linalg.LinAlgError:
            inverses = np.full_like(blocks, np.nan)
        # The blocks must give the system's value on a random state, and their inverses must not be huge.
        image = system(known)
        errors = np.abs(self._applied(blocks, known) - image).max(axis=0) / np.abs(image).max(axis=0)
        errors += np.finfo(float).eps * np.abs(inverses).max(axis=(0, 2, 3))
        if len(failed := np.flatnonzero(~(errors < WORST_ERROR))):
            raise InputError(
                f"the implicit matrix of {self._name} is singular, not finite, or not diagonal after its transform, "
                f"for a particle with the parameters {np.array2string(p[:, failed[0]], precision=4, threshold=8)}; "
                "check the signs of its coefficients, use a smaller dt, or leave only the stiffest term implicit"
            )
        return inverses, np.empty(0)
