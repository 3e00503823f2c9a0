"""A rod with a random conductivity, in the forms that scikit-fem suggests, against each particle's implicit Euler."""

import numpy as np
import pytest
import scipy.sparse
import skfem
from scipy.sparse.linalg import splu
from skfem.helpers import dot, grad
from skfem.models.poisson import laplace, mass, unit_load

import dlr_mpi as dlr

CELLS, DT, STEPS = 40, 0.01, 10
mesh = skfem.MeshLine(np.linspace(0, 1, CELLS + 1) ** 1.2)
basis = skfem.Basis(mesh, skfem.ElementLineP1())
inner = basis.complement_dofs(basis.get_dofs())
middles, lengths = mesh.p[0, mesh.t].mean(axis=0), np.diff(mesh.p[0])
LAYERS = np.eye(3)[(3 * middles).astype(int)]  # (cells, 3)
WAVES = np.cos(np.pi * np.outer(middles, range(3))) / [1, 2, 3]


def stiffness(conductivity):
    form = skfem.BilinearForm(lambda u, v, w: conductivity[:, None] * dot(grad(u), grad(v)))
    return form.assemble(basis)[inner][:, inner]


K, M = (form.assemble(basis)[inner][:, inner] for form in (laplace, mass))
F, KS, LU = unit_load.assemble(basis)[inner], [stiffness(layer) for layer in LAYERS.T], splu(M.tocsc())
G = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(CELLS, CELLS + 1)).tocsr()[:, inner]
STACK = np.array([part.toarray() for part in KS])


def whole(p):
    return np.full(CELLS, np.exp(p[0]))


def layered(p):
    return LAYERS @ np.exp(p)


def field(p):
    return np.exp(WAVES @ p)


# Each has the drift, the conductivity of each cell, and further arguments of the SDE.
FORMS = {
    "one factor": (lambda t, u, p: F[:, None] - np.exp(p[0]) * (K @ u), whole, {}),
    "factor first": (lambda t, u, p: F[:, None] - K @ (np.exp(p[0]) * u), whole, {}),
    "sum": (
        lambda t, u, p: F[:, None] - sum(np.exp(a) * (A @ u) for a, A in zip(p, KS, strict=True)),
        layered,
        {},
    ),
    "einsum": (lambda t, u, p: F[:, None] - np.einsum("jn,jab,bn->an", np.exp(p), STACK, u), layered, {}),
    "flux": (lambda t, u, p: F[:, None] - G.T @ (np.exp(WAVES @ p) / lengths[:, None] * (G @ u)), field, {}),
    "one state": (lambda t, u, p: F - G.T @ (field(p) / lengths * (G @ u)), field, {"vectorized": False}),
    "scaled matrix": (lambda t, u, p: F - np.exp(p[0]) * K @ u, whole, {"vectorized": False}),
    "summed matrix": (
        lambda t, u, p: F - sum(np.exp(p[j]) * KS[j] for j in range(3)) @ u,
        layered,
        {"vectorized": False},
    ),
    "diagonal matrix": (
        lambda t, u, p: F - G.T @ scipy.sparse.diags(field(p) / lengths) @ G @ u,
        field,
        {"vectorized": False},
    ),
    "own solve": (
        lambda t, u, p: LU.solve(F - np.exp(p[0]) * (K @ u)),
        whole,
        {"vectorized": False, "mass": None},
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_particle_is_implicit_with_its_own_conductivity(form):
    drift, conductivity, more = FORMS[form]
    sde = dlr.SDE(
        len(inner), dlr.SemiImplicit(drift), None, np.zeros(len(inner)), parameters=lambda random: random.normal(3),
        **{"mass": M, **more},
    )  # fmt: skip
    sim = dlr.Simulation(sde, rank=dlr.Adaptive(1e-2, max=20), particles=500, t_end=STEPS * DT, dt=DT)
    sim.run()
    exact = np.zeros((len(inner), 30))
    for u, p in zip(exact.T, sim.parameters[:, 100:].T, strict=False):
        step = splu((M + DT * stiffness(conductivity(p))).tocsc())
        for _ in range(STEPS):
            u[:] = step.solve(M @ u + DT * F)
    missed = sim.U.T @ sim.Y[:, 100:130] - exact
    assert (missed**2).sum(axis=0).mean() < 1e-4 * sim.variance().sum()
