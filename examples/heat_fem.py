"""An L-shaped plate under two flickering heaters, discretised by scikit-fem: `pip install scikit-fem`.

    du = (0.1 Δu − u³ + heaters) dt + 0.5 Σ heater_i dW_i,   with u = 0 on the boundary

Any library serves that gives its matrices in SciPy's sparse form. Run it with
`python examples/heat_fem.py`, or name "heat_fem.py:build" in a job.
"""

import numpy as np
import skfem
from skfem.models.poisson import laplace, mass

import dlr_mpi as dlr

HEATERS = np.array([[-0.5, 0.5], [0.5, -0.5]])


def build(refinements=5):
    basis = skfem.Basis(skfem.MeshTri.init_lshaped().refined(refinements), skfem.ElementTriP1())
    inner = basis.complement_dofs(basis.get_dofs())  # the boundary's unknowns are left out
    K, M = (form.assemble(basis)[inner][:, inner] for form in (laplace, mass))
    nodes = basis.doflocs.T[inner]

    heaters = 3 * np.exp(-20 * ((nodes[:, None] - HEATERS) ** 2).sum(axis=2))  # (d, 2)
    weights = M @ np.ones(len(inner))

    def load(t, u):
        return -0.1 * (K @ u) + M @ (heaters.sum(axis=1, keepdims=True) - u**3)

    return dlr.SDE(
        dim=len(inner),
        drift=dlr.SemiImplicit(load),
        noise=dlr.Additive(0.5 * M @ heaters),
        initial=np.zeros(len(inner)),
        observables={"heat": lambda t, u: weights @ u},
        coords=nodes,
        mass=M,
    )


if __name__ == "__main__":
    sim = dlr.Simulation(build(), rank=dlr.Adaptive(1e-2, max=24), particles=5000, t_end=1.0, dt=0.01)
    sim.run(dlr.Output("heat.h5", every=0.05, overwrite=True))
    spread, error = np.sqrt(sim.variance().sum()), sim.error()
    if sim.local.start == 0:
        print(f"rank {len(sim.U)}; the low-rank error is {error / spread:.2%} of the spread")
        print("`dlr-mpi plot heat.h5` draws the result")
