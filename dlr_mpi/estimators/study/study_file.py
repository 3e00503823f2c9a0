"""A study's file: making it, taking it up again, and adding finished runs. Nothing here is collective."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dlr_mpi.estimators.study.comparison import Outcome
from dlr_mpi.estimators.study.design import Design
from dlr_mpi.results import slopes
from dlr_mpi.storage.checksums import crc
from dlr_mpi.storage.layout import Layout, Variable, opened, places_in, status_variables
from dlr_mpi.storage.raw import RawFile

_CELL = ("variant", "value", "run")


def _variables() -> dict[str, Variable]:
    return {
        **status_variables(),
        "state": Variable(_CELL, h5py.string_dtype("utf-8", 8), b"pending"),
        "error_sup": Variable(_CELL, value=np.nan),
        "error_t": Variable((*_CELL, "t"), value=np.nan),
        "checksum": Variable(_CELL, "u4"),
        "slope": Variable(("variant",), value=np.nan),
        "slope_stderr": Variable(("variant",), value=np.nan),
    }


def layout(design: Design, job: Mapping[str, Any], probe: Mapping[str, Any], source: str | None) -> Layout:
    """The structure of a new file, in which every run is pending."""
    axes = {"variant": design.variants, "value": design.values, "run": np.arange(design.runs)}
    attributes = {"vary": design.vary, "job": job, "model_source": source, "restart/probe": probe}
    return Layout("study", {**axes, "t": design.times}, _variables(), attributes)


def design_to_resume(path: Path, design: Design) -> Design:
    """`design`, with a rounded dt left as it was typed if the file shows that version 0.1.0 stepped by that."""
    with opened(path, "study") as file:
        stored = json.loads(file.attrs["job"])["study"]["reference"].get("dt")
    given = getattr(design.reference.dt, "given", None)
    return design.to_the_letter() if stored == given != design.reference.dt else design


def spelt_out(job: dict[str, Any]) -> dict[str, Any]:
    """`job` with the study's inner tables spelt out, so that a change is named by its own key."""
    study = dict(job["study"])
    tables = {"reference": study.pop("reference")}
    tables |= {f"variants.{name}": table for name, table in study["variants"].items()}
    study["variants"] = list(study["variants"])
    study |= {f"{name}.{key}": value for name, table in tables.items() for key, value in table.items()}
    return {**job, "study": study}


class StudyFile:
    """The root's handle on the file. A run's errors are on disk before its state says so."""

    def __init__(self, path: Path) -> None:
        with opened(path, "study") as file:
            # Older files have no checksums.
            places = places_in(file, filter(file.__contains__, _variables()))
            self._values = file["value"][...]
            self._state = file["state"][...].astype("U8")
            self._error_sup = file["error_sup"][...]
            settings = file.attrs["job"] + file["restart"].attrs["probe"]
        self.fingerprint = hashlib.sha256(settings.encode()).hexdigest()
        self.raw = RawFile(path, places)

    def pending_runs(self) -> list[int]:
        return np.flatnonzero((self._state == "pending").any(axis=(0, 1))).tolist()

    def add(self, outcomes: Iterable[Outcome]) -> None:
        """Store finished cases, and fit the slopes anew."""
        places = []
        for outcome in outcomes:
            self.raw.write("error_t", outcome.error_t, *outcome.place)
            self.raw.write("error_sup", outcome.error_sup, *outcome.place)
            if "checksum" in self.raw.places:
                self.raw.write("checksum", crc(np.append(outcome.error_t, outcome.error_sup)), *outcome.place)
            self._error_sup[outcome.place] = outcome.error_sup
            self._state[outcome.place] = "diverged" if np.isnan(outcome.error_sup) else "done"
            places.append(outcome.place)
        lines = [slopes.fit(self._values, row) for row in slopes.over_runs(self._error_sup, self._state)]
        self.raw.write("slope", [line.slope for line in lines])
        self.raw.write("slope_stderr", [line.stderr for line in lines])
        self.raw.sync()
        for place in places:
            self.raw.write("state", self._state[place].encode(), *place)
        self.raw.sync()
