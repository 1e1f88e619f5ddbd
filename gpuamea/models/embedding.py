"""An impurity and its baths as a Lindblad system."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuamea.base.arrays import Array, adjoint
from gpuamea.lindblad.system import Dynamics, LindbladSystem
from gpuamea.models.bath import AuxiliaryBath
from gpuamea.models.impurity import Model
from gpuamea.operators.motion import outflow


@dataclass(frozen=True, eq=False)
class Embedding:
    """Each of the `baths` touches its orbital in `contacts`.

    The modes of spin up come first. Within a spin they are: the first bath, if there are several;
    the orbitals; the other baths.
    """

    model: Model
    baths: tuple[AuxiliaryBath, ...]
    contacts: tuple[int, ...]

    @cached_property
    def _places(self) -> list[Array]:
        """[spin, member]: the modes of the orbitals, then those of each bath."""
        impurity = self.model.general()
        sizes = [impurity.orbitals, *(bath.bath_sites for bath in self.baths)]
        order = [1, 0, *range(2, len(sizes))] if len(self.baths) > 1 else [0, 1]
        modes = np.arange(impurity.spins * sum(sizes)).reshape(impurity.spins, -1)
        parts = np.split(modes, np.cumsum([sizes[k] for k in order])[:-1], axis=1)
        return [parts[order.index(k)] for k in range(len(sizes))]

    @property
    def orbital_modes(self) -> Array:
        """[spin, orbital]"""
        return self._places[0]

    @property
    def bath_modes(self) -> list[Array]:
        """For each bath, [spin, site]."""
        return self._places[1:]

    @cached_property
    def system(self) -> LindbladSystem:
        impurity, size = self.model.general(), sum(place.size for place in self._places)
        hamiltonian, gamma1, gamma2 = np.zeros((3, size, size), complex)
        # A system's interactions count occupations from ½.
        for spin, block in enumerate(impurity.half_filled):
            orbitals = self.orbital_modes[spin]
            hamiltonian[np.ix_(orbitals, orbitals)] = block
            for bath, modes, site in zip(self.baths, self.bath_modes, self.contacts, strict=True):
                own = np.ix_(modes[spin], modes[spin])
                hamiltonian[own], gamma1[own], gamma2[own] = bath.energy, bath.gamma1, bath.gamma2
                hamiltonian[modes[spin], orbitals[site]] = bath.coupling
                hamiltonian[orbitals[site], modes[spin]] = bath.coupling.conj()
        modes, pairs = self.orbital_modes.ravel(), impurity.pairs(self.model.interacting())
        interactions = [(modes[i], modes[j], strength) for i, j, strength in pairs]
        return LindbladSystem(hamiltonian, gamma1, gamma2, interactions)

    @cached_property
    def dynamics(self) -> Dynamics:
        return Dynamics(self.system)

    def current_operators(self) -> tuple[list[Array], Array]:
        """Matrices O, and [bath, operator] the weights with which the Σ O_ij ⟨c_i†c_j⟩ give the
        current out of each bath."""
        hamiltonian = self.system.hamiltonian
        if len(self.baths) == 1:
            return [], np.zeros((1, 0))
        if not (bonds := self.model.bonds()):
            outflows = [outflow(hamiltonian, modes.ravel()) for modes in self.bath_modes]
            return outflows, np.eye(len(self.baths))
        half = np.zeros_like(hamiltonian)
        for i, j in (self.orbital_modes[:, bond].T for bond in bonds):
            half[i, j] = 1j * hamiltonian[i, j] / len(bonds)
        return [half + adjoint(half)], np.array([[1.0], [-1.0]])

    def energy_operator(self, number: int) -> Array:
        """For the energy that flows out of a bath: the first moment in ω of its current. The
        equation of motion turns that ω into the bath's matrix E − iΓ."""
        half = np.zeros_like(self.system.hamiltonian)
        contacts = self.orbital_modes[:, self.contacts[number]]
        for contact, own in zip(contacts, self.bath_modes[number], strict=True):
            matrix = self.dynamics.retarded[np.ix_(own, own)]
            half[contact, own] = -1j * self.system.hamiltonian[contact, own] @ matrix
        return half + adjoint(half)


def placeholder_baths(count: int, sites: int, energy: float = 1.0) -> tuple[AuxiliaryBath, ...]:
    """Baths with as many entries as fitted ones, to estimate costs before the fit. The entries
    have about the size of that `energy`."""
    loss, gain = (np.exp(1j * twist * np.arange(sites) ** 2)[:, None] / sites for twist in (1, 2))
    levels, couplings = np.diag(np.linspace(-1, 1, sites)) + 0j, np.ones(sites, complex)
    rates = loss @ adjoint(loss), gain @ adjoint(gain)
    matrices = (energy * own for own in (levels, couplings, *rates))
    return (AuxiliaryBath(sites, 0.0, *matrices),) * count
