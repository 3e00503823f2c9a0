"""The low-rank step, the full-order step and the implicit solves."""
