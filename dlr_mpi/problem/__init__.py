"""The problem: an SDE, its terms, noise and initial data, the time grid and the settings."""
