"""The public face of a run."""

import contextlib
import os
import weakref
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dlr_mpi.diagnostics.statistics import Observed, Statistics
from dlr_mpi.equation.observations import Observations, digest_of, one_row
from dlr_mpi.equation.sde import SDE
from dlr_mpi.equation.settings import Adaptive
from dlr_mpi.errors import InputError
from dlr_mpi.parallel.collective import require_all
from dlr_mpi.results.updates import Assimilation, Updates
from dlr_mpi.run import failing
from dlr_mpi.run.destination import check_arguments
from dlr_mpi.run.driver import Driver, Options
from dlr_mpi.run.explain import explain
from dlr_mpi.run.filtering import check_can_update, check_same_readings
from dlr_mpi.run.finished import Finished
from dlr_mpi.run.loop import Runner
from dlr_mpi.run.output import Output, options_for
from dlr_mpi.run.recorder import Recorder
from dlr_mpi.run.replay import replay
from dlr_mpi.run.setup import Setup

_QUICK_START = 10**7  # The start of an ensemble with up to so many entries is made at once.


class Simulation:
    """An ensemble of particles that follow an SDE, held as X = UᵀY and shared out among processes.

    Making one is collective, and so is every method. The attributes are not.

    Parameters
    ----------
    sde
        The equation.
    rank
        k, the number of modes, or `Adaptive`.
    particles
        M, over all processes.
    t_end, dt, t_start
        A uniform time grid, from 0 by default. The last step is shortened if `dt` does not divide the span.
        A fraction may be text, such as ``"1/252"``.
    times
        Any increasing time grid, instead of those three.
    scheme
        ``"ps-sde"``, ``"em"`` or ``"ps-em"``.
    alpha, eta, beta
        Regularisation, off by default. `alpha` and `beta` may be text, such as ``"M^(-1/3)"``.
    seed
        Selects the initial samples and the Brownian paths.
    shadows
        How many particles are also stepped at full order, to measure the error.
    increments
        Your own ΔW: ``increments(step, particles: slice) -> (m, n)``, with steps counted from 0.
    start
        A result file or a `Simulation`. The run goes on from the file's last kept particles, or from a copy of the
        simulation's present ones, at their time and with fresh noise.
    comm
        An mpi4py communicator; all processes by default.
    trace
        Look for the structure of plain functions. With False they are called on tiles of particles only.
    sample
        The error, relative to the spread, that sampling terms at a few rows may add. By default it is a share of
        an `Adaptive` rank's tolerance, and 0 at a fixed rank.
    integrator
        ``"euler"``, ``"heun"`` or ``"rk4"``, of order 1, 2 and 4 without noise. The last two have weak order 2 with
        an additive noise.
    observations
        Readings to assimilate, each row when its time is reached. A time between two steps splits the step.
    """

    def __init__(
        self,
        sde: SDE,
        *,
        rank: int | Adaptive,
        particles: int,
        t_end: float | None = None,
        dt: float | str | None = None,
        t_start: float | None = None,
        times: Sequence[float] | np.ndarray | None = None,
        scheme: str = "ps-sde",
        alpha: float | str | None = None,
        eta: float | None = None,
        beta: float | str | None = None,
        seed: int = 0,
        shadows: int = 32,
        increments: Callable[[int, slice], Any] | None = None,
        start: "str | os.PathLike[str] | Simulation | None" = None,
        comm: Any = None,
        trace: bool = True,
        sample: float | None = None,
        integrator: str = "euler",
        observations: Observations | Sequence[Observations] | None = None,
    ) -> None:
        arguments = {name: value for name, value in locals().items() if name not in ("self", "sde")}
        if isinstance(start, Simulation):
            arguments["start"] = start._runner.kept()  # noqa: SLF001
        self._setup: Setup = Setup(sde, arguments)
        setup = self._setup
        self._runner: Runner = Runner(setup)
        self._loop: Callable[[], Generator | None] = lambda: None
        self._saving = False
        # A resume would throw the start away, so a long one waits until it is needed. With several
        # processes it cannot wait: one of them might read U or Y alone, and the start is collective.
        if setup.team.size > 1 or setup.equation.dim * setup.settings.particles <= _QUICK_START:
            self._runner.engine()

    @property
    def t(self) -> float:
        """The time reached."""
        return self._setup.settings.grid.time(self._runner.steps_done)

    @property
    def U(self) -> np.ndarray:
        """A copy of the modes, (k, d). Its rows are orthonormal; with fields, in a weighted inner product.

        For a complex state they are complex, and orthonormal in the real part of the inner product.
        """
        if finished := self._runner.finished:
            return finished.U.copy()
        return self._setup.equation.users_states(self._runner.engine().U.T).T.copy()

    @property
    def Y(self) -> np.ndarray:
        """A copy of this process's coefficients, (k, local particles)."""
        return (self._runner.finished or self._runner.engine()).Y()

    @property
    def parameters(self) -> np.ndarray:
        """A copy of this process's parameters, (q, local particles)."""
        if len(self._runner.record()):
            return (self._runner.finished or self._runner.engine()).parameters()
        return self._setup.problem().sources.p(range(self.local.start, self.local.stop))

    @property
    def updates(self) -> Updates:
        """The `t`, `innovation` and `log_likelihood` of each update so far, as arrays."""
        return Updates.of(self._runner.record())

    @property
    def local(self) -> slice:
        """This process's particles, as a slice of the ensemble."""
        return self._setup.team.share(self._setup.settings.particles)

    def mean(self) -> np.ndarray:
        """The mean of X over all particles, (d,). Collective."""
        mean = np.array(self._statistics("mean()").mean)
        return mean if self._runner.finished else self._setup.equation.users_states(mean)

    def variance(self) -> np.ndarray:
        """The variance of X over all particles, (d,), as NumPy's with ``ddof=0``. Collective."""
        variance = np.array(self._statistics("variance()").variance)
        return variance if self._runner.finished else self._setup.equation.users_variances(variance)

    def error(self) -> float:
        """The shadows' root mean square distance from full order, or NaN without shadows. Collective."""
        return float(self._statistics("error()").error)

    def step_error(self) -> float:
        """The root mean square distance of a few shadows from their paths in half steps; NaN with none. Collective."""
        return float(self._statistics("step_error()").step_error)

    def observe(self) -> Mapping[str, Observed]:
        """By name, each observable's `mean`, `stderr`, `variance`, `corrected` and `corrected_stderr`. Collective."""
        return self._statistics("observe()", observables=True).observables

    def replay(self, particles: Sequence[int] | np.ndarray) -> np.ndarray:
        """The full-order states, (d, n), of the listed particles at the present time. Collective.

        Each is stepped again from its start, on its own Brownian path. Every process must list the same.
        """
        setup = self._setup
        require_all(setup.team, "replay()")
        return setup.equation.users_states(
            replay(setup, particles, self._runner.steps_done, self._runner.changes())
        )

    def assimilate(
        self, values: Any, operator: Any, std: Any = None, covariance: Any = None, inflation: float = 1
    ) -> Assimilation:
        """Update the particles and their parameters now, by one row of `values`. Collective.

        The arguments are as for `Observations`. The result has this update's `innovation` and `log_likelihood`.
        """
        setup = self._setup
        require_all(setup.team, "assimilate()")
        with setup.team.together():
            check_can_update(setup.settings.particles)
            readings = one_row(self.t, values, operator, std, covariance, inflation)
        check_same_readings(digest_of(readings), setup.team)
        update = self._runner.assimilate(readings)
        return Assimilation(update.t, update.innovation, update.log_likelihood)

    def explain(self) -> str:
        """What was found in each function and what a particle costs, or what stopped the search. Not collective."""
        return explain(self._setup.problem(), self._runner.started)

    def step(self) -> None:
        """Take one step, and save nothing. Collective."""
        require_all(self._setup.team, "step()")
        runner, last = self._runner, self._setup.settings.grid.steps
        if self._saving:
            raise InputError("step() would skip rows of the open loop over steps(); let the loop step")
        if runner.steps_done == last:
            raise InputError(f"the simulation has reached its end, t = {self.t!r}; give it a later t_end")
        runner.reread()
        runner.step()
        if runner.steps_done == last:
            runner.statistics()  # for its warnings

    def run(self, output: Output | None = None, resume: bool = False) -> None:
        """Step to the end. Collective.

        Parameters
        ----------
        output
            What to save. Without it, nothing is written.
        resume
            Go on from the output's checkpoint. With no file or no checkpoint yet, the run begins afresh;
            if the file is finished, nothing is stepped and the simulation shows its last row.

        Raises
        ------
        InputError
            The output cannot be written or resumed. Nothing was changed.
        RunError
            A step or a write failed. Earlier rows and the last checkpoint are intact.
        Stopped
            SIGUSR1, SIGTERM or Ctrl-C stopped the run, after a checkpoint.
        """
        for _ in self._steps(*self._job(output, resume), may_leave=False):
            pass

    def steps(self, output: Output | None = None, resume: bool = False) -> Iterator[float]:
        """As `run`, but yield the time after each step. Collective.

        If every process leaves the loop at the same step, a checkpoint is written there.
        """
        loop = self._steps(*self._job(output, resume), may_leave=True)
        self._loop = weakref.ref(loop)
        failing.close_at_exit(loop)
        return loop

    def __repr__(self) -> str:
        return f"<Simulation of {self._setup.settings.particles:,} particles at t = {self.t:g}>"

    def _statistics(self, call: str, observables: bool = False) -> Statistics | Finished:
        require_all(self._setup.team, call)
        return self._runner.finished or self._runner.statistics(observables)

    def _job(self, output: Output | None, resume: bool) -> tuple[Driver, Recorder | None]:
        require_all(self._setup.team, "run() or steps()")
        check_arguments(output, resume, self._setup.team)
        if earlier := self._loop():
            earlier.close()
        driver = Driver(self._setup.team, "run", options_for(output, resume=resume) if output else Options())
        if output is None:
            return driver, None
        return driver, Recorder(self._setup, output, driver, self._runner.steps_done, self._runner.by_hand())

    def _steps(
        self, driver: Driver, recorder: Recorder | None, may_leave: bool
    ) -> Generator[float, None, None]:
        team = self._setup.team
        with (
            contextlib.closing(failing.TimedBarrier(team))
            if may_leave
            else contextlib.nullcontext() as barrier
        ):
            self._saving = recorder is not None
            self._runner.reread()
            try:
                with contextlib.closing(self._runner.steps(driver, recorder, barrier)) as loop:
                    for t in loop:
                        yield t
                        # The loop's body is the user's, and may hold a call of its own.
                        if may_leave:
                            self._runner.reread()
                        if may_leave and self._runner.steps_done < self._setup.settings.grid.steps:
                            require_all(team, "the next step of steps()")
            finally:
                self._saving = False
