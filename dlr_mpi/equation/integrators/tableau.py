"""What an integrator is. `methods/stages.py` turns one into the graph of a step."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Stage:
    """The state x + Δt Σⱼ weights[j] kⱼ + noise · b ΔW, at which the next slope k = a(t + c Δt, ·) is taken.

    The kⱼ are the slopes so far, beginning with k₀ = a(t, x), and c is the sum of the weights.
    """

    weights: tuple[float, ...]
    noise: float


@dataclass(frozen=True)
class Integrator:
    """An explicit Runge–Kutta scheme, whose step ends at x + Δt Σⱼ weights[j] kⱼ + b ΔW.

    Let cⱼ be the time of slope j and νⱼ the `noise` of its stage, with c₀ = ν₀ = 0. Expanding the mean of a smooth
    function of the step to Δt² shows that the weak order is 2, for an additive noise, if

        Σ weights[j] cⱼ = Σ weights[j] νⱼ = Σ weights[j] νⱼ² = 1/2.
    """

    stages: tuple[Stage, ...]
    weights: tuple[float, ...]
    order: int  # without noise and without implicit terms
    weak_order: int  # with an additive noise

    def factor(self, z: Any) -> Any:
        """What a step multiplies x by if a(t, x) Δt = z x. `z` is a number, an array or a polynomial."""
        slopes = [z]
        for weights in [*(stage.weights for stage in self.stages), self.weights]:
            state = 1 + sum(weight * slope for weight, slope in zip(weights, slopes, strict=True))
            slopes.append(z * state)
        return state
