"""The schemes. They differ only in the Z and the D of C = Ê[Z Zᵀ] and G = Ê[Z Dᵀ]."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Scheme:
    after_step: bool  # If so, Z is Ỹ; otherwise it is Y.
    follows_noise: bool  # If so, D is a Δt + b ΔW; otherwise it is a Δt.


SCHEMES = {
    "ps-sde": Scheme(after_step=True, follows_noise=False),
    "em": Scheme(after_step=False, follows_noise=False),
    "ps-em": Scheme(after_step=True, follows_noise=True),
}
