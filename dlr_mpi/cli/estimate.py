"""``dlr-mpi estimate`` and ``dlr-mpi sensitivity``: answer a job's question, and print the answer's table."""

import importlib
import logging
from typing import Any

from dlr_mpi.cli.console import Progress
from dlr_mpi.cli.job.job import Job, job_for
from dlr_mpi.cli.job.model import find_function
from dlr_mpi.errors import InputError
from dlr_mpi.run.driver import Options

log = logging.getLogger("dlr_mpi")

_SOLVER_KEYS = ("t_end", "dt", "rank", "seed", "integrator")
_CHOSEN = ("particles", "shadows")  # A run's other keys would change what is estimated, or how.
# For each command: its package under `estimators` and its module under `results`, and what messages call it.
_KINDS = {"estimate": ("answer", "an estimate"), "sensitivity": ("sensitivity", "a sensitivity analysis")}


def estimate(**options: Any) -> None:
    _answer("estimate", **options)


def sensitivity(**options: Any) -> None:
    _answer("sensitivity", **options)


def _answer(
    command: str,
    job_file: str,
    output: str | None,
    changes: list[str],
    resume: bool,
    overwrite: bool,
    stop_after: float | None,
) -> None:
    """Collective."""
    package, called = _KINDS[command]
    with job_for(command, job_file, changes, output) as (job, team):
        with team.together():
            solver, saving, asked = _solver(job, called), job.output(overwrite), dict(job.tables[command])
            model, name = job.model(), asked.get("observable")
            if isinstance(name, str) and ":" in name and name not in model.sde.observables:
                asked["observable"] = find_function(f"{command}.observable", name, job.file.parent)[0]

        # This brings in Numba, so the quick checks come first.
        module = importlib.import_module(f"dlr_mpi.estimators.{package}.{command}")
        with team.together():
            question = module.Question.of(model.sde, **solver | asked)
        unused = [f"solver.{key}" for key in job.tables["solver"] if key in _CHOSEN]
        unused += [
            f"output.{key}" for key in job.tables.get("output", ()) if key not in ("file", "overwrite")
        ]
        if unused:
            log.info("%s does not use %s.", called.capitalize(), " or ".join(unused))
        with Progress() as progress:
            options = Options(
                saving.file,
                resume,
                saving.overwrite,
                stop_after,
                progress=progress,
                model=model.table,
                source=model.source,
                log_stop=False,
            )
            answer = getattr(module, f"run_{command}")(question, team, options)
    if team.is_root:
        print(*importlib.import_module(f"dlr_mpi.results.{package}").report(answer), sep="\n", flush=True)
    log.info("The answer is in %s. Draw it with `dlr-mpi plot`.", saving.file)


def _solver(job: Job, called: str) -> dict:
    table = job.tables["solver"]
    if others := [key for key in table if key not in (*_SOLVER_KEYS, *_CHOSEN)]:
        raise InputError(f"solver.{others[0]} is for a run; {called} takes only {', '.join(_SOLVER_KEYS)}")
    for key in ("t_end", "dt"):
        if key not in table:
            raise InputError(f"solver.{key} is missing; {called} needs t_end, and dt as its longest step")
    return {key: table[key] for key in _SOLVER_KEYS if key in table}
