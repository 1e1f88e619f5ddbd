"""The channels of some leads: combinations of orbitals in which they are as diagonal as can be.

With the matrix T [orbital, channel], Δ = T Δ' T†. Where Δ' is diagonal, each channel has a scalar
hybridization and a bath of its own. Channels that Δ' links share a bath.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from gpuamea.base.arrays import Array, adjoint
from gpuamea.operators.charges import connected_sets

# Relative to the whole Γ of the channels, and set by judgement:
_DARK = 1e-10  # an eigenvalue of the orbitals' correlations, for couplings parallel to five digits
_UNLINKED = 1e-4  # an off-diagonal entry; it enters results about squared
_ABSENT = 1e-9  # the share of a lead in a channel
_ALIKE = 1e-6  # a difference between two channels that only rounded digits have made
_MOST_SWEEPS, _SETTLED_ANGLE = 100, 1e-13


class Block(NamedTuple):
    """Linked channels: their columns of T, their rows of its inverse, and the leads in them."""

    contacts: Array
    readers: Array
    leads: tuple[int, ...]


def blocks_of(outlines: list[Array]) -> list[Block]:
    """Each lead has an outline [matrix, a, b] that spans its Δ, and begins with its typical Γ. The
    channels turn with the orbitals, so no result depends on their basis."""
    total = np.sum([outline[0] for outline in outlines], axis=0)
    sizes = np.sqrt(np.diag(total).real + 1e-300)
    rank = np.count_nonzero(np.linalg.eigvalsh(total / np.outer(sizes, sizes)) > _DARK)
    strengths, axes = (part[..., -rank:] for part in np.linalg.eigh(total))
    whitening = adjoint(axes / np.sqrt(strengths))
    matrices = whitening @ np.concatenate(outlines) @ adjoint(whitening)
    rotation = _joint_eigenvectors(matrices)
    matrices = adjoint(rotation) @ matrices @ rotation

    contacts = axes * np.sqrt(strengths) @ rotation
    leading = contacts[np.abs(contacts).argmax(axis=0), np.arange(rank)]
    lengths = np.linalg.norm(contacts, axis=0) * leading / np.abs(leading)  # and their phases
    readers = lengths[:, None] * (adjoint(rotation) @ whitening)
    firsts = np.cumsum([0, *map(len, outlines[:-1])])
    shares = np.einsum("laa->la", matrices[firsts]).real
    blocks = []
    for own in connected_sets(np.abs(matrices).max(axis=0) > _UNLINKED):
        leads = np.flatnonzero(shares[:, own].max(axis=1) > _ABSENT)
        blocks.append(Block((contacts / lengths)[:, own], readers[own], tuple(leads.tolist())))
    return blocks


def _joint_eigenvectors(matrices: Array) -> Array:
    """The unitary that makes Hermitian matrices as diagonal as they can be together, by Cardoso and
    Souloumiac's plane rotations."""
    size = matrices.shape[-1]
    unitary = np.eye(size, dtype=complex)
    for _ in range(_MOST_SWEEPS):
        largest = 0.0
        for p, q in combinations(range(size), 2):
            # In this plane, each matrix is a vector of Pauli matrices. The axis nearest to all of
            # them becomes the new z.
            link = 2 * matrices[:, p, q]
            vectors = np.array([(matrices[:, p, p] - matrices[:, q, q]).real, link.real, link.imag])
            if np.abs(vectors).max() < _ALIKE:
                continue
            axis = np.linalg.eigh(vectors @ vectors.T)[1][:, -1]
            z, x, y = axis * np.copysign(1, axis[0])
            cosine = np.sqrt((1 + z) / 2)
            sine = (x - 1j * y) / (2 * cosine)
            turn = np.eye(size, dtype=complex)
            turn[np.ix_([p, q], [p, q])] = [[cosine, -np.conj(sine)], [sine, cosine]]
            matrices, unitary = adjoint(turn) @ matrices @ turn, unitary @ turn
            largest = max(largest, abs(sine))
        if largest < _SETTLED_ANGLE:
            break
    return unitary
