"""The truncated states: how they are numbered, and what a symmetry leaves to store."""
