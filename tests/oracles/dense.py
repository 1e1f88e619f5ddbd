"""A small Lindblad system, by plain linear algebra on its density matrix in Fock space. It reads
only the arrays that a user gave, and shares no code with the package."""

from functools import cached_property, reduce

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, expm_multiply, gmres

MOST_DIRECT = 4000  # unknowns; seven modes have 3432, and eight 12870


def steady_one_body(system):
    """⟨c_i†c_j⟩"""
    return Oracle(system).one_body()


class Oracle:
    def __init__(self, system):
        self.system, modes = system, system.modes
        lower, sign = np.array([[0, 1], [0, 0]]), np.diag([1, -1])
        self.c = [
            sparse.csr_array(reduce(np.kron, [sign] * k + [lower] + [np.eye(2)] * (modes - k - 1)))
            for k in range(modes)
        ]
        self.n = [own.T @ own for own in self.c]
        self.one = sparse.eye_array(2**modes)

    @cached_property
    def interaction(self):
        c, excess = self.c, [own - self.one / 2 for own in self.n]
        total = 0 * self.one
        for i, j, strength in self.system.interactions:
            total = total + strength * excess[i] @ excess[j]
        for *indices, strength in () if self.system.two_body is None else self.system.two_body:
            i, j, k, m = (int(index.real) for index in indices)
            total = total + strength * c[i].T @ c[j].T @ c[m] @ c[k]
        return total

    def generator(self, parity=1):
        """On a matrix, row by row. One of odd parity takes a minus sign from each jump."""
        system, c = self.system, self.c
        energy, damping, jumps = self.interaction, 0 * self.one, 0
        for i, j in np.ndindex(system.modes, system.modes):
            energy = energy + system.hamiltonian[i, j] * c[i].T @ c[j]
            for rates, left, right in (
                (system.gamma1, c[j], c[i].T),
                (system.gamma2, c[i].T, c[j]),
            ):
                if rates[i, j]:
                    damping = damping + rates[i, j] * right @ left
                    jumps = jumps + 2 * parity * rates[i, j] * sparse.kron(left, right.T)
        from_left = sparse.kron(-1j * energy - damping, self.one)
        return sparse.csr_array(
            jumps + from_left + sparse.kron(self.one, (1j * energy - damping).T)
        )

    @cached_property
    def _blocks(self):
        """For matrices that add no particle or one: their entries, and the generator on those."""
        counts = np.bitwise_count(np.arange(2**self.system.modes)).astype(int)
        kept = [np.flatnonzero(counts[:, None] == counts + added) for added in (0, 1)]
        return [(own, self.generator((-1) ** k)[own][:, own]) for k, own in enumerate(kept)]

    def _matrix(self, vector, added):
        whole = np.zeros(4**self.system.modes, complex)
        whole[self._blocks[added][0]] = vector
        return whole.reshape(self.one.shape)

    def _solve(self, source, added=0, omega=0):
        """X with (𝓛 + iω) X − tr(X) · 1/dimension = −source. For a source without trace, that is
        ∫_0^∞ dt exp(iωt + 𝓛t) source."""
        kept, generator = self._blocks[added]
        trace, right = self.one.toarray().ravel()[kept], -source.ravel()[kept]
        shifted, mixed = generator + 1j * omega * sparse.eye_array(len(kept)), trace / len(source)
        if len(kept) <= MOST_DIRECT:
            return self._matrix(np.linalg.solve(shifted - np.outer(mixed, trace), right), added)
        product = LinearOperator(
            shifted.shape, lambda x: shifted @ x - mixed * (trace @ x), complex
        )
        solution, failed = gmres(product, right, rtol=1e-11, restart=100, maxiter=100)
        assert not failed
        return self._matrix(solution, added)

    @cached_property
    def state(self):
        return self._solve(self.one.toarray() / self.one.shape[0])

    def _evolved(self, matrix, added, times):
        kept, generator = self._blocks[added]
        path = expm_multiply(generator, matrix.ravel()[kept] + 0j, 0, times[-1], len(times))
        return [self._matrix(vector, added) for vector in path]

    def one_body(self, state=None):
        """⟨c_i†c_j⟩"""
        state = self.state if state is None else state
        return np.array([[np.trace(a.T @ (b @ state)) for b in self.c] for a in self.c])

    def pair_densities(self, pairs):
        return np.array([np.trace(self.n[i] @ self.n[j] @ self.state).real for i, j in pairs])

    def transient(self, pattern, times):
        """⟨c_i†c_j⟩ at even times from 0, for a start with these occupations."""
        start = reduce(np.kron, [np.diag([1 - filled, filled]) for filled in pattern])
        return np.array([self.one_body(state) for state in self._evolved(start, 0, times)])

    def green(self, modes, times):
        """G^> and G^< at even times from 0, as [time, i, j]."""
        greater, lesser = np.zeros((2, len(times), len(modes), len(modes)), complex)
        for column, j in enumerate(modes):
            sources = -1j * self.c[j].T @ self.state, 1j * self.state @ self.c[j].T
            for found, source in zip((greater, lesser), sources, strict=True):
                path = self._evolved(source, 1, times)
                found[..., column] = [[np.trace(self.c[i] @ x) for i in modes] for x in path]
        return greater, lesser

    def retarded(self, entries, omega):
        """G^R as [frequency, entry], also above the real axis."""
        found = np.zeros((len(omega), len(entries)), complex)
        for j in {j for _, j in entries}:
            source = -1j * (self.c[j].T @ self.state + self.state @ self.c[j].T)
            for row, frequency in zip(found, omega, strict=True):
                solution = self._solve(source, 1, frequency)
                for place, (i, other) in enumerate(entries):
                    if other == j:
                        row[place] = np.trace(self.c[i] @ solution)
        return found

    def response(self, weights, omega):
        """The susceptibility and the symmetric correlation of each A = Σ w_i n_i, as [frequency,
        operator]."""
        halves = np.zeros((2, len(omega), len(weights)), complex)
        for column, row in enumerate(weights):
            operator = sum(weight * number for weight, number in zip(row, self.n, strict=True))
            excess = operator - np.trace(operator @ self.state) * self.one
            left, right = excess @ self.state, self.state @ excess
            for half, source in zip(halves, (1j * (left - right), left + right), strict=True):
                half[:, column] = [np.trace(excess @ self._solve(source, 0, w)) for w in omega]
        return halves[0], halves[1].real

    def noise(self, bath):
        """var(Q)/t, for the charge Q that the jumps on the modes of `bath` bring in."""
        system, c = self.system, self.c

        def counted(matrix, power):
            total = 0
            for i, j in ((i, j) for i in bath for j in bath):
                total += 2 * system.gamma2[i, j] * (c[i].T @ matrix @ c[j])
                total += 2 * system.gamma1[i, j] * (c[j] @ matrix @ c[i].T) * (-1) ** power
            return total

        moved = counted(self.state, 1)
        later = self._solve(moved - np.trace(moved) * self.state)
        return np.trace(counted(self.state, 2) + 2 * counted(later, 1)).real
