"""Of the terms that a symmetry relates, one is enough.

A product with a symmetric state ends by taking the mean of its images. A term and its image then
give the same result, so each term can be replaced by the first of its images.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from gpuamea.solvers.ci.product.terms import Ladder, Monomial, Term, tidied
from gpuamea.solvers.ci.states.maps import Group, OrbitalMap, identity
from gpuamea.solvers.ci.states.space import KEPT_SHAPES, Halves

_EQUAL = 1e-10  # it leaves room for the rounding of eigenvectors
Images = dict[Ladder, tuple[complex, Ladder]]  # each is a factor times another ladder


def folded(terms: list[Term], halves: Halves, group: Group) -> list[Term]:
    """For states with the symmetries of the `group`, and without an extra particle."""
    if not (symmetries := _usable(halves, group)):
        return terms
    ladders = list(dict.fromkeys(ladder for _, own in terms for ladder in own))
    ranks = {ladder: (ladder.kind, ladder.step, place) for place, ladder in enumerate(ladders)}
    tables = [_images(symmetry, ladders) for symmetry in symmetries]
    sums: dict[Monomial, complex] = defaultdict(complex)
    for coefficient, own in terms:
        equals = [tidied(coefficient, own)]
        for images in tables:
            if own and all(ladder in images for ladder in own):
                factors, moved = zip(*(images[ladder] for ladder in own), strict=True)
                equals.append(tidied(coefficient * np.prod(factors), moved))
        value, first = min(equals, key=lambda term: sorted(map(ranks.__getitem__, term[1])))
        sums[first] += value
    return [(value, monomial) for monomial, value in sums.items()]


@lru_cache(KEPT_SHAPES)
def _usable(halves: Halves, group: Group) -> Group:
    """Those that leave every sector in its place, so that no other sector has to be computed."""
    kinds = halves[0].kinds + halves[1].kinds
    first, second = ({kind.charge for kind in half.kinds} for half in halves)
    are_neutral = first.isdisjoint(second)  # each half of any state, that is

    def keeps_sectors(symmetry: OrbitalMap) -> bool:
        pairs = zip(kinds, symmetry.kinds, strict=True)
        keeps_charges = all(kind.charge == kinds[image].charge for kind, image in pairs)
        return not symmetry.swaps(halves) and (are_neutral or keeps_charges)

    return tuple(
        symmetry
        for symmetry in group
        if not symmetry.conjugates and keeps_sectors(symmetry) and _closes(halves, group, symmetry)
    )


def _closes(halves: Halves, group: Group, symmetry: OrbitalMap) -> bool:
    """Whether it only reorders the group. That has just one of the maps that differ in their
    phases, and their difference must not change any state: it is one phase for each charge."""
    kinds, whole = halves[0].kinds + halves[1].kinds, (identity(symmetry), *group)
    members = {own.without_phases: own for own in whole}
    for product in map(symmetry.then, whole):
        member = members[product.without_phases]
        by_charge: dict[int, complex] = {}
        for kind, phases, known in zip(kinds, product.phases, member.phases, strict=True):
            ratios = np.divide(phases, known) ** kind.sign
            if np.abs(ratios - by_charge.setdefault(kind.charge, ratios[0])).max() > _EQUAL:
                return False
    return True


def _images(symmetry: OrbitalMap, ladders: Sequence[Ladder]) -> Images:
    """Only those that are among the `ladders`, since a new one would save nothing."""
    images: Images = {}
    for ladder in ladders:
        kind, step, amplitudes = ladder
        image = np.zeros(len(amplitudes), complex)
        image[list(symmetry.orbitals[kind])] = np.power(symmetry.phases[kind], step) * amplitudes
        for other in ladders:
            if (other.kind, other.step) == (symmetry.kinds[kind], step):
                known = np.array(other.amplitudes)
                factor = np.vdot(known, image) / np.vdot(known, known)
                if np.abs(image - factor * known).max() <= _EQUAL * np.abs(image).max():
                    images[ladder] = complex(factor), other
                    break
    return images
