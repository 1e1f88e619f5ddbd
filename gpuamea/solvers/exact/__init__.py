"""The density matrix itself, for small systems."""
