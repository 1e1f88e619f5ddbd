"""The features of a plain trajectory: C_ij = ⟨c_i†c_j⟩, packed; the densities; then the real and
imaginary parts of F_ij = ⟨[c_i, H_U]† c_j⟩ for the interacting modes i. Without exchange terms,
that is ⟨e_i c_i†c_j⟩ with e_i = Σ_k U_ik (n_k − ½)."""

from functools import lru_cache

import numpy as np

from gpuamea.base.arrays import Array, adjoint, hermitian_part, pack_hermitian, unpack_hermitian
from gpuamea.lindblad.symmetries import Group, Symmetry, average
from gpuamea.lindblad.system import Dynamics
from gpuamea.operators.algebra import ladder
from gpuamea.operators.wick import reordered
from gpuamea.solvers.trajectories.fock.operators import OperatorSet
from gpuamea.statistics.samples import Samples, rarely_nonlinear


def record_size(plan: OperatorSet) -> int:
    return sum(count**2 for count in plan.probe_counts) + len(plan.densities)


@lru_cache(maxsize=1)  # every epoch of a stage asks for it
def feature_map(plan: OperatorSet) -> Array:
    """[entry of a record, feature]"""
    records = np.eye(record_size(plan))
    dynamics, size, lead = plan.dynamics, plan.dynamics.system.modes, len(records)
    one_body = np.zeros((lead, size, size), complex)
    commutator = np.zeros((lead, len(dynamics.interacting), size), complex)
    used = 0
    for modes, potentials, count in zip(
        dynamics.charges, plan.potential_modes, plan.probe_counts, strict=True
    ):
        gram = unpack_hermitian(records[..., used : used + count**2].reshape(lead, count, count))
        basis, n = plan.basis[np.ix_(modes, modes)], len(modes)
        rotated = gram[..., :n] @ basis.T
        one_body[..., modes[:, None], modes] = basis.conj() @ rotated[..., :n, :]
        rows = np.searchsorted(dynamics.interacting, potentials)
        commutator[..., rows[:, None], modes] = rotated[..., n:, :] * dynamics.energy_scale
        used += count**2
    parts = (pack_hermitian(one_body), records[..., used:], commutator.real, commutator.imag)
    return np.hstack([part.reshape(lead, -1) for part in parts])


def free_entries(dynamics: Dynamics) -> Array:
    """The entries of the packed C that conserved charges do not force to zero."""
    charge = np.array([dynamics.charge_of(mode) for mode in range(dynamics.system.modes)])
    return np.flatnonzero(charge[:, None] == charge)


def free_features(dynamics: Dynamics, densities: int) -> list[int]:
    """The places of the free entries of C, and then those of the densities."""
    size = dynamics.system.modes**2
    return [*free_entries(dynamics), *range(size, size + densities)]


def controls(dynamics: Dynamics, means: Array) -> Array:
    """⟨𝓛†(c_i†c_j)⟩ = dC_ij/dt, which vanishes on average in the steady state."""
    size, lead = dynamics.system.modes, means.shape[:-1]
    count = size * len(dynamics.interacting)
    one_body = unpack_hermitian(means[..., : size**2].reshape(*lead, size, size))
    half = -1j * one_body @ dynamics.retarded.T + dynamics.gain.T
    if count:
        commutator = means[..., -2 * count : -count] + 1j * means[..., -count:]
        half[..., dynamics.interacting, :] += 1j * commutator.reshape(*lead, -1, size)
    return pack_hermitian(half + adjoint(half)).reshape(*lead, -1)[..., free_entries(dynamics)]


def symmetrisation(
    dynamics: Dynamics, densities: tuple[tuple[int, ...], ...], group: Group
) -> tuple[Array, Array]:
    """The average over symmetries of the packed C and the densities, as a matrix that multiplies
    them from the right, and a constant."""
    size = dynamics.system.modes
    sets = [sorted(modes) for modes in densities]

    def image(symmetry: Symmetry, values: Array) -> Array:
        one_body = unpack_hermitian(values[:, : size**2].reshape(-1, size, size))
        columns = [pack_hermitian(symmetry.one_body(one_body)).reshape(len(values), -1)]
        for modes in densities:
            i, j = map(symmetry.partner, modes)
            both = values[:, size**2 + sets.index(sorted((i, j)))]
            first, second = one_body[:, i, i].real, one_body[:, j, j].real
            if symmetry.flipped[i]:
                both, first = second - both, 1 - first
            columns.append(first - both if symmetry.flipped[j] else both)
        return np.column_stack(columns)

    count = size**2 + len(densities)
    images = average(group, np.eye(count + 1, count), image)
    matrix, constant = images[:-1] - images[-1], images[-1]
    return matrix * (np.abs(matrix) > 1e-11), constant.round(13)


def interaction_is_rare(dynamics: Dynamics, means: Array, rounding: float) -> bool:
    """Whether, in all units of `means` [unit, feature] but a few, some F_ii is linear in C, as
    where two particles never meet. The controls then solve a free system."""
    size, interaction = dynamics.system.modes, dynamics.interaction
    occupations = means[:, : size**2 : size + 1]
    # If particles or holes never meet, they move in this state of filled and empty modes.
    background = np.diag(occupations.mean(axis=0).round())
    for row, mode in enumerate(dynamics.interacting.tolist()):
        commutator = means[:, (row - 2 * len(dynamics.interacting)) * size + mode]
        near = [mode, *np.flatnonzero(interaction.density_part[mode])]
        regressors = [*occupations.T[near], np.ones(len(means))]
        if interaction.exchange.acting[mode]:
            exchange = ladder(mode, 1) * interaction.exchange.commutator(mode)
            linear = hermitian_part(reordered(exchange, background).matrix(size))
            regressors.append(means[:, : size**2] @ operator_row(linear))
        if interaction.acting[mode] and rarely_nonlinear(
            commutator[:, None], np.column_stack(regressors)[:, None], rounding
        ):
            return True
    return False


def operator_row(operator: Array) -> Array:
    """The weights on the packed C that give Σ O_ij C_ij, for a Hermitian O."""
    row: Array = np.triu(operator.real) + np.triu(operator.real, 1) + 2 * np.tril(operator.imag, -1)
    return row.ravel()


def operator_of(rows: Array) -> Array:
    """The reverse of `operator_row`, for weights as [..., i, j]."""
    half = (np.triu(rows, 1) + 1j * np.tril(rows, -1)) / 2
    return np.asarray(half + adjoint(half) + rows * np.eye(rows.shape[-1]))


def least_probability(
    dynamics: Dynamics, densities: tuple[tuple[int, ...], ...], means: Array
) -> float:
    """Among the states of each interacting mode, and of each measured pair of modes."""
    size = dynamics.system.modes
    filled = means[: size**2 : size + 1]
    found = [*filled[dynamics.interacting], *(1 - filled[dynamics.interacting])]
    for both, (i, j) in zip(means[size**2 :], densities, strict=False):
        found += [both, filled[i] - both, filled[j] - both, 1 - filled[i] - filled[j] + both]
    return float(min(found))


def as_matrix(dynamics: Dynamics, free: Samples) -> Samples:
    """From the free entries along the last axis to the complex matrix C."""
    size = dynamics.system.modes

    def unpack(values: Array) -> Array:
        packed = np.zeros((*values.shape[:-1], size**2))
        packed[..., free_entries(dynamics)] = values
        return unpack_hermitian(packed.reshape(*values.shape[:-1], size, size))

    floor = unpack(free.floor)
    return Samples(unpack(free.values), free.weights, np.abs(floor.real) + 1j * np.abs(floor.imag))
