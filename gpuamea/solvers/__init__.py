"""One protocol, one table, and the solvers of the Lindblad equation."""
