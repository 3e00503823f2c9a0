"""A job: its tables, checked, and the objects that they stand for."""

import contextlib
import dataclasses
import os
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dlr_mpi.cli.job import overrides, text
from dlr_mpi.cli.job.model import Model, build_model, find_function
from dlr_mpi.common import checks
from dlr_mpi.equation.settings import SolverSettings
from dlr_mpi.errors import InputError
from dlr_mpi.parallel.team import Team
from dlr_mpi.run.failing import guard_script
from dlr_mpi.run.output import Output


def _fields(settings: type) -> list[str]:
    return [field.name for field in dataclasses.fields(settings) if field.init and field.name != "cuts"]


_KEYS = {
    "model": ["name"],
    "solver": [*_fields(SolverSettings), "start", "increments"],
    "output": _fields(Output),
    "study": ["vary", "values", "runs", "reference", "variants"],
    "estimate": [
        "observable",
        "atol",
        "rtol",
        "above",
        "confidence",
        "refine",
        "minutes",
        "at",
        "quantile",
        "integrator",
    ],
    "sensitivity": ["observable", "atol", "at", "confidence", "minutes"],
}
# The tables that have a command of their own, and what each must have.
_COMMANDS = {
    "study": "vary, values, runs and reference",
    "estimate": "observable, and atol or rtol",
    "sensitivity": "any of observable, atol and at",
}


@dataclass(frozen=True)
class Job:
    """The tables of a job file, with the changes from the command line."""

    file: Path
    text: str
    tables: dict[str, Any]
    overridden: dict[str, str]  # dotted keys, and the option that set each

    @classmethod
    def read(cls, file: str | Path, changes: Sequence[str], team: Team, output: str | None = None) -> "Job":
        """Read a job, and check its keys. Collective: only the root opens the file."""
        file = checks.path("JOB", file)
        content = team.on_root(lambda: text.read(file))
        tables = text.parse(content, file)
        overridden = {overrides.apply(tables, change): "--set" for change in changes}
        if output is not None:
            overridden[overrides.put(tables, "output.file", output)] = "-o"
        job = cls(file, content, tables, overridden)
        with job.locating_errors():
            job._check_keys()
        return job

    @contextlib.contextmanager
    def locating_errors(self) -> Iterator[None]:
        """Add the place in the job to an InputError whose message starts with a key."""
        try:
            yield
        except InputError as error:
            key = re.split(r"[\s\[:,]", str(error), maxsplit=1)[0]
            for changed, option in self.overridden.items():
                if f"{key}.".startswith(f"{changed}."):
                    raise InputError(f"{option}: {error}") from None
            if line := text.line_of(key, self.text):
                raise InputError(f"{self.file}, line {line}: {error}") from None
            raise

    def check_command(self, command: str) -> None:
        """Refuse a job that is for another command."""
        own = next((name for name in _COMMANDS if name in self.tables), "run")
        if command in _COMMANDS and command not in self.tables:
            raise InputError(
                f"{self.file} has no [{command}] table; add one with {_COMMANDS[command]}, or use `dlr-mpi {own}`"
            )
        if command == "run" != own:
            article = "an" if own == "estimate" else "a"
            raise InputError(
                f"{self.file} has {article} [{own}] table; use `dlr-mpi {own}`, or remove that table"
            )

    def model(self) -> Model:
        return build_model(self.tables["model"], self.file.parent)

    def solver(self) -> dict[str, Any]:
        """The arguments of `Simulation`. They are checked here as far as they stand on their own."""
        solver = dict(self.tables["solver"])
        if "start" in solver:
            solver["start"] = self.file.parent / checks.path("solver.start", solver["start"])
        elif "study" not in self.tables:
            checks.build("solver", {k: v for k, v in solver.items() if k != "increments"}, SolverSettings)
        if "increments" in solver:
            solver["increments"] = find_function("solver.increments", solver["increments"], self.file.parent)[
                0
            ]
        return solver

    def observations(self, observables: Collection[str]) -> dict[str, Any]:
        """The argument of `Simulation` for the [[observations]] tables, if there are any."""
        if "observations" not in self.tables:
            return {}
        from dlr_mpi.cli.job.observations import read_observations  # It brings in SciPy.

        return {"observations": read_observations(self.tables["observations"], self.file.parent, observables)}

    def output(self, overwrite: bool = False) -> Output:
        """The [output] table, with ``--overwrite``. The file is named after the job by default."""
        table = {"file": f"{self.file.stem}.h5"} | self.tables.get("output", {})
        file = checks.path("output.file", table["file"])
        if file.suffix in (".py", ".toml") or os.path.realpath(file) == os.path.realpath(self.file):
            raise checks.refuse("output.file", str(file), "that names a job or a model, so use a name in .h5")
        return Output(**table | ({"overwrite": True} if overwrite else {}))

    def _check_keys(self) -> None:
        for name, table in self.tables.items():
            if name == "observations":
                if other := next((command for command in _COMMANDS if command in self.tables), None):
                    raise InputError(
                        f"observations go with `dlr-mpi run` alone; remove them, or the [{other}] table"
                    )
                continue
            if name not in _KEYS:
                self._check_place(name, None)
                raise InputError(
                    f"{name} is not a known table. {checks.suggestion(name, [*_KEYS, 'observations'])}"
                    "The tables are [model], [solver], [[observations]], [output], [study], [estimate] "
                    "and [sensitivity]"
                )
            if not isinstance(table, dict):
                raise checks.refuse(name, table, f"write a line [{name}], and its keys below that")
            if name != "model":
                for key in table:
                    self._check_place(key, name)
                checks.table(name, table, _KEYS[name])
        for name in ("model", "solver"):
            if name not in self.tables:
                raise InputError(f"{self.file} has no [{name}] table; `dlr-mpi init` writes an example")
        if "name" not in self.tables["model"]:
            raise InputError(
                'model.name is missing; name a built-in model, as in name = "sadr", '
                'or a function of your own, as in name = "my_model.py:build"'
            )
        if "study" in self.tables:
            checks.table("study", self.tables["study"], needed=("vary", "values", "runs", "reference"))
        if "estimate" in self.tables:
            checks.table("estimate", self.tables["estimate"], needed=("observable",))

    @staticmethod
    def _check_place(key: str, table: str | None) -> None:
        home = next((name for name, keys in _KEYS.items() if key in keys), table)
        if home != table and key not in _KEYS.get(table or "", ()):
            raise InputError(f"{table + '.' if table else ''}{key} is in the wrong place; put it in [{home}]")


@contextlib.contextmanager
def job_for(
    command: str, file: str, changes: Sequence[str], output: str | None
) -> Iterator[tuple[Job, Team]]:
    """Start MPI and read a job for `command`. An error within the block names its place in the job. Collective."""
    team = Team.of()
    guard_script(team)
    job = Job.read(file, changes, team, output)
    job.check_command(command)
    with job.locating_errors():
        yield job, team
