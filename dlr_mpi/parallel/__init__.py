"""The communicator, the partition of the particles, and failing together."""
