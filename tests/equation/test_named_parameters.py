import numpy as np
import pytest

import dlr_mpi as dlr
from dlr_mpi.equation.sde import Equation


def named(random):
    return {"rate": 1 + random.uniform(1)[0], "load": random.normal(2), "gain": random.normal(1)}


def model(parameters):
    return dlr.SDE(2, lambda t, x, p: p[3] * p[1:3] - p[0] * x, None, np.ones(2), parameters=parameters)


def simulation(parameters):
    return dlr.Simulation(model(parameters), rank=2, particles=20, t_end=0.2, dt=0.1)


def test_a_mapping_gives_the_same_rows_as_an_array():
    plain = simulation(lambda random: np.vstack(list(named(random).values())))
    table = {"rate": plain.parameters[0], "load": plain.parameters[1:3], "gain": list(plain.parameters[3])}
    for given in (named, table):
        assert Equation.of(model(given)).parameter_names == ("rate", "load[0]", "load[1]", "gain")
        np.testing.assert_array_equal(simulation(given).parameters, plain.parameters)


def test_the_names_label_the_result(tmp_path):
    simulation(named).run(dlr.Output(tmp_path / "named.h5"))
    simulation(lambda random: random.uniform(4)).run(dlr.Output(tmp_path / "plain.h5"))
    with dlr.open(tmp_path / "named.h5") as one, dlr.open(tmp_path / "plain.h5") as other:
        assert one.parameter_names == ("rate", "load[0]", "load[1]", "gain")
        assert other.parameter_names == ("p[0]", "p[1]", "p[2]", "p[3]")


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        (lambda random: {}, "one name or more"),
        (lambda random: {1: random.normal(1)}, "printable text"),
        (lambda random: {"k": 2.0}, r"parameters\['k'\] has shape \(\)"),
        (lambda random: {"k": random.normal(2), "k[1]": random.normal(1)}, "all different"),
        (lambda random: {str((rows := random.normal(4)).shape): rows}, "same names"),
        ({"a": np.ones(20), "b": np.ones(19)}, r"parameters\['b'\] has shape \(19,\)"),
    ],
)
def test_refusals(parameters, message):
    with pytest.raises(dlr.InputError, match=message):
        simulation(parameters)
