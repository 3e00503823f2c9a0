"""A digest of everything that is compiled into a kernel, which names its file in the cache."""

import dis
import functools
import hashlib
import inspect
import pickle
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.extending import is_jitted

# Covered as a whole, by `toolchain`.
_COVERED = {"numba", "llvmlite", "numpy", *sys.stdlib_module_names}


def stamp(kernel: Any) -> str:
    """Covers the kernel's code and options, and the constants and functions that it names, however deep."""
    digest = hashlib.sha256(toolchain())
    for part in _parts(kernel, set()):
        digest.update(repr(part).encode())
    return digest.hexdigest()


@functools.cache
def toolchain() -> bytes:
    """The compiler, its settings, and this package's code generators."""
    settings = [getattr(numba.config, name) for name in ("OPT", "BOUNDSCHECK", "LOOP_VECTORIZE")]
    versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__, settings)
    files = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(repr(versions).encode() + b"".join(file.read_bytes() for file in files)).digest()


def _parts(value: Any, seen: set[int]) -> Iterator[Any]:
    """What describes `value`, alike in every process."""
    if isinstance(value, tuple | list):
        yield type(value).__name__, len(value), getattr(value, "_fields", None)
        for item in value:
            yield from _parts(item, seen)
    elif isinstance(value, frozenset):
        yield sorted(map(repr, value))
    elif isinstance(value, np.ndarray):
        yield hashlib.sha256(pickle.dumps(value)).digest()
    elif isinstance(value, types.CodeType):
        yield value.co_code, value.co_names, value.co_varnames
        yield from _parts(value.co_consts, seen)
    elif is_jitted(value):
        yield [(name, _plain(option)) for name, option in sorted(value.targetoptions.items())]
        yield getattr(value, "declared", None)
        yield from _function(value.py_func, seen)
    elif isinstance(value, type):
        yield value.__qualname__, getattr(value, "_fields", None), _source(value.__module__)
    elif isinstance(function := inspect.unwrap(value), types.FunctionType):  # or an intrinsic's definition
        yield _source(function.__module__)  # which has its overloads
        yield from _function(function, seen)
    else:
        yield _plain(value)


def _function(function: Any, seen: set[int]) -> Iterator[Any]:
    yield function.__module__, function.__code__.co_qualname
    if id(function) in seen or _is_covered(function.__module__):
        return
    seen.add(id(function))
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    yield from _parts([function.__code__, function.__defaults__, cells], seen)
    if not function.__module__.startswith(f"{__package__}."):
        yield from _parts(list(_globals(function.__code__, function.__globals__)), seen)


def _is_covered(module: str | None) -> bool:
    return module is None or module.partition(".")[0] in _COVERED


def _source(module: str) -> bytes | None:
    if _is_covered(module) or module.startswith(f"{__package__}."):
        return None
    try:
        return hashlib.sha256(Path(inspect.getfile(sys.modules[module])).read_bytes()).digest()
    except (KeyError, TypeError, OSError):
        return None


def _plain(value: Any) -> str:
    if isinstance(value, types.ModuleType):
        return value.__name__
    text = repr(sorted(value) if isinstance(value, set) else value)
    return type(value).__name__ if " at 0x" in text else text


def _globals(code: types.CodeType, namespace: dict[str, Any]) -> Iterator[Any]:
    """The values of the global names in `code`, and of the attributes that it takes of modules and classes."""
    value = None
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            yield (value := namespace.get(instruction.argval))
        elif instruction.opname in ("LOAD_ATTR", "LOAD_METHOD") and isinstance(
            value, types.ModuleType | type
        ):
            yield (value := getattr(value, instruction.argval, None))
        elif instruction.opname != "EXTENDED_ARG":
            value = None
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _globals(constant, namespace)
