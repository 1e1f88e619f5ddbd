"""The interaction, and all that the rest of the code asks about it. Each answer holds for any
two-body terms that keep the particle number."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.operators.algebra import Ladder, Operator, commutator, density, ladder
from gpuamea.operators.wick import contracted, reordered

_EXACT = 1e-12  # relative; it leaves room for rounding alone


@dataclass(frozen=True, eq=False)
class Interaction:
    """H_U = Σ V c_i†c_j† c_l c_k, for the two-body `terms` on that many `modes`. They are normal
    ordered about the state with this `filling` of each mode. So with ½, the term U n_i n_j stands
    for U (n_i − ½)(n_j − ½)."""

    terms: Operator
    modes: int
    filling: float = 0.0

    @staticmethod
    def of_pairs(
        pairs: Iterable[tuple[int, int, float]], modes: int, filling: float
    ) -> "Interaction":
        """Σ U n_i n_j, from entries (i, j, U)."""
        ordered = sorted(pairs, key=lambda pair: sorted(pair[:2]))
        return Interaction(
            sum((density(i, j) * u for i, j, u in ordered), Operator()), modes, filling
        )

    def __len__(self) -> int:
        """Its number of terms."""
        return len(self.terms.coefficients)

    def __add__(self, terms: Operator) -> "Interaction":
        return replace(self, terms=self.terms + terms)

    def __truediv__(self, unit: float) -> "Interaction":
        return replace(self, terms=self.terms * (1 / unit))

    @cached_property
    def operator(self) -> Operator:
        """H_U itself, with the one-body terms and the constant that the filling implies."""
        return reordered(self.terms, -self.filling * np.eye(self.modes))

    def mean_field(self, density: Array) -> Array:
        """The Hartree-Fock potential of a state with D_ij = ⟨c_j†c_i⟩."""
        excess = density - self.filling * np.eye(self.modes)
        return contracted(self.terms, excess).matrix(self.modes)

    @property
    def mean_field_entries(self) -> Array:
        """Those that need not vanish."""
        entries = np.zeros((self.modes, self.modes), bool)
        for creators, annihilators in self.terms.coefficients:
            entries[np.ix_(creators, annihilators)] = True
        return entries

    @property
    def on_one_particle(self) -> Array:
        """The potential that a particle feels when it is alone."""
        return self.mean_field(np.zeros((self.modes, self.modes)))

    def commutator(self, mode: int) -> Operator:
        """[c, H_U], through which it enters a mode's equation of motion."""
        return commutator(ladder(mode, -1), self.operator)

    def is_kept_by(self, images: Mapping[int, tuple[int, complex, bool]]) -> bool:
        """Whether its terms stay as they are when each c_i becomes phase · c_a, or phase · c_a† if
        it is flipped. `images` has (a, phase, flipped) for each i that it acts on."""
        factors: dict[Ladder, Operator] = {}
        for mode, (image, phase, flipped) in images.items():
            step = 1 if flipped else -1
            factors[mode, -1] = ladder(image, step) * phase
            factors[mode, 1] = ladder(image, -step) * phase.conjugate()
        change = self.terms.substituted(factors) - self.terms
        return (
            Operator(t for t in change if len(t[0].creators) == 2).largest <= _EXACT * self.strength
        )

    @property
    def strength(self) -> float:
        """The largest |V|."""
        return self.terms.largest

    @cached_property
    def sizes(self) -> Array:
        """[mode, term]: |V|, where the term creates a particle in the mode."""
        sizes = np.zeros((self.modes, len(self)))
        for column, (product, value) in enumerate(self.terms):
            sizes[product.creators, column] = abs(value)
        return sizes

    @property
    def acting(self) -> Array:
        """For each mode, whether it interacts."""
        return np.asarray(self.sizes.any(axis=1))

    @property
    def norms(self) -> Array:
        """For each mode, the typical size of what its partners add to its energy."""
        return np.asarray(np.linalg.norm(self.sizes, axis=1))

    @property
    def reach(self) -> float:
        """The most that they can add."""
        return float(self.sizes.sum(axis=1).max())

    @cached_property
    def density_part(self) -> Array:
        """The symmetric matrix U of its terms U_ij n_i n_j."""
        matrix = np.zeros((self.modes, self.modes))
        for (creators, annihilators), value in self.terms:
            if creators == annihilators:
                matrix[creators] = value.real
        return matrix + matrix.T

    @cached_property
    def exchange(self) -> "Interaction":
        """All its other terms: those that move particles, as a spin flip does."""
        moving = (term for term in self.terms if term[0].creators != term[0].annihilators)
        return replace(self, terms=Operator(moving))

    @property
    def is_density_density(self) -> bool:
        return not self.exchange
