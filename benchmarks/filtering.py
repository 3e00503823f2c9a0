"""Assimilating readings: what it costs, and how near it comes to the best filter."""

import logging
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import dlr_mpi as dlr
from benchmarks import measure
from benchmarks.measure import report, sized


def _waves(dim: int, count: int) -> np.ndarray:
    """Sines and cosines on a ring, whose squares add up to 1 in every cell."""
    angles = 2 * np.pi * np.outer(np.arange(dim) / dim, np.arange(1, count + 1))
    return np.hstack([np.sin(angles), np.cos(angles)]) / np.sqrt(count)


def _errors(simulation: Any, truths: dict[int, np.ndarray], skipped: int) -> float:
    """The root mean square error of the mean after each update, averaged over the updates after `skipped` steps."""
    steps = enumerate(simulation.steps(), 1)
    return np.mean([_rms(simulation.mean() - truths[n]) for n, _ in steps if n in truths and n > skipped])


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


class _Warnings(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.messages: list[str] = []
        logger = logging.getLogger("dlr_mpi")
        logger.setLevel(logging.WARNING)
        logger.addHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


def advection() -> None:
    """Linear advection on a ring of 1,000 cells (Raanes, Carrassi and Bertino 2015), against the exact filter."""
    dim, steps, random = 1000, 100 if measure.tiny() else 500, np.random.default_rng(0)
    waves, sensors = _waves(dim, 25), np.arange(0, dim, 25)
    # The state stays among the waves, so the exact filter needs only their 50 coefficients.
    F, H = np.linalg.lstsq(waves, 0.98 * np.roll(waves, 1, axis=0))[0], waves[sensors]
    state, mean, P = random.normal(size=50), np.zeros(50), np.eye(50)
    truths, values, exact = {}, [], []
    for n in range(1, steps + 1):
        state, mean, P = F @ state + 0.1 * random.normal(size=50), F @ mean, F @ P @ F.T + 0.01 * np.eye(50)
        if n % 5 == 0:
            truths[n] = waves @ state
            values.append(H @ state + 0.1 * random.normal(size=40))
            K = np.linalg.solve(H @ P @ H.T + 0.01 * np.eye(40), H @ P).T
            mean, P = mean + K @ (values[-1] - H @ mean), P - K @ H @ P
            exact += [_rms(waves @ mean - truths[n])] * (n > 60)
    sde = dlr.SDE(
        dim,
        lambda t, x: 0.98 * np.roll(x, 1, axis=0) - x,
        dlr.Additive(0.1 * waves),
        lambda random: waves @ random.normal(50),
    )
    readings, warnings = dlr.Observations(list(truths), values, sensors, std=0.1), _Warnings()
    report("error of the exact Kalman filter", np.mean(exact))
    for label, rank in (("Adaptive(1e-2)", dlr.Adaptive(1e-2, max=80)), ("rank 45", 45)):
        warnings.messages.clear()
        simulation = dlr.Simulation(
            sde, rank=rank, particles=10_000, t_end=steps, dt=1, observations=readings
        )
        ratio = _errors(simulation, truths, 60) / np.mean(exact)
        warned = sum("innovation" in message for message in warnings.messages)
        report(f"{label}: error over the exact filter's", ratio, "times", most=None if rank == 45 else 1.03)
        report(f"{label}: mean innovation", simulation.updates.innovation.mean())
        report(f"{label}: warnings of it", warned, **({"least": 1} if rank == 45 else {"most": 0}))


def lorenz96() -> None:
    """Lorenz-96 with 40 components, all observed in every step, at full rank with 2,000 particles."""

    def drift(t: float, x: np.ndarray) -> np.ndarray:
        return (np.roll(x, -1, axis=0) - np.roll(x, 2, axis=0)) * np.roll(x, 1, axis=0) - x + 8

    steps, random = 120 if measure.tiny() else 2000, np.random.default_rng(0)
    x, states = 8 + random.normal(size=40), []
    for _ in range(500 + steps + 1):  # The first 500 steps reach the attractor.
        slopes = [drift(0, x)]
        for share in (0.025, 0.025, 0.05):
            slopes.append(drift(0, x + share * slopes[-1]))
        states.append(x := x + 0.05 / 6 * np.array([1, 2, 2, 1]) @ slopes)
    guess, truths = states[500] + random.normal(size=40), dict(enumerate(states[501:], 1))
    values = np.array(states[501:]) + random.normal(size=(steps, 40))
    simulation = dlr.Simulation(
        dlr.SDE(40, drift, None, lambda random: guess[:, None] + random.normal(40)),
        rank=40,
        particles=2000,
        t_end=steps / 20,
        dt=0.05,
        integrator="rk4",
        shadows=0,
        observations=dlr.Observations(np.arange(1, steps + 1) / 20, values, np.arange(40), std=1),
    )
    report("error of the mean", _errors(simulation, truths, 100), most=0.19)
    report("mean innovation", simulation.updates.innovation.mean())


class _Reactor:
    """du = (0.01 u'' + a u − b u³ + c cos πx + e sin 2πt) dt + noise with insulated ends, also in NumPy."""

    dt, std = 0.01, 0.1
    centre, width = np.array([1.0, 1.0, 0.5, 0.5]), np.array([0.3, 0.15, 0.3, 0.3])

    def __init__(self, dim: int, sensors: int) -> None:
        places = (np.arange(dim) + 0.5) / dim
        self.sensors = ((np.arange(sensors) + 0.5) * dim / sensors).astype(int)
        self.waves = 0.3 * np.cos(np.pi * np.outer(places, np.arange(6))) / (1 + np.arange(6))
        self.slope = np.cos(np.pi * places)[:, None]
        differences = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(dim - 1, dim))
        diffusion = -0.01 * dim**2 * (differences.T @ differences)
        self._solve = scipy.sparse.linalg.splu(
            (scipy.sparse.eye_array(dim) - self.dt * diffusion).tocsc()
        ).solve
        self.sde = dlr.SDE(
            dim,
            [dlr.Linear(diffusion, implicit=True), self.reaction],
            dlr.Additive(self.waves),
            dlr.LowRank(np.column_stack([np.full(dim, 0.5), self.waves]), self._coefficients),
            parameters=lambda random: self.centre[:, None] + self.width[:, None] * random.normal(4),
        )

    @staticmethod
    def _coefficients(random: Any) -> np.ndarray:
        normals = random.normal(6)
        return np.vstack([np.ones(normals.shape[1]), normals])

    def reaction(self, t: float, u: np.ndarray, p: np.ndarray) -> np.ndarray:
        return p[0] * u - p[1] * u * u * u + p[2] * self.slope + p[3] * np.sin(2 * np.pi * t)

    def draw(self, count: int, random: Any) -> tuple[np.ndarray, np.ndarray]:
        p = self.centre[:, None] + self.width[:, None] * random.normal(size=(4, count))
        return 0.5 + self.waves @ random.normal(size=(6, count)), p

    def step(self, n: int, u: np.ndarray, p: np.ndarray, random: Any) -> np.ndarray:
        noise = self.waves @ random.normal(0, self.dt**0.5, (6, u.shape[1]))
        return self._solve(u + self.dt * self.reaction(n * self.dt, u, p) + noise)

    def experiment(self, steps: int, random: Any) -> tuple[dict[int, np.ndarray], np.ndarray, Any]:
        """One true path at every fifth step, its parameters, and its readings."""
        (u, p), truths = self.draw(1, random), {}
        for n in range(steps):
            u = self.step(n, u, p, random)
            if (n + 1) % 5 == 0:
                truths[n + 1] = u[:, 0]
        values = [random.normal(u[self.sensors], self.std) for u in truths.values()]
        return (
            truths,
            p[:, 0],
            dlr.Observations(self.dt * np.array([*truths]), values, self.sensors, self.std),
        )

    def simulation(self, particles: int, steps: int, **more: Any) -> Any:
        rank = dlr.Adaptive(1e-2, max=60)
        return dlr.Simulation(self.sde, rank=rank, particles=particles, t_end=steps / 100, dt=self.dt, **more)

    def numpy_filter(self, members: int, truths: dict[int, np.ndarray], readings: Any) -> float:
        """The error of an ordinary ensemble Kalman filter with perturbed observations."""
        random, errors, values = np.random.default_rng(1), [], iter(readings.values)
        u, p = self.draw(members, random)
        for n in range(max(truths)):
            u = self.step(n, u, p, random)
            if n + 1 in truths:
                v, Z = np.vstack([u, p]), u[self.sensors]
                A, B = (each - each.mean(axis=1, keepdims=True) for each in (v, Z))
                S = B @ B.T + (members - 1) * self.std**2 * np.eye(len(Z))
                y = next(values)[:, None] + self.std * random.normal(size=Z.shape)
                u, p = np.split(v + (A @ B.T) @ np.linalg.solve(S, y - Z), [len(u)])
                errors.append(_rms(u.mean(axis=1) - truths[n + 1]))
        return np.mean(errors)


