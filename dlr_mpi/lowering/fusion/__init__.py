"""Graphs at full order: `plan` cuts one into fused loops, `code` compiles them, and `evaluator` runs them."""

from dlr_mpi.lowering.fusion.evaluator import Fused

__all__ = ["Fused"]
