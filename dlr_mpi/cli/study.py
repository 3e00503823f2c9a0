"""``dlr-mpi study``: run a convergence study and print its table."""

import logging

from dlr_mpi.cli.console import Progress
from dlr_mpi.cli.job.job import job_for
from dlr_mpi.estimators.study.study import Study, run_study
from dlr_mpi.results.table import table

log = logging.getLogger("dlr_mpi")

_OUTPUT_KEYS = ("file", "overwrite", "checkpoint_minutes")


def study(
    job_file: str,
    output: str | None,
    changes: list[str],
    resume: bool,
    overwrite: bool,
    stop_after: float | None,
) -> None:
    """Collective."""
    with job_for("study", job_file, changes, output) as (job, team):
        with team.together():
            solver, saving, model = job.solver(), job.output(overwrite), job.model()
        planned = Study(model.sde, solver, **job.tables["study"])
        if unused := [key for key in job.tables.get("output", ()) if key not in _OUTPUT_KEYS]:
            log.info(
                "A study saves only its errors, so it does not use output.%s.", " or output.".join(unused)
            )
        with Progress() as progress:
            run_study(
                planned,
                saving.file,
                resume=resume,
                overwrite=saving.overwrite,
                stop_after=stop_after,
                model=model.table,
                source=model.source,
                checkpoint_minutes=saving.checkpoint_minutes,
                progress=progress,
                log_stop=False,
            )
    report = team.on_root(lambda: table(saving.file))
    if team.is_root:
        print(report, flush=True)
    log.info("The study is in %s. Draw it with `dlr-mpi plot`.", saving.file)
