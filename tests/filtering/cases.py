"""Models to filter, and the exact Kalman filter in plain NumPy."""

import numpy as np

import dlr_mpi as dlr

DIM, DT, STEPS = 6, 0.05, 20
_random = np.random.default_rng(0)
A = 0.3 * _random.normal(size=(DIM, DIM)) - np.eye(DIM)
B, PUSH = 0.4 * _random.normal(size=(DIM, 3)), _random.normal(size=(DIM, 1))


def linear(**more):
    """Its one parameter is an unknown forcing."""
    return dlr.SDE(
        DIM,
        lambda t, x, p: A @ x + PUSH * p[0],
        dlr.Additive(B),
        lambda random: 1 + random.normal(DIM),
        parameters=lambda random: random.normal(1),
        **more,
    )


def kalman(times, updates):
    """The moments of [X; p] after Euler's steps between `times`, and each update's innovation and log-likelihood.

    An update is (t, y, H, R, inflation), where H acts on [X; p].
    """
    mean, P, found = np.append(np.ones(DIM), 0), np.eye(DIM + 1), []
    slope, noise = np.vstack([np.hstack([A, PUSH]), np.zeros(DIM + 1)]), np.vstack([B, np.zeros(3)])
    for t, dt in zip(times, np.diff(times, prepend=0), strict=True):
        F = np.eye(DIM + 1) + dt * slope
        mean, P = F @ mean, F @ P @ F.T + dt * noise @ noise.T
        for _, y, H, R, inflation in (update for update in updates if abs(update[0] - t) < 1e-9):
            used, P = ~np.isnan(y), inflation**2 * P
            surprise, S = (y - H @ mean)[used], (H @ P @ H.T + R)[np.ix_(used, used)]
            K, square = np.linalg.solve(S, H[used] @ P).T, surprise @ np.linalg.solve(S, surprise)
            mean, P = mean + K @ surprise, P - K @ H[used] @ P
            found.append((square / used.sum(), -(square + np.linalg.slogdet(2 * np.pi * S)[1]) / 2))
    return mean, P.diagonal(), *np.transpose(found)


CELLS = 48
PLACES = (np.arange(CELLS) + 0.5) / CELLS
WAVES = np.cos(np.pi * np.outer(PLACES, range(4))) / (1 + np.arange(4))
ROD = {"rank": dlr.Adaptive(1e-2, max=24), "particles": 301, "t_end": 0.4, "dt": 0.02, "shadows": 6}


def rod(**more):
    """A reaction with an unknown rate, and a stiff diffusion with an unknown coefficient."""

    def drift(t, x, p):
        curvature = CELLS**2 * np.diff(np.concatenate([x[:1], x, x[-1:]]), 2, axis=0)
        return 0.02 * np.exp(p[0]) * curvature + p[1] * np.sin(x)

    parts = {
        "drift": dlr.SemiImplicit(drift),
        "noise": dlr.Additive(0.3 * WAVES),
        "initial": lambda random: 1 + 0.5 * WAVES @ random.normal(4),
        "parameters": lambda random: {
            "diffusion": 0.3 * random.normal(1)[0],
            "rate": 1 + random.normal(1)[0],
        },
        "observables": {
            "ends": lambda t, x, p: np.tanh(x[[0, -1]]),
            "peak": dlr.Running(lambda t, x, p: x[0], "max"),
        },
        "coords": PLACES,
    }
    return dlr.SDE(CELLS, **parts | more)


def thermometers(times=(0, 0.1, 0.15, 0.2, 0.3), shift=0.0):
    """More of them than a run has modes. Their readings are a function of the time."""
    values = [1 + t + 0.1 * np.cos(50 * t + 7 * np.arange(CELLS // 2)) for t in times]
    return dlr.Observations(times, np.add(values, np.c_[shift]), np.arange(0, CELLS, 2), std=0.2)


def gauges():
    return dlr.Observations([0.2, 0.26], [[0.8, np.nan], [0.85, 0.8]], "ends", std=0.1, inflation=1.05)


def ensemble(sim):
    return np.vstack([sim.U.T @ sim.Y, sim.parameters])
