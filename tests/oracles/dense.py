"""The steady state of a small Lindblad system, by dense linear algebra in Fock space."""

from functools import reduce

import numpy as np
from scipy import sparse


def steady_one_body(system):
    """⟨c_i†c_j⟩"""
    modes, lower, sign = system.modes, np.array([[0, 1], [0, 0]]), np.diag([1, -1])
    c = [
        sparse.csr_array(reduce(np.kron, [sign] * k + [lower] + [np.eye(2)] * (modes - k - 1)))
        for k in range(modes)
    ]
    one = sparse.eye_array(2**modes)

    def between(left, right):
        return sparse.kron(left, right.T)

    def jump(left, right):
        return 2 * between(left, right) - between(right @ left, one) - between(one, right @ left)

    excess = [own.T @ own - one / 2 for own in c]
    energy = sum(strength * excess[i] @ excess[j] for i, j, strength in system.interactions)
    generator = 0
    for i, j in np.ndindex(modes, modes):
        energy = energy + system.hamiltonian[i, j] * c[i].T @ c[j]
        generator += system.gamma1[i, j] * jump(c[j], c[i].T)
        generator += system.gamma2[i, j] * jump(c[i].T, c[j])
    generator = sparse.csr_array(generator - 1j * (between(energy, one) - between(one, energy)))
    counts = np.bitwise_count(np.arange(2**modes))
    kept = np.flatnonzero(counts[:, None] == counts)
    equations = generator[kept][:, kept].toarray()
    equations[0] = np.eye(2**modes).ravel()[kept]
    state = np.zeros(4**modes, complex)
    state[kept] = np.linalg.solve(equations, np.eye(len(kept))[0])
    state = state.reshape(2**modes, -1)
    return np.array([[np.trace(a.T @ (b @ state)) for b in c] for a in c])
