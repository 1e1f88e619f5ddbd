"""Operators on at most two particles, under the adjoint of a Lindblad equation.

    X = Σ x_ij c_i†c_j + Σ X_ab P_a†P_b        P_a = c_l c_k for the pair a = (k, l) with k < l

⟨𝓛†X⟩ vanishes in the steady state for every X. If 𝓛†X = −(O − its mean), then O + 𝓛†X is the same
number in every state, so a trajectory measures it without noise. `Closure` finds an X that comes
close. Arrays have a leading axis over several operators.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuamea.base.arrays import Array, adjoint
from gpuamea.base.interruptions import look_up
from gpuamea.lindblad.relaxation import eigenbasis
from gpuamea.operators.algebra import Operator
from gpuamea.operators.interaction import Interaction

# A residual of 1% does as well as an exact solution; the IRLM at U = 2 needs 50 steps for that.
_RESIDUAL, _MOST_STEPS = 0.01, 60
_BASIS_BYTES = 2**26
_STEPS_BETWEEN_LOOKS = 4  # at the residual, each of which needs a pseudo-inverse; by judgement


class Pairs:
    """Matrices over the pairs of some modes, and their tensors x_ijkl with both antisymmetries."""

    def __init__(self, modes: int) -> None:
        self.modes = modes
        self.first, self.second = np.triu_indices(modes, 1)
        place = np.zeros((modes, modes), int)
        place[self.first, self.second] = np.arange(len(self.first))
        self.place = place + place.T
        self.sign = np.sign(np.arange(modes) - np.arange(modes)[:, None]).astype(np.float32)

    def wedge(self, one: Array, other: Array) -> Array:
        """A ⊗ B + B ⊗ A on the pairs."""
        i, j, k, m = self.first[:, None], self.second[:, None], self.first, self.second
        direct = one[..., i, k] * other[..., j, m] + other[..., i, k] * one[..., j, m]
        both: Array = direct - one[..., i, m] * other[..., j, k] - other[..., i, m] * one[..., j, k]
        return both

    def rows(self, matrices: Array, modes: Array) -> Array:
        """[..., i, j, pair] for the i in `modes`."""
        return np.asarray(matrices[..., self.place[modes], :] * self.sign[modes][..., None])

    def unfolded(self, values: Array) -> Array:
        """From [..., pair] to [..., k, l]."""
        return np.asarray(values[..., self.place] * self.sign)

    def contracted(self, matrices: Array, density: Array) -> Array:
        """Σ_jl x_ijkl D_lj, which is what Wick's theorem makes of one pair of operators."""
        tensor = self.unfolded(self.rows(matrices, np.arange(self.modes)))
        return np.asarray(np.tensordot(tensor, density, ((-3, -1), (1, 0))))


@dataclass(frozen=True, eq=False)
class Equation:
    """A system's M, Γ2 and U, in units of its energy scale and in any basis that leaves the
    interacting modes alone."""

    retarded: Array
    gain: Array
    interaction: Interaction

    @cached_property
    def pairs(self) -> Pairs:
        return Pairs(len(self.gain))

    def derivative(self, one: Array, two: Array) -> tuple[Array, Array, Array]:
        """The constant, the one-body and the two-body part of 𝓛†X. The rest of it is

            i Σ X_ab P_a† (e_a − e_b) P_b,

        where e_a adds up the potentials e_k = Σ_m U_km (n_m − ½) of both modes of a pair. If H_U
        has exchange terms, the rest is all of i[H_U, X].
        """
        pairs, identity, interaction = self.pairs, np.eye(len(self.gain)), self.interaction
        if not interaction.is_density_density:
            interaction = replace(interaction, terms=Operator())
        energies = interaction.density_part[pairs.first, pairs.second]
        shifted = self.retarded + interaction.on_one_particle
        on_pairs = pairs.wedge(self.retarded, identity) + np.diag(energies)
        half = -1j * (two @ on_pairs + pairs.wedge(one, identity) * energies)
        return (
            2 * np.trace(one @ self.gain, axis1=-2, axis2=-1).real,
            1j * (adjoint(shifted) @ one - one @ shifted) + 2 * pairs.contracted(two, self.gain),
            half + adjoint(half),
        )


