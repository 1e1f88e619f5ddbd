"""Anderson's acceleration of a fixed-point iteration x → x + r(x)."""

import numpy as np

from gpuamea.base.arrays import Array

MEMORY = 5  # iterations
_RIDGE = 1e-3  # keeps noise in the residuals from being amplified


def next_guess(guesses: Array, residuals: Array, weights: Array, mixing: float) -> Array:
    """From the last few x and r as rows: the combination of them with the least weighted residual,
    moved on by the fraction `mixing` of that residual."""
    steps, changes = np.diff(guesses, axis=0), np.diff(residuals, axis=0)
    gram = (changes * weights) @ changes.T
    gram += _RIDGE * np.diag(np.diag(gram))
    factors = np.linalg.lstsq(gram, (changes * weights) @ residuals[-1])[0]
    return np.asarray(guesses[-1] + mixing * residuals[-1] - factors @ (steps + mixing * changes))
