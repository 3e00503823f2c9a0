"""The files: their layout, the writers, checkpoints and the reader."""
