"""The Lindblad equation in terms of particles p and holes h over a Gaussian state.

With that state's D_ij = ⟨c_j†c_i⟩, the operators that act on ρ from the left and from the right are

    c = p + D h̄        c† = h + p̄ (1 − D)            c̃† = p − (1 − D) h̄        c̃ = −h + p̄ D

where a bar creates. The trace is the amplitude of the state without excitations, and

    i𝓛 = p̄ M p − h̄ M* h + p̄ S h̄ + (:H_U: − the same from the right).

M is the retarded matrix with the mean field of D. The source S = M D − D M† + 2iΓ2 vanishes where D
is self-consistent, but any D will do. See Werner, Lotze and Arrigoni, arXiv:2210.09623.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cache, cached_property

import numpy as np

from gpuamea.base.arrays import Array, adjoint, hermitian_part
from gpuamea.lindblad.symmetries import Group as SystemGroup
from gpuamea.lindblad.system import Dynamics
from gpuamea.operators.algebra import Operator
from gpuamea.operators.wick import reordered
from gpuamea.solvers.ci.expansions.orbitals import Orbitals, divided
from gpuamea.solvers.ci.expansions.symmetries import orbital_map
from gpuamea.solvers.ci.product.folding import folded
from gpuamea.solvers.ci.product.routes import RoutedOperator
from gpuamea.solvers.ci.product.terms import Ladder, Term, mirrored, normal_ordered, transposed
from gpuamea.solvers.ci.states.maps import Group, group_of, hermitian_conjugation
from gpuamea.solvers.ci.states.packing import Packing, packing_of
from gpuamea.solvers.ci.states.space import Space

PARTICLES, HOLES = 1, -1
CREATE, ANNIHILATE = 1, -1


class Expansion(ABC):
    """𝓛 is split into a free part, which is diagonal, and a remainder. Both are in units of the
    system's energy scale. The `symmetries` must leave the `density` as it is."""

    retarded: Array  # of the one-particle equation, in the system's own units
    slowest: float  # about the least rate at which a state relaxes
    rate_unit = 1.0  # the size of the terms that cancel in a steady state
    is_stiff = False  # whether U is so large that it only forbids states

    def __init__(
        self,
        dynamics: Dynamics,
        density: Array,
        sets: Sequence[Orbitals],
        first_charges: tuple[int, ...],
        symmetries: SystemGroup,
    ) -> None:
        self.dynamics, self.density, self.sets = dynamics, density, sets
        self.halves, self._symmetries = divided(sets, first_charges), symmetries
        self._kinds = self.halves[0].kinds + self.halves[1].kinds
        self.creator, self.annihilator = cache(self._creator), cache(self._annihilator)
        self.remainder, self.change = cache(self._remainder), cache(self._change)

    @abstractmethod
    def space(self, pairs: float, extra: int | None = None) -> Space:
        """The truncation K = `pairs`, for states with one more particle of the charge `extra`."""

    @abstractmethod
    def half_remainder(self) -> list[Term]:
        """With its mirror image, it is the remainder."""

    @abstractmethod
    def free_part(self, packing: Packing) -> Array:
        """Its entry for each stored amplitude."""

    def fastest(self, step: float) -> float:
        """The highest frequency that an evolution must follow, if it is read at such steps."""
        levels = np.linalg.eigvals(self.retarded).real
        return float(np.abs(levels).max() + self.dynamics.interaction.reach)

    def change_of_basis(self, sign: int) -> list[Term]:
        """The operator that leads to the states in which the free part is diagonal; or back from
        those, with the sign −1. It has no terms if these are those states."""
        return []

    @cached_property
    def hermitian(self) -> Group:
        return group_of((hermitian_conjugation(self.halves),))

    @cached_property
    def group(self) -> Group:
        """Of the steady state."""
        members = itertools.chain.from_iterable(self._symmetries)
        maps = (orbital_map(member, self.sets, self.halves) for member in members)
        return group_of((*self.hermitian, *filter(None, maps)))

    def _remainder(self, group: Group, left: bool) -> RoutedOperator:
        """Only a part for the states of a `group`, which are Hermitian, and its transpose for
        `left` states."""
        terms = self._half_remainder
        if not group:
            terms = terms + mirrored(terms, self.halves)
        return self.routed(folded(transposed(terms) if left else terms, self.halves, group))

    def _change(self, sign: int, left: bool) -> RoutedOperator | None:
        """The `change_of_basis`, for states or for `left` ones."""
        terms = transposed(self.change_of_basis(-sign)) if left else self.change_of_basis(sign)
        return self.routed(terms) if terms else None

    @cached_property
    def _half_remainder(self) -> list[Term]:
        return self.half_remainder()

    def routed(self, terms: list[Term]) -> RoutedOperator:
        return RoutedOperator(terms, self.halves)

    def kind_of(self, orbitals: Orbitals, sign: int) -> int:
        return self._kinds.index(orbitals.kind(sign))

    def ladders(self, sign: int, step: int, amplitudes: Array) -> list[Ladder]:
        """Their sum acts on particles or on holes, with these amplitudes on the modes."""
        found = []
        for own in self.sets:
            if (part := amplitudes[own.modes]).any():
                part = part if sign == PARTICLES else part.conj()
                part = own.inverse @ part if step == CREATE else part @ own.basis
                part = part if sign == PARTICLES else part.conj()
                found.append(Ladder(self.kind_of(own, sign), step, tuple(part.tolist())))
        return found

    def _unit(self, mode: int) -> Array:
        return np.eye(1, len(self.density), mode, complex).ravel()

    def _creator(self, mode: int) -> list[Ladder]:
        """c†"""
        unit = self._unit(mode)
        empty = unit - self.density[:, mode]
        return self.ladders(PARTICLES, CREATE, empty) + self.ladders(HOLES, ANNIHILATE, unit)

    def _annihilator(self, mode: int) -> list[Ladder]:
        """c"""
        filled, unit = self.density[mode], self._unit(mode)
        return self.ladders(HOLES, CREATE, filled) + self.ladders(PARTICLES, ANNIHILATE, unit)

    def bilinear(self, matrix: Array, sign: int, step: int) -> list[Term]:
        """Σ matrix_ab p̄_a X_b, where X acts on particles or holes. Each row costs a product."""
        terms: list[Term] = []
        for mode in np.flatnonzero(matrix.any(axis=1)).tolist():
            (first,) = self.ladders(PARTICLES, CREATE, self._unit(mode))
            terms += [(1, (first, second)) for second in self.ladders(sign, step, matrix[mode])]
        return terms

    def source_terms(self, source: Array) -> list[Term]:
        """With their mirror image, they are −i p̄ S h̄. Of an entry and its conjugate, they take
        the one in the row of an interacting mode."""
        acting = self.dynamics.interaction.acting.astype(int)
        return self.bilinear(-1j * source * (1 + acting[:, None] - acting) / 2, HOLES, CREATE)

    def nudges(self) -> Array:
        """The matrix that the free part has beyond M."""
        matrix = np.zeros_like(self.density)
        for own in self.sets:
            matrix[own.modes, own.modes] = own.nudge
        return matrix

    def terms_of(self, operator: Operator) -> list[Term]:
        """From the left, for an operator that keeps the particle number."""
        return list(self.normal_terms(reordered(operator, self.density)))

    def normal_terms(self, operator: Operator) -> Iterator[Term]:
        """The same without contractions."""
        for product, value in operator:
            fermions = []
            for i, k in zip(*product, strict=True):  # in pairs c†c, which here changes no sign
                fermions += [self.creator(i), self.annihilator(k)]
            for ladders in itertools.product(*fermions):
                yield normal_ordered(value, ladders)

    def orbital_rates(self) -> tuple[Array, Array]:
        """What each orbital of each half adds to the free part."""
        rates: dict[int, Array] = {}
        for own in self.sets:
            rates[self.kind_of(own, PARTICLES)] = -1j * own.levels
            rates[self.kind_of(own, HOLES)] = 1j * own.levels.conj()
        by_kind, split = [rates[kind] for kind in sorted(rates)], len(self.halves[0].kinds)
        return np.concatenate(by_kind[:split]), np.concatenate(by_kind[split:])

    def few(self, excitations: int, extra: int | None = None) -> Packing:
        """Where operators on so many excitations are read."""
        return packing_of(Space(self.halves, excitations, extra))

    def density_of(self, state: Array) -> Array:
        """D_ij of a state with trace 1, which begins as those of `few` do."""
        density, space = self.density.copy(), self.few(2).space
        for rows, columns in itertools.product(self.sets, repeat=2):
            if rows.charge == columns.charge:
                places = space.places([self.kind_of(rows, PARTICLES), self.kind_of(columns, HOLES)])
                change = state[places].reshape(len(rows.modes), -1)
                block = np.ix_(rows.modes, columns.modes)
                density[block] += rows.basis @ change @ adjoint(columns.basis)
        return hermitian_part(density)

    def single_particles(self, charge: int) -> tuple[Array, Array]:
        """The places of the states with nothing but the extra particle, and the matrix that takes
        their amplitudes to those of the charge's modes."""
        space, sets = self.few(1, charge).space, [own for own in self.sets if own.charge == charge]
        places = [space.places([self.kind_of(own, PARTICLES)]) for own in sets]
        modes = np.eye(len(self.density))[self.dynamics.charges[charge]]
        return np.concatenate(places), np.hstack([modes[:, own.modes] @ own.basis for own in sets])


def source_of(dynamics: Dynamics, retarded: Array, density: Array) -> Array:
    """S, in units of the energy scale."""
    source = retarded @ density - density @ adjoint(retarded) + 2j * dynamics.gain
    return np.asarray(source / dynamics.energy_scale)


def within_charges(dynamics: Dynamics, matrix: Array) -> Array:
    """Without what rounding has left between them."""
    kept = np.zeros(matrix.shape, complex)
    for modes in dynamics.charges:
        kept[np.ix_(modes, modes)] = matrix[np.ix_(modes, modes)]
    return kept
