"""Control variates as sums of overlaps between products of annihilators on a state, in the form of
kernels/products.hpp."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.lindblad.system import Dynamics
from gpuamea.solvers.trajectories.fock.patterns import BitProduct
from gpuamea.solvers.trajectories.fock.sectors import Sectors, bit_mask
from gpuamea.solvers.trajectories.measures.closure import Equation


@dataclass(frozen=True)
class ProductSet:
    """Products that each take one particle from each of the `charges`. `modes` is [product,
    factor], and `places` are their rows in a matrix over all modes or all pairs. Those that are
    `weighted` come a second time, multiplied by the potentials of their modes. If H_U has exchange
    terms, all come a second time, and are then taken from H_U|ψ⟩."""

    charges: tuple[int, ...]
    modes: Array
    places: Array
    weighted: Array

    @property
    def count(self) -> int:
        return len(self.modes) + len(self.weighted)

    @property
    def overlaps(self) -> int:
        return self.count * len(self.modes)


def product_sets(dynamics: Dynamics) -> Iterator[ProductSet]:
    none, size = np.zeros(0, int), dynamics.system.modes
    exchange = not dynamics.interaction.is_density_density
    yield ProductSet((), np.zeros((1, 0), int), np.zeros(1, int), none)
    for charge, modes in enumerate(dynamics.charges):
        weighted = np.arange(len(modes)) if exchange else none
        yield ProductSet((charge,), modes[:, None], modes, weighted)
    pairs = np.transpose(np.triu_indices(size, 1))
    charges = np.sort(np.array([dynamics.charge_of(mode) for mode in range(size)])[pairs])
    for both in combinations_with_replacement(range(len(dynamics.charges)), 2):
        if len(places := np.flatnonzero((charges == both).all(axis=1))):
            interacts = np.isin(pairs[places], dynamics.interacting).any(axis=1)
            yield ProductSet(both, pairs[places], places, np.flatnonzero(interacts | exchange))


@dataclass(frozen=True, eq=False)
class Controls:
    """𝓛†X for several X, which are given by their matrices on `one` particle and on `two`."""

    dynamics: Dynamics
    equation: Equation
    one: Array
    two: Array

    @cached_property
    def sets(self) -> list[ProductSet]:
        return list(product_sets(self.dynamics))

    def arrays(self, sectors: Sectors, potential_modes: Array) -> dict[str, Array | int]:
        """By their names in kernels/job.hpp."""
        potentials = {mode: row for row, mode in enumerate(potential_modes.tolist())}
        if not self.dynamics.interaction.is_density_density:
            potentials = {}
        products = []
        for own in self.sets:
            products += [_product(modes, {}) for modes in own.modes.tolist()]
            products += [_product(modes, potentials) for modes in own.modes[own.weighted].tolist()]
        return {
            "controls": len(self.one),
            "product_sets": len(self.sets),
            "product_start": np.cumsum([0, *(own.count for own in self.sets)]),
            "plain_products": np.array([len(own.modes) for own in self.sets]),
            "product_sector": np.array([_lowered(sectors, own.charges) for own in self.sets]),
            "products": np.array(products),
            "control_weights": np.concatenate([part.ravel() for part in self._weights()]),
            "basis_states": sectors.states,
            "position": sectors.position,
        }

    def _weights(self) -> Iterator[Array]:
        """For each set, [control, product, plain product]. An overlap above the diagonal stands for
        its complex conjugate too."""
        constant, one, two = self.equation.derivative(self.one, self.two)
        by_factors = (constant[:, None, None], one, two)
        for own in self.sets:
            plain = by_factors[len(own.charges)][:, own.places[:, None], own.places]
            parts = [np.triu(plain) + np.triu(plain, 1)]
            if len(own.weighted):
                operator = self.one if len(own.charges) == 1 else self.two
                parts.append(2j * operator[:, own.places[own.weighted, None], own.places])
            yield np.concatenate(parts, axis=1, dtype=complex)


def _product(modes: list[int], potentials: dict[int, int]) -> list[int]:
    passed = 0
    for mode in modes:
        passed ^= BitProduct.of((mode, -1)).passed
    rows = [potentials[mode] for mode in modes if mode in potentials]
    return [bit_mask(modes), passed, *rows, *[-1] * (2 - len(rows))]


def _lowered(sectors: Sectors, charges: tuple[int, ...]) -> Array:
    """For every sector, the one with a particle less of each of these charges, or −1."""
    found = np.arange(sectors.count)
    for charge in charges:
        found = np.where(found < 0, -1, sectors.shifted(charge, -1)[found])
    return found
