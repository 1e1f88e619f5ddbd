"""The expansion around the decoupled impurity, which keeps all of its states. K allows 2K − 2
excitations of the other modes, as a hierarchy of that depth would (HEOM).

The interacting modes have D = 0. The change of basis exp(−Σ h p) turns their particles and holes
into the occupations of a ket and of a bra. The levels and all of U n n are then diagonal, so the
number of iterations does not depend on U.
"""

import itertools
from collections.abc import Iterable

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.lindblad.mean_field import density_in_field
from gpuamea.lindblad.relaxation import DARK, slowest_rate, steady_density
from gpuamea.lindblad.stiffness import STIFF, coupling, stiffness
from gpuamea.lindblad.symmetries import Group
from gpuamea.lindblad.system import Dynamics
from gpuamea.operators.algebra import Operator
from gpuamea.solvers.ci.expansions.expansion import (
    ANNIHILATE,
    CREATE,
    HOLES,
    PARTICLES,
    Expansion,
    source_of,
    within_charges,
)
from gpuamea.solvers.ci.expansions.orbitals import Orbitals, eigenorbitals
from gpuamea.solvers.ci.product.terms import IDENTITY, Ladder, Term
from gpuamea.solvers.ci.sizing import depth
from gpuamea.solvers.ci.states.packing import Packing
from gpuamea.solvers.ci.states.space import Space

# In units of the coupling:
_BLUR = 2.0  # a damping that the free part borrows from the remainder, since it may have none
LEAST_RATE, _MOST_RATE = 1e-10, 0.1  # that are assumed for the slowest relaxation


