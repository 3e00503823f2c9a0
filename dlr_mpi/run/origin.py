"""Where a run's first particles come from, and the warnings about them.

Each of these starts is legal and keeps its numbers, but is seldom what the user meant.
"""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dlr_mpi.common.constants import LARGE_ERROR
from dlr_mpi.diagnostics.statistics import Statistics
from dlr_mpi.equation.sde import SDE, Equation
from dlr_mpi.equation.settings import SolverSettings
from dlr_mpi.preflight.fingerprint import alike, print_of_samples
from dlr_mpi.preflight.probe import Probe
from dlr_mpi.results import reader, series
from dlr_mpi.storage.run_file import numbered_parameters

_LAW_SAMPLES = 2**14  # These show a change that touches one particle in a thousand.
_PROBED_LAW_SAMPLES = 512  # A file without an "origin" has a fingerprint of this many.
_NO_SPREAD = 1e-9  # A spread under this share of the mean is rounding.
_NOISE_TIMES = 8  # A noise may be switched off for part of a run.
_SAME_PLACE = 1e-6  # This share of the mesh's extent allows for coordinates in single precision.
_INHERITED = "An earlier run, whose particles this one takes over, warned: "
_MOST_INHERITED = 8  # A chain of daily runs would otherwise pile them up.


@dataclasses.dataclass(frozen=True)
class Origin:
    """What a run's particles bring with them. A result file keeps it as the table "origin" of its job."""

    warnings: tuple[str, ...] = ()
    error: float = 0.0  # the largest low-rank error of the runs before, as a share of the spread
    law: tuple[int, Any] | None = None  # how many samples of the parameters were taken, and their fingerprint
    in_order: bool = False  # whether they came from an array, whose order may not be random

    def after(self, warnings: Iterable[str], error: float) -> "Origin":
        """With the warnings and the error of one more run."""
        return dataclasses.replace(self, warnings=(*self.warnings, *warnings), error=max(self.error, error))

    def table(self) -> dict[str, Any]:
        return {name: value for name, value in dataclasses.asdict(self).items() if value}


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """What a later run must know of the one that it goes on from."""

    stream: int
    fields: Mapping[str, tuple[int, ...]]
    coords: np.ndarray | None
    parameter_names: tuple[str, ...]
    origin: Origin  # with that run's own warnings and error added

    @classmethod
    def read(cls, path: Path, row: int, probe: Mapping[str, Any]) -> "History":
        """Of the run in a file, at this row. `probe` is that file's."""
        with reader.reading(path) as (file, result):
            stream, table = file.job["solver"]["stream"], file.job.get("origin", {})
            law, in_order = probe.get("values", {}).get("parameters"), "table of parameters" in probe
            if law and not (table or stream):  # An earlier release wrote the file.
                count = min(result.file.particles, math.inf if in_order else _PROBED_LAW_SAMPLES)
                table = {"law": (count, law), "in_order": in_order}
            errors = {name: error[row] for name, error in result.field_error.items()} or {
                "": result.error[row]
            }
            origin = Origin(**{name: table[name] for name in Origin.__annotations__ if name in table})
            share = _share(errors, result.mean[row], result.variance[row], result.fields)
            origin = origin.after(series.warnings(result), share)
            return cls(stream, result.file.shapes, result.coords, result.parameter_names, origin)

    @classmethod
    def of(cls, sde: SDE, stream: int, origin: Origin, now: Statistics, warnings: Iterable[str]) -> "History":
        """Of a run in memory."""
        equation = Equation.of(sde)
        share = _share(now.field_error or {"": now.error}, now.mean, now.variance, equation.fields)
        return cls(
            stream, sde.fields or {}, sde.coords, equation.parameter_names, origin.after(warnings, share)
        )


def _share(
    errors: Mapping[str, float], mean: np.ndarray, variance: np.ndarray, fields: Mapping[str, slice]
) -> float:
    """The largest of the fields' errors, each as a share of its spread. The name "" stands for all of X."""
    largest = 0.0
    for name, error in errors.items():
        part = fields.get(name, slice(None))
        spread = math.sqrt(variance[part].sum())
        if math.isfinite(error) and spread > _NO_SPREAD * np.linalg.norm(mean[part]):
            largest = max(largest, float(error) / spread)
    return largest


def fresh(probe: Probe, draws_noise: bool) -> Origin:
    """Of a run from the model's own initial data. It draws no noise if the user supplies the increments."""
    equation, settings = probe.equation, probe.settings
    warnings = [*unused_columns(equation, settings.particles)]
    if draws_noise and _repeats_noise(equation, settings) and _has_noise(probe):
        warnings.append(
            f"The run starts from an array of samples with seed {settings.seed}. If an earlier run with that seed "
            "made them, this one repeats its noise step by step, and the spread comes out wrong. Pass that "
            "Simulation, or its file, as start=..., or give each run a seed of its own."
        )
    in_order = any(source and source.available for source in (equation.initial, equation.parameters))
    return Origin(tuple(warnings), law=_law(equation, settings.particles), in_order=in_order)


