"""What changes the solution: the choice of the modes and of the sample rows."""
