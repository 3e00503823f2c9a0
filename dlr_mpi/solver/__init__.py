"""The solver: the pass over the particles, the U update, the start, shadows and the choice of modes."""
