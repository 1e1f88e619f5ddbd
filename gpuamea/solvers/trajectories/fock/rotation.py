"""A one-body basis in which H_eff has fewer entries.

Modes without interaction may be mixed freely. Arnoldi's process, started from a bath's couplings to
the fixed modes, makes the bath's H_eff Hessenberg and leaves one link for each contact.
"""

from collections.abc import Iterable

import numpy as np

from gpuamea.base.arrays import Array, adjoint
from gpuamea.lindblad.system import Dynamics
from gpuamea.operators.charges import connected_sets

_ZERO = 1e-13


def sparse_basis(dynamics: Dynamics, pinned: Iterable[int] = ()) -> Array:
    """The unitary R of c_i = Σ_a R_ia d_a. It leaves interacting and `pinned` modes alone."""
    fixed = np.zeros(dynamics.system.modes, bool)
    fixed[[*dynamics.interacting, *pinned]] = True
    undamped = np.diag(dynamics.loss + dynamics.gain) == 0
    candidates = [np.eye(len(fixed), dtype=complex)]
    candidates += [_hessenberg_basis(dynamics, kept) for kept in (fixed, fixed | undamped)]
    return min(candidates, key=lambda basis: len(hops(rotate(dynamics.effective, basis))))


def rotate(matrix: Array, basis: Array) -> Array:
    """R† matrix R, with the zeros that rounding blurred made exact."""
    rotated: Array = adjoint(basis) @ matrix @ basis
    mixed = np.count_nonzero(basis, axis=0) > 1
    blurred = np.abs(rotated) <= 10 * _ZERO * np.abs(matrix).max()
    rotated[blurred & (mixed[:, None] | mixed)] = 0
    return rotated


def hops(one_body: Array) -> list[tuple[int, int]]:
    return [(int(i), int(j)) for i, j in np.argwhere(one_body) if i != j]


def _hessenberg_basis(dynamics: Dynamics, fixed: Array) -> Array:
    effective = dynamics.effective
    basis = np.eye(len(fixed), dtype=complex)
    for bath in connected_sets(dynamics.linked & np.outer(~fixed, ~fixed)):
        if len(bath) > 1:
            block, links = np.ix_(bath, bath), np.ix_(bath, fixed)
            couplings = np.hstack([effective[links], adjoint(effective)[links]])
            basis[block] = _block_arnoldi(effective[block], couplings)
    return basis


def _block_arnoldi(matrix: Array, start: Array) -> Array:
    found = np.zeros((len(matrix), 0), complex)
    waiting, spare = list(start.T), list(np.eye(len(matrix)))
    while found.shape[1] < len(matrix):
        vector = (waiting or spare).pop(0)
        length = np.linalg.norm(vector)
        for _ in range(2):
            vector = vector - found @ (adjoint(found) @ vector)
        if np.linalg.norm(vector) > _ZERO * length:
            found = np.column_stack([found, vector / np.linalg.norm(vector)])
            waiting.append(matrix @ found[:, -1])
    return found
