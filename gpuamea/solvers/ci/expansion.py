"""The Lindblad equation in terms of particles p and holes h over a Gaussian state.

With that state's D_ij = ⟨c_j†c_i⟩, the operators that act on ρ from the left and from the right are

    c = p + D h̄        c† = h + p̄ (1 − D)            c̃† = p − (1 − D) h̄        c̃ = −h + p̄ D

where a bar creates. The trace is the amplitude of the state without excitations, and

    i𝓛 = p̄ M p − h̄ M* h + p̄ S h̄ + (:H_U: − the same from the right).

M is the retarded matrix with the mean field of D. The source S = M D − D M† + 2iΓ2 vanishes where D
is self-consistent, but any D will do. See Werner, Lotze and Arrigoni, arXiv:2210.09623.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import schur

from gpuamea.base.arrays import Array, adjoint, hermitian_part
from gpuamea.lindblad.mean_field import density_in_field, hartree_fock
from gpuamea.lindblad.relaxation import eigenbasis
from gpuamea.lindblad.stiffness import STIFF, coupling, stiffness
from gpuamea.lindblad.system import Dynamics
from gpuamea.operators.algebra import Operator, Product
from gpuamea.operators.wick import reordered
from gpuamea.solvers.ci.space import Ladder, Space, Term, compound

Fermion = tuple[Ladder, Ladder]  # the part that creates an excitation, and the one that annihilates
_MOST_STIFF_MODES = 6  # that interact; with more, the blocks of a `StiffGenerator` are too large
_ZERO = 1e-12  # what rounding leaves of an entry that vanishes


@dataclass(frozen=True, eq=False)
class Charge:
    """The orbitals of one conserved charge. The columns of `basis` begin with the `acting` modes,
    which interact, and what D links them to. So the interaction touches few orbitals."""

    number: int
    modes: Array
    acting: int
    basis: Array
    density: Array
    retarded: Array
    source: Array

    def left(self, mode: int) -> tuple[Fermion, Fermion]:
        """c† and c"""
        return self._fermions(mode, self.density, 1)

    def right(self, mode: int) -> tuple[Fermion, Fermion]:
        """c̃ and c̃†"""
        return self._fermions(mode, self.density - np.eye(len(self.modes)), -1)

    def row(self, mode: int) -> Array:
        return _tidy(self.basis[np.searchsorted(self.modes, mode)])

    def _fermions(self, mode: int, filled: Array, sign: int) -> tuple[Fermion, Fermion]:
        row, particles, holes = self.row(mode), 2 * self.number, 2 * self.number + 1
        empty = np.eye(len(row)) - self.density if sign > 0 else self.density
        return (
            (Ladder(particles, 1, _tidy(empty @ row.conj())), Ladder(holes, -1, sign * row.conj())),
            (Ladder(holes, 1, _tidy(row @ filled)), Ladder(particles, -1, row)),
        )

    @cached_property
    def spectrum(self) -> tuple[Array, Array, Array]:
        return eigenbasis(self.retarded)


Side = Callable[[Charge, int], tuple[Fermion, Fermion]]


class Expansion:
    """Energies are in units of the system's energy scale."""

    def __init__(self, dynamics: Dynamics, density: Array) -> None:
        self.dynamics, scale = dynamics, dynamics.energy_scale
        self.is_stiff, interacts = is_stiff(dynamics), dynamics.interaction.acting
        if self.is_stiff:  # U then stays among the excitations of the interacting modes
            density = density * (interacts[:, None] == interacts)
        self.density = density
        self.retarded = dynamics.retarded + dynamics.interaction.mean_field(density)
        source = self.retarded @ density - density @ adjoint(self.retarded) + 2j * dynamics.gain
        self.charges = []
        for number, modes in enumerate(dynamics.charges):
            block = np.ix_(modes, modes)
            acting, others = (np.eye(len(modes))[:, own[modes]] for own in (interacts, ~interacts))
            if self.is_stiff:  # in Schur's form, each of the others has its own energy
                own = schur(others.T @ self.retarded[block] @ others, "complex")[1]
                basis = np.hstack([acting, others @ own])
            else:
                basis = np.linalg.qr(np.hstack([acting, density[block] @ acting]), "complete")[0]
            rotated = (
                _tidy(adjoint(basis) @ matrix[block] @ basis, 0 if self.is_stiff else _ZERO)
                for matrix in (density, self.retarded / scale, source / scale)
            )
            self.charges.append(Charge(number, modes, acting.shape[1], basis, *rotated))

    def space(self, pairs: int, extra: int | None = None) -> Space:
        return Space(tuple(len(charge.modes) for charge in self.charges), pairs, extra)

    def charge_of(self, mode: int) -> Charge:
        return self.charges[self.dynamics.charge_of(mode)]

    @cached_property
    def coupling(self) -> float:
        return coupling(self.dynamics) / self.dynamics.energy_scale

    @cached_property
    def terms(self) -> list[Term]:
        """All of i𝓛."""
        return self._terms_with([charge.retarded for charge in self.charges])

    @cached_property
    def remainder(self) -> list[Term]:
        """All but the part that `Charge.spectrum` makes diagonal."""
        return self._terms_with([-np.diag(charge.spectrum[2]) for charge in self.charges])

    def _terms_with(self, matrices: Sequence[Array]) -> list[Term]:
        """i𝓛 with these in the place of each charge's M."""
        terms: list[Term] = []
        for product, value in (self.dynamics.interaction / self.dynamics.energy_scale).terms:
            terms += self._normal_product(value, product, Charge.left)
            terms += self._normal_product(-value, product, Charge.right)
        for charge, matrix in zip(self.charges, matrices, strict=True):
            particles, holes = 2 * charge.number, 2 * charge.number + 1
            terms += _bilinear(charge.source, (particles, 1), (holes, 1))
            terms += _bilinear(matrix, (particles, 1), (particles, -1))
            terms += _bilinear(-matrix.conj(), (holes, 1), (holes, -1))
        return terms

    def terms_of(self, operator: Operator) -> list[Term]:
        """From the left, for an operator that keeps the particle number."""
        terms: list[Term] = []
        for product, value in reordered(operator, self.density):
            terms += self._normal_product(value, product, Charge.left)
        return terms

    def _normal_product(self, value: complex, product: Product, side: Side) -> Iterator[Term]:
        """The product without contractions: creators stand to the left."""
        fermions = []
        for i, k in zip(*product, strict=True):  # in pairs c†c, which here changes no sign
            fermions += [side(self.charge_of(i), i)[0], side(self.charge_of(k), k)[1]]
        for ladders in itertools.product(*fermions):
            order = sorted(range(len(ladders)), key=lambda k: (-ladders[k].step, ladders[k].kind))
            swaps = sum(a > b for k, a in enumerate(order) for b in order[k:])
            yield (-1) ** swaps * value, [ladders[k] for k in order]

    def density_of(self, state: Array) -> Array:
        """D_ij of a state with trace 1."""
        density, blocks = self.density.copy(), self.space(1).blocks
        for charge in self.charges:
            counts = tuple(int(kind // 2 == charge.number) for kind in range(2 * len(self.charges)))
            change = state[blocks[counts]].reshape(charge.basis.shape)
            block = np.ix_(charge.modes, charge.modes)
            density[block] += charge.basis @ change @ adjoint(charge.basis)
        return hermitian_part(density)


def is_stiff(dynamics: Dynamics) -> bool:
    few = np.count_nonzero(dynamics.interaction.acting) <= _MOST_STIFF_MODES
    return bool(few and stiffness(dynamics) > STIFF)


def first_guess(dynamics: Dynamics) -> Array:
    """Of D. The mean field of a huge U would all but empty the modes, so those start half full."""
    if not is_stiff(dynamics):
        return hartree_fock(dynamics)
    interacts = dynamics.interaction.acting
    density = density_in_field(dynamics, 0 * dynamics.retarded)
    return np.asarray(density * np.outer(~interacts, ~interacts) + np.diag(interacts) / 2)


def gaussian_state(expansion: Expansion, density: Array, space: Space) -> Array:
    """exp(p̄ δD h̄) on the reference state, which has the one-body density D + δD."""
    changes = [
        adjoint(c.basis) @ density[np.ix_(c.modes, c.modes)] @ c.basis - c.density
        for c in expansion.charges
    ]
    state = np.zeros(space.size, complex)
    for counts, place in space.blocks.items():
        block: Array = np.ones(1)
        for change, pairs in zip(changes, counts[::2], strict=True):
            block = np.outer(block, (-1) ** (pairs // 2) * compound(change, pairs))
        state[place] = block.ravel()
    return state


def _bilinear(matrix: Array, first: tuple[int, int], second: tuple[int, int]) -> list[Term]:
    """Σ matrix_ab A_a B_b, for ladders A and B of the given kinds and steps."""
    return [
        (1, [Ladder(*first, unit), Ladder(*second, row)])
        for unit, row in zip(np.eye(len(matrix)), matrix, strict=True)
        if row.any()
    ]


def _tidy(values: Array, zero: float = _ZERO) -> Array:
    return np.where(np.abs(values) > zero, values, 0)
