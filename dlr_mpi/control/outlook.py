"""The spread that updates will leave, against which the tolerance must hold.

An update shrinks the spread, but not the error outside the modes, and an error once made stays. So the steering
measures errors against the least variance that a set of readings is expected to leave in each field. That is the
larger of two estimates, from the variance F before an update and P after it:

- what the n updates to come would leave if the state stood still: each direction's variance over 1 + n σ², where σ² is
  its variance in the readings' whitened units;
- ρ P, where ρ = (F − P_last) / (F − P) is the share of an update's gain that the model had undone since the last. A
  variance that grows at a fixed rate between updates settles there, and one that is fed by noise at √ρ P.
"""

from collections.abc import Mapping

import numpy as np

from dlr_mpi.ensemble.ensemble import Ensemble
from dlr_mpi.methods.kalman import Forecast

# The spread to come is not known when the start is fitted, so that fit keeps the modes for this share of the tolerance.
# The steering soon drops those that are not needed.
START_SHARE = 1e-3


class Outlook:
    """Variances are sums over each field, in the user's units. Nothing here is collective."""

    def __init__(self, ensemble: Ensemble, fields: Mapping[str, slice]) -> None:
        modes, self._ensemble = ensemble.modes, ensemble
        parts = list(fields.values()) or [slice(None)]
        self._metrics = np.array(
            [ensemble.R.T @ (modes[:, part] @ modes[:, part].T) @ ensemble.R for part in parts]
        )

    def present(self) -> np.ndarray:
        """The variances right after an update, when the ensemble's centre is its mean."""
        ensemble = self._ensemble
        return (self._metrics * (ensemble.squares - np.outer(ensemble.centre, ensemble.centre))).sum(
            axis=(1, 2)
        )

    def to_come(self, forecast: Forecast, updates: int, last: list[float] | None) -> np.ndarray:
        """The spreads that so many `updates` like the next will leave. `last` is P_last, if there was one."""
        root = forecast.root[: len(self._ensemble.stored)]
        squares, directions = np.linalg.eigh(forecast.sensed.T @ forecast.sensed)
        along = root @ directions
        variances = (self._metrics @ along * along).sum(axis=1)  # (field, direction)
        F, P, least = (variances @ (1 / (1 + n * np.maximum(squares, 0.0))) for n in (0, 1, updates))
        if last is not None:
            least = np.maximum(
                least, P * np.clip(np.divide(F - last, F - P, out=np.ones(len(F)), where=F > P), 0, 1)
            )
        return np.sqrt(np.maximum(least, 0.0))
