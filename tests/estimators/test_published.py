"""Answers against values from the literature on Monte Carlo for SDEs.

[1] The output printed in the manual of the R package mlmc (Aslett and Giles), on the page of `mcqmc06_l`, for
    the options of M. Giles, "Improved multilevel Monte Carlo convergence using the Milstein scheme" (MCQMC 2006).
[2] Ballestra, Pacelli and Zirilli, Journal of Banking & Finance (2007), section 4, as QuantLib's
    test-suite/asianoptions.cpp quotes it.
"""

import math

import numpy as np
import pytest

import dlr_mpi as dlr

DISCOUNT = math.exp(-0.05)
# The second component is the first one's integral.
SHARE = dlr.SDE(
    dim=2,
    drift=lambda t, x: np.vstack([0.05 * x[0], x[0]]),
    noise=dlr.MatrixFree(lambda t, x, dw: np.vstack([0.2 * x[0] * dw[0], 0 * x[1]]), 1),
    initial=[100.0, 0.0],
)


def assert_agrees(answer, value, its_error, scale=1.0):
    assert answer.met
    assert scale * answer.low - its_error <= value <= scale * answer.high + its_error
    assert abs(scale * answer.levels[0].mean - value) > 2 * scale * answer.tolerance  # the first dt won't do


def test_an_asian_call_with_no_closed_form():
    """5.7646 in [1], with a root mean square error of 0.005."""
    answer = dlr.estimate(
        SHARE,
        lambda t, x: DISCOUNT * np.maximum(x[1] - 100, 0),
        t_end=1,
        dt=0.25,
        atol=0.04,
        integrator="euler",
    )
    assert_agrees(answer, 5.7646, 0.01)


def test_a_digital_call():
    """53.232482 in [1], for a payment of 100 if the share ends above 100."""
    answer = dlr.estimate(SHARE, lambda t, x: x[0], above=100, t_end=1, dt=1, atol=0.004)
    assert_agrees(answer, 53.232482, 0, scale=100 * DISCOUNT)


@pytest.mark.slow
def test_an_asian_call_in_hestons_model():
    """22.48 to 22.52 in [2], for the average of a share's price at the ends of twelve months."""

    # The share, its variance, and what the average would be if the share grew at the riskless rate from now on.
    def drift(t, x):
        return np.vstack([0.05 * x[0], 11.35 * (0.022 - np.maximum(x[1], 0)), 0 * x[2]])

    months = np.arange(1, 13) / 12

    def weight(t):
        return np.exp(0.05 * (months[months > t + 1e-9] - t)).sum() / 12

    def noise(t, x, dw):
        root = np.sqrt(np.maximum(x[1], 0))
        kick = root * x[0] * dw[0]
        return np.vstack([kick, 0.618 * root * (0.75**0.5 * dw[1] - 0.5 * dw[0]), weight(t) * kick])

    sde = dlr.SDE(3, drift, dlr.MatrixFree(noise, 2), [120.0, 0.09, 120 * weight(0)])
    answer = dlr.estimate(
        sde, lambda t, x: DISCOUNT * np.maximum(x[2] - 100, 0), t_end=1, dt="1/12", atol=0.05
    )
    assert answer.met and answer.low <= 22.52 and answer.high >= 22.48
