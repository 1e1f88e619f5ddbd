"""The small operators that prepare and read the states of one expansion, at any truncation. A
*reader* is the left state that takes the trace with an operator."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.operators.algebra import Operator, density
from gpuamea.solvers.ci.expansions.expansion import Expansion
from gpuamea.solvers.ci.product.copies import Copies, mapping
from gpuamea.solvers.ci.product.engine import Engine, Product
from gpuamea.solvers.ci.product.routes import RoutedOperator
from gpuamea.solvers.ci.product.terms import IDENTITY, Term, mirrored, transposed
from gpuamea.solvers.ci.states.maps import image_sector
from gpuamea.solvers.ci.states.packing import Packing

_TWO_BODY = 4  # excitations that such an operator can remove
_PARALLEL = 1 - 1e-9  # the cosine between a reader and its mirror image


class Readers:
    def __init__(self, engine: Engine, expansion: Expansion) -> None:
        self.engine, self.expansion = engine, expansion
        self._start, self._identity = expansion.few(_TWO_BODY), expansion.routed(IDENTITY)
        self.density, self.annihilator = cache(self._density), cache(self._annihilator)
        self.creators = cache(self._creators)

    def start_of(self, state: Array, packing: Packing) -> Array:
        """All amplitudes that the readers of two-body operators see."""
        return Product(self.engine, self._identity, packing, self._start)(state)

    def symmetrised(self, state: Array, packing: Packing, target: Packing) -> Array:
        """A state with the symmetries of the `target`, made from parts of any."""
        return Product(self.engine, self._identity, packing, target, adds_mirror=True)(state)

    def of(self, operator: Operator) -> Array:
        return self._reader(self.expansion.terms_of(operator), self._start)

    def _density(self, modes: tuple[int, ...]) -> Array:
        """Of n_i n_j."""
        return self.of(density(*modes))

    def _annihilator(self, mode: int) -> Array:
        """Of c, for the start of a state with one more particle."""
        packing = self.expansion.few(1, self.expansion.dynamics.charge_of(mode))
        return self._reader([(1, (own,)) for own in self.expansion.annihilator(mode)], packing)

    def _reader(self, terms: list[Term], packing: Packing) -> Array:
        lowering = [term for term in terms if all(ladder.step < 0 for ladder in term[1])]
        operator, empty = self.expansion.routed(transposed(lowering)), self.expansion.few(0)
        return Product(self.engine, operator, empty, packing)(empty.resized(np.ones(1, complex)))

    def _creators(self, mode: int) -> tuple[RoutedOperator, RoutedOperator]:
        """c† from the left, and from the right: that is c̃, the mirror image of −c."""
        expansion = self.expansion
        left: list[Term] = [(1, (own,)) for own in expansion.creator(mode)]
        right = mirrored([(-1, (own,)) for own in expansion.annihilator(mode)], expansion.halves)
        return expansion.routed(left), expansion.routed(right)

    def mirror(self, packing: Packing, reader: Array) -> Callable[[Array], Array] | None:
        """With particle-hole symmetry, a map that conjugates and leaves the reader as it is."""
        first, norm = packing.space.sectors[0], self.engine.norm(reader)
        for symmetry in self.expansion.group:
            image = image_sector(packing.space.halves, symmetry, first)
            if not symmetry.conjugates or image not in packing.stored:
                continue
            mirror = partial(self._mapped, mapping(packing, symmetry))
            if abs(self.engine.overlaps(reader[None], mirror(reader))[0]) > _PARALLEL * norm**2:
                return mirror
        return None

    def _mapped(self, copies: Copies, state: Array) -> Array:
        image = np.empty_like(state)
        self.engine.copy(copies, state, image)
        return image
