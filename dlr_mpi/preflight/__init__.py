"""Checks of a model before a run, and the fingerprint by which it is recognised again."""