class Scattering:
    """i[H_U, X] without the mean field of H_U, and without the terms on three particles. Both are
    normal ordered about the Gaussian state with the `density` D, whose holes have E = 1 − D.

    V is the matrix of H_U over pairs, and v_ijkl its tensor. All its indices are `acting` modes.
    """

    def __init__(self, pairs: Pairs, interaction: Interaction, density: Array) -> None:
        self.pairs, self.acting = pairs, np.flatnonzero(interaction.acting)
        acting, identity = self.acting, np.eye(pairs.modes)
        count, unit = len(acting), np.eye(len(pairs.first))
        matrix = np.zeros(unit.shape, complex)
        for (creators, annihilators), value in interaction.terms:
            matrix[pairs.place[creators], pairs.place[annihilators]] = value
        self._links = np.flatnonzero(matrix.any(axis=1))
        rows = pairs.rows(matrix, acting)[:, acting]
        tensor = pairs.unfolded(rows)[:, :, acting][..., acting]

        def between(state: Array) -> Array:
            """V (state ⊗ state), as [i, (pair, j)]."""
            return _single((rows @ pairs.wedge(state, state) / 2).mT.reshape(count, -1))

        self._density = _single(density)
        self._tensor = _single(tensor.transpose(0, 2, 3, 1).reshape(count**2, count**2))
        self._link_tensor = _single(pairs.unfolded(matrix[self._links]))
        self._unblocked = _single(matrix[self._links] @ (unit - pairs.wedge(density, identity)))
        self._filled, self._empty = between(density), between(identity - density)
        # From a pair to (p, l) for an acting p; and the same with D on the first of those.
        self._opening = _single(pairs.unfolded(unit)[:, acting].reshape(len(unit), -1))
        closing = density[:, acting].T @ pairs.unfolded(unit)
        self._closing = _single(closing.reshape(len(unit), -1))

    def __call__(self, one: Array, two: Array) -> tuple[Array, Array]:
        """Its one-body and two-body part, for a Hermitian X."""
        closed = two @ self._closing  # Σ_m X_a,ml D_mp, as [a, (p, l)]
        halves = self._on_one_particle(one, two, closed), self._on_two_particles(one, two, closed)
        on_one, on_two = (1j * (half - adjoint(half)) for half in halves)
        return on_one, on_two

    def _on_one_particle(self, one: Array, two: Array, closed: Array) -> Array:
        """Less its adjoint, this is the one-body part of the commutator."""
        acting, half = self.acting, np.zeros_like(one)
        # The mean field follows the density: Σ v_ijkl (x D)_lj.
        moved = (one[:, acting] @ self._density[:, acting]).reshape(len(one), -1)
        half[:, acting[:, None], acting] = (moved @ self._tensor.T).reshape(-1, *[len(acting)] * 2)
        # The interaction lifts a pair from filled states to empty ones, whose weights change too.
        shape = len(two), -1, self.pairs.modes
        half[:, acting] -= self._empty @ closed.reshape(shape)
        half[:, acting] -= self._filled @ (two @ self._opening - closed).reshape(shape)
        return half

    def _on_two_particles(self, one: Array, two: Array, closed: Array) -> Array:
        """Likewise for the two-body part."""
        pairs, count = self.pairs, len(self.acting)
        # A particle and a hole scatter: Σ v_ipkq X_qjml D_mp, made antisymmetric in ij and in kl.
        opened = (self._opening.T @ closed).reshape(-1, count, pairs.modes, count, pairs.modes)
        crossed = self._tensor @ opened.swapaxes(2, 3).reshape(len(two), count**2, -1)
        crossed = crossed.reshape(-1, count, count, pairs.modes, pairs.modes).swapaxes(2, 3)
        half = self._opening @ crossed.reshape(len(two), count * pairs.modes, -1) @ self._opening.T
        # One particle makes a pair, V (x ⊗ 1 + 1 ⊗ x); and two scatter, V (E ⊗ E − D ⊗ D) X.
        made = self._link_tensor @ one[:, None]
        made = made[..., pairs.first, pairs.second] - made[..., pairs.second, pairs.first]
        half[:, self._links] += made + self._unblocked @ two
        return np.asarray(half)


