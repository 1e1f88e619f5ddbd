"""Fermions as dense matrices, with no code of the package."""

from functools import reduce

import numpy as np


def annihilators(modes):
    lower, sign = np.array([[0, 1], [0, 0]]), np.diag([1, -1])
    factors = ([sign] * k + [lower] + [np.eye(2)] * (modes - k - 1) for k in range(modes))
    return [reduce(np.kron, own) + 0j for own in factors]


def dense(operator, modes):
    c, total = annihilators(modes), np.zeros((2**modes, 2**modes), complex)
    for (creators, lowered), value in operator:
        factors = [c[i].T for i in creators] + [c[k] for k in reversed(lowered)]
        total += value * reduce(np.matmul, factors, np.eye(2**modes))
    return total


def gaussian_state(density):
    """With ⟨c_j†c_i⟩ = D_ij."""
    c, (fillings, orbitals) = annihilators(len(density)), np.linalg.eigh(density)
    state = np.eye(2 ** len(density))
    for filling, orbital in zip(fillings, orbitals.T, strict=True):
        lowering = np.tensordot(orbital.conj(), c, 1)
        number = lowering.conj().T @ lowering
        state = state @ (filling * number + (1 - filling) * (np.eye(len(state)) - number))
    return state


def steady_state(hamiltonian, jumps):
    one = np.eye(len(hamiltonian))
    effective = hamiltonian - 0.5j * sum(jump.conj().T @ jump for jump in jumps)
    generator = -1j * (np.kron(effective, one) - np.kron(one, effective.conj()))
    generator += sum(np.kron(jump, jump.conj()) for jump in jumps)
    generator[0] = one.ravel()
    return np.linalg.solve(generator, np.eye(1, one.size)[0]).reshape(one.shape)