def continued(sde: SDE, settings: SolverSettings, history: History, particles: int, q: int) -> Origin:
    """Of a run that goes on from so many kept `particles`, which have `q` parameters each."""
    equation, before = Equation.of(sde), history.origin
    inherited = [_INHERITED + text.removeprefix(_INHERITED) for text in before.warnings]
    warnings = [*dict.fromkeys(inherited)][-_MOST_INHERITED:] + [*_other_layout(sde, history)]
    allowed = settings.adaptive.tolerance if settings.adaptive else LARGE_ERROR
    if before.error > allowed:
        warnings.append(
            f"The particles of solver.start bring a low-rank error of {100 * before.error:.3g}% of the spread, which "
            "this run's own error leaves out. Repeat the earlier run at a higher rank or a smaller tolerance."
        )
    if before.in_order and settings.particles < particles:
        warnings.append(
            f"solver.start holds {particles:,} particles that came from an array, and only the first "
            f"{settings.particles:,} are used, which biases the result if that array was sorted. Use them all."
        )
    if not q:  # Any parameters are the model's own.
        warnings += unused_columns(equation, settings.particles, ("parameters",))
        before = dataclasses.replace(before, law=_law(equation, settings.particles))
    elif equation.parameters and (change := _other_parameters(equation, history)):
        warnings.append(
            f"The model's parameters {change}, but each particle keeps those that it has in solver.start, row by "
            "row. To draw new ones, give the states as initial samples, with t_start and another seed."
        )
    return dataclasses.replace(before, warnings=tuple(warnings))


def unused_columns(
    equation: Equation, particles: int, among: tuple[str, ...] = ("initial", "parameters")
) -> Iterator[str]:
    """A warning for each of the model's arrays of samples that has more columns than there are particles."""
    for source in (getattr(equation, name) for name in among):
        if source and source.available and source.available > particles:
            yield (
                f"{source.name} has {source.available:,} columns, and only the first {particles:,} are used, which "
                "biases the result if they are sorted. Use a particle for each, or pass a random choice of "
                f"{particles:,} columns."
            )


def _law(equation: Equation, particles: int) -> tuple[int, Any] | None:
    if not (source := equation.parameters):
        return None
    count = particles if source.available else _LAW_SAMPLES
    return count, print_of_samples(source, count)


def _other_parameters(equation: Equation, history: History) -> str:
    """How the model's parameters differ from those that the particles were first given."""
    source, names, law = equation.parameters, equation.parameter_names, history.origin.law
    assert source
    if names and history.parameter_names not in (names, (), numbered_parameters(len(names))):
        return f"are {', '.join(names)}, where the earlier run had {', '.join(history.parameter_names)}"
    if law and (
        (source.available or math.inf) < law[0] or not alike(law[1], print_of_samples(source, law[0]))
    ):
        return "have another law than in the earlier run"
    return ""


def _other_layout(sde: SDE, history: History) -> Iterator[str]:
    advice = "The components are taken over by their numbers, so check that each still means the same."
    old, new = history.fields, sde.fields or {}
    if list(old.items()) != list(new.items()):
        listed = [
            ", ".join(f"{name!r} of shape {shape}" for name, shape in of.items()) or "none"
            for of in (new, old)
        ]
        yield f"The model's fields are {listed[0]}, but those of solver.start are {listed[1]}. {advice}"
    if history.coords is not None and sde.coords is not None:
        # Either may give the points of one field only.
        before, now = (np.resize(at, (sde.dim, at[0].size)) for at in (history.coords, sde.coords))
        slack = _SAME_PLACE * np.ptp(before, axis=0).max()
        if before.shape != now.shape or np.abs(now - before).max() > slack:
            yield f"The model's coords differ from those of solver.start. {advice}"


class _End(NamedTuple):
    """Where the last run in this program ended."""

    t: float
    first_particle: np.ndarray
    seeds: frozenset[int]  # of that run, and of those that it went on from by an array


_last_end: list[_End] = []


def note_end(sde: SDE, settings: SolverSettings, first_particle: np.ndarray) -> None:
    """Remember a run that has reached its end, so that one that goes on from its samples is recognised."""
    before = _predecessor(Equation.of(sde), settings)
    seeds = frozenset({settings.seed, *(before.seeds if before else ())})
    _last_end[:] = [_End(settings.grid.time(settings.grid.steps), first_particle, seeds)]


def _predecessor(equation: Equation, settings: SolverSettings) -> _End | None:
    """The last run, if this one's array of samples begins at its final time or with its final state."""
    if not (_last_end and equation.initial.available):
        return None
    end, first = _last_end[0], equation.initial.values(0, 0, range(1))[:, 0]
    if first.size != end.first_particle.size:
        return None
    same_state = np.linalg.norm(first - end.first_particle) < 1e-6 * np.linalg.norm(first)
    return end if same_state or abs(end.t - settings.grid.time(0)) < 1e-6 * settings.grid.dt(0) else None


def _has_noise(probe: Probe) -> bool:
    grid, parts = probe.settings.grid, probe.parts()
    times = [grid.time(step) for step in grid.some_steps(_NOISE_TIMES)]
    return any(parts[name].over(times, probe.point).any() for name in probe.equation.noise)


def _repeats_noise(equation: Equation, settings: SolverSettings) -> bool:
    """The noise depends on the seed and on the step's number, and every run counts its steps from 0."""
    if before := _predecessor(equation, settings):
        return settings.seed in before.seeds
    return bool(equation.initial.available) and settings.grid.time(0) != 0
