"""What a state with symmetries stores: one of the sectors that they relate, and in that, one of
the rows that they relate. A vector holds those rows, one after the other."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.solvers.ci.states.maps import Group, OrbitalMap, half_image, image_sector
from gpuamea.solvers.ci.states.space import KEPT_SHAPES, Sector, Space


class Stored(NamedTuple):
    start: int
    rows: Array
    # For each symmetry that keeps the sector and the halves, the other rows that it gives.
    images: list[tuple[OrbitalMap, Array]]


class Packing:
    """Made by `packing_of`. With the same group, a smaller packing is the start of a larger one."""

    def __init__(self, space: Space, group: Group) -> None:
        self.space, self.group, self.size = space, group, 0
        self.stored: dict[Sector, Stored] = {}
        self.origins: dict[Sector, tuple[Sector, OrbitalMap]] = {}  # of those that are not stored
        for sector in space.sectors:
            if sector not in self.origins:
                self._store(sector)

    def _store(self, sector: Sector) -> None:
        halves, keeping = self.space.halves, []
        for symmetry in self.group:
            if (image := image_sector(halves, symmetry, sector)) != sector:
                self.origins.setdefault(image, (sector, symmetry))
            elif not symmetry.swaps(halves):
                keeping.append(symmetry)
        rows, columns = self.space.shape(sector)
        sources = [half_image(halves, symmetry, 0, sector[0]).sources for symmetry in keeping]
        giver = np.argmin([np.arange(rows), *sources], axis=0)
        kept, *given = (np.flatnonzero(giver == number) for number in range(1 + len(keeping)))
        images = [(own, rows) for own, rows in zip(keeping, given, strict=True) if rows.size]
        self.stored[sector] = Stored(self.size, kept, images)
        self.size += len(kept) * columns

    def discounted(self, vector: Array, discount: float) -> Array:
        """With each amplitude multiplied by `discount` for each of its excitations."""
        result, ends = np.empty_like(vector), [own.start for own in self.stored.values()][1:]
        for (sector, own), end in zip(self.stored.items(), [*ends, self.size], strict=True):
            factor = discount ** (sector[0][0] + sector[1][0])
            np.multiply(vector[own.start : end], factor, out=result[own.start : end])
        return result

    def resized(self, vector: Array) -> Array:
        """A state of the same kind of packing with another limit, in this one."""
        result = np.zeros(self.size, vector.dtype)
        result[: len(vector)] = vector[: self.size]
        return result


@lru_cache(KEPT_SHAPES)
def packing_of(space: Space, group: Group = ()) -> Packing:
    return Packing(space, group)
