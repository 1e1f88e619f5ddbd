"""From a rate matrix Γ, as rounded in a user's file, to jump amplitudes."""

import numpy as np

from gpuamea.arrays import Array
from gpuamea.errors import InputError

ROUNDING = 1e-5  # relative; what six printed digits can do to an eigenvalue or to a symmetry


def connected_sets(linked: Array) -> list[Array]:
    """The sets of indices that a boolean matrix connects, in the order of their first members."""
    reach = linked | linked.T | np.eye(len(linked), dtype=bool)
    for _ in range(len(linked).bit_length()):
        reach = reach @ reach
    return [np.flatnonzero(row) for index, row in enumerate(reach) if not row[:index].any()]


def last_digit(matrix: Array) -> float:
    """The unit of the last digit of the largest entry, if the entries look rounded; else zero."""
    parts = np.abs(np.concatenate([matrix.real.ravel(), matrix.imag.ravel()]))
    mantissas = (f"{part:.13e}".split("e")[0].rstrip("0") for part in parts[parts > 0])
    digits = max((len(mantissa) - 1 for mantissa in mantissas), default=0)
    return float(10 ** (np.floor(np.log10(parts.max())) - digits + 1)) if digits >= 4 else 0.0


def jump_amplitudes(name: str, gamma: Array, rounding: float) -> Array:
    """Rows a_k with 2Γ = Σ_k a_k a_k†, each within one connected block of Γ.

    An eigenvalue that is zero within `rounding`, the unit of the entries' last digit, gives no row.
    """
    rows = []
    for modes in connected_sets(gamma != 0):
        rates, vectors = np.linalg.eigh(gamma[np.ix_(modes, modes)])
        size = np.abs(rates).max()
        if rates[0] < -max(ROUNDING * np.abs(gamma).max() * len(modes), rounding * len(modes)):
            raise InputError(
                f"{name} must be positive semidefinite, but has the negative eigenvalue "
                f"{rates[0]:.3g} on modes {modes.tolist()}"
            )
        noise = max(1e-13 * size, -3 * rates[0], min(rounding * len(modes), ROUNDING * size))
        for rate, vector in zip(rates[::-1], vectors.T[::-1], strict=True):
            if rate > noise:
                rows.append(np.zeros(len(gamma), complex))
                rows[-1][modes] = np.sqrt(2 * rate) * vector
    return np.array(rows, complex).reshape(-1, len(gamma))
