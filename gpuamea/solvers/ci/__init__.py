"""Configuration interaction on the density matrix."""
