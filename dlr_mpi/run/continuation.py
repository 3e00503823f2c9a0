"""The particles of one run, in a file or in memory, as the start of another."""

import dataclasses
import json
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dlr_mpi.common import checks
from dlr_mpi.equation.sde import Equation
from dlr_mpi.equation.settings import SolverSettings
from dlr_mpi.errors import InputError
from dlr_mpi.parallel.memory import memory_limit
from dlr_mpi.parallel.team import Team
from dlr_mpi.run.engine import Engine
from dlr_mpi.run.origin import History
from dlr_mpi.storage.checksums import read_columns
from dlr_mpi.storage.filter_file import UPDATE_TIMES, UPDATED_PARAMETERS, updates_until
from dlr_mpi.storage.layout import opened
from dlr_mpi.storage.run_file import PARAMETERS, PARTICLES


@dataclasses.dataclass(frozen=True, eq=False)
class Kept:
    """All particles of a run at one time. Any process can read any of them, and reading is not collective."""

    path: Path | None  # None for those of a `Simulation`
    t: float
    U: np.ndarray  # (k, d)
    particles: int
    q: int  # the parameters of a particle
    Y: Callable[[slice], np.ndarray]  # (k, n)
    parameters: Callable[[slice], np.ndarray]  # (q, n)
    history: History
    is_last_row: bool = True
    is_complex: bool = False  # U is then real all the same, with two columns for each component.
    assimilated_until: float = -math.inf  # the time of that run's last update, or else of its start

    @property
    def name(self) -> str:
        return str(self.path or "a Simulation")

    @classmethod
    def last_in(cls, path: Path) -> "Kept | None":
        """The latest complete row of a result file that holds all particles."""
        with opened(path, "run") as file:
            rows, complete = file["particles/row"][...], file["complete"][...]
            usable = np.flatnonzero(complete[rows])
            if not len(usable):
                return None
            index, row = int(usable[-1]), int(rows[usable[-1]])
            U = read_columns(file["U"], (row,), slice(None), file["rank"][row])
            t, particles = float(file["t"][row]), file[PARTICLES].shape[-1]
            q = len(file[PARAMETERS]) if PARAMETERS in file else 0
            probe = json.loads(file["restart"].attrs["probe"])
            learned = (UPDATED_PARAMETERS, (index,)) if UPDATED_PARAMETERS in file else (PARAMETERS, ())
            updates = file[UPDATE_TIMES][...] if UPDATE_TIMES in file else np.zeros(0)
            until = float(updates[: updates_until(updates, t)].max(initial=file["t"][0]))
        Y, p = _Stored(path, PARTICLES, (index,), len(U)), _Stored(path, learned[0], learned[1], q)
        history, is_last = History.read(path, row, probe), row == len(complete) - 1
        return cls(path, t, U.view(float), particles, q, Y, p, history, is_last, np.iscomplexobj(U), until)

    @classmethod
    def of(cls, engine: Engine, team: Team, history: History, assimilated_until: float) -> "Kept":
        """A copy of the engine's particles. Collective.

        Every process gets all of them, because a run reads scattered particles at moments of its own.
        """
        particles, k, p = engine.problem.settings.particles, engine.rank, engine.parameters()
        size, sharing = 8 * (k + len(p)) * particles, team.on_this_node()[0]
        with team.together():
            if size * sharing > memory_limit() / 2:
                raise InputError(
                    f"solver.start is a Simulation, whose particles would take {checks.size(size)} on each "
                    f"process, and a node has {checks.size(memory_limit())} for {sharing}; save that run "
                    "to a file, and start from the file"
                )
        table = np.zeros((k + len(p), particles))
        table[:k, engine.local], table[k:, engine.local] = engine.Y(), p
        team.sum(table)
        U, is_complex = np.array(engine.U), engine.problem.model.equation.is_complex
        Y, parameters = (lambda n: table[:k, n]), (lambda n: table[k:, n])
        return cls(
            None, engine.t, U, particles, len(p), Y, parameters, history, True, is_complex, assimilated_until
        )


@dataclasses.dataclass(frozen=True)
class _Stored:
    """Reads some particles' columns of ``dataset[index][:rows]``."""

    path: Path
    dataset: str
    index: tuple[int, ...]
    rows: int

    def __call__(self, particles: slice) -> np.ndarray:
        with opened(self.path, "run") as file:
            return read_columns(file[self.dataset], self.index, particles, self.rows)


def find_start(file: Any) -> Kept:
    """The particles that the argument `start` names."""
    try:
        kept = Kept.last_in(checks.path("solver.start", file).resolve())
    except InputError as error:
        raise InputError(
            str(error) if str(error).startswith("solver.") else f"solver.start: {error}"
        ) from None
    if kept is None:
        raise InputError(
            f"solver.start is {file}, which holds no complete row with all particles; "
            'finish that run, with output.keep other than "none"'
        )
    return kept


def settings_after(kept: Kept, arguments: Mapping[str, Any], equation: Equation) -> SolverSettings:
    """The settings of a run that goes on from `kept`, whose time is its start."""
    arguments = dict(arguments)
    if arguments.get("times") is None and arguments.get("t_start") is None:
        arguments["t_start"] = kept.t
    settings = checks.build("solver", arguments, SolverSettings)
    holds = f"solver.start, {kept.name}, holds"
    first = settings.grid.time(0)
    if abs(first - kept.t) > 1e-6 * settings.grid.dt(0):
        key = "solver.t_start" if settings.times is None else "solver.times[0]"
        raise InputError(f"{key} is {first!r}, but {holds} particles at t = {kept.t!r}; begin at that time")
    if kept.is_complex != equation.is_complex:
        theirs = "complex" if kept.is_complex else "real"
        raise InputError(f"{holds} {theirs} states, and the model's are not; give it a {theirs} `initial`")
    dim, held = (size // (1 + kept.is_complex) for size in (equation.dim, kept.U.shape[1]))
    if held != dim:
        raise InputError(f"the model has dim {dim}, but {holds} dim {held}; use a model of that size")
    if settings.particles > kept.particles:
        raise InputError(
            f"solver.particles is {settings.particles}, but {holds} {kept.particles}; use that many or fewer"
        )
    return settings
