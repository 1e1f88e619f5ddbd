"""A system's symmetries, as maps of its excitations."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.lindblad.symmetries import Group, Symmetry, find_symmetries
from gpuamea.lindblad.system import Dynamics
from gpuamea.solvers.ci.expansions.orbitals import Orbitals
from gpuamea.solvers.ci.states.maps import OrbitalMap
from gpuamea.solvers.ci.states.space import Halves

_EXACT = 1e-9  # it leaves room for the rounding of eigenvectors


def symmetries_of(dynamics: Dynamics, first_charges: tuple[int, ...]) -> Group:
    """Those that keep the interacting modes of each half together."""
    pairs = combinations(dynamics.interacting.tolist(), 2)
    is_first = [dynamics.charge_of(mode) in first_charges for mode in range(dynamics.system.modes)]
    together = [(i, j) for i, j in pairs if is_first[i] == is_first[j]]
    return find_symmetries(dynamics, together if first_charges else ())


def orbital_map(symmetry: Symmetry, sets: Sequence[Orbitals], halves: Halves) -> OrbitalMap | None:
    """None if it mixes orbitals, as it may where levels are equal or have been nudged."""
    kinds = halves[0].kinds + halves[1].kinds
    images: dict[int, tuple[int, tuple[int, ...], tuple[complex, ...]]] = {}
    common: dict[int, complex] = {}  # a phase for a whole charge changes no state
    for own in sets:
        flipped = bool(symmetry.flipped[own.modes[0]])
        moved = symmetry.unitary[:, own.modes] @ (own.basis.conj() if flipped else own.basis)
        target = max(sets, key=lambda other: np.abs(moved[other.modes]).max())
        matrix = target.inverse @ moved[target.modes]
        orbitals = np.abs(matrix).argmax(axis=0)
        phases = matrix[orbitals, np.arange(len(orbitals))]
        levels = -own.levels.conj() if flipped else own.levels
        misses = (
            np.abs(matrix).sum(axis=0) - 1,
            np.abs(phases) - 1,
            target.levels[orbitals] - levels,
        )
        if len(target.modes) != len(own.modes) or np.abs(misses).max() > _EXACT:
            return None
        phases = _tidied(phases / common.setdefault(own.charge, phases[0]))
        for sign in (1, -1):
            image_sign = -sign if flipped else sign
            images[kinds.index(own.kind(sign))] = (
                kinds.index(target.kind(image_sign)),
                tuple(orbitals.tolist()),
                tuple((phases if image_sign > 0 else phases.conj()).tolist()),
            )
    to_kinds, to_orbitals, gained = zip(*(images[kind] for kind in sorted(images)), strict=True)
    found = OrbitalMap(to_kinds, to_orbitals, gained)
    return found if found.respects(halves) else None


def _tidied(phases: Array) -> Array:
    """±1 and ±i become exact, so that similar systems share their plans."""
    nearest = np.round(phases) + 0.0
    return np.where(np.abs(phases - nearest) < _EXACT, nearest, phases / np.abs(phases))
