"""Checking what a set of readings measures against the model."""

import math

import numpy as np

from dlr_mpi.common import checks
from dlr_mpi.equation import values
from dlr_mpi.equation.observations import Observations, matrix_of
from dlr_mpi.equation.schedule import Schedule
from dlr_mpi.equation.sde import Observable
from dlr_mpi.equation.terms import Running
from dlr_mpi.errors import InputError, RunError
from dlr_mpi.lowering.comparison import check_particle
from dlr_mpi.lowering.graph import Call, Matrix, Node, Operator, evaluate
from dlr_mpi.lowering.model import Model
from dlr_mpi.preflight.probe import Probe, trying


def operator_graph(
    model: Model, readings: Observations, key: str, t: float, x: np.ndarray, p: np.ndarray
) -> Node:
    """The graph of the operator, which `key` names in messages. A function is tried on the states `x` at `t`."""
    operator, wanted = readings.operator, readings.values.shape[1]
    node: Node
    if hasattr(operator, "shape"):
        if model.equation.is_complex:
            raise InputError(
                f"{key} is a list or a matrix, which would measure complex values, and readings are real; give a "
                "function, such as lambda t, x: np.vstack([x[:3].real, x[:3].imag])"
            )
        matrix = matrix_of(operator, model.dim, key)
        if values.is_operator(matrix):
            return Operator(wanted, (model.x,), lambda x: values.acted(matrix, x, key), key)
        return Matrix(wanted, (model.x,), matrix)
    f = (
        _named(model, operator, key)
        if isinstance(operator, str)
        else model.equation.observable(operator, key)
    )
    if isinstance(f, Running):
        raise InputError(
            f"{key} is a Running observable, which depends on the whole path, and an update can only correct the "
            "present state; make that quantity a component of the model, and measure the component"
        )
    operands = model.with_parameters(model.x)
    arrays = [x, p][: len(operands)]
    with trying(key):
        value = f(t, *(array.copy() for array in arrays))
    expected = ("o", x.shape[1]) if values.has_rows(value) else x.shape[1:]
    shape = values.real_array(value, expected, key).shape[:-1]
    if math.prod(shape) != wanted:
        holder = f"each row of {readings.file} has" if readings.file else "the readings have"
        raise InputError(
            f"{key} gives {math.prod(shape):,} values for a particle, but {holder} {wanted:,} beside the time; "
            "give a column of readings for each value, in order"
        )
    node = Call(wanted, operands, f, key, shape)
    try:
        with np.errstate(all="ignore"):
            check_particle(node, t, arrays, 0)
    except RunError as error:
        raise InputError(str(error)) from None
    return node


def operator_prints(probe: Probe, schedule: Schedule) -> dict[str, list[float]]:
    """Check each set's operator, and give a few numbers that tell it from any other, by its name in messages."""
    prints, (x, _, p) = {}, probe.point
    for number, each in enumerate(schedule.sets):
        if len(each.times):
            key, t = schedule.key(number), each.times.item(0)
            node = operator_graph(probe.model, each, key, t, x, p)
            with trying(key):
                Z = np.nan_to_num(evaluate(node, {"x": x, "p": p}, t), posinf=0, neginf=0)
            prints[key] = (np.random.default_rng(0).normal(size=len(Z)) @ Z).tolist()
    return prints


def _named(model: Model, name: str, key: str) -> Observable:
    observables = model.equation.observables
    if name not in observables:
        known = f"Its observables are {', '.join(map(repr, observables))}" if observables else "It has none"
        raise InputError(
            f"{key} is {name!r}, but the model has no such observable. {checks.suggestion(name, observables)}{known}"
        )
    return observables[name]
