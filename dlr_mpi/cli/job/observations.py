"""A job's ``[[observations]]`` tables."""

import re
from pathlib import Path
from typing import Any

from dlr_mpi.cli.job.model import find_function
from dlr_mpi.common import checks
from dlr_mpi.equation.observations import Observations
from dlr_mpi.errors import InputError


def checked_tables(tables: Any) -> list[dict[str, Any]]:
    """Their keys are those of `Observations.read`. One table may stand alone, as ``[observations]``."""
    listed = [tables] if isinstance(tables, dict) else tables
    if not isinstance(listed, list):
        raise checks.refuse("observations", tables, "write a line [[observations]], and its keys below that")
    return [checks.arguments(_key(i, listed), table, Observations.read) for i, table in enumerate(listed)]


def read_observations(tables: Any, folder: Path, observables: Any) -> list[Observations]:
    """Files are found from the job's `folder`. An operator may also be a function, as ``"file.py:function"``."""
    sets, listed = [], checked_tables(tables)
    for i, table in enumerate(listed):
        try:
            operator = table["operator"]
            if isinstance(operator, str) and ":" in operator and operator not in observables:
                operator = find_function("observations.operator", operator, folder)[0]
            table |= {"file": folder / checks.path("observations.file", table["file"]), "operator": operator}
            sets.append(Observations.read(**table))
        except InputError as error:
            raise InputError(re.sub(r"^observations(?=\.)", _key(i, listed), str(error))) from None
    return sets


def _key(index: int, tables: list) -> str:
    return "observations" if len(tables) == 1 else f"observations[{index}]"
