"""The Wilson chain of a band, by the discretisation of Žitko and Pruschke."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

_TABLE = np.append(0, np.geomspace(1e-13, 1, 30001))  # for ∫Γ, in units of the band's edge
_SPARE_INTERVALS = 10  # below the scale of the last site, so that the chain does not feel their end
_POINTS_PER_INTERVAL = 400


@dataclass(frozen=True)
class Band:
    """Γ(ω) = −Im Δ^R(ω), which vanishes outside of low < 0 < high. The Fermi edge is at 0."""

    gamma: Callable[[np.ndarray], np.ndarray]
    low: float
    high: float


def wilson_chain(band, ratio, twist, sites):
    """The energy of each site, and its hopping to the one before; the first hops to the impurity.

    `ratio` is Wilson's Λ, and `twist` is the z in (0, 1] that shifts the logarithmic grid.
    """
    intervals = sites // 2 + _SPARE_INTERVALS
    sides = [_star(band.gamma, edge, ratio, twist, intervals) for edge in (band.low, band.high)]
    levels, weights = np.concatenate(sides, axis=1)
    return _tridiagonal(levels, np.sqrt(weights), sites)


def _star(gamma, edge, ratio, twist, intervals):
    """One level and its squared coupling for each interval between 0 and `edge`.

    The interval x reaches from ε(x + 1) to ε(x), with ε(x) = edge · min(1, Λ^(2 − x)). With
    W(ω) = ∫₀^ω Γ, its level E solves W(E) = ∫ₓ^(x+1) W(ε(y)) dy. The mean over all twists then
    gives Γ(ω) back exactly.
    """
    panels = gamma(edge * (_TABLE[1:] + _TABLE[:-1]) / 2) * abs(edge) * np.diff(_TABLE)
    cumulative = np.append(0, np.cumsum(panels))

    def weight_below(x):
        return np.interp(np.minimum(1, ratio ** (2 - x)), _TABLE, cumulative)

    starts = 1 + twist + np.arange(intervals)
    inside = (np.arange(_POINTS_PER_INTERVAL) + 0.5) / _POINTS_PER_INTERVAL
    mean_weights = weight_below(starts[:, None] + inside).mean(axis=1)
    levels = edge * np.interp(mean_weights, cumulative, _TABLE)
    return levels, (weight_below(starts) - weight_below(starts + 1)) / np.pi


def _tridiagonal(levels, couplings, sites):
    """Lanczos' recursion. The hoppings fall exponentially, so it must orthogonalise in full."""
    basis, remainder = np.zeros((sites, len(levels))), couplings
    energies, hoppings = np.zeros(sites), np.zeros(sites)
    for site in range(sites):
        hoppings[site] = np.linalg.norm(remainder)
        basis[site] = remainder / hoppings[site]
        remainder = levels * basis[site]
        energies[site] = basis[site] @ remainder
        for _ in range(3):
            remainder = remainder - (basis @ remainder) @ basis
    return energies, hoppings
