"""Convergence studies: the error of many runs against a reference on the same paths."""

import logging
import os
from collections.abc import Iterable, Mapping
from typing import Any

from dlr_mpi.common import checks
from dlr_mpi.equation.sde import SDE, Equation
from dlr_mpi.estimators.study import study_file
from dlr_mpi.estimators.study.design import design
from dlr_mpi.estimators.study.runner import StudyRunner
from dlr_mpi.parallel.team import Team
from dlr_mpi.results import reader
from dlr_mpi.results.table import divergences
from dlr_mpi.run import identity
from dlr_mpi.run.driver import Driver, Options
from dlr_mpi.run.failing import guard_script

log = logging.getLogger("dlr_mpi")


class Study:
    """How the error falls as one setting is refined.

    Every variant is run at every value, `runs` times. Within a run, all of them and the reference have
    the same initial samples and Brownian paths; runs are independent.

    Parameters
    ----------
    sde
        The equation.
    solver
        Arguments of `Simulation`, but for `increments` and `start`. The one in `vary` may be left out.
    vary
        ``"particles"``, ``"dt"`` or ``"rank"``.
    values
        The values that it takes. Every step must be a multiple of the reference's.
    runs
        How many independent runs the errors are averaged over.
    reference
        What to change in `solver`, such as ``{"particles": 100_000}``, for the unregularised ps-sde run that
        counts as right. Or ``{"full": True}``, with a ``"dt"`` if it has its own, for full order.
    variants
        By name, what each changes in `solver`. By default there is one, which changes nothing.
    """

    def __init__(
        self,
        sde: SDE,
        solver: Mapping[str, Any],
        *,
        vary: str,
        values: Iterable[float],
        runs: int,
        reference: Mapping[str, Any],
        variants: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> None:
        if not isinstance(sde, SDE):
            raise checks.refuse("sde", sde, "pass an SDE, such as dlr_mpi.models.sadr()")
        self._sde = sde
        self._design = design(Equation.of(sde).dim, solver, vary, values, runs, reference, variants)
        self._comm = solver.get("comm")

    def run(self, file: str | os.PathLike[str], resume: bool = False, overwrite: bool = False) -> None:
        """Run the study into `file`, which `dlr_mpi.open` reads. Collective.

        With `resume`, it goes on from the runs that `file` holds and from its checkpoints. Otherwise
        `overwrite` replaces it. SIGUSR1, SIGTERM and Ctrl-C raise `Stopped`, after a checkpoint.
        """
        run_study(self, file, resume=resume, overwrite=overwrite)


def run_study(study: Study, file: str | os.PathLike[str], **options: Any) -> None:
    """`Study.run`, with any of the driver's `Options`. Collective."""
    sde, plan, team = study._sde, study._design, Team.of(study._comm)
    guard_script(team, "Study.run()")
    team.on_root(lambda: checks.path("output.file", file))
    with Driver(team, "study", Options(file, **options)) as driver:
        path, source, resumes = driver.path, driver.options.source, team.on_root(driver.resumes)
        assert path
        if resumes:
            plan = team.on_root(lambda: study_file.design_to_resume(path, study._design))
        job = {"model": {**(driver.options.model or {}), "dim": sde.dim}, **plan.as_dict()}
        runner = StudyRunner(sde, plan, driver)

        def open_file() -> bool:
            """Return whether there is work to do."""
            probe = identity.probe(sde, plan.reference)
            if not resumes:
                layout = study_file.layout(plan, job, probe, source)
                layout.check_room(path)
                runner.prepare_scratch(fresh=True)
                layout.create(path).close()
            elif identity.check_same(path, "study", job, probe, source, study_file.spelt_out):
                log.info("%s is finished already.", path)
                return False
            else:
                runner.prepare_scratch(fresh=False)
            runner.results = study_file.StudyFile(path)
            driver.file = runner.results.raw
            driver.file.set_status("running")
            return True

        def tidy_up() -> None:
            runner.remove_scratch()
            with reader.open(path) as result:
                assert isinstance(result, reader.StudyResult)
                for message in divergences(result):
                    log.warning("%s", message)

        if team.on_root(open_file):
            runner.run()
            driver.finish()
            team.on_root(tidy_up)
