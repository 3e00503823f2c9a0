"""A rod with a heater that follows the day, whose conductivity and power are not known.

Run this file to make thermometers.csv anew, from one simulated rod.
"""

from pathlib import Path

import numpy as np

import dlr_mpi as dlr


def build(cells=200):
    places = (np.arange(cells) + 0.5) / cells
    heater = np.exp(-(((places - 0.3) / 0.1) ** 2))[:, None]
    waves = np.arange(1, 5)

    def conduction(t, x, p):
        walls = np.concatenate([-x[:1], x, -x[-1:]])  # Both ends are held at zero.
        return np.exp(p[0]) * np.diff(walls, 2, axis=0) * cells**2

    def heating(t, x, p):
        return p[1] * heater * (1 + np.sin(2 * np.pi * t))

    return dlr.SDE(
        dim=cells,
        drift=[dlr.SemiImplicit(conduction), heating],
        noise=dlr.Additive(0.15 * np.sin(np.pi * np.outer(places, waves)) / waves),
        initial=np.zeros(cells),
        coords=places,
        parameters=lambda random: {
            "log conductivity": np.log(0.1) + 0.3 * random.normal(1)[0],
            "power": 4 + random.normal(1)[0],
        },
    )


if __name__ == "__main__":
    truth = dlr.Simulation(build(), rank=1, particles=1, t_end=3, dt=0.01, seed=5, shadows=0)
    random, lines = np.random.default_rng(0), ["day,left,middle,right"]
    for step, t in enumerate(truth.steps(), 1):
        if step % 5 == 0:
            readings = truth.replay([0])[[40, 100, 160], 0] + 0.05 * random.normal(size=3)
            cells = [f"{value:.3f}" for value in readings]
            if 1.2 < t < 1.8:  # The middle thermometer fails for a while.
                cells[1] = ""
            lines.append(",".join([f"{t:g}", *cells]))
    Path(__file__).with_name("thermometers.csv").write_text("\n".join(lines) + "\n")
    print("The true parameters are", truth.parameters[:, 0])
