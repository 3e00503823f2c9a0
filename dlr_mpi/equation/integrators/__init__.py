"""The integrators in time, one a file."""

from dlr_mpi.equation.integrators.euler import EULER
from dlr_mpi.equation.integrators.heun import HEUN
from dlr_mpi.equation.integrators.rk4 import RK4

INTEGRATORS = {"euler": EULER, "heun": HEUN, "rk4": RK4}
