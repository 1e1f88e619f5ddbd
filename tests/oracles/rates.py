"""Sequential tunnelling by Pauli's rate equation, which is exact for Γ far below T and below all
splittings. Only the function Δ(ω) is the package's."""

from itertools import product

import numpy as np

from tests.operators.dense import annihilators


def currents(hamiltonian, coulomb, leads, spins):
    """[(particles, heat), lead]. The `coulomb` tensor has ½ V_abcd c†_aσ c†_bσ' c_dσ' c_cσ."""
    orbitals = len(hamiltonian)
    size = 2 ** (spins * orbitals)
    c = np.real(annihilators(spins * orbitals)).reshape(spins, orbitals, size, size)
    atom = np.einsum("ab,saji,sbjk->ik", hamiltonian, c, c).astype(complex)
    for one, two in product(c, c):
        pairs = np.einsum("bij,ajk->abik", two, one)
        atom += np.einsum("abcd,abji,cdjk->ik", coulomb, pairs, pairs, optimize=True) / 2

    # The numbers of each spin are kept apart, so that no multiplet is mixed.
    labels = np.einsum("s,saji,saji->i", 10.0 ** np.arange(1, spins + 1), c, c)
    states = np.linalg.eigh(atom + 100 * np.diag(labels))[1]
    energies = np.diag(states.conj().T @ atom @ states).real
    added = energies[:, None] - energies

    rates = []  # [lead, (in, out), fuller, emptier]
    for lead in leads:
        doors = states.conj().T @ np.einsum("a,saji->sij", lead.couplings, c) @ states
        weights = 1 + lead.polarization * np.array([1, -1])[:spins]
        gamma = -lead.retarded(added.ravel()).imag.reshape(added.shape)
        both = 2 * gamma * np.einsum("s,sij->ij", weights, np.abs(doors) ** 2)
        filled = (1 - np.tanh((added - lead.mu) / (2 * lead.temperature))) / 2
        rates.append([both * filled, both * (1 - filled)])
    inward, outward = np.swapaxes(rates, 0, 1)
    total = inward.sum(axis=0) + outward.sum(axis=0).T
    equations = total - np.diag(total.sum(axis=0))
    equations[0] = 1
    populations = np.linalg.solve(equations, np.eye(len(energies))[0])

    flows = inward * populations - outward * populations[:, None]
    heats = [np.sum(own * (added - lead.mu)) for own, lead in zip(flows, leads, strict=True)]
    return np.array([flows.sum(axis=(1, 2)), heats])
