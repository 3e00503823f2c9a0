"""``dlr-mpi estimate``: answer a job's question, and print what each level cost and gave."""

import logging

from dlr_mpi.cli.console import Progress
from dlr_mpi.cli.job.job import Job
from dlr_mpi.cli.job.model import find_function
from dlr_mpi.errors import InputError
from dlr_mpi.parallel.team import Team
from dlr_mpi.results.answer import report
from dlr_mpi.run.driver import Options
from dlr_mpi.run.failing import guard_script

log = logging.getLogger("dlr_mpi")

_SOLVER_KEYS = ("t_end", "dt", "rank", "seed", "integrator")
_CHOSEN = ("particles", "shadows")  # other keys of a run would change what is estimated, or how


def estimate(
    job_file: str,
    output: str | None,
    changes: list[str],
    resume: bool,
    overwrite: bool,
    stop_after: float | None,
) -> None:
    """Collective."""
    team = Team.of()
    guard_script(team)
    job = Job.read(job_file, changes, team, output)
    job.check_command("estimate")
    with job.locating_errors():
        with team.together():
            solver, saving, asked = _solver(job), job.output(overwrite), dict(job.tables["estimate"])
            model, name = job.model(), asked["observable"]
            if isinstance(name, str) and ":" in name and name not in model.sde.observables:
                asked["observable"] = find_function("estimate.observable", name, job.file.parent)[0]

        from dlr_mpi.estimators.answer.estimate import (
            run_estimate,  # after the quick checks: it brings in Numba
        )
        from dlr_mpi.estimators.answer.question import Question

        with team.together():
            question = Question.of(model.sde, **solver | asked)
        unused = [f"solver.{key}" for key in job.tables["solver"] if key in _CHOSEN]
        unused += [
            f"output.{key}" for key in job.tables.get("output", ()) if key not in ("file", "overwrite")
        ]
        if unused:
            log.info("An estimate does not use %s.", " or ".join(unused))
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
            answer = run_estimate(question, team, options)
    if team.is_root:
        print(*report(answer), sep="\n", flush=True)
    log.info("The answer is in %s. Draw it with `dlr-mpi plot`.", saving.file)


def _solver(job: Job) -> dict:
    table = job.tables["solver"]
    if others := [key for key in table if key not in (*_SOLVER_KEYS, *_CHOSEN)]:
        raise InputError(f"solver.{others[0]} is for a run; an estimate takes only {', '.join(_SOLVER_KEYS)}")
    for key in ("t_end", "dt"):
        if key not in table:
            raise InputError(f"solver.{key} is missing; an estimate needs t_end, and dt as its longest step")
    return {key: table[key] for key in _SOLVER_KEYS if key in table}
