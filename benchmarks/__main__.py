"""Run benchmark cases, each in a fresh process, and print every figure beside its target."""

import argparse
import os
import platform
import re
import sys
import time
from importlib.metadata import version
from pathlib import Path

from benchmarks import (
    answers,
    baseline,
    compiled,
    covariances,
    equations,
    filtering,
    full_order,
    integrators,
    large,
    measure,
    one_state,
    plain,
    saving,
    sensitivity,
    steps,
    vectorised,
)

CASES = {
    case.__name__.replace("_", "-"): case
    for case in (
        plain.plain,
        plain.plain_tight,
        plain.plain_tenfold,
        plain.semi_implicit,
        plain.tracing,
        one_state.one_state,
        one_state.loop_over_cells,
        integrators.integrators,
        integrators.checks,
        answers.answers,
        answers.profile,
        answers.rare_events,
        answers.chosen_integrator,
        sensitivity.sensitivity,
        equations.parameters,
        equations.random_operator,
        equations.noise_and_path,
        covariances.matern,
        filtering.filtering,
        filtering.advection,
        filtering.lorenz96,
        filtering.twins,
        filtering.all_observed,
        compiled.compiled,
        compiled.time_against_error,
        full_order.replays,
        baseline.baseline_steps,
        baseline.baseline_plain,
        baseline.plain_two_processes,
        steps.sadr,
        steps.projected,
        steps.plain_functions,
        steps.small_ensemble,
        steps.shadows,
        steps.users_model,
        large.two_processes,
        large.ten_million,
        saving.save_rows,
        saving.save_particles,
        saving.second_start,
        large.memory,
        large.large_memory,
        large.large_sadr,
        large.allen_cahn_2d,
        large.tenfold,
        large.adaptive,
        vectorised.vectorised,
    )
}
ON_TWO_CORES = {"two-processes", "allen-cahn-2d", "plain-two-processes"}


def machine() -> str:
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    packages = ", ".join(f"{package} {version(package)}" for package in ("numpy", "scipy", "numba"))
    processor = name[1] if name else platform.machine()
    return f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {packages}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="case", help=f"any of {', '.join(CASES)}; default: all")
    parser.add_argument("--quick", action="store_true", help="repeat each measurement as little as possible")
    parser.add_argument("--tiny", action="store_true", help="only try the cases, at sizes that say nothing")
    parser.add_argument("--models", type=Path, help="a file to use in place of benchmarks/plain_models.py")
    parser.add_argument(
        "--baseline", type=Path, help="a checkout of another commit, for the cases baseline-*"
    )
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"there is no case {min(unknown)}; use any of {', '.join(CASES)}")
    if options.models and not options.models.is_file():
        parser.error(f"--models is {options.models}, which is not a file")
    if options.baseline and not (options.baseline / "dlr_mpi").is_dir():
        parser.error(
            f"--baseline is {options.baseline}, which has no dlr_mpi; make one with `git worktree add`"
        )
    possible = [name for name in CASES if options.baseline or not name.startswith("baseline")]
    if impossible := set(options.cases) - set(possible):
        parser.error(f"the case {min(impossible)} needs --baseline")

    os.environ.update(measure.ONE_THREAD)
    for name in ("quick", "tiny", "models", "baseline"):
        value = getattr(options, name) or ""
        os.environ[f"DLR_BENCH_{name.upper()}"] = str(value.resolve() if isinstance(value, Path) else value)
    print(machine(), flush=True)
    began = time.perf_counter()
    failed = []
    for name in options.cases or possible:
        print(f"\n{name}: {CASES[name].__doc__}", flush=True)
        try:
            measure.apart(CASES[name], one_core=name not in ON_TWO_CORES)
        except Exception as error:
            print(f"  failed: {error.__cause__ or error}", flush=True)
            failed.append(name)
    print(f"\n{time.perf_counter() - began:.0f} s in all")
    sys.exit(f"these cases failed to run: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
