"""Euler–Maruyama: x + a(t, x) Δt + b(t, x) ΔW."""

from dlr_mpi.equation.integrators.tableau import Integrator

EULER = Integrator(stages=(), weights=(1,), order=1, weak_order=1)
