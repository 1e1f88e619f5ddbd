"""Whether a symmetry gives a system more than one steady state.

An operator that commutes with H and with every jump splits the Fock space into parts that never
mix. Each has a steady state of its own, and a solver would report whichever it started in.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from gpuamea.base.arrays import Array, adjoint
from gpuamea.base.errors import InputError
from gpuamea.lindblad.relaxation import DARK, require_steady_state
from gpuamea.lindblad.system import Dynamics

_ALWAYS_SEARCHED = 6  # modes, up to which the whole Fock space is searched in any case
_SEARCHED = 11  # and up to which it is, where single particles have a dark state
_ZERO = 1e-8


@lru_cache(maxsize=1)  # the next question is usually about the same system
def require_unique_steady_state(dynamics: Dynamics) -> None:
    require_steady_state(dynamics)
    if not dynamics.interaction:
        return
    alone = (dynamics.retarded + dynamics.interaction.on_one_particle) / dynamics.energy_scale
    dark, modes = np.linalg.eigvals(alone).imag.max() > -DARK, dynamics.system.modes
    permutable = dark and dynamics.interaction.is_density_density
    if permutable and (moved := _permutation(dynamics, alone)):
        cause = f"exchanging modes {moved} leaves the Hamiltonian and all jumps as they are"
    elif modes <= (_SEARCHED if dark else _ALWAYS_SEARCHED) and _splits(dynamics):
        cause = "a symmetry of the Hamiltonian and all jumps keeps some states apart for ever"
    else:
        return
    raise InputError(
        f"the steady state is not unique: {cause}, so the result depends on the start. Break "
        "the symmetry with a little dissipation or detuning, or use `evolve`"
    )


def _permutation(dynamics: Dynamics, alone: Array) -> list[int] | None:
    """The modes moved by a one-body symmetry that permutes the interacting modes, with phases.

    Such a map exists if it keeps the propagators among those modes and the jump operators.
    """
    acting = np.flatnonzero(dynamics.interaction.acting)
    jumps = np.vstack([dynamics.losses, dynamics.gains])
    vectors = np.vstack([jumps / np.abs(jumps).max(), np.eye(len(alone))[acting]]).T
    points = np.array([0.37 + 0.9j, -0.61 + 0.5j, 2j])[:, None, None]
    links = adjoint(vectors) @ np.linalg.inv(points * np.eye(len(alone)) - alone) @ vectors
    links = np.concatenate([links, adjoint(links)])
    energies = np.pad(dynamics.interaction.density_part[np.ix_(acting, acting)], (len(jumps), 0))
    energies /= dynamics.energy_scale

    def extend(sources: list[int], images: list[int], phases: list[complex]) -> Iterator[list[int]]:
        if not (rest := [k for k in range(len(energies)) if k not in sources]):
            moved = (a for a, b in zip(sources, images, strict=True) if a != b)
            yield [int(acting[a - len(jumps)]) for a in moved]
            return
        new = max(rest, key=lambda k: np.abs(links[:, sources, k]).max())
        for image in (k for k in range(len(energies)) if k not in images):
            wanted = links[:, sources, new]
            offered = links[:, images, image] * np.conj(phases)
            phase = np.exp(1j * np.angle(np.vdot(offered, wanted)))
            misses = (
                wanted - phase * offered,
                links[:, new, new] - links[:, image, image],
                energies[sources, new] - energies[images, image],
            )
            if max(np.abs(miss).max() for miss in misses) < _ZERO / 100:
                yield from extend([*sources, new], [*images, image], [*phases, phase])

    fixed = list(range(len(jumps)))
    return next((sorted(moved) for moved in extend(fixed, fixed, [1] * len(fixed)) if moved), None)


def _splits(dynamics: Dynamics) -> bool:
    """Eigenstates of a generic combination of H and the jumps each lie in one part. So the space
    splits if H and the jumps do not connect them all."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    from gpuamea.lindblad.fock_space import FockSpace

    space, random = FockSpace(dynamics), np.random.default_rng(0)
    generators = [op / np.abs(op.data).max() for op in (space.hamiltonian, *space.jumps)]
    hamiltonian, *jumps = generators
    generic = hamiltonian
    for jump in jumps:
        dressed = hamiltonian + random.normal() * sparse.eye_array(space.size)
        generic = generic + random.normal() * (jump.conj().T @ dressed @ jump)
    basis = np.zeros((space.size,) * 2, complex)
    for states in space.sectors.values():
        basis[np.ix_(states, states)] = np.linalg.eigh(generic[states][:, states].toarray())[1]
    inverse = sparse.csr_array(adjoint(basis))
    linked = np.zeros(basis.shape, bool)
    for operator in generators:
        linked |= np.abs(inverse @ (operator @ basis)) > _ZERO
    return bool(connected_components(linked, directed=False)[0] > 1)
