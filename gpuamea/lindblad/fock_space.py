"""Many-body operators on the whole Fock space, by the Jordan-Wigner construction."""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse

from gpuamea.base.arrays import Array
from gpuamea.lindblad.system import Dynamics
from gpuamea.operators.algebra import Operator, density, one_body

Sparse = Any  # a SciPy CSR array


@dataclass(frozen=True, eq=False)
class FockSpace:
    """Bit j of a state's index is the occupation of mode j."""

    dynamics: Dynamics

    @property
    def size(self) -> int:
        return 1 << self.dynamics.system.modes

    @cached_property
    def annihilators(self) -> list[Sparse]:
        modes = self.dynamics.system.modes
        lower, sign, one = [[0, 1], [0, 0]], [[1, 0], [0, -1]], [[1, 0], [0, 1]]
        return [
            reduce(
                lambda a, b: sparse.kron(a, sparse.csr_array(b), format="csr"),
                [one] * (modes - 1 - j) + [lower] + [sign] * j,
                sparse.csr_array(np.ones((1, 1), complex)),
            )
            for j in range(modes)
        ]

    def matrix(self, operator: Operator) -> Sparse:
        total = sparse.csr_array((self.size, self.size), dtype=complex)
        for product, value in operator:
            term = value * sparse.eye_array(self.size, format="csr")
            for mode, step in product.ladders:
                term = term @ (self.annihilators[mode].T if step > 0 else self.annihilators[mode])
            total = total + term
        return total

    def number(self, *modes: int) -> Sparse:
        return self.matrix(density(*modes))

    def annihilator(self, coefficients: Array) -> Sparse:
        """Σ_j coefficients[j] c_j"""
        total = sparse.csr_array((self.size, self.size), dtype=complex)
        for j in np.flatnonzero(coefficients):
            total = total + coefficients[j] * self.annihilators[j]
        return total

    @cached_property
    def hamiltonian(self) -> Sparse:
        dynamics = self.dynamics
        return self.matrix(one_body(dynamics.hamiltonian) + dynamics.interaction.operator)

    @cached_property
    def jumps(self) -> list[Sparse]:
        """The losses, then the gains."""
        losses = [self.annihilator(row.conj()) for row in self.dynamics.losses]
        return losses + [sparse.csr_array(self.annihilator(row).T) for row in self.dynamics.gains]

    @cached_property
    def effective(self) -> Sparse:
        """H_eff = H − (i/2) Σ ±L†L, with the sign of each rate."""
        return self._with_damping(self.dynamics.jump_signs)

    @cached_property
    def damped(self) -> Sparse:
        """The same with all rates positive, so that no state grows."""
        return self._with_damping(np.abs(self.dynamics.jump_signs))

    def _with_damping(self, signs: Array) -> Sparse:
        total = self.hamiltonian
        for sign, jump in zip(signs, self.jumps, strict=True):
            total = total - 0.5j * sign * jump.conj().T @ jump
        return sparse.csr_array(total)

    @cached_property
    def numbers(self) -> Array:
        """[state, charge]: the particle numbers."""
        bits = np.arange(self.size)[:, None] >> np.arange(self.dynamics.system.modes) & 1
        return np.stack([bits[:, modes].sum(axis=1) for modes in self.dynamics.charges], axis=1)

    @cached_property
    def sectors(self) -> dict[tuple[int, ...], Array]:
        labels, which = np.unique(self.numbers, axis=0, return_inverse=True)
        return {tuple(label.tolist()): np.flatnonzero(which == k) for k, label in enumerate(labels)}
