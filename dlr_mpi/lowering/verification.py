"""Checking a model's functions on real states, throughout a run. Nothing here is collective.

A function must give each particle a value that depends on neither chance nor the other particles, and its trace
must give that value too. The checks before a run see starting states only.
"""

import contextlib
from collections.abc import Callable

import numpy as np

from dlr_mpi.equation.sources import Tile
from dlr_mpi.errors import RunError
from dlr_mpi.lowering import graph
from dlr_mpi.lowering.autonomy import ignores_time
from dlr_mpi.lowering.comparison import check_particle, differ
from dlr_mpi.lowering.graph import Call, Input, Node
from dlr_mpi.lowering.model import Graphs, Model

# A check takes so many entries of the states. Below the first number, a call costs Python's overhead alone.
_QUICK_ENTRIES, _THOROUGH_ENTRIES = 2**9, 2**14
# The steps between thorough checks are a third of those so far, within these bounds. That keeps their cost to a
# few percent of the cheapest steps. The upper bound is a prime, so that repeated runs are met at different times.
_SHORTEST_GAP, _LONGEST_GAP = 5, 509
_REMEMBERED_TIMES = 2**16


def verify(model: Model, t: float, dt: float, states: Callable[[], tuple[np.ndarray, Tile]]) -> None:
    """Call this in every step. Raises a `RunError` that names a function.

    `states` gives some real states (d, n) at the step's start, which stay as they are. Most calls don't need them.
    """
    model.once(_Verification, lambda: _Verification(model)).step(t, dt, states)


class _Verification:
    """The first step at each time has a quick check of the functions that read t, which may go wrong then alone.

    A thorough one, now and then, takes more particles, the observables and the traces.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._steps, self._next_thorough = 0, _SHORTEST_GAP
        self._times: set[float] = set()
        self._graphs: Graphs | None = None
        self._terms: list[Call] = []
        self._any_reads_time = True

    def step(self, t: float, dt: float, states: Callable[[], tuple[np.ndarray, Tile]]) -> None:
        self._steps += 1
        thorough = self._steps >= self._next_thorough
        if thorough:
            self._next_thorough += min(max(self._steps // 3, _SHORTEST_GAP), _LONGEST_GAP)
        elif t in self._times or not self._any_reads_time:
            return
        if len(self._times) == _REMEMBERED_TIMES:
            self._times.clear()
        self._times.add(t)
        model, graphs = self._model, Model.graphs(self._model, t, dt)  # These have no integrator's stages.
        if graphs is not self._graphs:
            self._graphs, self._terms = graphs, _calls([*graphs.drift.values(), *graphs.noise.values()])
        calls = [call for call in self._terms if not (call.pointwise or ignores_time(call.f))]
        self._any_reads_time = bool(calls)
        if thorough:
            calls = self._terms + _calls([model.observable(name, t) for name in model.equation.observables])
        X, tile = states()
        columns, inputs = self._columns(X, thorough), model.inputs(X, tile)
        with np.errstate(all="ignore"):
            for call in calls:
                self._check(call, t, [inputs[name][:, columns] for name in _names(call)], thorough)

    def _columns(self, X: np.ndarray, thorough: bool) -> slice | list[int]:
        """They change from step to step. A thorough check adds those that hold the extreme entries."""
        dim, count = X.shape
        width = min(max((_THOROUGH_ENTRIES if thorough else _QUICK_ENTRIES) // dim, 1), count)
        first = self._steps % (count - width + 1)
        if not thorough:
            return slice(first, first + width)
        return sorted({*range(first, first + width), int(X.argmin()) % count, int(X.argmax()) % count})

    def _check(self, call: Call, t: float, operands: list[np.ndarray], thorough: bool) -> None:
        try:
            check_particle(call, t, operands, self._steps % operands[0].shape[1])
        except RunError:
            raise
        except Exception:  # The step itself reports a function that fails, if it needs that function.
            return
        functions = self._model.functions
        finding = functions.findings.get(call.name)
        root = thorough and finding and finding.graph and functions.graph(call, t)
        if root and _trace_differs(root, call, t, operands):
            raise RunError(
                f"{call.name} gives other values than its trace, on states that the run has reached; let it "
                "depend on the values of its arguments alone, or pass trace=False"
            )


def _calls(roots: list[Node]) -> list[Call]:
    """The calls of users' functions on the model's own inputs."""
    calls = (node for node in graph.in_order(roots) if isinstance(node, Call))
    return [call for call in calls if len(_names(call)) == len(call.operands)]


def _names(call: Call) -> list[str]:
    return [operand.name for operand in call.operands if isinstance(operand, Input)]


def _trace_differs(root: Node, call: Call, t: float, operands: list[np.ndarray]) -> bool:
    def traced(*arrays: np.ndarray) -> np.ndarray:
        return graph.evaluate(
            root, dict(zip(_names(call), map(np.ascontiguousarray, arrays), strict=True)), t
        ).copy()

    with contextlib.suppress(Exception):
        return differ(traced, lambda *arrays: call.at(t, *arrays).copy(), operands)
    return False
