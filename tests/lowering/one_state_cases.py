"""Models from several fields, as their users write them for `solve_ivp`. Each gives its `rhs` and a start."""

import math
from collections import namedtuple

import numpy as np
from scipy import sparse
from scipy.interpolate import interp1d
from scipy.linalg import lu_factor, lu_solve
from scipy.signal import fftconvolve
from scipy.special import expit
from scipy.stats import norm


def epidemic():
    """SEIR in 40 towns, with a class, named tuples, and a lockdown."""
    Rates = namedtuple("Rates", "beta sigma gamma mobility")

    class Towns:
        def __init__(self, n):
            distance = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
            self.n, self.people = n, np.linspace(1, 3, n)
            self.rates = Rates(0.6, 0.25, 0.1, np.exp(-distance / 3.0))
            self.history = []

        @property
        def total(self):
            return np.sum(self.people)

        def contact(self, t, infected):
            beta = self.rates.beta * (1 + 0.2 * math.cos(2 * math.pi * t / 365))
            if np.sum(infected) / self.total > 0.052 and t > 0.1:
                beta *= 0.4
            return beta

        def rhs(self, t, y):
            y = np.clip(y, 0, None)
            S, E, I, R = np.split(y, 4)  # noqa: E741
            force = self.contact(t, I) * self.rates.mobility.dot(I / (S + E + I + R))
            _, sigma, gamma, _ = self.rates
            return np.r_[-force * S, force * S - sigma * E, sigma * E - gamma * I, gamma * I]

    towns = Towns(40)
    return towns.rhs, np.outer([0.85, 0.05, 0.05, 0.05], towns.people).ravel()


def reactor():
    """A tubular reactor with Danckwerts' ends, interleaved unknowns, a jacket, and its data in a tuple."""
    n = 60
    z = np.linspace(0, 1, n)
    heat_capacity = interp1d([0, 1, 2, 9], [1.0, 1.1, 1.3, 1.4], fill_value="extrapolate")
    data = ({"Da": 0.2, "gamma": 8.0}, np.empty((n + 2, 2)), z[1] - z[0])

    def balances(t, y, constants, ghost, dz):
        state = np.reshape(y, (-1, 2))
        c, T = state[:, 0], state[:, 1]
        ghost[1:-1, :] = state
        ghost[0] = 0.5 * (state[0] + [1.0, 1.0])
        ghost[-1] = ghost[-2]
        rate = constants["Da"] * np.power(np.abs(c), 1.5) * np.exp(constants["gamma"] * (1 - 1 / T))
        dydt = 1e-3 * np.diff(ghost, n=2, axis=0) / dz**2 - 0.1 * (ghost[1:-1] - ghost[:-2]) / dz
        dydt[:, 0] -= rate
        coolant = 1 - min(max(2 * (np.max(T) - 1.0), 0), 0.1)
        dydt[:, 1] += (0.3 * rate - (T - coolant) * np.heaviside(z - 0.3, 1)) / heat_capacity(T)
        return dydt.ravel()

    return lambda t, y: balances(t, y, *data), np.ones(2 * n)


def cortex():
    """Amari's neural field with adaptation, a moving stimulus, and a readout."""
    n = 80
    x = np.linspace(-4, 4, n)
    kernel = (1 - x**2) * np.exp(-(x**2) / 2)

    def firing(u, threshold=0.2):
        return expit(6 * (u - threshold))

    def rhs(t, y):
        u, a = y[:n].copy(), y[n:-1]
        stimulus = np.zeros_like(x)
        stimulus[np.abs(x - t) < 1] = 0.5
        stimulus *= 1 - np.tanh(y[-1])
        du = -u + 0.1 * fftconvolve(firing(u), kernel, mode="same") - a + stimulus
        centre = np.dot(x, norm.cdf(u)) / sum(norm.cdf(u))
        return np.hstack((du, (0.5 * u - a) / 5, centre - y[-1]))

    return rhs, np.r_[0.4 * np.exp(-(x**2)), np.zeros(n + 1)]


def grid():
    """The swing equations of a power grid, with lines in a list, a governor's dead band and a mass matrix."""
    n = 50
    start, end = np.arange(n), (7 * np.arange(n) + 1) % n
    lines = [(0, 25, 0.5), (10, 30, 0.8)]
    load = 0.2 * np.sin(np.arange(n))
    inertia = lu_factor(sparse.diags([0.1, 1.0, 0.1], [-1, 0, 1], shape=(n, n)).toarray())

    def rhs(t, y):
        angle, speed = y[:n], y[n:]
        flow = np.sin(angle[start] - angle[end])
        power = load - np.bincount(start, weights=flow, minlength=n) + np.bincount(end, flow, n)
        for i, j, strength in lines:
            extra = strength * math.sin(angle[i] - angle[j])
            power[i] -= extra
            power[j] += extra
        frequency = float(np.average(speed))
        if abs(frequency) > 0.01:
            power[:5] -= 2 * (frequency - math.copysign(0.01, frequency))
        damping = sparse.diags(0.1 + 0.05 * np.cos(t + np.arange(n)))
        return [*speed, *lu_solve(inertia, power - damping @ speed)]

    return rhs, np.zeros(2 * n)


CASES = [epidemic, reactor, cortex, grid]
