"""A step of several stages as one graph, in the form x + drift · Δt + noise that Euler's step has.

A stage is the drift's graph with another graph in the place of x. So the pass, the full-order step, the sampling and
the steering need to know nothing of the integrator.

Implicit terms, with the sum A x, take part as in an exponential integrator. A stage of length h, whose weighted
explicit slope is k, moves x by φ(h A) (h (A x + k) + b ΔW). With S = (I − γ h A)⁻¹, which is an implicit Euler step,

    φ = (γ/θ) S + (1 − γ/θ) S²,    γ = θ − √(θ² − θ/2).

This φ(z) is 1 + z/2 + O(z²), so the step has order 2, and it leaves 1 − 1/θ of the stiffest modes, as the θ-method
does. It is the trapezoidal rule at θ = 1/2, and it is L-stable at θ = 1. A steady state stays as it is.
"""

import dataclasses
import functools
import math
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from dlr_mpi.common.recent import remember
from dlr_mpi.equation import terms
from dlr_mpi.equation.grid import ListedGrid
from dlr_mpi.equation.integrators.tableau import Integrator
from dlr_mpi.equation.sde import Equation
from dlr_mpi.errors import InputError
from dlr_mpi.lowering import graph
from dlr_mpi.lowering.autonomy import ignores_time
from dlr_mpi.lowering.graph import Call, Capped, Node, Operator, Varying, constant, entrywise
from dlr_mpi.lowering.model import Graphs, ImplicitTerm, Model
from dlr_mpi.methods.implicit import Implicit

_ROUNDING = 4 * sys.float_info.epsilon  # t + Δt may miss the grid's own time by this share.
_KEPT = 8  # A run asks for the graphs of whole and half steps, traced or not, with beta or without.


def model_for(integrator: Integrator, equation: Equation, *arguments: Any) -> Model:
    """The model whose graphs are that integrator's step. The `arguments` are those of `Model`."""
    return StagedModel(integrator, equation, *arguments) if integrator.stages else Model(equation, *arguments)


class StagedModel(Model):
    """Its `graphs` are a whole step, implicit terms included, so it leaves no `implicit_terms` to follow them."""

    def __init__(self, integrator: Integrator, equation: Equation, *arguments: Any) -> None:
        for name, term in equation.drift.items():
            if isinstance(term, terms.FlowMap):
                raise InputError(
                    f"{name} is a FlowMap, which takes the whole step itself, so solver.integrator must be "
                    '"euler"; leave integrator out, or give the drift as a function f(t, x)'
                )
        drift = {name: _as_function(term) for name, term in equation.drift.items()}
        super().__init__(dataclasses.replace(equation, drift=drift), *arguments)
        self.integrator = integrator
        self.unstaged = functools.partial(Model, equation, *arguments)  # It makes the model for Euler's step.
        self._stiff_terms, self.implicit_terms = self.implicit_terms, []
        self._steps, self._solves = _Recent(), _Recent()

    def graphs(self, t: float, dt: float, traced: int = False, beta: float = 0.0) -> Graphs:
        """The same object comes back while the terms' graphs, Δt and the implicit matrices stay the same."""
        times = {0, 1 / 2, *(sum(stage.weights) for stage in self.integrator.stages)}
        terms_at = {c: Model.graphs(self, _later(t, c * dt), dt, traced, beta) for c in sorted(times)}
        middle = _later(t, dt / 2)
        matrices = [term.A(middle) for term in self._stiff_terms]

        def step() -> Graphs:
            solve = self._solves.get(dt, matrices, lambda: _Solves(self._stiff_terms, middle, self.p))
            return _whole_step(self.integrator, self.x, terms_at, solve, dt)

        return self._steps.get((dt, traced, beta), [*terms_at.values(), *matrices], step)


def _whole_step(
    integrator: Integrator, x: Node, terms_at: dict[float, Graphs], stiff: "_Solves", dt: float
) -> Graphs:
    """`terms_at` has the terms at t + c Δt, by c.

    The noise is b(t + Δt/2, x) ΔW, since a later state in b would turn Itô's integral into Stratonovich's. What a
    Stratonovich noise adds to the drift goes by that noise's name, and is likewise the same in all stages.
    """
    middle = terms_at[1 / 2]
    kicks = {name: _at_stage(node, x, x, dt / 2) for name, node in middle.noise.items()}
    corrections = [_at_stage(node, x, x, dt / 2) for name, node in middle.drift.items() if name in kicks]

    def slope(c: float, state: Node) -> Node:
        parts = [
            _at_stage(node, x, state, c * dt) for name, node in terms_at[c].drift.items() if name not in kicks
        ]
        return graph.total(parts + corrections or [constant(np.zeros(x.size))])

    @functools.cache
    def noise(c: float) -> dict[str, Node]:
        return {name: stiff.noise(c * dt, kick) for name, kick in kicks.items()}

    slopes = [slope(0, x)]
    for stage in integrator.stages:
        c = sum(stage.weights)
        mean = _sum((weight / c, k) for weight, k in zip(stage.weights, slopes, strict=True))
        moves = [(c * dt, stiff.drift(c * dt, x, mean)), *((stage.noise, kick) for kick in noise(c).values())]
        slopes.append(slope(c, _sum([(1, x), *moves])))
    mean = _sum(zip(integrator.weights, slopes, strict=True))
    return Graphs({"drift": stiff.drift(dt, x, mean)}, noise(1))


