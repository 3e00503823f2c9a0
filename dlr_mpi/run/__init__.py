"""A simulation from start to end, and the one driver that stops, saves and resumes every kind of job."""
