"""An impurity and its baths as a Lindblad system."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuamea.base.arrays import Array, adjoint
from gpuamea.base.errors import InputError, Undamped
from gpuamea.lindblad.system import Dynamics, LindbladSystem
from gpuamea.models.bath import AuxiliaryBath
from gpuamea.models.impurity import Model
from gpuamea.models.reservoirs import has_one_bath, served_spins
from gpuamea.operators.motion import outflow


@dataclass(frozen=True, eq=False)
class Embedding:
    """Each of the `baths` touches the orbitals by its `contacts`, as those of a `Reservoir`.

    The modes of spin up come first. Within a spin they are: the first bath, if there are several;
    the orbitals; the other baths.
    """

    model: Model
    baths: tuple[AuxiliaryBath, ...]
    contacts: tuple[Array, ...]

    @cached_property
    def _places(self) -> list[Array]:
        """[spin, member]: the modes of the orbitals, then those of each bath."""
        impurity = self.model.general()
        sizes = [impurity.orbitals, *(bath.modes for bath in self.baths)]
        places: list[list[range]] = [[] for _ in sizes]
        count = 0
        for spin in range(impurity.spins):
            baths = [k for k, own in enumerate(self.contacts, 1) if spin in served_spins(own)]
            for part in [baths[0], 0, *baths[1:]] if len(baths) > 1 else [0, *baths]:
                places[part].append(range(count, count + sizes[part]))
                count += sizes[part]
        return [np.array(own) for own in places]

    @property
    def orbital_modes(self) -> Array:
        """[spin, orbital]"""
        return self._places[0]

    @property
    def bath_modes(self) -> list[Array]:
        """For each bath, [spin that it serves, site]."""
        return self._places[1:]

    @cached_property
    def system(self) -> LindbladSystem:
        impurity, size = self.model.general(), sum(place.size for place in self._places)
        hamiltonian, gamma1, gamma2 = np.zeros((3, size, size), complex)
        # A system's U n n count occupations from ½.
        blocks = impurity.in_potential(impurity.potential(0.5))
        for orbitals, block in zip(self.orbital_modes, blocks, strict=True):
            hamiltonian[np.ix_(orbitals, orbitals)] = block
        for bath, modes, contacts in zip(self.baths, self.bath_modes, self.contacts, strict=True):
            for spin, sites in zip(served_spins(contacts), modes, strict=True):
                own, orbitals = np.ix_(sites, sites), self.orbital_modes[spin]
                hamiltonian[own], gamma1[own], gamma2[own] = bath.energy, bath.gamma1, bath.gamma2
                hopping = bath.columns @ adjoint(contacts[spin])
                hamiltonian[np.ix_(sites, orbitals)] = hopping
                hamiltonian[np.ix_(orbitals, sites)] = adjoint(hopping)
        modes, pairs = self.orbital_modes.ravel(), impurity.pairs(self.model.interacting())
        interactions = [(modes[i], modes[j], strength) for i, j, strength in pairs]
        two_body = [
            (*modes[[*product.creators, *product.annihilators]], strength)
            for product, strength in impurity.two_body.exchange.terms
        ]
        return LindbladSystem(hamiltonian, gamma1, gamma2, interactions, two_body)

    @cached_property
    def dynamics(self) -> Dynamics:
        return Dynamics(self.system)

    @contextmanager
    def naming_orbitals(self) -> Iterator[None]:
        """In a refusal of undamped modes. Users know their orbitals, but not these modes."""
        try:
            yield
        except Undamped as error:
            if not (dark := np.isin(self.orbital_modes, error.modes)).any():
                raise
            orbitals, spins = (np.flatnonzero(dark.any(axis=axis)).tolist() for axis in (0, 1))
            what = f"orbital {orbitals[0]}"
            if len(orbitals) > 1:
                what = f"a combination of the orbitals {orbitals}"
            spin = f" with spin {('up', 'down')[spins[0]]}" if len(spins) < len(dark) else ""
            raise InputError(
                f"no dissipation reaches {what}{spin}, so there is no unique steady state; let a "
                "lead reach that state, or use `evolve`"
            ) from None

    def current_operators(self) -> tuple[list[Array], Array]:
        """Matrices O, and [bath, operator] the weights with which the Σ O_ij ⟨c_i†c_j⟩ give the
        current out of each bath."""
        hamiltonian = self.system.hamiltonian
        if has_one_bath(self.contacts):
            return [], np.zeros((len(self.baths), 0))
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
        own = self.bath_modes[number].ravel()
        links = np.ix_(self.orbital_modes.ravel(), own)
        half[links] = (
            -1j * self.system.hamiltonian[links] @ self.dynamics.retarded[np.ix_(own, own)]
        )
        return half + adjoint(half)


def placeholder_baths(
    channels: Sequence[int], sites: int, energy: float = 1.0
) -> tuple[AuxiliaryBath, ...]:
    """Baths with so many channels, and as many entries as fitted ones, to estimate costs before
    the fit. The entries have about the size of that `energy`."""
    return tuple(_placeholder(count, sites, energy) for count in channels)


def _placeholder(channels: int, sites: int, energy: float) -> AuxiliaryBath:
    numbers = np.arange(channels * sites)
    loss, gain = (np.exp(1j * twist * numbers**2)[:, None] / sites for twist in (1, 2))
    levels = np.diag(np.linspace(-1, 1, len(numbers))) + 0j
    columns = np.exp(2j * np.pi / channels * np.outer(numbers, range(channels)))
    couplings = columns[:, 0] if channels == 1 else columns
    rates = loss @ adjoint(loss), gain @ adjoint(gain)
    matrices = (energy * own for own in (levels, couplings, *rates))
    return AuxiliaryBath(sites, 0.0, *matrices)
