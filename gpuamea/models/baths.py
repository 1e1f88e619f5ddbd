"""What all models do with their baths."""

from collections.abc import Sequence

import numpy as np

from gpuamea.arrays import Array
from gpuamea.fit.bath import AuxiliaryBath
from gpuamea.system import LindbladSystem


def attach_baths(
    hamiltonian: Array,
    baths: Sequence[tuple[AuxiliaryBath, int, int]],
    interactions: Sequence[tuple[int, int, float]],
) -> LindbladSystem:
    """Each of the `baths` comes with the first of its modes and the mode that it touches."""
    hamiltonian = hamiltonian.copy()
    gamma1 = np.zeros_like(hamiltonian)
    gamma2 = np.zeros_like(hamiltonian)
    for bath, first, contact in baths:
        own = slice(first, first + bath.bath_sites)
        hamiltonian[own, own] = bath.energy
        gamma1[own, own] = bath.gamma1
        gamma2[own, own] = bath.gamma2
        hamiltonian[own, contact], hamiltonian[contact, own] = bath.coupling, bath.coupling.conj()
    return LindbladSystem(hamiltonian, gamma1, gamma2, interactions)


def stand_in_bath(sites: int) -> AuxiliaryBath:
    """A bath with as many entries as a fitted one, to estimate memory before the fit."""
    loss, gain = (np.exp(1j * twist * np.arange(sites) ** 2)[:, None] / sites for twist in (1, 2))
    levels = np.diag(np.linspace(-1, 1, sites)) + 0j
    return AuxiliaryBath(
        sites, 0.0, levels, np.ones(sites, complex), loss @ loss.conj().T, gain @ gain.conj().T
    )


def current_density(
    delta_retarded: Array, delta_keldysh: Array, retarded: Array, keldysh: Array
) -> Array:
    """[Im Δ^R Im G^K − Im Δ^K Im G^R]/2π, whose integral is the current from a lead into the mode
    that it touches. The Δ are imaginary parts already."""
    return np.asarray((delta_retarded * keldysh.imag - delta_keldysh * retarded.imag) / (2 * np.pi))
