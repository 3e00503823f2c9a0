"""A simulation from start to end: the loop, saving, stopping and resuming."""
