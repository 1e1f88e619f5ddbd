"""The expansion around a mean field. The free part is M, and K counts particle-hole pairs."""

import numpy as np

from gpuamea.base.arrays import Array, adjoint, hermitian_part
from gpuamea.lindblad.symmetries import Group, Symmetry, average
from gpuamea.lindblad.system import Dynamics
from gpuamea.solvers.ci.expansions.expansion import (
    ANNIHILATE,
    PARTICLES,
    Expansion,
    source_of,
    within_charges,
)
from gpuamea.solvers.ci.expansions.orbitals import eigenorbitals
from gpuamea.solvers.ci.product.terms import Term
from gpuamea.solvers.ci.states.packing import Packing
from gpuamea.solvers.ci.states.space import Space

_ZERO = 1e-12  # what rounding leaves of an entry of S that vanishes


class MeanField(Expansion):
    def __init__(
        self,
        dynamics: Dynamics,
        density: Array,
        first_charges: tuple[int, ...] = (),
        symmetries: Group = (),
    ) -> None:
        density = within_charges(dynamics, average(symmetries, density.T, Symmetry.one_body).T)
        self.retarded = dynamics.retarded + dynamics.interaction.mean_field(density)
        scaled = self.retarded / dynamics.energy_scale
        sets = [eigenorbitals(number, own, scaled) for number, own in enumerate(dynamics.charges)]
        self.slowest = -2 * max(float(own.levels.imag.max()) for own in sets)
        super().__init__(dynamics, density, sets, first_charges, symmetries)

    def space(self, pairs: float, extra: int | None = None) -> Space:
        """The extra particle takes the place of the last pair."""
        return Space(self.halves, round(2 * pairs) - (extra is not None), extra)

    def half_remainder(self) -> list[Term]:
        interaction = (self.dynamics.interaction / self.dynamics.energy_scale).terms * -1j
        source = source_of(self.dynamics, self.retarded, self.density)
        return [
            *self.normal_terms(interaction),
            *self.source_terms(np.where(np.abs(source) > _ZERO, source, 0)),
            *self.bilinear(1j * self.nudges(), PARTICLES, ANNIHILATE),
        ]

    def free_part(self, packing: Packing) -> Array:
        (first, second), rates = self.halves, self.orbital_rates()
        entries = np.empty(packing.size, complex)
        for (down, across), (start, rows, _) in packing.stored.items():
            by_row = first.occupations(down)[rows] @ rates[0]
            by_column = second.occupations(across) @ rates[1]
            matrix = entries[start : start + len(rows) * len(by_column)].reshape(len(rows), -1)
            np.add(by_row[:, None], by_column, out=matrix)
        return entries

    def cleaned(self, density: Array) -> Array:
        """An approximate D, changed so that its S vanishes among the modes that do not interact,
        as that of the true D does. S then costs a product only for each of the others."""
        others, density = ~self.dynamics.interaction.acting, density.copy()
        stray = source_of(self.dynamics, self.retarded, density) * np.outer(others, others)
        for own in (own for own in self.sets if not own.nudge.any()):
            block = np.ix_(own.modes, own.modes)
            change = own.inverse @ stray[block] @ adjoint(own.inverse)
            change /= own.levels[:, None] - own.levels.conj()
            density[block] -= own.basis @ change @ adjoint(own.basis)
        return hermitian_part(density)
