"""Re Δ^R(ω) = P ∫ dx Γ(x)/π/(ω − x), for a Γ that is a straight line on each of many panels.

The panels are taken in groups. Near a group its integral is a sum of logarithms, one for each edge.
Farther away, a short series in its moments gives the same.
"""

import math
from dataclasses import dataclass

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.quadrature import nodes_and_weights

_NEAR, _MOMENTS = 3.0, 24  # in a group's half-widths; the series is then good to 3⁻²⁴ = 4e-12
_CLOSEST = 1e-14  # to a step in Γ, where the integral diverges; of the whole range
_AT_ONCE = 4096  # frequencies, so that the work arrays stay small


@dataclass(frozen=True)
class _Group:
    """`factors` are [edge, (a, b)], for the terms (a + b (ω − centre)) ln|ω − edge|."""

    edges: Array
    factors: Array
    constant: float


class KramersKronig:
    """Γ has these `means` and `slopes` on the panels between the `edges`."""

    def __init__(self, edges: Array, means: Array, slopes: Array) -> None:
        firsts = np.arange(0, len(means), math.isqrt(2 * len(means)))
        sizes, ends = np.diff(firsts, append=len(means)), np.append(edges[firsts], edges[-1])
        self._centres, self._radii = (ends[1:] + ends[:-1]) / 2, np.diff(ends) / 2
        self._closest = _CLOSEST * (edges[-1] - edges[0])

        middles, centres = (edges[1:] + edges[:-1]) / 2, np.repeat(self._centres, sizes)
        lines = np.stack([means + slopes * (centres - middles), slopes], axis=1)
        rises = np.add.reduceat(slopes * np.diff(edges), firsts)
        self._groups = [
            _Group(
                edges[first : first + size + 1],
                np.diff(lines[first : first + size], axis=0, prepend=0, append=0),
                -rise,
            )
            for first, size, rise in zip(firsts, sizes, rises, strict=True)
        ]

        # [power, group]: ∫ dx Γ ((x − centre)/radius)^power, for which this rule is exact.
        order = _MOMENTS // 2 + 1
        nodes, weights = (part.reshape(-1, order).T for part in nodes_and_weights(edges, order))
        reduced = (nodes - centres) / np.repeat(self._radii, sizes)
        terms = weights * (means + slopes * (nodes - middles))
        self._moments = np.empty((_MOMENTS, len(firsts)))
        for moment in self._moments:
            moment[:] = np.add.reduceat(terms.sum(axis=0), firsts)
            terms *= reduced

    def __call__(self, omega: Array) -> Array:
        parts = np.array_split(omega, 1 + len(omega) // _AT_ONCE)
        return np.asarray(np.concatenate([self._integral(part) for part in parts]) / np.pi)

    def _integral(self, omega: Array) -> Array:
        offsets = omega - self._centres[:, None]
        is_near = np.abs(offsets) < _NEAR * self._radii[:, None]
        total = self._series(1 / np.where(is_near, np.inf, offsets))
        for number in np.flatnonzero(is_near.any(axis=1)):
            group, near = self._groups[number], is_near[number].nonzero()[0]
            distances = np.maximum(np.abs(omega[near, None] - group.edges), self._closest)
            at_centre, slope = (np.log(distances) @ group.factors).T
            total[near] += at_centre + slope * offsets[number, near] + group.constant
        return total

    def _series(self, inverse_offsets: Array) -> Array:
        """Summed over the groups, by Horner's rule. Its argument is [group, frequency]."""
        ratios, total = self._radii[:, None] * inverse_offsets, np.zeros(inverse_offsets.shape)
        for moment in self._moments[::-1]:
            total *= ratios
            total += moment[:, None]
        return np.asarray((total * inverse_offsets).sum(axis=0))
