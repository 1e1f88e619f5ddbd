"""Plain, slow solvers that share no many-body code with the kernels, to check them against."""
