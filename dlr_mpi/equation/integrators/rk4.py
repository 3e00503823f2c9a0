"""The classical Runge–Kutta scheme, with all of the noise in its last two stages.

If the noise entered in proportion to a stage's time, as a constant forcing ΔW/Δt does, Σ weights[j] νⱼ² would be 1/3,
and the weak order only 1.
"""

from dlr_mpi.equation.integrators.tableau import Integrator, Stage

RK4 = Integrator(
    stages=(Stage((1 / 2,), noise=0), Stage((0, 1 / 2), noise=1), Stage((0, 0, 1), noise=1)),
    weights=(1 / 6, 1 / 3, 1 / 3, 1 / 6),
    order=4,
    weak_order=2,
)
