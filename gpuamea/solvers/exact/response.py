"""Susceptibilities and symmetric correlations, from the density matrix itself.

Both are ∫_0^∞ dt exp(iωt) tr(δA exp(𝓛t) X), with X = i[A, ρ] and X = {δA, ρ}. X is evolved until
the fast modes have died. A local moment lasts far longer, so what is left is integrated in a small
Krylov space of 𝓛⁻¹, which finds the slowest modes first.
"""

import numpy as np
from scipy import sparse

from gpuamea.base.arrays import Array
from gpuamea.base.errors import NotSolved
from gpuamea.base.fourier import fourier_weights
from gpuamea.lindblad.fock_space import FockSpace, Sparse
from gpuamea.operators.algebra import one_body
from gpuamea.solvers.exact.density_matrix import Stationary, expectation

# Set by judgement:
_PRECISION = 1e-6  # of a function's largest value
_DECAYED = 1e-4  # of its value at t = 0; few vectors hold the rest to that precision
_MOST_VECTORS = 60


class ExactResponse:
    """Of the steady state `density`, which is evolved over the even `times` at most."""

    def __init__(self, space: FockSpace, density: Sparse, omega: Array, times: Array) -> None:
        self.space, self.density, self.omega, self.times = space, density, omega, times
        self._equations = Stationary(space)

    def of(self, weights: Array) -> Array:
        """[(χ, correlation), frequency] of A = Σ weights_i n_i; of the second, the real part."""
        blocks, operator = self._equations.blocks, self.space.matrix(one_body(np.diag(weights)))
        identity = sparse.eye_array(self.space.size, format="csr")
        excess = operator - expectation(operator, self.density).real * identity
        left, right = (excess @ self.density).tocsr(), (self.density @ excess).tocsr()
        variance, sources = expectation(excess, left).real, [1j * (left - right), left + right]
        series, ends = blocks.until_decayed([excess], sources, self.times, _DECAYED * variance)
        times = self.times[: series.shape[1]]
        found = series[..., 0] @ fourier_weights(times, self.omega).T
        reader, phases = blocks.flatten(excess).real, np.exp(1j * self.omega * times[-1])
        for values, end in zip(found, ends, strict=True):
            values += phases * self._rest(reader, end.real + end.imag, np.abs(values).max())
        return np.asarray(found)

    def _rest(self, reader: Array, vector: Array, size: float) -> Array:
        """reader · (−iω − 𝓛)⁻¹ vector, which is K (1 − iωK)⁻¹ for K = −𝓛⁻¹, by Arnoldi's process.
        Vectors are Hermitian matrices, as Re X + Im X."""
        length, values = np.linalg.norm(vector), np.zeros(len(self.omega), complex)
        basis, hessenberg = [vector / (length or 1)], np.zeros((_MOST_VECTORS + 1, _MOST_VECTORS))
        for count in range(1, _MOST_VECTORS + 1) if length else ():
            image = self._equations.solve(basis[-1])
            image = image.real + image.imag
            for row, earlier in enumerate(basis):
                hessenberg[row, count - 1] = earlier @ image
                image -= hessenberg[row, count - 1] * earlier
            times, modes = np.linalg.eig(hessenberg[:count, :count])
            amplitudes = (basis @ reader @ modes) * np.linalg.inv(modes)[:, 0] * length
            before, values = values, times / (1 - 1j * np.outer(self.omega, times)) @ amplitudes
            hessenberg[count, count - 1] = rest = np.linalg.norm(image)
            is_whole = rest < _PRECISION**2 * np.abs(times).max()
            goal = _PRECISION * max(size, np.abs(values).max())
            if is_whole or (count > 1 and np.abs(values - before).max() <= goal):
                return np.asarray(values)
            basis.append(image / rest)
        if length:
            raise NotSolved("the exact susceptibility did not converge; use --method ci")
        return values
