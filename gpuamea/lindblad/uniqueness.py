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
from gpuamea.operators.algebra import Operator, ladder, one_body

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
    sectors, random = _Sectors(dynamics), np.random.default_rng(0)
    energy = one_body(dynamics.hamiltonian) + dynamics.interaction.operator
    losses = [_linear(row.conj(), -1) for row in dynamics.losses]
    gains = [_linear(row, 1) for row in dynamics.gains]
    hamiltonian, *jumps = (sectors.blocks(operator) for operator in (energy, *losses, *gains))

    within = [
        hamiltonian.get((sector, sector), np.zeros((len(states),) * 2, complex))
        for sector, states in enumerate(sectors.states)
    ]
    generic = [block.copy() for block in within]
    for jump in jumps:
        shift, weight = random.normal(size=2)
        for (target, source), block in jump.items():
            generic[source] += weight * adjoint(block) @ (within[target] @ block + shift * block)
    bases = [np.linalg.eigh(block)[1] for block in generic]

    linked = np.zeros((sectors.size,) * 2, bool)
    for operator in (hamiltonian, *jumps):
        for (target, source), block in operator.items():
            rotated = adjoint(bases[target]) @ block @ bases[source]
            linked[sectors.states[target][:, None], sectors.states[source]] |= abs(rotated) > _ZERO
    return not _is_connected(linked | linked.T)


def _linear(coefficients: Array, step: int) -> Operator:
    """Σ_j coefficients[j] c_j† for the step +1, and the same with c_j for −1."""
    modes = np.flatnonzero(coefficients).tolist()
    return sum((ladder(mode, step) * coefficients[mode] for mode in modes), Operator())


def _is_connected(linked: Array) -> bool:
    reached = newest = np.arange(len(linked)) == 0
    while newest.any():
        newest = linked[newest].any(axis=0) & ~reached
        reached = reached | newest
    return bool(reached.all())


class _Sectors:
    """The Fock space, divided by the conserved charges. Bit j of a state is mode j."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.size = 1 << dynamics.system.modes
        self._everything = np.arange(self.size)
        masks = [np.sum(1 << modes) for modes in dynamics.charges]
        numbers = np.bitwise_count(self._everything[:, None] & masks)
        self._sector_of = np.unique(numbers, axis=0, return_inverse=True)[1].ravel()
        self.states = [
            np.flatnonzero(self._sector_of == sector) for sector in range(self._sector_of.max() + 1)
        ]

    def blocks(self, operator: Operator) -> dict[tuple[int, int], Array]:
        """Those that do not vanish, by their target and source, in units of the largest entry."""
        matrix = np.zeros((self.size,) * 2, complex)
        for product, value in operator:
            images, signs = self._everything, np.ones(self.size)
            for mode, step in reversed(product.ladders):
                is_allowed = (images >> mode & 1) == (step < 0)
                passed = np.bitwise_count(images & ((1 << mode) - 1))
                images, signs = images ^ (1 << mode), signs * is_allowed * (-1.0) ** passed
            matrix[images, self._everything] += value * signs
        rows, columns = np.nonzero(matrix)
        largest = np.abs(matrix[rows, columns]).max(initial=0)
        pairs = zip(self._sector_of[rows].tolist(), self._sector_of[columns].tolist(), strict=True)
        return {
            (target, source): matrix[self.states[target][:, None], self.states[source]] / largest
            for target, source in set(pairs)
        }
