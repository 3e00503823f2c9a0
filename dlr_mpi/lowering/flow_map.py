"""A time stepper that the user already has, as the drift (f(t, x, Δt) − x) / Δt of an Euler step."""

import contextlib

import numpy as np

from dlr_mpi.equation import terms
from dlr_mpi.lowering import rules
from dlr_mpi.lowering.graph import Node, constant, entrywise


@rules.drift_of.register
def _(term: terms.FlowMap, name: str, x: Node, context: rules.Context) -> Node | None:
    f, dt = term.f, context.dt
    end = context.call(lambda t, x, *p: f(t, x, dt, *p), name, (x.size,), x)
    return entrywise(np.multiply, entrywise(np.subtract, end, x), constant(1 / dt))


def ignores_dt(term: terms.FlowMap, t: float, dt: float, x: np.ndarray, *p: np.ndarray) -> bool:
    """Whether it moves `x`, and just as far in half of the time. It is then a map in discrete time."""
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        whole, half = (np.array(term.f(t, x.copy(), h, *map(np.copy, p))) for h in (dt, dt / 2))
        return np.array_equal(whole, half) and not np.array_equal(whole, x)
    return False
