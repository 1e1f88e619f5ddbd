"""From a rate matrix Γ, as rounded in a user's file, to jump amplitudes."""

from collections.abc import Iterator

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.operators.charges import connected_sets

ROUNDING = 1e-5  # relative; what six printed digits can do to an eigenvalue or to a symmetry
_MOST_DIGITS = 14  # that are told from the noise in a double


def last_digit(matrix: Array) -> float:
    """The unit of the last digit of the largest entry, if the entries look rounded; else zero."""
    parts = np.abs(np.concatenate([matrix.real.ravel(), matrix.imag.ravel()]))
    digits = 0
    for part in parts[parts > 0].tolist():
        mantissa = f"{part:.{_MOST_DIGITS - 1}e}".split("e")[0].rstrip("0")
        digits = max(digits, len(mantissa) - 1)
        if digits == _MOST_DIGITS:
            break
    return float(10 ** (np.floor(np.log10(parts.max())) - digits + 1)) if digits >= 4 else 0.0


def negative_blocks(gamma: Array) -> Iterator[tuple[Array, float]]:
    """The connected blocks of Γ with an eigenvalue that is more negative than rounding explains:
    their modes, and that eigenvalue."""
    rounding = max(ROUNDING * np.abs(gamma).max(), last_digit(gamma))
    for modes in connected_sets(gamma != 0):
        lowest = float(np.linalg.eigvalsh(gamma[np.ix_(modes, modes)])[0])
        if lowest < -rounding * len(modes):
            yield modes, lowest


def jump_channels(gamma: Array, signed: bool) -> tuple[Array, Array]:
    """Rows a_k and signs s_k with 2Γ = Σ_k s_k a_k a_k†, each row within one connected block of Γ.

    Unless Γ is `signed`, an eigenvalue that is zero within the entries' last digit gives no row.
    """
    rows, signs, rounding = [], [], last_digit(gamma)
    for modes in connected_sets(gamma != 0):
        rates, vectors = np.linalg.eigh(gamma[np.ix_(modes, modes)])
        size = np.abs(rates).max()
        noise = 1e-13 * size
        if not signed:
            noise = max(noise, -3 * rates[0], min(rounding * len(modes), ROUNDING * size))
        for rate, vector in zip(rates[::-1], vectors.T[::-1], strict=True):
            if abs(rate) > noise:
                rows.append(np.zeros(len(gamma), complex))
                rows[-1][modes] = np.sqrt(2 * abs(rate)) * vector
                signs.append(np.sign(rate))
    return np.array(rows, complex).reshape(-1, len(gamma)), np.array(signs)
