"""Settings for the whole suite."""

import pytest
from hypothesis import settings

from dlr_mpi.parallel.mpi import launch

settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")

# Under mpiexec, every process reports its failures, and only the first reports the rest.
QUIET = launch().process > 0


def pytest_configure(config):
    if QUIET:
        config.option.verbose = -2
        config.option.disable_warnings = True


@pytest.hookimpl(tryfirst=True)
def pytest_report_teststatus(report):
    if QUIET and not report.failed:
        return "", "", ""
