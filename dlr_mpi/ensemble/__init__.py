"""The state of a run: the modes, the table of particles, and the particles carried at full order."""
