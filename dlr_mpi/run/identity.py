"""Telling whether a job is the same as the one that wrote a file."""

import contextlib
import json
import logging
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dlr_mpi.common import checks
from dlr_mpi.equation import terms
from dlr_mpi.equation.sde import SDE, Equation
from dlr_mpi.equation.settings import SolverSettings
from dlr_mpi.errors import InputError
from dlr_mpi.parallel.team import Team
from dlr_mpi.preflight.fingerprint import TOLERANCE, alike, fingerprint, first_fingerprint
from dlr_mpi.preflight.probe import Probe
from dlr_mpi.storage.layout import opened

log = logging.getLogger("dlr_mpi")

START_OVER = "to start over, run with --overwrite (overwrite=True) and without --resume"
_LISTED = 6  # A message with more changes than this would hide its advice.
_BY_SIZE = "values"  # A probe holds the fingerprint under this key. Files of version 0.1.0 lack it.
_STEPPING = "'s implicit or points"
# Older files lack these keys, and their runs had these values.
_LATER_KEYS: dict[str, dict[str, Any]] = {"solver": {"trace": True, "sample": None, "integrator": "euler"}}


def probe(sde: SDE, settings: SolverSettings, used: Probe | None = None) -> dict[str, Any]:
    """All that tells a model from another, part by part, in types that JSON has.

    `used` is the run's probe, if it has one. That lies near its `start`, where version 0.1.0 went by the model's own
    initial data.
    """
    equation = Equation.of(sde)
    if used is None or used.settings is not settings:
        sources = used or equation
        used = Probe(equation, settings, sources.initial, sources.parameters)
    first: dict[str, Any] = {}
    with contextlib.suppress(InputError):
        is_own = used.initial is equation.initial
        first = first_fingerprint(
            used if is_own else Probe(equation, settings, equation.initial, equation.parameters)
        )
    return first | _declared(sde) | {_BY_SIZE: fingerprint(used)}


def _declared(sde: SDE) -> dict[str, list[float]]:
    """The choices in a model that its functions' values don't show, such as which terms are implicit."""
    equation, declared = Equation.of(sde), {}
    for name, term in equation.drift.items():
        theta = getattr(term, "theta", 0) * getattr(term, "implicit", True)
        declared[name + _STEPPING] = [float(theta), float(getattr(term, "points", None) or 0)]
    for name, noise in equation.noise.items():
        if isinstance(noise, terms.Stratonovich):
            declared[f"Stratonovich {name}"] = [1.0]
    for name, observable in equation.observables.items():
        if isinstance(observable, terms.Running):
            declared[f"running {observable.kind} of {name!r}"] = [1.0]
    for i, (name, shape) in enumerate((sde.fields or {}).items()):
        declared[f"field {i + 1}, {name!r},"] = list(shape)
    for i, name in enumerate(equation.parameter_names):
        declared[f"parameter {i + 1}, {name!r},"] = [1.0]
    return declared


def changes(
    old_settings: Mapping[str, Mapping[str, Any]],
    new_settings: Mapping[str, Mapping[str, Any]],
    old_probe: Mapping[str, Any],
    new_probe: Mapping[str, Any],
) -> list[str]:
    """What differs between two runs, a phrase each. Settings are tables of keys, as JSON gives them back.

    The probe judges the model. So its name may change, and a default may be spelt out.
    """
    found = []
    for table, new in new_settings.items():
        old = _LATER_KEYS.get(table, {}) | dict(old_settings.get(table, {}))
        new = _LATER_KEYS.get(table, {}) | dict(new)
        for key in {**old, **new}:
            if table == "model" and (key == "name" or key not in old or key not in new):
                continue
            if repr(_plain(old.get(key))) != repr(_plain(new.get(key))):
                found.append(f"{table}.{key} was {_shown(old.get(key))} and is now {_shown(new.get(key))}")
    if any(change.startswith("solver.") for change in found):
        return found  # The probes differ whenever the settings do, so listing them would mislead.
    old_parts, new_parts = dict(old_probe), dict(new_probe)
    old_values, new_values = old_parts.pop(_BY_SIZE, None), new_parts.pop(_BY_SIZE, None)
    if old_values and new_values:
        old_parts, new_parts = old_parts | old_values, new_parts | new_values
    for part in {**old_parts, **new_parts}:
        if part not in old_parts or part not in new_parts:
            found.append(f"the model's {part} is {'new' if part in new_parts else 'gone'}")
        elif not _agree(old_parts[part], new_parts[part]):
            what = (
                "has another theta, implicit or points" if part.endswith(_STEPPING) else "gives other values"
            )
            found.append(f"the model's {part.removesuffix(_STEPPING)} {what}")
    return found


def check_agreement(team: Team, tables: Mapping[str, Mapping[str, Any]]) -> None:
    """Refuse a job whose settings differ between the processes. Collective."""
    first = team.broadcast(tables)
    with team.together():
        if found := changes(first, tables, {}, {}):
            raise InputError(
                f"process {team.index} has other settings than process 0 ({'; '.join(found)}). They share one "
                "job, so give all the same; for separate jobs, give each its own comm"
            )


def check_same(
    path: Path,
    kind: str,
    job: Mapping[str, Any],
    probe: Mapping[str, Any],
    source: str | None,
    compared: Callable[[dict[str, Any]], Mapping[str, Any]] = dict,
) -> bool:
    """Refuse a file of this `kind` that another job wrote, and return whether the job is finished.

    `compared` turns a job's tables, old or new, into those that must agree.
    """
    with opened(path, kind) as file:
        old_job, old_probe = json.loads(file.attrs["job"]), json.loads(file["restart"].attrs["probe"])
        finished, old_source = file["status"][()] == b"finished", file.attrs.get("model_source")
    new_job = json.loads(json.dumps(job, default=str))
    refuse_changes(path, changes(compared(old_job), compared(new_job), old_probe, probe))
    warn_if_edited(old_source, source, path)
    return bool(finished)


def refuse_changes(path: Path, found: Sequence[str], advice: str = "") -> None:
    """Refuse to resume `path` if any changes were `found`."""
    if found:
        rest = f"; and {len(found) - _LISTED} more" if len(found) > _LISTED else ""
        raise InputError(
            f"cannot resume {path}: {'; '.join(found[:_LISTED])}{rest}. "
            f"Undo that, or write to another file{advice}; {START_OVER}"
        )


def warn_if_edited(old_source: str | None, new_source: str | None, path: object) -> None:
    """Warn of an edit that the probes have not noticed, since they see the model only near its initial data."""
    if old_source is not None and new_source is not None and old_source != new_source:
        log.warning(
            "The model's text has changed since %s was begun, though it gives the same values near the initial "
            "data. If the edit changes the equation elsewhere, start afresh: --overwrite, without --resume.",
            path,
        )


def _plain(value: Any) -> Any:
    """`value`, spelt in one way: 25.0 is 25, and the order of keys does not count."""
    if isinstance(value, Mapping):
        return sorted((key, _plain(item)) for key, item in value.items())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _shown(value: Any) -> str:
    return "not set" if value is None else checks.shown(value)


def _agree(old: Any, new: Any) -> bool:
    if isinstance(old, Mapping):
        return alike(old, new)
    old, new = np.array(old, float), np.array(new, float)
    scale = np.abs(old[np.isfinite(old)]).max(initial=0.0)
    return old.shape == new.shape and np.allclose(old, new, rtol=0, atol=TOLERANCE * scale, equal_nan=True)
