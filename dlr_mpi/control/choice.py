"""What has been chosen for the sampled terms, which every process and every checkpoint holds."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dlr_mpi.lowering.lowered import PARTS
from dlr_mpi.methods.sweep import Fit


@dataclass(frozen=True)
class PartState:
    """How the sampling of the drift, or of the noise, stands."""

    fitted_at: int = 0  # the step
    misfit: float = 0.0  # just after that
    closeness: float = 1.0  # a factor on the aim, which fits that failed have lowered
    in_full_until: int = 0  # the step at which to try again
    failures: int = 0
    draws: int = 1  # of the particles to fit on, from each cell of the tails


@dataclass(frozen=True, eq=False)
class Choice:
    parts: dict[str, PartState]
    fits: dict[str, Fit]

    def as_arrays(self) -> dict[str, np.ndarray]:
        arrays = {"sampling/parts": np.array([dataclasses.astuple(self.parts[p]) for p in PARTS], float)}
        for group, fit in self.fits.items():
            own = {"rows": fit.rows, "dual": fit.dual} | {
                f"lift {'*'.join(m)}": L for m, L in fit.lifts.items()
            }
            arrays |= {f"sampling/{group}/{name}": array for name, array in own.items()}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Choice":
        """A checkpoint that has no fits gets new ones."""
        if "sampling/parts" not in arrays:
            return cls({part: PartState() for part in PARTS}, {})
        kinds: list[Any] = [field.type for field in dataclasses.fields(PartState)]
        parts = {
            part: PartState(*(kind(x) for kind, x in zip(kinds, row, strict=True)))
            for part, row in zip(PARTS, arrays["sampling/parts"].tolist(), strict=True)
        }
        groups: dict[str, dict[str, np.ndarray]] = {}
        for path, array in arrays.items():
            if path.startswith("sampling/") and path.count("/") == 2:
                _, group, name = path.split("/")
                groups.setdefault(group, {})[name] = array
        fits = {}
        for group, own in groups.items():
            lifts = {tuple(filter(None, [name[5:]])): own[name] for name in own if name.startswith("lift ")}
            fits[group] = Fit(own["rows"], dict(sorted(lifts.items())), own["dual"])
        return cls(parts, fits)
