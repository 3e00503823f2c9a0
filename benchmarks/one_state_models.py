"""Four equations as users of `scipy.integrate.solve_ivp` write them, each with the same drift written for tiles.

A model gives a dict of `rhs(t, y)`, `drift(t, x)`, the matrix `B` of an additive noise, the `start`, `dt` and `t_end`.
"""

import math
from typing import Any

import numpy as np
import scipy.ndimage

from benchmarks.plain_models import Model, centres, cosines


def _model(rhs: Any, drift: Any, B: np.ndarray, start: np.ndarray, dt: float, steps: int = 150) -> Model:
    return {"rhs": rhs, "drift": drift, "B": B, "start": start, "dt": dt, "t_end": steps * dt}


def axon(cells: int = 600) -> Model:
    """A FitzHugh–Nagumo axon with a periodic current. It fills arrays of zeros, and calls `math`."""
    current = 0.4 * np.exp(-150 * (centres(cells) - 0.4) ** 2)

    def rhs(t: float, y: np.ndarray) -> np.ndarray:
        voltage, gate = y[:cells], y[cells:]
        axial = np.zeros(cells + 1)
        axial[1:-1] = 8 * (voltage[1:] - voltage[:-1])
        rates = np.zeros(len(y))
        rates[:cells] = axial[1:] - axial[:-1] + voltage - voltage**3 / 3 - gate + math.cos(t) * current
        rates[cells:] = (voltage + 0.7 - 0.8 * gate) / 12.5
        return rates

    def drift(t: float, x: np.ndarray) -> np.ndarray:
        voltage, gate = x[:cells], x[cells:]
        axial = np.pad(8 * (voltage[1:] - voltage[:-1]), [(1, 1), (0, 0)])
        charging = axial[1:] - axial[:-1] + voltage - voltage**3 / 3 - gate + np.cos(t) * current[:, None]
        return np.vstack([charging, (voltage + 0.7 - 0.8 * gate) / 12.5])

    B = np.pad(0.1 * cosines(cells)[:, :4], [(0, cells), (0, 0)])
    return _model(rhs, drift, B, np.repeat([-1.2, -0.6], cells), 0.02)


def dryland(side: int = 30) -> Model:
    """Klausmeier's water and plants on a torus. It reshapes, and calls a filter of SciPy's."""
    east, north = 2 * np.pi / side * np.indices((side, side))
    rain = 2.1 + 0.25 * np.cos(east - north)

    def rhs(t: float, y: np.ndarray) -> np.ndarray:
        water, plants = y.reshape(2, side, side)
        growth = water * plants**2
        wetting = rain - water - growth + 4 * scipy.ndimage.laplace(water, mode="wrap")
        greening = growth - 0.85 * plants + scipy.ndimage.laplace(plants, mode="wrap")
        return np.array([wetting, greening]).flatten()

    def laplacian(u: np.ndarray) -> np.ndarray:
        return sum(np.roll(u, shift, axis) for shift in (1, -1) for axis in (0, 1)) - 4 * u

    def drift(t: float, x: np.ndarray) -> np.ndarray:
        water, plants = x.reshape(2, side, side, -1)
        growth = water * plants**2
        wetting = rain[..., None] - water - growth + 4 * laplacian(water)
        return np.stack([wetting, growth - 0.85 * plants + laplacian(plants)]).reshape(x.shape)

    showers = 0.1 * np.dstack([east**0, np.sin(east), np.cos(north), np.sin(east + north)]).reshape(-1, 4)
    start = np.append(np.full(side**2, 0.6), 1.6 + 0.2 * np.sin(north))
    return _model(rhs, drift, np.pad(showers, [(0, side**2), (0, 0)]), start, 0.01)


def wall(cells: int = 1000) -> Model:
    """A heated wall with a table of conductivities, and a thermostat that is an ``if``."""
    degrees, conductivities = [0.0, 25.0, 45.0, 120.0], [0.7, 1.0, 1.3, 1.6]
    warmth = np.exp(-5 * centres(cells))

    def rhs(t: float, y: np.ndarray) -> np.ndarray:
        flow = np.interp(y, degrees, conductivities) * np.gradient(y)
        flow[0] = flow[-1] = 0
        power = 1.0 if y[0] < 42 else 0.25
        return np.gradient(flow) + power * warmth - (y - 20) / 50

    def drift(t: float, x: np.ndarray) -> np.ndarray:
        flow = np.interp(x, degrees, conductivities) * np.gradient(x, axis=0)
        flow[0] = flow[-1] = 0
        return np.gradient(flow, axis=0) + np.where(x[0] < 42, 1.0, 0.25) * warmth[:, None] - (x - 20) / 50

    return _model(rhs, drift, 0.4 * cosines(cells)[:, :3], np.full(cells, 27.0), 0.2)


def stream(cells: int = 1000) -> Model:
    """A nutrient that flows down a stream and is taken up. It is a Python loop over the reaches."""
    flushing = 7 + 3 * centres(cells)

    def rhs(t: float, y: np.ndarray) -> np.ndarray:
        rates = np.zeros(cells)
        for i in range(cells):
            inflow = y[i - 1] if i else 2 + 0.4 * math.cos(t)
            available = max(0.0, y[i])
            rates[i] = flushing[i] * (inflow - y[i]) - available / (4 + 4 * available)
        return rates

    def drift(t: float, x: np.ndarray) -> np.ndarray:
        inflow, available = np.vstack([np.full_like(x[0], 2 + 0.4 * np.cos(t)), x[:-1]]), np.maximum(x, 0)
        return flushing[:, None] * (inflow - x) - available / (4 + 4 * available)

    B = 0.1 * cosines(cells)[:, :6] * np.sin(np.pi * centres(cells))[:, None]
    return _model(rhs, drift, B, 2.4 + np.sin(np.pi * centres(cells)), 0.05, steps=100)
