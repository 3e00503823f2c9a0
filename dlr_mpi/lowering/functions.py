"""A model's plain functions: tracing each where that pays and can be trusted, and knowing why where not."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numba.extending import is_jitted

from dlr_mpi.lowering import graph
from dlr_mpi.lowering.algebra import simplified
from dlr_mpi.lowering.comparison import CANCELLED, CheckedCall
from dlr_mpi.lowering.compiled_call import CompiledCall, compiles
from dlr_mpi.lowering.graph import Call, Node
from dlr_mpi.lowering.shape import shape_of

# A trace is made in every step. For each operation, that costs about as much as NumPy takes for so many entries.
# Setting the trace up costs as much as a few more operations.
_ENTRIES_AN_OPERATION, _MORE_OPERATIONS = 50_000, 6
_FEWEST_PARTICLES = 100  # With fewer, the modes are hardly fewer than the particles.
# A function of one state is called for each particle, and each of its operations then costs as much as these.
_ENTRIES_A_CALL = 1_500
# Compiling takes seconds. With so many particles it pays for any function of one state, and not for loops alone.
_PARTICLES_TO_COMPILE = 2_000
# In a step, each node of a graph costs as much as a compiled loop takes for so many entries. With many nodes, that
# soon adds up to the time for compiling.
_ENTRIES_A_NODE, _MANY_NODES = 15_000, 300
_ROUNDING = 1e-7  # A graph may differ by so much from its function, since a fine grid magnifies rounding.
_COMPILED = "; Numba compiles its loop over the particles"


@dataclass
class Finding:
    """What is known of one function."""

    graph: Node | None = None  # from the latest trace
    obstacle: str = ""  # why there is none
    advice: str = ""  # what to write so that there is one
    pays: bool | None = None  # settled at the run's first time, so that a resumed run does the same
    is_long: bool = False  # whether the latest trace was given up for its length
    compiled: bool = False  # whether Numba runs it where it has no graph
    has_source: bool = False  # whether it is Numba's and pointwise, with a source that may be traced
    mixes: bool = False  # whether a trace has seen it look at all particles at once
    trusted: dict[Any, bool] = field(default_factory=dict)  # by the shapes of its graphs


class Functions:
    """Traces the functions of one run. Nothing here is collective, and no choice depends on the process."""

    def __init__(
        self, particles: int, trial_inputs: Mapping[str, np.ndarray], start: float, vectorized: bool
    ) -> None:
        self.findings: dict[str, Finding] = {}
        self._particles, self._trial_inputs = particles, trial_inputs
        self._start, self._vectorized = start, vectorized

    def wanted(self, call: Call) -> bool:
        """Whether `call` should be traced in each step. If it should rather be compiled, this finds that out."""
        finding = self.findings.setdefault(call.name, Finding())
        if finding.pays is None:
            self._settle(call, finding)
            if not (self._vectorized or call.pointwise):
                self._try_compiling(call, finding)
        return bool(finding.pays)

    def untraced(self, call: Call) -> Call:
        """What to evaluate for a function that has no graph."""
        finding = self.findings.get(call.name)
        if finding and (finding.mixes or finding.compiled):
            return _as(CheckedCall if finding.mixes else CompiledCall, call)
        return call

    def graph(self, call: Call, t: float) -> Node | None:
        """What `call` computes at time `t`, or None with the reason in its finding."""
        finding = self.findings.setdefault(call.name, Finding())
        if finding.pays is None:
            self._settle(call, finding)
        finding.graph = self._trace(call, t, finding)
        return finding.graph

    def of_source(self, call: Call) -> Node | None:
        """The graph of a pointwise Numba function, which a fused loop can hold. It lasts, as the machine code does."""
        from dlr_mpi.lowering.tracing import Untraceable, trace

        with contextlib.suppress(Untraceable):
            root = simplified(trace(call.f.py_func, *call.operands)[0])  # type: ignore[attr-defined]
            if root.size == call.size and self._agree(root, call, self._start):
                return root
        self.findings[call.name].has_source = False
        return None

    def _settle(self, call: Call, finding: Finding) -> None:
        finding.has_source = call.pointwise and is_jitted(call.f)
        finding.graph = self._trace(call, self._start, finding)
        finding.pays = not (finding.is_long or is_jitted(call.f)) and self._pays(call, finding.graph)

    def _try_compiling(self, call: Call, finding: Finding) -> None:
        """For a function of one state that has no graph, or the long graph of a loop over cells."""
        nodes = len(graph.in_order([finding.graph])) if finding.graph else 0
        is_slow = nodes > _MANY_NODES and self._particles * call.size < _ENTRIES_A_NODE * nodes
        enough = _FEWEST_PARTICLES if finding.is_long or is_slow else _PARTICLES_TO_COMPILE
        if (finding.graph and not is_slow) or self._particles < enough:
            return
        with np.errstate(all="ignore"):
            operands = [graph.evaluate(node, self._trial_inputs, self._start) for node in call.operands]
            finding.compiled = compiles(_as(CompiledCall, call), self._start, *operands)
        if finding.compiled and is_slow:
            finding.graph, finding.pays = None, False
            finding.obstacle = f"its {nodes:,} operations, as of a Python loop, take too long to trace"
        finding.obstacle += _COMPILED * finding.compiled

    def _trace(self, call: Call, t: float, finding: Finding) -> Node | None:
        if is_jitted(call.f):
            finding.obstacle = "it is compiled by Numba"
            return None
        from dlr_mpi.lowering.tracing import Untraceable, trace

        try:
            root, shape = trace(call.f, *(() if call.pointwise else (t,)), *call.operands)
        except Untraceable as refusal:
            where = f"{refusal.file}, line {refusal.line}, " if refusal.file else ""
            quoted = f"`{refusal.source}`, " if refusal.source else ""
            finding.obstacle = f"{where}{quoted}has {refusal.operation}, which can't be traced"
            finding.obstacle += _COMPILED * finding.compiled
            finding.advice, finding.is_long = refusal.advice, refusal.is_long
            finding.mixes |= refusal.mixes
            return None
        root = simplified(root)
        key = (shape, shape_of(graph.in_order([root])))
        if key not in finding.trusted:
            finding.trusted[key] = shape == call.shape and self._agree(root, call, t)
        if finding.trusted[key]:
            return root
        finding.obstacle = "its trace gives other values than the function itself"
        finding.advice = (
            "let it depend on its arguments' values alone, and not on their types or earlier calls"
        )
        return None

    def _agree(self, root: Node, call: Call, t: float) -> bool:
        # A function that raises is left to the tiles, which report it.
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            traced, called = (graph.evaluate(node, self._trial_inputs, t).copy() for node in (root, call))
            size = np.abs(np.where(np.isfinite(called), called, 0.0))
            allowed = _ROUNDING * (size.max(axis=1, keepdims=True) + np.median(size)) + CANCELLED * size.max()
            alike = (np.abs(traced - called) <= allowed) | (traced == called)
            return bool((alike | (np.isnan(traced) & np.isnan(called))).all())
        return False

    def _pays(self, call: Call, root: Node | None) -> bool:
        """Whether tiles would cost more than tracing does. With no graph: whether to try again in later steps."""
        sizes = [node.size for node in graph.in_order([root or call]) if node.operands]
        on_tiles = self._particles * (sum(sizes) + 4 * call.operands[0].size)
        if not self._vectorized:
            on_tiles += self._particles * _ENTRIES_A_CALL * (len(sizes) + _MORE_OPERATIONS)
        tracing = _ENTRIES_AN_OPERATION * (len(sizes) + _MORE_OPERATIONS)
        return self._particles >= _FEWEST_PARTICLES and on_tiles >= tracing


def _as(kind: Any, call: Call) -> Any:
    return kind(call.size, call.operands, call.f, call.name, call.shape, call.pointwise)
