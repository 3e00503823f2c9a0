"""The checkpoints of releases 0.1 and 0.2, which hold their counters by position."""

import numpy as np

from dlr_mpi.control.decisions import Decisions
from dlr_mpi.control.panel import TRACKED
from dlr_mpi.control.spare import fixed_panel
from dlr_mpi.ensemble.state import Ledger
from dlr_mpi.equation.settings import SolverSettings
from dlr_mpi.parallel.partition import Subset
from dlr_mpi.storage.checkpoint import Snapshot


def ledger_of(snapshot: Snapshot, settings: SolverSettings, share: slice) -> Ledger:
    """It also files the tracking particles among the snapshot's subsets. The first step fits and estimates anew."""
    shared = snapshot.shared
    steps_done, regularised_steps, warnings, _, ill_conditioned, _ = shared["counters"].tolist()
    listed = np.array(fixed_panel(settings.max_rank, settings.particles).particles[:TRACKED])
    order = np.argsort(listed)
    decisions = Decisions(tuple(listed[order].tolist()), bool(ill_conditioned), steps_done - 1, steps_done)
    if settings.adaptive:
        mine = order[(share.start <= listed[order]) & (listed[order] < share.stop)]
        snapshot.subsets["tracked"] = Subset(decisions.tracked, shared["pilots"][:, mine])
        decisions.rare_error = float(shared["unseen"][0])
    return Ledger(decisions, float(shared["left_out"][0]), steps_done, regularised_steps, warnings)
