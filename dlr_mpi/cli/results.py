"""``dlr-mpi info``, ``plot`` and ``export``. None of them starts MPI."""

import json
import logging

log = logging.getLogger("dlr_mpi")


def info(file: str, as_json: bool) -> None:
    from dlr_mpi.results.info import describe, summary

    print(json.dumps(summary(file), indent=2) if as_json else describe(file))


def plot(file: str, output: str | None, at: list[float] | None, only: list[str] | None) -> None:
    from dlr_mpi.results.plot import plot

    log.info("Wrote %s.", plot(file, output, at, only))


def export(file: str, output: str, only: list[str] | None, quantiles: list[float] | None) -> None:
    from dlr_mpi.results.export import export

    log.info("Wrote %s.", export(file, output, only, quantiles))
