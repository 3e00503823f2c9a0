"""``dlr-mpi run``: say what will run, run it, and sum it up."""

import logging
import math
from typing import TYPE_CHECKING

from dlr_mpi.cli.console import Progress, counted
from dlr_mpi.cli.job.job import job_for
from dlr_mpi.common.checks import size
from dlr_mpi.common.durations import duration

if TYPE_CHECKING:
    from dlr_mpi.run.planned import Plan, Summary

log = logging.getLogger("dlr_mpi")


def run(
    job_file: str,
    output: str | None,
    changes: list[str],
    resume: bool,
    overwrite: bool,
    stop_after: float | None,
    dry_run: bool,
) -> None:
    """Collective."""
    with job_for("run", job_file, changes, output) as (job, team):
        with team.together():
            solver, saving, model = job.solver(), job.output(overwrite), job.model()
            solver |= job.observations(model.sde.observables)

        from dlr_mpi.run.planned import PlannedRun  # It brings in Numba, so the quick checks come first.

        progress = Progress()
        options = {"resume": resume, "stop_after": stop_after, "progress": progress, "log_stop": False}
        planned = PlannedRun(model.sde, solver, saving, model=model.table, source=model.source, **options)
        if planned.plan.finished:
            log.info("%s is finished already, so there is nothing to do.", planned.plan.file)
            return
        announcement = _announcement(model.table["name"], planned.plan)
        if dry_run:
            seconds = planned.seconds_a_step()
            if team.is_root:
                print(announcement, planned.explain(), _estimate(planned.plan, seconds), sep="\n")
            return
        log.info("%s", announcement)
        with progress:
            summary = planned.run()
    if summary:
        log.info("%s", _summary(planned.plan, summary))


def _announcement(name: str, plan: "Plan") -> str:
    settings, grid = plan.settings, plan.settings.grid
    rank = f"rank {settings.max_rank}"
    if settings.adaptive:
        rank = f"adaptive rank up to {settings.max_rank} (tolerance {settings.adaptive.tolerance:g})"
    strengths = {"alpha": settings.alpha_value, "eta": settings.eta, "beta": settings.beta_value}
    regularisation = "".join(f", {key} {value:.3g}" for key, value in strengths.items() if value)
    return (
        f"model    {name}, dim {plan.dim:,}\n"
        f"solver   {settings.scheme}{regularisation}, {rank}, {counted(settings.particles, 'particle')} "
        f"on {counted(plan.processes, 'process', 'processes')}\n"
        f"steps    {grid.steps:,}, from t = {grid.time(0):g} to {grid.time(grid.steps):g}\n"
        f"output   {plan.file}, {size(plan.file_bytes)}: {plan.rows:,} rows, "
        f"{plan.kept_rows:,} with all particles"
    )


def _estimate(plan: "Plan", seconds_a_step: float) -> str:
    seconds = seconds_a_step * (plan.settings.grid.steps - plan.first_step)
    return (
        f"restart  {size(plan.checkpoint_bytes)} for a checkpoint, twice that while it is replaced\n"
        f"memory   about {size(plan.memory_bytes)} on the first process, which needs the most\n"
        f"time     about {duration(seconds)}, at {duration(seconds_a_step)} a step\n"
        "The job and the model passed their checks. Nothing was written."
    )


def _summary(plan: "Plan", summary: "Summary") -> str:
    from dlr_mpi.results.phrases import error_text, field_text, observable_lines
    from dlr_mpi.results.updates import updates_text

    row = summary.last_row
    lines = [
        f"Finished {counted(summary.steps, 'step')} in {duration(summary.seconds)}. "
        f"At t = {summary.t:g} the rank is {summary.rank} and the spread {row.spread:.3g}."
    ]
    if not math.isnan(row.error):
        lines.append(f"Measured low-rank error: {error_text(row.error, row.spread)}.")
        lines.append(f"Measured step error: {error_text(row.step_error, row.spread)}.")
    lines += [
        f"Field {name}: {field_text(spread, row.field_error[name], row.field_step_error[name])}."
        for name, spread in row.field_spread.items()
    ]
    if len(summary.updates):
        lines.append(f"Updates: {updates_text(summary.updates)}.")
    if summary.regularised_steps:
        lines.append(f"alpha was added in {counted(summary.regularised_steps, 'step')}.")
    for name, observable in row.observables.items():
        lines += observable_lines(name, observable, plan.settings.particles)
    return "\n".join([*lines, f"Wrote {plan.file}. Look at it with `dlr-mpi info` or `dlr-mpi plot`."])
