"""The commands and their options."""

import argparse
import math
from typing import NoReturn

from dlr_mpi import __version__
from dlr_mpi.errors import InputError


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}\n{self.format_usage()}See `{self.prog} --help`.")


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="dlr-mpi",
        description="Simulate large ensembles of an SDE by dynamical low-rank approximation. "
        "Start with `dlr-mpi init`. For several processes, put `mpiexec -n N` or `srun` first.",
        epilog="Exit status: 0 done, 1 the run failed, 2 bad input, 75 stopped early (go on with --resume).",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"dlr-mpi {__version__}")
    commands = top.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        description = f"{purpose[0].upper()}{purpose[1:]}."
        return commands.add_parser(name, help=purpose, description=description, allow_abbrev=False)

    run = _takes_job(command("run", "run a job"))
    _takes_job(command("estimate", "find a mean or a probability to a tolerance"))
    run.add_argument(
        "--dry-run", action="store_true", help="only check the job, and estimate memory, file size and time"
    )
    _takes_job(command("study", "run a convergence study"))
    _takes_job(command("sensitivity", "find the share of a variance that each input causes"))

    info = _takes_result(command("info", "describe a result file"))
    info.add_argument("--json", dest="as_json", action="store_true", help="print JSON, for scripts")
    plot = _takes_result(command("plot", "draw a result file"))
    plot.add_argument("-o", "--output", metavar="IMAGE", help="a .png, .pdf or .svg (default: FILE as .png)")
    plot.add_argument(
        "--at",
        nargs="+",
        type=float,
        metavar="X",
        help="the place of the sample paths, and of the slice in 3-D: a position, or indices if there are no coords",
    )
    plot.add_argument(
        "--only", nargs="+", action="extend", metavar="NAME", help="the fields and observables to draw"
    )
    export = _takes_result(
        command("export", "write a result file's statistics as CSV, or as XDMF for ParaView")
    )
    export.add_argument("-o", "--output", metavar="NAME", required=True, help="a .csv or .xdmf")
    export.add_argument(
        "--only",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="the quantities, fields and observables to write",
    )
    export.add_argument(
        "--quantiles",
        nargs="*",
        type=float,
        metavar="LEVEL",
        help="also write these quantiles, at the times when particles were kept (default: 0.05 0.5 0.95)",
    )

    init = command("init", "write a starter job, model and batch script")
    init.add_argument("folder", metavar="FOLDER", nargs="?", default=".", help="made if needed (default: .)")
    command("doctor", "report the MPI, HDF5 and BLAS in use, and test a parallel write in this folder")
    return top


def _takes_job(command: argparse.ArgumentParser) -> argparse.ArgumentParser:
    add = command.add_argument
    add("job_file", metavar="JOB", help="a TOML file")
    add("-o", "--output", metavar="FILE", help="the result file, in place of the job's output.file")
    add(
        "--set",
        dest="changes",
        action="append",
        default=[],
        metavar="TABLE.KEY=VALUE",
        help="change a key of the job, as in --set solver.seed=3; may be repeated",
    )
    add("--resume", action="store_true", help="go on where this job stopped; safe to pass always")
    add("--overwrite", action="store_true", help="replace the result file if it exists")
    add(
        "--stop-after",
        type=_minutes,
        metavar="MINUTES",
        help="then write a checkpoint and end with status 75",
    )
    return command


def _takes_result(command: argparse.ArgumentParser) -> argparse.ArgumentParser:
    command.add_argument("file", metavar="FILE", help="the HDF5 file of any job, finished or not")
    return command


def _minutes(text: str) -> float:
    try:
        minutes = float(text)
    except ValueError:
        minutes = math.nan
    if not 0 <= minutes < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of minutes; use one such as 90 or 0.5")
    return minutes
