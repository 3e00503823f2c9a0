"""Compiled building blocks: random numbers, vector mathematics and small matrix products."""
