"""Elementary functions that vectorise inside `numba.njit` functions.

Each takes a real number or an array, is within 4 units in the last place for every finite double, and
gives NumPy's answer for NaN, infinities and signed zeros. They work outside compiled code too.
"""

from dlr_mpi.kernels.vectorised import cos, exp, log, sin, tanh

__all__ = ["cos", "exp", "log", "sin", "tanh"]
