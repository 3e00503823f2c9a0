"""What a study compares with what: its arguments, checked and turned into settings."""

import dataclasses
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dlr_mpi.common import checks
from dlr_mpi.common.times import time
from dlr_mpi.equation.grid import Step
from dlr_mpi.equation.settings import SolverSettings
from dlr_mpi.errors import InputError

VARIABLES = ("particles", "dt", "rank")
MAX_CASES = 1_000
MAX_RUNS = 100_000
MAX_NAME = 100
_MAX_INTERVALS = 1_000  # Errors are stored at no more than this many times after the start.

# This stream lies far from those of a plain run and its continuations. Run r has the one r + 1 after it.
REFERENCE_STREAM = 2**62

_SOLVER_KEYS = [
    field.name for field in dataclasses.fields(SolverSettings) if field.init and field.name != "cuts"
]
_SHARED_KEYS = ("seed", "t_start", "t_end", "times")
_UNREGULARISED = {"scheme": "ps-sde", "alpha": None, "eta": None, "beta": None}


@dataclass(frozen=True)
class Case:
    """One variant at one value."""

    place: tuple[int, int]  # on the axes variant and value
    settings: SolverSettings
    stride: int  # steps of the reference in one step of this case
    label: str


@dataclass(frozen=True)
class Design:
    """A study's cases and their reference. Steps are counted on the reference's grid."""

    vary: str
    values: list[Any]
    variants: list[str]
    runs: int
    cases: list[Case]
    reference: SolverSettings  # If `full`, only its grid, seed and integrator count.
    full: bool

    @property
    def steps(self) -> int:
        return self.reference.grid.steps

    @property
    def largest(self) -> Case:
        """The first of the cases with the most particles."""
        return max(self.cases, key=lambda case: case.settings.particles)

    @property
    def stride(self) -> int:
        """The steps between two times that are on every case's grid."""
        return math.lcm(*(case.stride for case in self.cases))

    @property
    def stored_steps(self) -> list[int]:
        """The steps after which the error is stored, and not only counted toward the largest."""
        every = self.stride * math.ceil(self.steps / (self.stride * _MAX_INTERVALS))
        return [*range(0, self.steps, every), self.steps]

    @property
    def times(self) -> np.ndarray:
        return np.array([self.reference.grid.time(step) for step in self.stored_steps])

    def to_the_letter(self) -> "Design":
        """With a rounded dt left as it was typed, which is how version 0.1.0 took it."""

        def literal(settings: SolverSettings) -> SolverSettings:
            return (
                dataclasses.replace(settings, dt=Step(settings.dt.given))
                if isinstance(settings.dt, Step)
                else settings
            )

        cases = [dataclasses.replace(case, settings=literal(case.settings)) for case in self.cases]
        return dataclasses.replace(self, cases=cases, reference=literal(self.reference))

    def as_dict(self) -> dict[str, Any]:
        """All that decides the study's numbers, but for the model, in types that JSON has."""
        shared = {key: value for key, value in self.reference.as_dict().items() if key in _SHARED_KEYS}

        def own(settings: SolverSettings) -> dict[str, Any]:
            # A file without these keys means these values.
            unsaid = (("trace", True), ("sample", None), ("integrator", "euler"))
            table = {k: v for k, v in settings.as_dict().items() if (k, v) not in unsaid}
            return {k: v for k, v in table.items() if k not in (*_SHARED_KEYS, "shadows")}

        variants: dict[str, dict[str, Any]] = {name: {} for name in self.variants}
        for case in self.cases:
            for key, value in own(case.settings).items():
                variants[self.variants[case.place[0]]].setdefault(key, []).append(value)
        for table in variants.values():
            del table[self.vary]
            table.update({key: each[0] for key, each in table.items() if each.count(each[0]) == len(each)})
        reference = own(self.reference)
        if self.full:
            integrator = {key: value for key, value in reference.items() if key == "integrator"}
            reference = {"full": True, "dt": self.reference.dt, **integrator}
        study = {"vary": self.vary, "values": self.values, "runs": self.runs}
        return {"solver": shared, "study": {**study, "reference": reference, "variants": variants}}


def design(dim: int, solver: Any, vary: Any, values: Any, runs: Any, reference: Any, variants: Any) -> Design:
    """Check the arguments of `Study`, for a model with `dim` components."""
    vary = checks.choice("study.vary", vary, VARIABLES)
    values = _values(vary, values)
    runs = checks.integer("study.runs", runs, least=1, most=MAX_RUNS)
    solver = _solver(solver, vary)
    variants = _variants(variants, vary)
    if len(variants) * len(values) > MAX_CASES:
        raise InputError(
            f"study has {len(variants):,} variants and {len(values):,} values, which is over the limit of "
            f"{MAX_CASES:,} pairs; split it into several studies"
        )
    each = {
        (i, j): _settings(
            dim,
            {**solver, **overrides, vary: value},
            {**{key: f"study.variants.{name}.{key}" for key in overrides}, vary: f"study.values[{j}]"},
        )
        for i, (name, overrides) in enumerate(variants.items())
        for j, value in enumerate(values)
    }
    base, full = _reference(dim, solver, reference, vary, each[0, 0])
    names = list(variants)
    cases = []
    for (i, j), settings in each.items():
        label = f"variant {names[i]!r} at {vary} = {values[j]}"
        cases.append(Case((i, j), settings, _stride(settings, base, label), label))
    return Design(vary, values, names, runs, cases, base, full)


