"""Operators on truncated states, without a matrix: from their terms to work for the kernels."""
