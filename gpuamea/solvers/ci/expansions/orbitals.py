"""The orbitals that excitations live in, and how their kinds are divided into halves."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.lindblad.relaxation import DARK, eigenbasis
from gpuamea.lindblad.system import Dynamics
from gpuamea.solvers.ci.states.space import Halves, Kind, halves_of

_LEAST_SHARE = 0.3  # of the modes, for some charges to make a half; set by judgement
_MOST_TRIED_CHARGES = 10  # with more, they are divided in their order
_GOOD_CONDITION, _WORST_CONDITION = 200, 1e5  # of a basis; set by judgement
_DIGITS = 9  # to which eigenvalues are sorted; rounding must not change their order
_PRESENT = 1e-6  # the least amplitude that may fix the phase of an orbital


@dataclass(frozen=True, eq=False)
class Orbitals:
    """Of some `modes` of one charge. Particles have the columns of `basis`, and holes their
    conjugates. With `nudge` on its diagonal, M has these as eigenvectors, and the `levels`."""

    charge: int
    modes: Array
    basis: Array
    inverse: Array
    levels: Array
    nudge: Array
    counted: bool = True

    def kind(self, sign: int) -> Kind:
        return Kind(len(self.modes), self.charge, sign, self.counted)


def eigenorbitals(charge: int, modes: Array, retarded: Array) -> Orbitals:
    """Their order and their phases change little with M, so similar systems have similar states."""
    levels, vectors, nudge = _diagonalised(retarded[np.ix_(modes, modes)])
    order = np.lexsort((levels.imag, np.round(levels.real / (np.abs(levels).max() or 1), _DIGITS)))
    vectors = vectors[:, order]
    leading = vectors[np.argmax(np.abs(vectors) > _PRESENT, axis=0), np.arange(len(modes))]
    vectors = vectors * (np.abs(leading) / leading)
    return Orbitals(charge, modes, vectors, np.linalg.inv(vectors), levels[order], nudge)


def _diagonalised(retarded: Array) -> tuple[Array, Array, Array]:
    """A nudge has to be undone by the iteration, which is quick only if it is below the slowest
    rate. So a poor basis is preferred to a larger one, as long as double precision can bear it."""
    levels, vectors = np.linalg.eig(retarded)
    slowest, condition = -levels.imag.max(), np.linalg.cond(vectors)
    if slowest <= DARK * np.abs(retarded).max():
        return eigenbasis(retarded)
    if condition > _GOOD_CONDITION:
        nudged = eigenbasis(retarded, slowest, _GOOD_CONDITION)
        if np.linalg.cond(nudged[1]) < _GOOD_CONDITION:
            return nudged
    return (levels, vectors, 0 * levels) if condition < _WORST_CONDITION else eigenbasis(retarded)


def first_half(dynamics: Dynamics) -> tuple[int, ...]:
    """The charges of the first half; or none, if the halves are the particles and the holes. They
    should be of one size, with few channels between them."""
    charges, numbers = dynamics.charges, range(len(dynamics.charges))
    choices = [tuple(numbers[:count]) for count in numbers[1:]]
    if len(charges) <= _MOST_TRIED_CHARGES:
        choices = [(0, *others) for count in numbers for others in combinations(numbers[1:], count)]

    def own_modes(chosen: Sequence[int]) -> Array:
        return np.isin(range(dynamics.system.modes), np.concatenate([charges[c] for c in chosen]))

    def imbalance(chosen: Sequence[int]) -> float:
        return abs(float(own_modes(chosen).mean()) - 0.5)

    def channels(chosen: Sequence[int]) -> int:
        own = own_modes(chosen)
        between = dynamics.interaction.density_part[np.ix_(own, ~own)]
        return len({tuple(row / row[row != 0][0]) for row in between if row.any()})

    even = [chosen for chosen in choices if imbalance(chosen) <= 0.5 - _LEAST_SHARE]
    if len(even) > 1:
        return min(even, key=lambda chosen: (round(imbalance(chosen), _DIGITS), channels(chosen)))
    return even[0] if even else ()


def divided(sets: Sequence[Orbitals], first_charges: tuple[int, ...]) -> Halves:
    """Within each charge, particles come before holes."""
    by_charge = sorted(
        (own.kind(sign) for sign in (1, -1) for own in sets), key=lambda kind: kind.charge
    )

    def is_first(kind: Kind) -> bool:
        return kind.charge in first_charges if first_charges else kind.sign > 0

    second = tuple(kind for kind in by_charge if not is_first(kind))
    return halves_of(tuple(filter(is_first, by_charge)), second)
