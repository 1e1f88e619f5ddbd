"""States with a few excitations on top of a reference state.

Excitations come in *kinds*, such as the particles or the holes of one conserved charge. A *block*
has a fixed count of each kind, and an axis for each kind, which runs over its strings.

The kinds are divided into two *halves*, such as the two spins. Blocks of a half that have the same
number of excitations and the same charges share a *label*. A *sector* has a label in each half, and
is a matrix: its rows run over the states of the first half, and its columns over the second's.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.solvers.ci.states.strings import occupied

Counts = tuple[int, ...]  # of each kind
Label = tuple[int, ...]  # the number of excitations that count, and then each charge
Sector = tuple[Label, Label]
KEPT_SHAPES = 512  # in each cache of what depends on a system's shape alone


class Kind(NamedTuple):
    orbitals: int
    charge: int  # the number of the conserved charge
    sign: int  # +1 for particles, and −1 for holes
    counted: bool = True  # towards the limit of a space


def moved(label: Label, shift: Label, times: int = 1) -> Label:
    return tuple(own + times * step for own, step in zip(label, shift, strict=True))


class Half:
    """Made by `halves_of`."""

    def __init__(self, kinds: tuple[Kind, ...], charges: int) -> None:
        self.kinds, self.charges = kinds, charges
        self.label, self.shape = cache(self._label), cache(self._shape)
        self.blocks, self.size = cache(self._blocks), cache(self._size)
        self.occupations = cache(self._occupations)

    def _label(self, counts: Counts) -> Label:
        label = [0] * (1 + self.charges)
        for kind, count in zip(self.kinds, counts, strict=True):
            label[0] += kind.counted * count
            label[1 + kind.charge] += kind.sign * count
        return tuple(label)

    def _shape(self, counts: Counts) -> tuple[int, ...]:
        """An axis is empty if its count is impossible."""
        pairs = zip(self.kinds, counts, strict=True)
        return tuple(math.comb(kind.orbitals, count) if count >= 0 else 0 for kind, count in pairs)

    def ways(self, charge: int) -> Iterator[tuple[Counts, Label]]:
        """All counts with excitations of this charge alone, and their labels."""
        ranges = (range(kind.orbitals + 1 if kind.charge == charge else 1) for kind in self.kinds)
        return ((counts, self.label(counts)) for counts in product(*ranges))

    def _blocks(self, label: Label) -> dict[Counts, int]:
        """Where each begins among the states with this label."""
        partial = [((0,) * len(self.kinds), label[0])]
        for charge, net in enumerate(label[1:]):
            ways = [(counts, own[0]) for counts, own in self.ways(charge) if own[1 + charge] == net]
            partial = [
                (moved(counts, more), left - used)
                for counts, left in partial
                for more, used in ways
                if used <= left
            ]
        starts, start = {}, 0
        for counts in sorted(counts for counts, left in partial if left == 0):
            starts[counts] = start
            start += math.prod(self.shape(counts))
        return starts

    def _size(self, label: Label) -> int:
        return sum(math.prod(self.shape(counts)) for counts in self.blocks(label))

    def _occupations(self, label: Label) -> Array:
        """[state, orbital], with the orbitals of all its kinds in a row."""
        blocks = []
        for counts in self.blocks(label):
            block: Array = np.zeros((1, 0), bool)
            for kind, count in zip(self.kinds, counts, strict=True):
                own = occupied(kind.orbitals, count)
                block = np.hstack([np.repeat(block, len(own), 0), np.tile(own, (len(block), 1))])
            blocks.append(block)
        return np.vstack(blocks)


Halves = tuple[Half, Half]


@lru_cache(KEPT_SHAPES)
def halves_of(first: tuple[Kind, ...], second: tuple[Kind, ...]) -> Halves:
    """Kinds are numbered through both, and that is also the order of their creators in a state."""
    charges = 1 + max(kind.charge for kind in first + second)
    return Half(first, charges), Half(second, charges)


@dataclass(frozen=True)
class Space:
    """At most `limit` excitations that count, and no net charge but for one particle of `extra`.

    Sectors with fewer excitations come first, so a smaller space is the start of a larger one.
    Among equals, those with more in the first half do: their rows leave symmetries more to save.
    """

    halves: Halves
    limit: int
    extra: int | None = None

    @cached_property
    def sectors(self) -> list[Sector]:
        empty = (0,) * (1 + self.halves[0].charges)
        found = {(empty, empty)}
        for charge in range(self.halves[0].charges):
            firsts, seconds = ({label for _, label in half.ways(charge)} for half in self.halves)
            net = int(charge == self.extra)
            ways = [(a, b) for a in firsts for b in seconds if a[1 + charge] + b[1 + charge] == net]
            found = {
                (moved(first, a), moved(second, b))
                for first, second in found
                for a, b in ways
                if first[0] + second[0] + a[0] + b[0] <= self.limit
            }
        return sorted(found, key=lambda own: (own[0][0] + own[1][0], own[1][0], own))

    def shape(self, sector: Sector) -> tuple[int, int]:
        return self.halves[0].size(sector[0]), self.halves[1].size(sector[1])

    def places(self, kinds: Sequence[int]) -> Array:
        """In a state that has all sectors in a row: the block with one excitation of each of these
        kinds, flat."""
        counts = [0] * sum(len(half.kinds) for half in self.halves)
        for kind in kinds:
            counts[kind] = 1
        split, labels, ranges = len(self.halves[0].kinds), [], []
        for half, own in zip(
            self.halves, map(tuple, (counts[:split], counts[split:])), strict=True
        ):
            labels.append(half.label(own))
            ranges.append(half.blocks(labels[-1])[own] + np.arange(math.prod(half.shape(own))))
        sector = labels[0], labels[1]
        earlier = self.sectors[: self.sectors.index(sector)]
        start = sum(math.prod(self.shape(other)) for other in earlier)
        return np.ravel(start + ranges[0][:, None] * self.shape(sector)[1] + ranges[1])