class _Solves:
    """What the implicit terms, as they are at `t`, make of a stage of length h. With no terms, φ = 1 and A = 0."""

    def __init__(self, stiff: Sequence[ImplicitTerm], t: float, p: Node) -> None:
        self._p = p
        self._terms = [
            dataclasses.replace(term, A=_always(term.A(t)), random=_always(term.random(t)), theta=1.0)
            for term in stiff
        ]
        self._theta = theta = max((term.theta for term in stiff), default=1.0)
        self._gamma = theta - math.sqrt(theta * (theta - 0.5))
        self._by_length: dict[float, Implicit] = {}

    def drift(self, h: float, x: Node, slope: Node) -> Node:
        """φ (A x + slope). It needs only solves, since S (A x + k) = (S (x + γ h k) − x) / (γ h)."""
        if not self._terms:
            return slope
        short = self._gamma * h
        change = entrywise(np.subtract, self._solved(h, _sum([(1, x), (short, slope)]), forced=True), x)
        return self._rest_of_phi(h, _sum([(1 / short, change)]))

    def noise(self, h: float, kick: Node) -> Node:
        """φ b ΔW."""
        return self._rest_of_phi(h, self._solved(h, kick)) if self._terms else kick

    def _rest_of_phi(self, h: float, solved: Node) -> Node:
        """φ v, given S v."""
        share = self._gamma / self._theta
        return _sum([(share, solved), (1 - share, self._solved(h, solved))])

    def _solved(self, h: float, operand: Node, forced: bool = False) -> Node:
        if h not in self._by_length:
            implicit = Implicit(self._terms, ListedGrid(np.array([0.0, self._gamma * h])))
            implicit.prepare(0)
            self._by_length[h] = implicit
        if own := self._by_length[h].own:
            operands, size = (operand, self._p), operand.size
            return Call(size, operands, lambda t, v, p: own(v, p, forced), "an implicit solve", (size,))
        return Operator(operand.size, (operand,), self._by_length[h], "an implicit solve")


def _always(value: Any) -> Callable[[float], Any]:
    return lambda t: value


class _Recent:
    """A few values, each of which is good while the objects that it was made from are the very same."""

    def __init__(self) -> None:
        self._known: dict[Any, tuple[list[Any], Any]] = {}

    def get(self, key: Any, sources: list[Any], make: Callable[[], Any]) -> Any:
        known = self._known.pop(key, None)
        if known is None or any(a is not b for a, b in zip(known[0], sources, strict=True)):
            known = sources, make()
        return remember(self._known, key, known, _KEPT)[1]


def _as_function(term: terms.Drift) -> terms.Drift:
    """A stage's state lies outside the modes, so pairs of modes don't give a `Quadratic` term's value there."""
    if isinstance(term, terms.Quadratic):
        return terms.Function(lambda t, x, *p: term.q(x, x.copy()))
    return term


def _sum(weighted: Iterable[tuple[float, Node]]) -> Node:
    return graph.total(
        node if weight == 1 else entrywise(np.multiply, node, constant(weight))
        for weight, node in weighted
        if weight
    )


def _later(t: float, offset: float) -> float:
    """t + offset, rounded down.

    So the last stage stays within its step: a forcing that switches at a time of the grid is seen to switch there,
    and a table that ends with the run is not read past its end.
    """
    return t + offset - _ROUNDING * (abs(t) + offset) if offset else t


def _at_stage(root: Node, x: Node, state: Node, offset: float) -> Node:
    """`root` with `state` in the place of `x`, and with its functions of t called `offset` later."""
    new = {x: state}
    for node in graph.in_order([root]):
        if node is not x:
            moved = node.on(*(new[operand] for operand in node.operands))
            # Rows of one stage do not give those of the next, so a cap on them can't be kept.
            new[node] = moved.operands[0] if isinstance(node, Capped) else _delayed(moved, offset)
    return new[root]


def _delayed(node: Node, offset: float) -> Node:
    if offset and isinstance(node, Varying):
        return dataclasses.replace(node, matrix_at=lambda t: node.matrix_at(_later(t, offset)))
    if (
        offset
        and isinstance(node, Call)
        and not (node.pointwise or ignores_time(getattr(node.f, "py_func", node.f)))
    ):

        def later(t: float, *values: np.ndarray) -> np.ndarray:
            return node.on_scratch(_later(t, offset), *values)

        return Call(node.size, node.operands, later, node.name, (node.size,))
    return node
