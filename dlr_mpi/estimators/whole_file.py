"""The file of a job that keeps only sums. It is small, so each version is written whole and replaces the last."""

import json
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from dlr_mpi.run import identity
from dlr_mpi.storage.layout import Layout, Variable, opened, status_variables
from dlr_mpi.storage.raw import RawFile


class Contents(NamedTuple):
    """The first four are as for `Layout`."""

    axes: Mapping[str, Any]
    variables: Mapping[str, Variable]
    attributes: Mapping[str, Any]
    version: int
    state: Mapping[str, Any]  # A resume gets this back, through JSON.


class WholeFile:
    """A `JobFile` for the root, which holds the lock. `job` and `probe` tell this job from any other."""

    def __init__(
        self,
        path: Path,
        kind: str,
        job: Mapping[str, Any],
        probe: Mapping[str, Any],
        source: str | None,
        contents: Callable[[], Contents],
    ) -> None:
        self._path, self._kind, self._job, self._probe, self._source = path, kind, job, probe, source
        self._contents = contents
        self._raw: RawFile | None = None

    def read(
        self, compared: Callable[[dict[str, Any]], Mapping[str, Any]] = dict
    ) -> tuple[dict[str, Any], bool]:
        """The state to resume from, and whether the job is finished. A file of another job is refused."""
        finished = identity.check_same(self._path, self._kind, self._job, self._probe, self._source, compared)
        with opened(self._path, self._kind) as file:
            restart = file["restart"].attrs
            if zlib.crc32(restart["state"].encode()) != restart["checksum"]:
                raise ValueError("its sums do not match their checksum")
            return json.loads(restart["state"]), finished

    def set_status(self, status: str, message: str = "") -> None:
        """Write the present contents."""
        axes, variables, attributes, version, state = self._contents()
        sums = json.dumps(state)
        restart = {
            "restart/probe": self._probe,
            "restart/state": sums,
            "restart/checksum": zlib.crc32(sums.encode()),
        }
        attributes = {"job": self._job, "model_source": self._source, **attributes, **restart}
        self.close()
        self._raw = Layout(self._kind, axes, {**status_variables(), **variables}, attributes, version).create(
            self._path
        )
        if status != "running":
            self._raw.set_status(status, message)

    def beat(self) -> None:
        if self._raw:
            self._raw.beat()

    def close(self) -> None:
        if self._raw:
            self._raw.close()
        self._raw = None
