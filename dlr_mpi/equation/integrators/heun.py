"""Heun's scheme: the mean of the slopes at the start and at the end of an Euler–Maruyama step."""

from dlr_mpi.equation.integrators.tableau import Integrator, Stage

HEUN = Integrator(stages=(Stage((1,), noise=1),), weights=(1 / 2, 1 / 2), order=2, weak_order=2)
