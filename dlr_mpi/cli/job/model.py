"""From a job's [model] table to an SDE: a built-in model, a user's file or an installed module."""

import contextlib
import importlib
import importlib.util
import inspect
import json
import re
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import dlr_mpi as dlr
from dlr_mpi.common import checks
from dlr_mpi.errors import InputError
from dlr_mpi.parallel.team import describe


@dataclass(frozen=True)
class Model:
    sde: "dlr.SDE"
    table: dict[str, Any]  # name and parameters as resolved, in types that JSON has
    source: str | None  # of a user's file or module


def build_model(table: dict[str, Any], folder: Path) -> Model:
    """Call the function that `table` names, with `folder` as the working folder meanwhile."""
    parameters = dict(table)
    name = parameters.pop("name")
    if isinstance(name, str) and (":" in name or name.strip().lower().endswith(".py")):
        function, source = find_function("model.name", name, folder)
    else:
        name, source = _built_in(name), None
        function = getattr(dlr.models, name.replace("-", "_"))
    signature = inspect.signature(function).parameters
    parameters = {
        key: _as_declared(f"model.{key}", value, signature.get(key))
        for key, value in checks.arguments("model", parameters, function).items()
    }
    with _users_code(f"model.name is {name!r}, and that function", folder):
        sde = function(**parameters)
    if not isinstance(sde, dlr.SDE):
        raise checks.refuse("model.name", name, f"that returned {checks.shown(sde)}; return a dlr_mpi.SDE")
    defaults = {
        key: p.default for key, p in signature.items() if isinstance(p.default, int | float | str | None)
    }
    return Model(sde, json.loads(json.dumps({"name": name} | defaults | parameters, default=str)), source)


def find_function(key: str, name: Any, folder: Path) -> tuple[Callable, str | None]:
    """The function that ``"file.py:function"`` or ``"package.module:function"`` names, and its source."""
    home, _, attribute = (part.strip() for part in str(name).rpartition(":"))
    if not home or not attribute.isidentifier():
        raise checks.refuse(key, name, 'name a function, as in "my_model.py:build" or "my.package:build"')
    if all(part.isidentifier() for part in home.split(".")) and not home.lower().endswith(".py"):
        module, source = _import_module(key, home, folder)
    else:
        module, source = _import_file(key, folder / checks.path(key, home.replace("\\", "/")), folder)
    function = getattr(module, attribute, None)
    if not callable(function):
        own = [n for n, f in vars(module).items() if inspect.isfunction(f) and f.__globals__ is vars(module)]
        raise InputError(
            f"{key} is {name!r}, but {home} has no function {attribute}. {checks.suggestion(attribute, own)}"
            f"Its functions are: {', '.join(own) or 'none'}"
        )
    return function, source


def _built_in(name: Any) -> str:
    try:
        return checks.choice("model.name", name, [model.replace("_", "-") for model in dlr.models.__all__])
    except InputError as error:
        raise InputError(f'{error}, or a function of your own, as in "my_model.py:build"') from None


def _as_declared(key: str, value: Any, parameter: inspect.Parameter | None) -> Any:
    """`value`, with 1e4 as an integer where one is declared. A number or a truth value in quotes is refused."""
    kind = parameter and _declared_type(parameter)
    if isinstance(value, str):
        if kind is bool and value.strip().lower() in ("true", "false", "yes", "no", "on", "off", "0", "1"):
            return checks.flag(key, value)
        if kind in (int, float) and re.fullmatch(r"\s*[-+]?[.,]?\d[\d.,_ ]*([eE][-+]?\d+)?\s*%?", value):
            raise checks.refuse(key, value, "use a number without quotes, such as 100 or 0.5")
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) <= 2**53
    return int(value) if kind is int and is_whole else value


def _declared_type(parameter: inspect.Parameter) -> type | None:
    if parameter.annotation is parameter.empty:
        return type(parameter.default)
    for kind in (int, float, bool):
        if parameter.annotation in (kind, kind | None, kind.__name__, f"{kind.__name__} | None"):
            return kind
    return None


def _import_file(key: str, file: Path, folder: Path) -> tuple[ModuleType, str]:
    file = file.absolute()
    try:
        source = importlib.util.decode_source(file.read_bytes())
    except OSError as error:
        raise InputError(
            f"{key} names the file {file}, which cannot be read: {error.strerror}. "
            "Give its path from the folder of the job file"
        ) from None
    except (SyntaxError, ValueError):
        raise InputError(f"{key} names the file {file}, which is not in UTF-8; save it as UTF-8") from None
    _make_importable(file.parent)
    # Numba's cache finds a function by its module's name, so use the name that `import` would, if it is free.
    name = file.stem
    while not name.isidentifier() or _is_taken(name, file):
        name = "_" + "".join(letter if f"_{letter}".isidentifier() else "_" for letter in name)
    if getattr(sys.modules.get(name), "_dlr_source", None) == source:
        return sys.modules[name], source
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(file)
    with _users_code(f"{key} names the file {file}, and importing it", folder):
        # The module is compiled from the very text that the result will store, never from older bytecode.
        exec(compile(source, file, "exec", dont_inherit=True), vars(module))
    vars(module)["_dlr_source"] = source
    return module, source


def _is_taken(name: str, file: Path) -> bool:
    if name in sys.modules:
        return getattr(sys.modules[name], "__file__", None) != str(file)
    spec = importlib.util.find_spec(name)
    return spec is not None and spec.origin != str(file)


def _import_module(key: str, name: str, folder: Path) -> tuple[ModuleType, str | None]:
    _make_importable(folder.absolute())
    _make_importable(Path.cwd())  # `python -m dlr_mpi` would do the same.
    with _users_code(f"{key} names the module {name}, and importing it", folder):
        try:
            module = importlib.import_module(name)
        except ModuleNotFoundError as error:
            if not f"{name}.".startswith(f"{error.name}."):
                raise
            raise InputError(
                f"{key} names the module {name}, which was not found; install it, "
                'or name a file, as in "my_model.py:build"'
            ) from None
    try:
        return module, inspect.getsource(module)
    except (OSError, TypeError):
        return module, None


def _make_importable(folder: Path) -> None:
    # The folder goes late on the path, so that a user's random.py cannot stand in for the standard one.
    # It still comes before the working folder, which `python -m` puts first.
    here = str(Path.cwd())
    if sys.path[0] in ("", here) and str(folder) != here:
        del sys.path[0]
        sys.path.append(here)
    if str(folder) not in sys.path:
        sys.path.insert(len(sys.path) - (sys.path[-1] == here), str(folder))


@contextlib.contextmanager
def _users_code(subject: str, folder: Path) -> Iterator[None]:
    try:
        with contextlib.chdir(folder):
            yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"{subject} raised an exception:\n{describe(error)}") from None
