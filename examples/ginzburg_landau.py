"""A noisy travelling wave of the complex Ginzburg–Landau equation, on a ring.

    dA = (A + (1 + ib) A_xx − (1 + ic) |A|² A) dt + dW

The noise is complex and smooth in space. The state is complex because the initial data are, and `SemiImplicit` finds
that the linear terms are diagonal after the FFT.

`python examples/ginzburg_landau.py` writes ginzburg_landau.h5. In a job, name "ginzburg_landau.py:build".
"""

import numpy as np

import dlr_mpi as dlr


def build(points=256, length=20.0, b=0.5, c=-0.5, noise=0.1):
    x = length * np.arange(points) / points
    k = 2 * np.pi * np.fft.fftfreq(points, length / points)[:, None]
    q = 2 * np.pi / length  # The wave goes round the ring once.

    def drift(t, A):
        A_xx = np.fft.ifft(-(k**2) * np.fft.fft(A, axis=0), axis=0)
        return A + (1 + 1j * b) * A_xx - (1 + 1j * c) * np.abs(A) ** 2 * A

    def covariance(x, y):
        return noise**2 * np.exp(2 * (np.cos(q * (x - y)) - 1))

    return dlr.SDE(
        dim=points,
        drift=dlr.SemiImplicit(drift),
        noise=dlr.Correlated(covariance, tolerance=1e-2),
        initial=np.sqrt(1 - q**2) * np.exp(1j * q * x),
        observables={"intensity": lambda t, A: (np.abs(A) ** 2).mean(axis=0)},
        coords=x,
    )


def main(particles=20_000, t_end=2.0):
    sim = dlr.Simulation(build(), rank=dlr.Adaptive(1e-2, max=60), particles=particles, t_end=t_end, dt=0.01)
    sim.run(dlr.Output("ginzburg_landau.h5", every=0.05, overwrite=True))
    intensity, spread, error = sim.observe()["intensity"], np.sqrt(sim.variance().sum()), sim.error()
    if sim.local.start == 0:
        print(f"the mean intensity is {intensity.mean:.4f} ± {intensity.stderr:.4f}")
        print(f"rank {len(sim.U)}; the low-rank error is {error / spread:.2%} of the spread")


if __name__ == "__main__":
    main()
