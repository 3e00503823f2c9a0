"""Moving a run that is under way into a file with another layout, for other readings or for more updates."""

import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dlr_mpi.errors import InputError, RunError
from dlr_mpi.storage.disk import discard, publish
from dlr_mpi.storage.filter_file import UPDATED_PARAMETERS
from dlr_mpi.storage.layout import Layout
from dlr_mpi.storage.raw import PIECE_BYTES, Place, write_fully, writing
from dlr_mpi.storage.run_file import PARAMETERS, ROW_CHECKSUMS

_OF_THE_LAYOUT = re.compile(r"step|observations/\d+/(time|values|std)")


def lay_out_anew(path: Path, old: Mapping[str, Place], layout: Layout) -> None:
    """Replace the file at `path` atomically, and keep all that the run has written into its `old` places."""
    if ROW_CHECKSUMS not in old:
        raise InputError(f"an earlier release began {path}, so it cannot hold updates; write to another file")
    pairs: list[Any] = [
        (old[name], new)
        for name, new in layout.places.items()
        if name in old and not _OF_THE_LAYOUT.fullmatch(name)
    ]
    pairs += [(before.checksums, new.checksums) for before, new in pairs if new.checksums]
    if UPDATED_PARAMETERS not in old and (new := layout.places.get(UPDATED_PARAMETERS)) and new.checksums:
        for kept in range(new.shape[0]):  # No update has moved the parameters yet.
            pairs += [(old[PARAMETERS], new.at(kept)), (old[PARAMETERS].checksums, new.checksums.at(kept))]
    draft = layout.draft(path, RunError)
    try:
        with writing(path), open(path, "rb") as source, open(draft, "r+b") as target:
            for before, after in pairs:
                size = min(math.prod(before.shape), math.prod(after.shape)) * after.dtype.itemsize
                source.seek(before.offset)
                for done in range(0, size, PIECE_BYTES):
                    write_fully(
                        target.fileno(), source.read(min(size - done, PIECE_BYTES)), after.offset + done
                    )
            os.fsync(target.fileno())
            publish(draft, path)
    finally:
        discard(draft)
