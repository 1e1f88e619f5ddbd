"""From the auxiliary system's Green's functions to Σ, and with Σ to those with the true leads.

Arrays are [..., spin, frequency, a, b]. Where both spins are alike, only one is measured.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpuamea.base.arrays import Array, adjoint, inverse
from gpuamea.models.embedding import Embedding
from gpuamea.models.problem import Problem
from gpuamea.observables.terminals import Terminals, green


@dataclass(frozen=True, eq=False)
class Layout:
    """Which entries of G are measured: the diagonal of the `orbitals`, and all of the `block`."""

    embedding: Embedding
    orbitals: tuple[int, ...]
    block: tuple[int, ...]

    @property
    def spins(self) -> int:
        embedding = self.embedding
        is_polarised = any(np.any(own != own[0]) for own in embedding.contacts)
        return 2 if embedding.model.general().field or is_polarised else 1

    @cached_property
    def places(self) -> list[tuple[int, int, int]]:
        """The spin and the two orbitals of each entry."""
        pairs = [(a, a) for a in self.orbitals] + [(a, b) for b in self.block for a in self.block]
        modes, charge_of = self.embedding.orbital_modes, self.embedding.dynamics.charge_of
        return [
            (spin, a, b)
            for spin in range(self.spins)
            for a, b in dict.fromkeys(pairs)
            if charge_of(modes[spin, a]) == charge_of(modes[spin, b])
        ]

    @property
    def entries(self) -> tuple[tuple[int, int], ...]:
        modes = self.embedding.orbital_modes.tolist()
        return tuple((modes[spin][a], modes[spin][b]) for spin, a, b in self.places)

    def diagonal(self, orbitals: tuple[int, ...]) -> Array:
        """[orbital, spin]: the places of these entries, for all spins of the impurity."""
        spins = range(self.embedding.model.general().spins)
        return np.array(
            [[self.places.index((s % self.spins, a, a)) for s in spins] for a in orbitals]
        )

    def matrices(self, values: Array) -> Array:
        """From [sample, frequency, entry] to matrices over the block."""
        size = len(self.block)
        found = np.zeros((len(values), self.spins, values.shape[1], size, size), complex)
        for place, (spin, a, b) in enumerate(self.places):
            if a in self.block and b in self.block:
                found[:, spin, :, self.block.index(a), self.block.index(b)] = values[..., place]
        return found

    def reported(self, matrices: Array) -> Array:
        """From [sample, spin, frequency, a, b] to [sample, each spin, a, b, frequency]."""
        spins = np.arange(self.embedding.model.general().spins) % self.spins
        return np.moveaxis(matrices[:, spins], 2, -1)


class Dyson:
    """At the frequencies `omega`. Above the real axis, only its retarded functions hold."""

    def __init__(self, problem: Problem, layout: Layout, omega: Array) -> None:
        self.problem, self.layout, self.omega = problem, layout, omega
        impurity = problem.model.general()
        self._of_half_filling = (impurity.half_filled - impurity.one_body())[: layout.spins]
        self.hamiltonian = impurity.half_filled[: layout.spins]
        self._block: Any = (..., *np.ix_(layout.block, layout.block))

    @cached_property
    def _free_keldysh(self) -> Array:
        """The Δ^K that the block sees in the auxiliary system, through the other orbitals too."""
        terminals = Terminals.fitted(self.problem, self.layout.embedding.baths, self.omega)
        free = green(self.hamiltonian, self.omega, terminals.delta)
        amputated = inverse(free[self._block])
        keldysh = (free @ terminals.delta_keldysh @ adjoint(free))[self._block]
        return np.asarray(amputated @ keldysh @ adjoint(amputated))

    @cached_property
    def leads(self) -> Terminals:
        return Terminals.true(self.problem, self.omega)

    @cached_property
    def _free_inverse(self) -> Array:
        """ω − h − Δ^R, with the true leads."""
        frequencies = self.omega[:, None, None] * np.eye(self.hamiltonian.shape[-1])
        return np.asarray(frequencies - self.leads.delta - self.hamiltonian[:, None])

    def sigma(self, retarded: Array, commutator: Array) -> Array:
        """Σ^R = F G⁻¹, where F is G with the `commutator` [c, H_U] in place of c. That leaves out
        the potential of half filling."""
        amputated = inverse(self.layout.matrices(retarded))
        return self.on_orbitals(self.layout.matrices(commutator) @ amputated)

    def whole_sigma(self, retarded: Array, commutator: Array) -> Array:
        return np.asarray(self.sigma(retarded, commutator) + self._of_half_filling[:, None])

    def sigma_keldysh(self, retarded: Array, keldysh: Array) -> Array:
        """Σ^K = (G^R)⁻¹ G^K (G^A)⁻¹ − Δ^K"""
        amputated = inverse(self.layout.matrices(retarded))
        whole = amputated @ self.layout.matrices(keldysh) @ adjoint(amputated)
        return self.on_orbitals(whole - self._free_keldysh if self.layout.block else whole)

    def dressed(self, retarded: Array, commutator: Array) -> Array:
        """G^R with the true leads, from the answers of the auxiliary system."""
        return inverse(self._free_inverse - self.sigma(retarded, commutator))

    def keldysh(self, retarded: Array, sigma_keldysh: Array) -> Array:
        total = sigma_keldysh + self.leads.delta_keldysh
        return np.asarray(retarded @ total @ adjoint(retarded))

    def on_orbitals(self, block: Array) -> Array:
        found = np.zeros((*block.shape[:-2], *self.hamiltonian.shape[1:]), complex)
        found[self._block] = block
        return found