class Closure:
    """𝓛† on operators that are normal ordered about a Gaussian state with the `density` D_ij =
    ⟨c_j†c_i⟩, without the terms on three particles. That is configuration interaction with two
    pairs, from the left. The pairs get an extra `damping`, in place of their decay into three."""

    def __init__(self, equation: Equation, density: Array, damping: float) -> None:
        self.equation, self.pairs, self.density = equation, equation.pairs, density
        self.acting = np.flatnonzero(equation.interaction.acting)
        retarded = equation.retarded + equation.interaction.mean_field(density)
        self._drift = 2 * equation.gain - 1j * (retarded @ density - density @ adjoint(retarded))
        levels, vectors, _ = eigenbasis(retarded)
        inverse, pairs = np.linalg.inv(vectors), self.pairs
        sums = levels[pairs.first] + levels[pairs.second]
        self._scattering = Scattering(pairs, equation.interaction, density)
        self._one = _FreeInverse(levels, vectors, inverse, 0.0)
        self._two = _FreeInverse(
            sums, pairs.wedge(vectors, vectors) / 2, pairs.wedge(inverse, inverse) / 2, damping
        )

    def free_solution(self, one: Array) -> Array:
        """The x that would serve a one-body O if the mean field were all."""
        return -self._one(one)

    def solve(self, one: Array, two: Array) -> tuple[Array, Array]:
        """X with 𝓛†X ≈ −(O − its mean), for Hermitian O. Neither is normal ordered about D."""
        sources = -_joined(one + self.pairs.contracted(two, self.density), two)
        at_once = max(_BASIS_BYTES // (_MOST_STEPS * sources[0].nbytes), 1)
        parts = np.split(sources, range(at_once, len(sources), at_once))
        x_one, x_two = self._preconditioned(np.vstack([self._gmres(part) for part in parts]))
        return x_one - self.pairs.contracted(x_two, self.density), x_two

    def _preconditioned(self, vectors: Array) -> tuple[Array, Array]:
        values, size, pairs = vectors.view(np.complex64), self.pairs.modes, len(self.pairs.first)
        one, two = values[:, : size**2], values[:, size**2 :]
        return self._one(one.reshape(-1, size, size)), self._two(two.reshape(-1, pairs, pairs))

    def _gmres(self, sources: Array) -> Array:
        """For all rows at once. They stand for Hermitian operators, so the weights are real."""
        count, lengths = len(sources), np.linalg.norm(sources, axis=1)
        basis = np.zeros((count, _MOST_STEPS + 1, sources.shape[1]), np.float32)
        basis[:, 0] = sources / np.maximum(lengths, 1e-30)[:, None]
        hessenberg = np.zeros((count, _MOST_STEPS + 1, _MOST_STEPS))
        for k in range(1, _MOST_STEPS + 1):
            look_up()
            vector = self._beyond_mean_field(*self._preconditioned(basis[:, k - 1]))[:, None]
            overlaps = vector @ basis[:, :k].mT
            vector = (vector - overlaps @ basis[:, :k])[:, 0]
            rest = np.linalg.norm(vector, axis=1)
            hessenberg[:, :k, k - 1], hessenberg[:, k, k - 1] = overlaps[:, 0], rest
            hessenberg[:, k - 1, k - 1] += 1  # the free part
            basis[:, k] = vector / np.maximum(rest, 1e-30)[:, None]
            if k % _STEPS_BETWEEN_LOOKS == 0 or k == _MOST_STEPS:
                small = hessenberg[:, : k + 1, :k]
                weights = np.linalg.pinv(small, 1e-6)[..., :1]
                if np.linalg.norm(small @ weights - np.eye(k + 1, 1), axis=1).max() < _RESIDUAL:
                    break
        return np.asarray((weights.mT @ basis[:, :k])[:, 0] * lengths[:, None], np.float32)

    def _beyond_mean_field(self, one: Array, two: Array) -> Array:
        """That part of 𝓛†X. The density itself may still be moving."""
        on_one, on_two = self._scattering(one, two)
        return _joined(on_one + self.pairs.contracted(two, self._drift), on_two)


class _FreeInverse:
    """Solves i(M†X − X M) − damping X = Y, given M's eigenvalues and eigenvectors."""

    def __init__(self, levels: Array, vectors: Array, inverse: Array, damping: float) -> None:
        self._rates = (1j * (levels.conj()[:, None] - levels) - damping).astype(np.complex64)
        self._vectors, self._inverse = vectors.astype(np.complex64), inverse.astype(np.complex64)

    def __call__(self, source: Array) -> Array:
        diagonal = adjoint(self._vectors) @ source @ self._vectors / self._rates
        return np.asarray(adjoint(self._inverse) @ diagonal @ self._inverse)


def _single(values: Array) -> Array:
    return np.ascontiguousarray(values, np.complex64)


def _joined(one: Array, two: Array) -> Array:
    parts = [part.reshape(len(part), -1) for part in (one, two)]
    return np.concatenate(parts, axis=1, dtype=np.complex64).view(np.float32)
