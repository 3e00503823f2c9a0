"""Mistakes with fields, parameters, theta, solves and lists of noises are refused before the run."""

import numpy as np
import pytest
import scipy.sparse.linalg

import dlr_mpi as dlr

DIM, PARTICLES = 6, 200
B, A = np.ones((DIM, 1)), -np.eye(DIM)
OPERATOR = scipy.sparse.linalg.aslinearoperator(A)
TABLE = np.random.default_rng(0).uniform(size=(2, PARTICLES)) * [[1], [1e-12]]
NOISE = dlr.Additive(B)


def decay(t, x, p):
    return -p[0] * x


def two(random):
    return random.uniform(2)


def simulation(drift=lambda t, x: -x, noise=NOISE, solver=(), **more):
    sde = dlr.SDE(DIM, drift, noise, np.ones(DIM), **more)
    return dlr.Simulation(sde, **{"rank": 3, "particles": PARTICLES, "t_end": 0.1, "dt": 0.02} | dict(solver))


def solved_by(solve, A=OPERATOR, theta=1):
    return simulation(dlr.Linear(A, implicit=True, solve=solve, theta=theta))


def with_entry(value):
    table = TABLE.copy()
    table[1, 150] = value
    return table


MISTAKES = {
    "add up to 5 components, but dim is 6": lambda: simulation(fields={"u": 2, "v": 3}),
    "give a dict": lambda: simulation(fields=["u", "v"]),
    r"drift takes .* f\(t, x, p\), since": lambda: simulation(parameters=two),
    r"noise\[1\].g takes .* g\(t, x, p\)": lambda: simulation(
        decay, [NOISE, dlr.Diagonal(lambda t, x: x)], parameters=two
    ),
    r"observables\['a'\] takes": lambda: simulation(
        decay, parameters=two, observables={"a": dlr.Running(lambda t, x: x[0], "max")}
    ),
    "give the SDE its parameters": lambda: simulation(decay),
    "default for rate": lambda: simulation(lambda t, x, rate=2.0: -rate * x, parameters=two),
    "transpose it": lambda: simulation(decay, parameters=lambda random: two(random).T),
    "parameters returned shape": lambda: simulation(decay, parameters=lambda random: two(random)[0]),
    "a column for each particle": lambda: simulation(decay, parameters=(1.5, 2)),
    "only 2; give it a column for each": lambda: simulation(decay, parameters=TABLE.T),
    r"low \+ \(high - low\)": lambda: simulation(decay, parameters=lambda random: random.uniform(0.5, 1.5)),
    r"state has shape \(6, 7\) and p has shape \(2, 7\)": lambda: simulation(
        lambda t, x, p: np.arange(DIM) * x, parameters=two
    ),
    "takes p before dw": lambda: simulation(
        decay, dlr.MatrixFree(lambda t, x, p, dw: x * p[0] * dw[1], 2), parameters=two
    ),
    "samples for only 100": lambda: simulation(decay, parameters=TABLE[:, :100]),
    "NaN or infinite for particle 150": lambda: simulation(decay, parameters=with_entry(np.nan)),
    "depends on the other particles": lambda: simulation(lambda t, x, p: -p.mean() * x, parameters=two),
    "Linear's theta is 0.3": lambda: dlr.Linear(A, implicit=True, theta=0.3),
    "SemiImplicit's theta is 1.5": lambda: dlr.SemiImplicit(decay, theta=1.5),
    "add implicit=True": lambda: dlr.Linear(A, theta=0.5),
    "no term of its function": lambda: simulation(dlr.SemiImplicit(lambda t, x: np.sin(x))),
    "can't be found: .*sort": lambda: simulation(dlr.SemiImplicit(lambda t, x: -np.sort(x, axis=0))),
    "give Linear a solve": lambda: solved_by(None),
    "solve returned shape": lambda: solved_by(lambda dt, b: b[:, 0]),
    "residual of 0.041": lambda: solved_by(lambda dt, b: b / (1 - dt)),
    "for dt = 0.01": lambda: solved_by(lambda dt, b: b / 1.02, theta=0.5),
    "not told the time": lambda: solved_by(lambda dt, b: b / (1 + dt), lambda t: (1 + t) * OPERATOR),
    r"noise\[1\] is of type ndarray": lambda: simulation(noise=[NOISE, B]),
    "wrap each noise of a list": lambda: dlr.Stratonovich([NOISE, NOISE]),
    "did you mean 'max'": lambda: dlr.Running(decay, "maximum"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(dlr.InputError, match=message):
        MISTAKES[message]()


def test_a_solve_by_iteration_is_close_enough():
    K = -100 * np.diag(np.arange(1.0, DIM + 1))

    def solve(dt, b):
        return np.transpose([scipy.sparse.linalg.cg(np.eye(DIM) - dt * K, column)[0] for column in b.T])

    iterated, factorised = solved_by(solve, K), solved_by(None, K)
    for sim in (iterated, factorised):
        sim.run()
    np.testing.assert_allclose(iterated.variance(), factorised.variance(), rtol=1e-3)


def test_a_start_with_another_number_of_parameters_is_refused(tmp_path):
    simulation(decay, parameters=two).run(dlr.Output(tmp_path / "first.h5"))
    with pytest.raises(dlr.InputError, match="has 3 parameters a particle.* holds 2"):
        later = {"start": tmp_path / "first.h5", "t_end": 0.2}
        simulation(decay, parameters=lambda random: random.uniform(3), solver=later)


@pytest.mark.parametrize(
    ("before", "after", "named"),
    [
        ({"parameters": two}, {"parameters": lambda random: 2 * two(random)}, "parameters"),
        ({"parameters": TABLE}, {"parameters": with_entry(1.001 * TABLE[1, 150])}, "parameters"),
        ({"fields": {"u": 3, "v": 3}}, {"fields": {"u": 2, "v": 4}}, "field"),
        ({}, {"fields": {"u": 3, "v": 3}}, "field"),
    ],
)
def test_a_resume_with_other_parameters_or_fields_is_refused(before, after, named, tmp_path):
    def made(changes):
        return simulation(lambda t, x, p=None: -x, **changes)

    output = dlr.Output(tmp_path / "run.h5")
    for _ in made(before).steps(output):
        break
    with pytest.raises(dlr.InputError, match=f"cannot resume .*{named}"):
        made(after).run(output, resume=True)
    made(before).run(output, resume=True)
