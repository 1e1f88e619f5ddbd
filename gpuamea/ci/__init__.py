"""Configuration interaction on the density matrix: the deterministic solver."""
