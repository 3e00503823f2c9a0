"""Dataclasses that a checkpoint holds by the names of their fields."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np


class Record:
    """A dataclass that can be saved. Its fields hold arrays, numbers, text, records, and containers of those.

    A checkpoint names the class and its fields. A field that is added later needs a default for older checkpoints.
    A field that is declared with ``compare=False`` is not saved.
    """

    kinds: ClassVar[dict[str, type]] = {}

    def __init_subclass__(cls) -> None:
        Record.kinds[cls.__name__] = cls


def as_arrays(value: Any, name: str) -> dict[str, np.ndarray]:
    """Every array in `value` under its path, and under `name` itself a JSON outline with all the rest."""
    arrays = {}

    def outline(part: Any, path: str) -> Any:
        if isinstance(part, np.ndarray):
            arrays[path] = part
            return {"array": path}
        if isinstance(part, Record):
            saved = [field.name for field in dataclasses.fields(part) if field.compare]  # type: ignore[arg-type]
            fields = {name: getattr(part, name) for name in saved}
            return {type(part).__name__: {key: outline(v, f"{path}.{key}") for key, v in fields.items()}}
        if isinstance(part, dict):
            return {"dict": outline(list(part.items()), path)}
        if isinstance(part, list | tuple):
            items = [outline(item, f"{path}.{i}") for i, item in enumerate(part)]
            return items if isinstance(part, list) else {"tuple": items}
        return part.item() if isinstance(part, np.generic) else part

    text = json.dumps(outline(value, name))
    return arrays | {name: np.frombuffer(text.encode(), np.uint8)}


def from_arrays(arrays: Mapping[str, np.ndarray], name: str) -> Any:
    """The value that `as_arrays` was given."""
    plain: dict[str, Any] = {"array": lambda path: arrays[path].copy(), "dict": dict, "tuple": tuple}

    def built(part: Any) -> Any:
        if isinstance(part, list):
            return list(map(built, part))
        if not isinstance(part, dict):
            return part
        ((kind, content),) = part.items()
        if kind in plain:
            return plain[kind](built(content))
        return Record.kinds[kind](**{key: built(item) for key, item in content.items()})

    return built(json.loads(arrays[name].tobytes()))