def twins() -> None:
    """How often 90% bands hold the truth, over 50 twin experiments on a nonlinear SPDE with four unknown parameters."""
    reactor, state, parameters = _Reactor(128, 8), [], []
    for seed in range(2 if measure.tiny() else 50):
        truths, p, readings = reactor.experiment(100, np.random.default_rng(seed))
        simulation = reactor.simulation(2000, 100, seed=seed, observations=readings)
        simulation.run()
        X = simulation.U.T @ simulation.Y
        for held, samples, truth in ((state, X, truths[100]), (parameters, simulation.parameters, p)):
            low, high = np.quantile(samples, [0.05, 0.95], axis=1)
            held.append((low <= truth) & (truth <= high))
    for label, held in (("the state", state), ("the parameters", parameters)):
        report(f"bands of {label} hold the truth in", 100 * np.mean(held), "%", least=80)
        report(f"bands of {label} hold the truth in", 100 * np.mean(held), "%", most=97)


def filtering() -> None:
    """That SPDE at d = 4,096 and M = 100,000, with 40 sensors every 5 steps, against the run without them."""
    reactor, particles = _Reactor(sized(4096), 40), sized(100_000)
    truths, _, readings = reactor.experiment(100, np.random.default_rng(0))
    times = measure.race(
        {
            "free": lambda: reactor.simulation(particles, 100).run(),
            "filtered": lambda: reactor.simulation(particles, 100, observations=readings).run(),
            "numpy": lambda: reactor.numpy_filter(100, truths, readings),
        },
        rounds=5,
    )
    report("the filtered run", times["filtered"], "s")
    report("over the run without readings", times["filtered"] / times["free"], "times", most=1.5)
    report("its error", _errors(reactor.simulation(particles, 100, observations=readings), truths, 0))
    report("a NumPy filter with 100 members", times["numpy"], "s")
    report("its error", reactor.numpy_filter(100, truths, readings))


def all_observed() -> None:
    """Every component of d = 10,000 observed, with M = 100,000. An o×o array would take 800 MB."""
    dim = sized(10_000)
    reactor = _Reactor(dim, dim)
    readings = reactor.experiment(20, np.random.default_rng(0))[2]
    simulation = reactor.simulation(sized(100_000), 20, observations=readings)
    report("20 steps with 4 updates", measure.seconds(simulation.run), "s")
    report("mean innovation", simulation.updates.innovation.mean())
    report("peak memory", measure.peak_megabytes(), "MB", most=600)
