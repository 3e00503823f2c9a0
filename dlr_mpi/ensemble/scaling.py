"""The unit in which each named field counts: its own spread, so that all count alike."""

import math
from collections.abc import Mapping

import numpy as np

_SLACK = 1.25  # A scale is kept while it is within this factor of the spread.
NO_SPREAD = 1e-14  # A spread under this share of a field's size counts as none.
MAYBE_ROUNDING = 1e-9  # The modes' rounding may give a field without spread one of this share of its size.
# A field that is the same in every particle has this share of its size as its scale. The low rank gives it a false
# spread that goes with the square of this, and so does the inverse of the Gramian's condition number.
_IF_NO_SPREAD = 1e-4


def scale_for(
    fields: Mapping[str, slice], variances: np.ndarray, mean_squares: np.ndarray, old: np.ndarray | None
) -> np.ndarray | None:
    """A scale for each component, given their moments; or `old` itself, if that will do."""
    if len(fields) < 2:
        return None
    scale = np.ones(len(variances)) if old is None else old.copy()
    for components in fields.values():
        spread, size = (math.sqrt(moment[components].sum()) for moment in (variances, mean_squares))
        if 1e-140 < size < math.inf:
            scale[components] = spread if spread > NO_SPREAD * size else _IF_NO_SPREAD * size
    return old if old is not None and (np.abs(np.log(scale / old)) < math.log(_SLACK)).all() else scale
