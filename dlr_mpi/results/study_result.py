"""A study's result."""

import functools
import json
from typing import Any

import numpy as np

from dlr_mpi.results.stored import ResultFile, StoredFile, xarray
from dlr_mpi.storage.checksums import crc

_CELL = ("variant", "value", "run")


class StudyResult(ResultFile):
    """The errors of a study, as far as it had got when `dlr_mpi.open` opened its file.

    Errors are roots of means over the particles, and NaN where `state` is not ``"done"``.

    Attributes
    ----------
    vary : str
        ``"particles"``, ``"dt"`` or ``"rank"``.
    variants : list of str
    values, t : arrays
        The values of that setting, and the times of `error_t`.
    state : (variant, value, run) array
        ``"pending"``, ``"done"`` or ``"diverged"``.
    error_sup : (variant, value, run) array
        From each particle's largest error over time.
    slope, slope_stderr : (variant,) arrays
        Of log `error_sup`, as its root mean square over the runs, against log `values`.
    """

    def __init__(self, file: StoredFile) -> None:
        super().__init__(file)
        self.vary = str(file.attrs["vary"])
        self.variants: list[str] = file.dataset("variant").asstr(errors="replace")[...].tolist()
        self.values, self.t = file.read("value"), file.read("t")
        self.state = file.read("state").astype("U8")
        cell = (len(self.variants), len(self.values), len(file.dataset("run")))
        shapes = {"state": cell, "error_sup": cell, "slope": cell[:1], "slope_stderr": cell[:1]}
        file.check_shapes({**shapes, "error_t": (*cell, len(self.t))})
        self.error_sup = np.where(self.state == "done", file.read("error_sup"), np.nan)
        if file.holds("checksum"):
            file.check_shapes({"checksum": cell})
            errors, sums = file.read("error_t"), file.read("checksum")
            for place in zip(*np.nonzero(self.state == "done"), strict=True):
                if crc(np.append(errors[place], self.error_sup[place])) != sums[place]:
                    raise file.mismatch(f"the error of variant, value and run {list(map(int, place))}")
        self.slope, self.slope_stderr = file.read("slope"), file.read("slope_stderr")

    def __repr__(self) -> str:
        return f"<StudyResult {str(self._file.path)!r}: {self.status}, over {self.vary}>"

    @functools.cached_property
    def error_t(self) -> np.ndarray:
        """The error at each of the times `t`, (variant, value, run, t)."""
        errors, done = self._file.read("error_t"), self.state == "done"
        return errors if self.status == "finished" else np.where(done[..., None], errors, np.nan)

    def to_xarray(self) -> Any:
        """All of this as an `xarray.Dataset`."""
        variables = {
            "state": (_CELL, self.state),
            "error_sup": (_CELL, self.error_sup),
            "error_t": ((*_CELL, "t"), self.error_t),
            "slope": ("variant", self.slope),
            "slope_stderr": ("variant", self.slope_stderr),
        }
        coords = {"variant": self.variants, "value": self.values, "run": self._file.read("run"), "t": self.t}
        attributes = {"vary": self.vary, "status": self.status, "job": json.dumps(self._file.job)}
        return xarray().Dataset(variables, coords, attributes)
