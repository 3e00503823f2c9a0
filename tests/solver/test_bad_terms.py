"""A term that is not what it claims to be, or that the step would blow up, is refused."""

import re

import numpy as np
import pytest
import scipy.sparse

import dlr_mpi as dlr
from tests import equations
from tests.harness import final


def simulation(drift, dim=12, **settings):
    sde = dlr.SDE(
        dim=dim, drift=drift, noise=dlr.Additive(np.ones((dim, 1))), initial=lambda r: r.normal(dim)
    )
    return dlr.Simulation(sde, **{"rank": 2, "particles": 20, "t_end": 1.0, "dt": 0.01} | settings)


@pytest.mark.parametrize("dim", [100, 10_000])
def test_an_unstable_step_is_refused_with_a_stable_one(dim):
    with pytest.raises(dlr.InputError, match="implicit") as refusal:
        dlr.Simulation(dlr.models.sadr(dim=dim), rank=5, particles=20, t_end=1, dt=0.01)
    limit = 2 / (4 * 0.05 * dim**2)
    numbers = map(float, re.findall(r"\d+\.?\d*(?:e-?\d+)?", str(refusal.value)))
    offered = [number for number in numbers if limit / 4 < number <= 1.001 * limit]
    assert offered
    dlr.Simulation(dlr.models.sadr(dim=dim), rank=5, particles=20, t_end=1, dt=offered[-1])


HEAT = equations.differences(12)[1]  # stable up to dt = 0.00353


@pytest.mark.parametrize(
    "drift",
    [
        dlr.Linear(HEAT),
        dlr.Linear(lambda t: HEAT),
        dlr.Linear(lambda t: t * HEAT),
        dlr.Linear(HEAT / 100, mass=scipy.sparse.eye_array(12) / 100),
        [dlr.Linear(HEAT / 4), dlr.Linear(HEAT / 4)],
        dlr.Linear(np.diag([300.0, -250.0] + [-1.0] * 10)),
    ],
    ids=["constant", "function", "stiff later", "through the mass", "as a sum", "beside growth"],
)
def test_every_form_of_an_unstable_term(drift):
    with pytest.raises(dlr.InputError, match="implicit"):
        simulation(drift)


def test_the_longest_step_of_a_grid_counts():
    with pytest.raises(dlr.InputError, match="implicit"):
        simulation(dlr.Linear(HEAT), t_end=None, dt=None, times=[0, 0.001, *np.linspace(0.002, 1, 50)])


@pytest.mark.parametrize(
    "A",
    [
        0.34 * HEAT,
        3 * np.eye(12),
        np.kron(np.eye(6), [[0, 5], [-5, 0]]),
        np.kron(np.eye(6), [[-0.01, 5], [-5, -0.01]]),
        equations.differences(12, "wrap")[0],
        np.zeros((12, 12)),
    ],
    ids=["just stable", "growth", "oscillation", "lightly damped", "advection", "zero"],
)
def test_a_model_that_grows_or_oscillates_is_not_refused(A):
    assert np.isfinite(final(simulation(dlr.Linear(A)))).all()


@pytest.mark.parametrize(
    "q",
    [
        lambda u, v: u * u,
        lambda u, v: u * v + u,
        lambda u, v: u * v + 1,
        lambda u, v: np.abs(u) * v,
        lambda u, v: u * np.sin(v),
        lambda u, v: u * v.mean(axis=1, keepdims=True),
    ],
)
def test_q_must_be_bilinear_column_by_column(q):
    with pytest.raises(dlr.InputError, match="bilinear|not linear in u and in v|other particles"):
        simulation(dlr.Quadratic(q))


@pytest.mark.parametrize("points", [None, 6])
@pytest.mark.parametrize(
    "f",
    [
        lambda u: u - u.mean(),
        lambda u: np.roll(u, 1, axis=0),
        lambda u: np.cumsum(u, axis=-1),
        lambda u: np.arange(12.0)[:, None] * u,
    ],
)
def test_f_must_work_entry_by_entry(f, points):
    with pytest.raises(dlr.InputError, match="entry"):
        simulation(dlr.Pointwise(f, points=points))


def test_an_f_with_a_narrow_domain_is_judged_on_the_models_own_values():
    sde = dlr.SDE(
        dim=5, drift=dlr.Pointwise(np.log), noise=dlr.Additive(np.full((5, 1), 0.01)), initial=np.arange(2, 7)
    )
    assert np.isfinite(final(dlr.Simulation(sde, rank=3, particles=20, t_end=0.1, dt=0.01))).all()


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_singular_implicit_matrix(form):
    with pytest.raises(dlr.InputError, match="singular"):
        simulation(dlr.Linear(form(np.diag([4.0] + [-1.0] * 11)), implicit=True), dt=0.25)


def test_a_singular_mass_matrix():
    with pytest.raises(dlr.InputError, match="singular"):
        simulation(dlr.Linear(-np.eye(12), mass=np.diag([0.0] + [1.0] * 11)))


def test_fewer_points_than_the_rank():
    with pytest.raises(dlr.InputError, match=r"(?s)(?=.*points)(?=.*rank)"):
        simulation(dlr.Pointwise(np.sin, points=3), rank=4)