class Atomic(Expansion):
    def __init__(
        self, dynamics: Dynamics, first_charges: tuple[int, ...] = (), symmetries: Group = ()
    ) -> None:
        acting, scale = dynamics.interaction.acting, dynamics.energy_scale
        self.retarded = dynamics.retarded + dynamics.interaction.on_one_particle
        self.coupling = coupling(dynamics) / scale
        self.is_stiff = stiffness(dynamics) > STIFF
        self.rate_unit, scaled = self.coupling, self.retarded / scale
        sets = []
        for number, modes in enumerate(dynamics.charges):
            if (own := modes[acting[modes]]).size:
                unit, levels = np.eye(len(own), dtype=complex), scaled[own, own].real
                sets.append(Orbitals(number, own, unit, unit, levels, 0 * levels, counted=False))
            if (own := modes[~acting[modes]]).size:
                sets.append(eigenorbitals(number, own, scaled))
        density, self._has_steady_bath = _bath_density(dynamics)
        # That of the baths. The impurity's own may be slower still, and takes a solve to find.
        rates = [-own.levels.imag.max() for own in sets if own.counted]
        rate = 2 * min(rates, default=np.inf) if self._has_steady_bath else 2 * slowest_rate(scaled)
        self.slowest = float(np.clip(rate / self.coupling, LEAST_RATE, _MOST_RATE)) * self.coupling
        # A particle-hole map would not leave the empty impurity as it is.
        kept = tuple(tuple(own for own in some if not own.flipped.any()) for some in symmetries)
        super().__init__(dynamics, density, sets, first_charges, kept)

    def space(self, pairs: float, extra: int | None = None) -> Space:
        return Space(self.halves, depth(pairs), extra)

    def change_of_basis(self, sign: int) -> list[Term]:
        terms = IDENTITY
        for mode in np.flatnonzero(self.dynamics.interaction.acting).tolist():
            pair = self._lowering(HOLES, mode), self._lowering(PARTICLES, mode)
            terms = terms + [(-sign * value, ladders + pair) for value, ladders in terms]
        return terms

    def _lowering(self, sign: int, mode: int) -> Ladder:
        return self.ladders(sign, ANNIHILATE, self._unit(mode))[0]

    def half_remainder(self) -> list[Term]:
        acting, scale = self.dynamics.interaction.acting, self.dynamics.energy_scale
        among_others = np.outer(~acting, ~acting)
        hopping = self.retarded / scale * ~among_others - self.nudges()
        hopping -= np.diag(hopping.diagonal().real * acting)
        source = source_of(self.dynamics, self.retarded, self.density)
        if self._has_steady_bath:
            source[among_others] = 0
        exchange = (self.dynamics.interaction.exchange / scale).terms * -1j
        return [
            (_BLUR * self.coupling / 2, ()),
            *self._for_occupations(self._hopping_terms(-1j * hopping)),
            *self._for_occupations(self.source_terms(source)),
            *self._on_the_ket(exchange),
        ]

    def _hopping_terms(self, matrix: Array) -> list[Term]:
        """p̄ matrix p, with one product for each row and each column of an interacting mode."""
        acting = self.dynamics.interaction.acting
        into_others = matrix * np.outer(~acting, acting)
        terms = self.bilinear(matrix - into_others, PARTICLES, ANNIHILATE)
        for mode in np.flatnonzero(acting).tolist():
            creators = self.ladders(PARTICLES, CREATE, into_others[:, mode])
            terms += [(1, (creator, self._lowering(PARTICLES, mode))) for creator in creators]
        return terms

    def _for_occupations(self, terms: Iterable[Term]) -> list[Term]:
        """The change of basis turns p̄ into p̄ − h, and h̄ into h̄ + p, on the interacting modes."""
        found: list[Term] = []
        for coefficient, ladders in terms:
            for choice in itertools.product(*map(self._images, ladders)):
                signs, images = zip(*choice, strict=True)
                found.append((coefficient * int(np.prod(signs)), images))
        return found

    def _images(self, ladder: Ladder) -> list[tuple[int, Ladder]]:
        kind = self._kinds[ladder.kind]
        if kind.counted or ladder.step == ANNIHILATE:
            return [(1, ladder)]
        other = self._kinds.index(kind._replace(sign=-kind.sign))
        return [(1, ladder), (-kind.sign, Ladder(other, ANNIHILATE, ladder.amplitudes))]

    def _on_the_ket(self, operator: Operator) -> list[Term]:
        return [
            (value, tuple(self.ladders(PARTICLES, s, self._unit(m))[0] for m, s in own.ladders))
            for own, value in operator
        ]

    def free_part(self, packing: Packing) -> Array:
        (first, second), rates = self.halves, self.orbital_rates()
        pairs, split = self._pair_rates(), len(rates[0])
        entries = np.empty(packing.size, complex)
        for (down, across), (start, rows, _) in packing.stored.items():
            a, b = first.occupations(down)[rows], second.occupations(across)
            by_row = np.sum(a * (rates[0] + a @ pairs[:split, :split] / 2), axis=1)
            by_column = np.sum(b * (rates[1] + b @ pairs[split:, split:] / 2), axis=1)
            matrix = entries[start : start + len(a) * len(b)].reshape(len(a), -1)
            np.matmul(a @ pairs[:split, split:], b.T.astype(complex), out=matrix)
            matrix += by_row[:, None] - _BLUR * self.coupling
            matrix += by_column
        return entries

    def _pair_rates(self) -> Array:
        """What two occupied orbitals add to the free part, among the orbitals of all kinds."""
        starts = np.cumsum([0, *(kind.orbitals for kind in self._kinds)])
        strengths = self.dynamics.interaction.density_part / self.dynamics.energy_scale
        pairs = np.zeros((starts[-1], starts[-1]), complex)
        for sign in (PARTICLES, HOLES):
            modes = np.concatenate([own.modes for own in self.sets])
            places = np.concatenate(
                [starts[self.kind_of(own, sign)] + np.arange(len(own.modes)) for own in self.sets]
            )
            pairs[np.ix_(places, places)] = -1j * sign * strengths[np.ix_(modes, modes)]
        return pairs

    def fastest(self, step: float) -> float:
        """The states at a huge U have next to no weight."""
        if not self.is_stiff:
            return super().fastest(step)
        return self.coupling * self.dynamics.energy_scale + 1 / step


def _bath_density(dynamics: Dynamics) -> tuple[Array, bool]:
    """D of the modes that do not interact, and whether it is their own steady state. They have none
    if only the interacting modes damp them."""
    others = np.ix_(~dynamics.interaction.acting, ~dynamics.interaction.acting)
    retarded, density = dynamics.retarded[others], np.zeros_like(dynamics.retarded)
    is_damped = not retarded.size or slowest_rate(retarded) > DARK * np.abs(retarded).max()
    if not is_damped:
        density[others] = density_in_field(dynamics, density)[others]
    elif retarded.size:
        density[others] = steady_density(retarded, dynamics.gain[others])
    return within_charges(dynamics, density), is_damped
