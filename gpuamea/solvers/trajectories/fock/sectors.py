"""Basis states, grouped into sectors. Bit j of a state is the occupation of mode j, and the state
is c_{j1}† c_{j2}† ... |0⟩ with j1 < j2 < ..."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from gpuamea.base.arrays import Array


def bit_mask(modes: Iterable[int]) -> int:
    return sum(1 << int(mode) for mode in set(modes))


def largest_sector(charges: Sequence[Array]) -> int:
    return math.prod(math.comb(len(modes), len(modes) // 2) for modes in charges)


@dataclass(frozen=True)
class Sectors:
    """A sector's number is the row-major index of its tuple of particle numbers, one per charge."""

    shape: tuple[int, ...]  # how many values each charge takes
    states: Array  # sector by sector
    start: Array  # where each sector begins in `states`
    position: Array  # of each state within its sector

    @property
    def count(self) -> int:
        return len(self.start) - 1

    def of(self, sector: int) -> Array:
        return self.states[self.start[sector] : self.start[sector + 1]]

    def shifted(self, charge: int, shift: int) -> Array:
        """For every sector, the one with `shift` more particles of a charge, or −1."""
        stride = math.prod(self.shape[charge + 1 :])
        sectors = np.arange(self.count, dtype=np.int32)
        number = sectors // stride % self.shape[charge] + shift
        return np.where((number >= 0) & (number < self.shape[charge]), sectors + shift * stride, -1)


def build_sectors(
    charges: Sequence[Array], baths: Sequence[Array], hops: Sequence[tuple[int, int]]
) -> Sectors:
    """Orders each sector for the cache and the branch predictor.

    States with the same particle number in every bath stand together, since most hops keep those
    numbers. Within such a block they are sorted, bath by bath, by how many hops lead to them.
    """
    size = sum(len(modes) for modes in charges)
    states = np.arange(1 << size, dtype=np.int32)
    shape = tuple(len(modes) + 1 for modes in charges)
    sector = np.zeros_like(states)
    for modes in charges:
        sector = sector * (len(modes) + 1) + np.bitwise_count(states & bit_mask(modes))

    keys = [sector, *(np.bitwise_count(states & bit_mask(bath)) for bath in baths)]
    keys.append(states & ~bit_mask(mode for bath in baths for mode in bath))
    for bath in baths:
        entries = np.zeros(len(states), np.uint8)
        for i, j in hops:
            if i in bath or j in bath:
                entries += states & (1 << i | 1 << j) == 1 << i
        keys += [entries, states & bit_mask(bath)]
    ordered = np.lexsort(keys[::-1]).astype(np.int32)

    start = np.concatenate([[0], np.cumsum(np.bincount(sector))])
    position = np.empty_like(states)
    position[ordered] = states - start[sector[ordered]]
    return Sectors(shape, ordered, start, position)
