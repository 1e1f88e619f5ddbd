"""The reference states that a density matrix is expanded around."""
