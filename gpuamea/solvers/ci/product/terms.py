"""Operators on excitations, as sums of products of ladders."""

from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import Any, NamedTuple

from gpuamea.solvers.ci.states.maps import hermitian_conjugation
from gpuamea.solvers.ci.states.space import Halves


class Ladder(NamedTuple):
    """Creates (step +1) or annihilates (−1) an excitation of one kind, with an amplitude for each
    orbital."""

    kind: int
    step: int
    amplitudes: tuple[complex, ...]


Monomial = tuple[Ladder, ...]  # the last acts first
Term = tuple[complex, Monomial]
IDENTITY: list[Term] = [(1, ())]


def in_order(ladders: Sequence[Ladder], keys: Sequence[Any]) -> tuple[int, Monomial]:
    """Sorted by their keys, with the sign that this takes if they all anticommute."""
    order = sorted(range(len(ladders)), key=keys.__getitem__)
    swaps = sum(a > b for a, b in combinations(order, 2))
    return (-1) ** swaps, tuple(ladders[place] for place in order)


def normal_ordered(coefficient: complex, ladders: Sequence[Ladder]) -> Term:
    """Without contractions: creators stand to the left."""
    sign, ordered = in_order(ladders, [(-ladder.step, ladder.kind) for ladder in ladders])
    return sign * coefficient, ordered


def tidied(coefficient: complex, ladders: Sequence[Ladder]) -> Term:
    """Equal products should look the same. Only a creator and an annihilator of one kind cannot
    change places freely."""
    pairs = combinations(ladders, 2)
    if any(a.kind == b.kind and a.step < b.step for a, b in pairs):
        return coefficient, tuple(ladders)
    return normal_ordered(coefficient, ladders)


def transposed(terms: Iterable[Term]) -> list[Term]:
    """What acts on left states."""
    return [
        tidied(coefficient, [Ladder(kind, -step, own) for kind, step, own in reversed(ladders)])
        for coefficient, ladders in terms
    ]


def mirrored(terms: Iterable[Term], halves: Halves) -> list[Term]:
    """For the map ρ → Aρ, the map ρ → (Aρ†)†."""
    conjugation, images = hermitian_conjugation(halves), []
    for coefficient, ladders in terms:
        factor, turned = complex(coefficient).conjugate(), []
        for kind, step, amplitudes in ladders:
            factor *= conjugation.phases[kind][0]
            conjugates = tuple(amplitude.conjugate() for amplitude in amplitudes)
            turned.append(Ladder(conjugation.kinds[kind], step, conjugates))
        images.append(tidied(factor, turned))
    return images
