"""`SemiImplicit` with transforms, against the same step with the stiff part as a dense matrix."""

import numpy as np
import pytest
import scipy.fft
from numpy.fft import fft, fft2, fftn, ifft, ifft2, ifftn, irfft, irfft2, rfft, rfft2

import dlr_mpi as dlr
from dlr_mpi.equation.sde import Equation

N, DT = 12, 0.05
K, KR = np.fft.fftfreq(N, 1 / N)[:, None], np.arange(N // 2 + 1.0)[:, None]
J, V = np.arange(N)[:, None], np.cos(2 * np.pi * np.arange(N) / N)[:, None]
KX, KY = np.fft.fftfreq(4, 1 / 4)[:, None, None], np.arange(4.0)[:, None]
K2 = KX**2 + KY**2


def by_fft(symbol, u):
    return irfft(symbol * rfft(u, axis=0), N, axis=0)


def kuramoto(t, u):
    return irfft((KR**2 - KR**4) * rfft(u, axis=0) - 0.5j * KR * rfft(u**2, axis=0), axis=0)


def to_grid(w_hat):
    return irfft2(w_hat, (4, 6), axes=(0, 1))


def vorticity(t, w, inertia=1):
    w_hat = rfft2(w.reshape(4, 6, -1), axes=(0, 1))
    psi = w_hat / np.maximum(K2, 1)
    carried = to_grid(1j * KY * psi) * to_grid(1j * KX * w_hat) - to_grid(1j * KX * psi) * to_grid(
        1j * KY * w_hat
    )
    return to_grid(-5 * K2 * w_hat - inertia * rfft2(carried, axes=(0, 1))).reshape(24, -1)


def two_fields(t, state):
    u, v = np.split(state, 2)
    return np.vstack([v - u, by_fft(-(KR**2), u) + by_fft(-3 * KR**2, v)])


def channel(t, u):
    """It is periodic along one axis, with walls on the other."""
    along = ifft(-(KX**2) * fft(u.reshape(4, 3, -1), axis=0), axis=0).real
    return (along + 9 * np.diff(u.reshape(4, 3, -1), 2, axis=1, prepend=0, append=0)).reshape(12, -1)


def box(t, u):
    k2 = K2[:, :3, None] + np.arange(2)[:, None] ** 2
    k2 = k2 + np.roll(k2[:, ::-1], 1, axis=1)
    return ifftn(-k2 * fftn(u.reshape(4, 3, 2, -1), axes=(0, 1, 2)), axes=(0, 1, 2)).real.reshape(24, -1)


def plane_wave(t, z):
    k2 = KX**2 + KX[:, 0] ** 2
    return (
        z.reshape(4, 4, -1) - (1 + 2j) * ifft2(k2 * fft2(z.reshape(4, 4, -1), axes=(0, 1)), axes=(0, 1))
    ).reshape(16, -1)


def walls(t, u):
    return np.diff(u, 2, axis=0, prepend=0, append=0)


def cosines(t, u):
    return scipy.fft.idct(-(J**2) * scipy.fft.dct(u, axis=0), axis=0)


def sines(t, u):
    return scipy.fft.idst(-(J**2) * scipy.fft.dst(u, 1, axis=0, norm="ortho"), 1, axis=0, norm="ortho")


def dispersion(t, z):
    return ifft(-1j * K**2 * fft(z, axis=0), axis=0)


def heat(t, u):
    return by_fft(-(1 + t) * KR**2, u)


def plus(stiff, rest):
    return lambda t, u: stiff(t, u) + rest(u), stiff


# Each has the dimension, the type, the whole drift, and the part that must be implicit.
MODELS = {
    "kuramoto": (N, float, kuramoto, lambda t, u: by_fft(KR**2 - KR**4, u)),
    "vorticity": (24, float, vorticity, lambda t, w: vorticity(t, w, 0)),
    "two fields": (2 * N, float, *plus(two_fields, np.sin)),
    "channel": (12, float, *plus(channel, np.sin)),
    "three axes": (24, float, *plus(box, np.sin)),
    "cosines": (N, float, *plus(cosines, np.sin)),
    "sines": (N, float, *plus(sines, np.sin)),
    "complex plane": (16, complex, *plus(plane_wave, lambda z: -(1 + 1j) * abs(z) ** 2 * z)),
    "a potential stays explicit": (N, complex, *plus(dispersion, lambda z: -1j * V * z)),
    "so does a shear": (N, float, *plus(heat, lambda u: V * by_fft(1j * KR, u))),
    "so does a weak stencil": (N, float, *plus(heat, lambda u: walls(0, u))),
    "a stiffer stencil wins": (
        N,
        float,
        *plus(lambda t, u: 99 * walls(t, u), lambda u: by_fft(1 / (1 + KR), u)),
    ),
}


def simulation(dim, kind, drift, **settings):
    random = np.random.default_rng(0)
    start = (0.3 * random.normal(size=(dim, 40, 2)) @ [1, 1j if kind is complex else 0]).astype(kind)
    sde = dlr.SDE(dim, drift, dlr.Additive(0.1 * random.normal(size=(dim, 2))), start)
    sim = dlr.Simulation(sde, rank=Equation.of(sde).dim, particles=40, t_end=3 * DT, dt=DT, **settings)
    sim.run()
    return sim


@pytest.mark.parametrize(
    ("name", "theta", "integrator"),
    [*((name, 1, "euler") for name in MODELS), ("kuramoto", 0.5, "euler"), ("complex plane", 1, "heun")],
)
def test_the_stiff_part_is_found(name, theta, integrator):
    dim, kind, whole, stiff = MODELS[name]
    dense = dlr.Linear(lambda t: stiff(t, np.eye(dim, dtype=kind)), implicit=True, theta=theta)
    found = simulation(dim, kind, dlr.SemiImplicit(whole, theta), integrator=integrator)
    declared = simulation(dim, kind, [dense, lambda t, u: whole(t, u) - stiff(t, u)], integrator=integrator)
    X = declared.U.T @ declared.Y
    np.testing.assert_allclose(found.U.T @ found.Y, X, atol=1e-9)
    np.testing.assert_allclose(found.replay([3]), X[:, [3]], atol=1e-9)
    assert ("diagonal after" in found.explain()) == (name != "a stiffer stencil wins")


def test_one_state_and_a_second_implicit_term():
    def rhs(t, u):
        return irfft(-(KR[:, 0] ** 2) * rfft(u)) + np.sin(u)

    A, X = by_fft(-(KR**2), np.eye(N)) - np.eye(N), np.eye(N)
    sde = dlr.SDE(
        N, [dlr.SemiImplicit(rhs), dlr.Linear(-np.eye(N), implicit=True)], None, X, vectorized=False
    )
    sim = dlr.Simulation(sde, rank=N, particles=N, t_end=DT, dt=DT)
    sim.run()
    np.testing.assert_allclose(
        sim.U.T @ sim.Y, np.linalg.solve(np.eye(N) - DT * A, X + DT * np.sin(X)), atol=1e-12
    )


def test_long_waves_keep_their_rates_on_a_fine_grid():
    d = 2**13
    k, wave = np.arange(d // 2 + 1.0)[:, None], np.cos(2 * np.pi * np.arange(d) / d)
    drift = dlr.SemiImplicit(lambda t, u: irfft(-(k**4) * rfft(u, axis=0), axis=0))
    sim = dlr.Simulation(dlr.SDE(d, drift, None, wave), rank=1, particles=200, t_end=0.5, dt=0.5, shadows=0)
    sim.run()
    np.testing.assert_allclose(sim.mean(), wave / 1.5, atol=1e-9)


WAVES = np.fft.fftfreq(64, 1 / 64)[:, None]


def second(u):
    return ifft(-(WAVES**2) * fft(u, axis=0), axis=0)


# Each has the type, the stiff part, and its factor at each wave number.
RANDOM = {
    "viscosity": (float, lambda u, p: second(u).real / p[0], lambda p: -(WAVES**2) / p[0]),
    "order": (
        float,
        lambda u, p: ifft(-(abs(WAVES) ** (2 + np.tanh(p[1]))) * fft(u, axis=0), axis=0).real - p[0] * u,
        lambda p: -(abs(WAVES) ** (2 + np.tanh(p[1]))) - p[0],
    ),
    "dispersion": (
        complex,
        lambda u, p: (p[0] + 1j * p[1]) * second(u),
        lambda p: -(p[0] + 1j * p[1]) * WAVES**2,
    ),
}


@pytest.mark.parametrize("name", RANDOM)
def test_a_random_coefficient_is_implicit_for_each_particle(name):
    (kind, stiff, symbol), x = RANDOM[name], 2 * np.pi * np.arange(64) / 64
    start = np.exp(np.cos(x)).astype(kind)
    drift = dlr.SemiImplicit(lambda t, u, p: stiff(u, p) - 0.1 * abs(u) ** 2 * u)
    sde = dlr.SDE(64, drift, None, start, parameters=lambda random: np.exp(random.normal(2)))
    sim = dlr.Simulation(sde, rank=dlr.Adaptive(1e-2, max=30), particles=500, t_end=5 * DT, dt=DT)
    sim.run()
    X = np.tile(start[:, None], 500)
    for _ in range(5):
        X = ifft(fft(X - DT * 0.1 * abs(X) ** 2 * X, axis=0) / (1 - DT * symbol(sim.parameters)), axis=0)
    np.testing.assert_allclose(sim.replay([5, 6]), X[:, 5:7], atol=1e-10)
    assert (abs(sim.U.T @ sim.Y - X) ** 2).mean(axis=1).sum() < 1e-4 * X.var(axis=1).sum()
    assert len(sim.U) < 20 and "for each particle" in sim.explain()


@pytest.mark.parametrize(
    ("drift", "message"),
    [
        (dlr.SemiImplicit(lambda t, u: V * heat(t, u)), "no term of its function"),
        (
            [dlr.SemiImplicit(heat), dlr.Linear(walls(0, np.eye(N)), implicit=True)],
            "can't be solved together",
        ),
        (dlr.SemiImplicit(lambda t, u: by_fft(KR / DT, u)), "singular"),
    ],
)
def test_refusals(drift, message):
    with pytest.raises(dlr.InputError, match=message):
        simulation(N, float, drift)