def _values(vary: str, values: Any) -> list[Any]:
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        raise checks.refuse("study.values", values, f"use a list of the values that {vary} is to take")
    checked = [
        time(f"study.values[{j}]", value, above=0)
        if vary == "dt"
        else checks.integer(f"study.values[{j}]", value, least=1)
        for j, value in enumerate(values)
    ]
    if not checked or len(set(checked)) < len(checked):
        raise checks.refuse("study.values", checked, "list at least one value, and each value once")
    return checked


def _solver(solver: Any, vary: str) -> dict[str, Any]:
    solver = checks.table("solver", solver, [*_SOLVER_KEYS, "increments", "start", "comm"])
    for key in ("increments", "start"):
        if solver.get(key) is not None:
            raise InputError(
                f"solver.{key} cannot be used in a study, which draws fresh samples and Brownian paths "
                "for each of its runs; leave it out"
            )
    if vary == "dt" and solver.get("times") is not None:
        raise InputError("solver.times cannot be used in a study over dt; give solver.t_end instead")
    return {key: value for key, value in solver.items() if key in _SOLVER_KEYS}


def _overrides(key: str, table: Any, extra: Iterable[str] = ()) -> dict[str, Any]:
    table = checks.table(key, table, [*_SOLVER_KEYS, *extra])
    for name in _SHARED_KEYS:
        if name in table:
            raise InputError(
                f"{key}.{name} is given, but all that a study compares must share their Brownian paths "
                f"and their span of time; set solver.{name} instead"
            )
    return table


def _variants(variants: Any, vary: str) -> dict[str, dict[str, Any]]:
    if variants is None:
        return {"default": {}}
    checked = {}
    for name, table in checks.table("study.variants", variants).items():
        if not name.strip() or not name.isprintable() or len(name) > MAX_NAME:
            way_out = f"use 1 to {MAX_NAME} printable characters"
            raise checks.refuse("a name in study.variants", name, way_out)
        checked[name] = _overrides(f"study.variants.{name}", table)
        if vary in checked[name]:
            raise InputError(
                f"study.variants.{name}.{vary} is given, but study.vary is {vary!r}, so that it comes from "
                "study.values; leave it out"
            )
    if not checked:
        raise checks.refuse("study.variants", variants, "name at least one variant, or leave the key out")
    return checked


def _reference(
    dim: int, solver: dict[str, Any], reference: Any, vary: str, first: SolverSettings
) -> tuple[SolverSettings, bool]:
    overrides = _overrides("study.reference", reference, ["full"])
    full = checks.flag("study.reference.full", overrides.pop("full", False))
    if full:
        for key in overrides.keys() - {"dt", "integrator"}:
            raise InputError(
                f"study.reference.{key} means nothing at full order, where only dt and integrator can be set; "
                "leave it out, or leave out full"
            )
        solver = {**solver, "rank": 1, "particles": first.particles}
    if vary not in overrides and (vary == "dt" or not full) and solver.get(vary) is None:
        raise InputError(f"study.reference.{vary} is missing; give the reference a value of its own")
    keys = {key: f"study.reference.{key}" for key in overrides}
    settings = _settings(dim, {**solver, **_UNREGULARISED, **overrides}, keys)
    if settings.beta_value:
        raise checks.refuse(
            "study.reference.beta", settings.beta, "that changes the equation, so leave it out"
        )
    if settings.adaptive:
        raise InputError(
            "the reference's rank is adaptive, and it must be fixed; "
            "give study.reference.rank a whole number, or use study.reference = { full = true }"
        )
    return settings, full


def _settings(dim: int, table: dict[str, Any], keys: dict[str, str]) -> SolverSettings:
    """Settings without shadows. A message names each key in `keys` by the place where it was given."""
    try:
        checks.table("solver", table, needed=("rank", "particles"))
        return SolverSettings(**{**table, "shadows": 0}).for_dim(dim)
    except InputError as error:
        raise InputError(re.sub(r"\bsolver\.(\w+)", lambda m: keys.get(m[1], m[0]), str(error))) from None


def _stride(settings: SolverSettings, reference: SolverSettings, label: str) -> int:
    if settings.dt is None or reference.dt is None:
        return 1
    ratio = settings.dt / reference.dt
    stride = max(1, round(ratio))
    if abs(ratio - stride) > 1e-9 * ratio or math.ceil(reference.grid.steps / stride) != settings.grid.steps:
        raise InputError(
            f"{label} steps by {settings.dt!r}, which is not a multiple of the reference's "
            f"{reference.dt!r}, so they cannot share Brownian paths; choose study.reference.dt so that it "
            "divides every step"
        )
    return stride
