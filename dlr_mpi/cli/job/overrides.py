"""``--set solver.seed=3``: changing a job from the command line."""

import re
import tomllib
from typing import Any

from dlr_mpi.common import checks
from dlr_mpi.errors import InputError


def apply(tables: dict[str, Any], override: str) -> str:
    """Set one ``TABLE.KEY=VALUE`` in `tables`, and return its dotted key."""
    key, equals, text = (part.strip() for part in override.partition("="))
    if not equals or not text or not re.fullmatch(r"[\w-]+(\.[\w-]+)+", key):
        raise checks.refuse("--set", override, "write TABLE.KEY=VALUE, such as solver.seed=3")
    return put(tables, key, _value(key, text))


def put(tables: dict[str, Any], key: str, value: Any) -> str:
    """Set a dotted key in `tables`, and return it."""
    *parents, name = key.split(".")
    if parents[0] == "observations" and isinstance(sets := tables.get("observations"), list):
        number = parents[1] if len(parents) > 1 else "0" * (len(sets) == 1)
        if not (number.isdecimal() and int(number) < len(sets) and isinstance(sets[int(number)], dict)):
            raise InputError(
                f"--set {key} needs the number of its table, from 0, as in observations.0.{name}"
            )
        tables, parents = sets[int(number)], parents[2:]
    for parent in parents:
        if not isinstance(tables.get(parent), dict):
            tables[parent] = {}
        tables = tables[parent]
    tables[name] = value
    return key


def _value(key: str, text: str) -> Any:
    """A TOML value. What is not one is text, since a shell takes the quotes away."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        if text.startswith(("[", "{")):
            raise InputError(
                f"--set {key} is {checks.shown(text)}, which is not valid TOML; write a list as [0.5, 1.0] "
                "and a table as {tolerance = 1e-3, max = 40}, in quotes for the shell"
            ) from None
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if re.fullmatch(r"[-+]?\d{1,30}", text):
        return int(text)
    return float(text) if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text) else text
