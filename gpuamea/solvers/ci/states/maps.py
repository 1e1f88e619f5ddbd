"""Symmetries as they act on states: each turns an excitation into another, times a phase."""

import math
from collections.abc import Iterable
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.solvers.ci.states.space import KEPT_SHAPES, Counts, Halves, Label, Sector
from gpuamea.solvers.ci.states.strings import renamed

_LARGEST_GROUP = 64  # beyond it, one more symmetry would cost more in copies than it saves


class OrbitalMap(NamedTuple):
    """Orbital i of kind k becomes phases[k][i] times orbitals[k][i] of kinds[k]. If the map
    `conjugates`, it also takes the complex conjugate of a state's amplitudes."""

    kinds: tuple[int, ...]
    orbitals: tuple[tuple[int, ...], ...]
    phases: tuple[tuple[complex, ...], ...]
    conjugates: bool = False

    @property
    def without_phases(self) -> tuple[object, ...]:
        return self.kinds, self.orbitals, self.conjugates

    def then(self, other: "OrbitalMap") -> "OrbitalMap":
        orbitals, phases = [], []
        for kind, images, own in zip(self.kinds, self.orbitals, self.phases, strict=True):
            if other.conjugates:
                own = tuple(phase.conjugate() for phase in own)
            orbitals.append(tuple(other.orbitals[kind][image] for image in images))
            later = (other.phases[kind][image] for image in images)
            phases.append(tuple(a * b for a, b in zip(own, later, strict=True)))
        kinds = tuple(other.kinds[kind] for kind in self.kinds)
        return OrbitalMap(
            kinds, tuple(orbitals), tuple(phases), self.conjugates != other.conjugates
        )

    def swaps(self, halves: Halves) -> bool:
        return self.kinds[0] >= len(halves[0].kinds)

    def respects(self, halves: Halves) -> bool:
        """Whether it maps each half onto a half."""
        split = len(halves[0].kinds)
        crosses = {(kind < split) != (image < split) for kind, image in enumerate(self.kinds)}
        return len(crosses) == 1


Group = tuple[OrbitalMap, ...]  # all its members but the identity


def identity(like: OrbitalMap) -> OrbitalMap:
    return OrbitalMap(
        tuple(range(len(like.kinds))),
        tuple(tuple(range(len(own))) for own in like.orbitals),
        tuple((1 + 0j,) * len(own) for own in like.orbitals),
    )


def hermitian_conjugation(halves: Halves) -> OrbitalMap:
    """ρ → ρ†, which is p̄ → h̄ and h̄ → −p̄ if holes have the conjugate orbitals of particles."""
    kinds = halves[0].kinds + halves[1].kinds
    return OrbitalMap(
        tuple(kinds.index(kind._replace(sign=-kind.sign)) for kind in kinds),
        tuple(tuple(range(kind.orbitals)) for kind in kinds),
        tuple((complex(kind.sign),) * kind.orbitals for kind in kinds),
        conjugates=True,
    )


@lru_cache(KEPT_SHAPES)
def group_of(generators: tuple[OrbitalMap, ...]) -> Group:
    """Maps that differ only in their phases relate the same amplitudes, so one of them will do."""
    used: list[OrbitalMap] = []
    group: Group = ()
    for generator in generators:
        is_new = all(generator.without_phases != member.without_phases for member in group)
        if is_new and (larger := _closure([*used, generator])) is not None:
            used, group = [*used, generator], larger
    return group


def _closure(generators: list[OrbitalMap]) -> Group | None:
    first = identity(generators[0])
    members, known = [first], {first.without_phases}
    for member in members:
        for new in map(member.then, generators):
            if new.without_phases not in known:
                known.add(new.without_phases)
                members.append(new)
        if len(members) > _LARGEST_GROUP:
            return None
    return tuple(members[1:])


class Image(NamedTuple):
    """Of the states of a half with one label: its own label, and for each of its states, the one
    that it comes from and the phase that it gains."""

    label: Label
    sources: Array
    phases: Array


@lru_cache(4 * KEPT_SHAPES)
def half_image(halves: Halves, symmetry: OrbitalMap, side: int, label: Label) -> Image:
    half, image_side = halves[side], side ^ symmetry.swaps(halves)
    target, split = halves[image_side], len(halves[0].kinds)
    kinds = range(side * split, side * split + len(half.kinds))
    axes = [symmetry.kinds[kind] - image_side * split for kind in kinds]
    sources, phases = np.empty(half.size(label), np.int64), np.empty(half.size(label), complex)
    for counts, start in half.blocks(label).items():
        after = tuple(counts[axes.index(axis)] for axis in range(len(axes)))
        shape, image_label = target.shape(after), target.label(after)
        places = np.array([target.blocks(image_label)[after]])
        gained = np.array([_reordering_sign(counts, axes)], complex)
        for kind, axis, count in zip(kinds, axes, counts, strict=True):
            if count:
                own = _renamed(symmetry.orbitals[kind], symmetry.phases[kind], count)
                places = np.add.outer(places, own[0] * math.prod(shape[axis + 1 :])).ravel()
                gained = np.outer(gained, own[1]).ravel()
        sources[places], phases[places] = start + np.arange(len(places)), gained
    return Image(image_label, sources, phases)


@lru_cache(KEPT_SHAPES)
def _renamed(
    images: tuple[int, ...], phases: tuple[complex, ...], count: int
) -> tuple[Array, Array]:
    return renamed(images, np.array(phases), count)


def _reordering_sign(counts: Counts, axes: Iterable[int]) -> int:
    pairs = combinations(zip(counts, axes, strict=True), 2)
    return -1 if sum(m * n for (m, a), (n, b) in pairs if a > b) % 2 else 1


def is_odd(label: Label) -> bool:
    """Whether its states have an odd number of excitations, counted or not."""
    return bool(sum(label[1:]) % 2)


def sector_image(halves: Halves, symmetry: OrbitalMap, sector: Sector) -> tuple[Image, Image]:
    """The rows and the columns of the image. If the halves are swapped, the sources of its rows
    are columns."""
    first, second = (half_image(halves, symmetry, side, sector[side]) for side in (0, 1))
    if not symmetry.swaps(halves):
        return first, second
    if is_odd(sector[0]) and is_odd(sector[1]):
        second = second._replace(phases=-second.phases)
    return second, first


def image_sector(halves: Halves, symmetry: OrbitalMap, sector: Sector) -> Sector:
    rows, columns = sector_image(halves, symmetry, sector)
    return rows.label, columns.label
