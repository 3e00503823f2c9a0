"""The state of a run in a file of its own, replaced atomically."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dlr_mpi.errors import RunError
from dlr_mpi.parallel.team import Team
from dlr_mpi.storage.disk import beside, discard, publish
from dlr_mpi.storage.layout import DRAFT, Layout, Variable, opened
from dlr_mpi.storage.raw import writing
from dlr_mpi.storage.writers import Target, write_columns

CHECKPOINT = ".checkpoint"


@dataclass(frozen=True)
class Label:
    """Which run a checkpoint belongs to, and how far that had come."""

    step: int
    particles: int
    job: dict[str, Any]
    probe: dict[str, Any]


class Checkpoint:
    """The checkpoint of the result file `result`, whether or not there is one."""

    def __init__(self, result: Path) -> None:
        self.path = beside(result, CHECKPOINT)

    def write(self, team: Team, label: Label, shared: dict[str, np.ndarray], Y: np.ndarray) -> None:
        """Store what all processes share, and each one's columns of Y. Collective."""

        def lay_out() -> Target:
            variables = {"Y": Variable((len(Y), label.particles))}
            for name, value in shared.items():
                value = np.asarray(value)
                variables[f"shared/{name}"] = Variable(
                    value.shape, value.dtype, value if value.size else None
                )
            attributes = {"step": label.step, "job": label.job, "probe": label.probe}
            layout = Layout("checkpoint", {}, variables, attributes)
            return Target(layout.draft(self.path, RunError), "Y", layout.places["Y"])

        def rename() -> None:
            with writing(self.path):
                publish(draft.path, self.path)

        draft = team.on_root(lay_out)
        try:
            write_columns(team, draft, (), len(Y), lambda piece: Y[:, piece])
            team.on_root(rename)
        finally:
            if team.is_root:
                discard(draft.path)

    def label(self) -> Label:
        with opened(self.path, "checkpoint") as file:
            job, probe = (json.loads(file.attrs[name]) for name in ("job", "probe"))
            return Label(int(file.attrs["step"]), file["Y"].shape[1], job, probe)

    def read(self, team: Team) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """What `write` was given, with Y shared out among this team. Collective."""

        def read_shared() -> dict[str, np.ndarray]:
            with opened(self.path, "checkpoint") as file:
                names: list[str] = []
                group = file["shared"]
                group.visit(names.append)
                return {name: group[name][...] for name in names if hasattr(group[name], "shape")}

        shared = team.on_root(read_shared)
        with team.together(), opened(self.path, "checkpoint") as file:
            Y = file["Y"][:, team.share(file["Y"].shape[1])]
        return shared, Y

    def remove(self) -> None:
        discard(self.path)
        discard(beside(self.path, DRAFT))
