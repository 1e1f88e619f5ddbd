"""All many-body operators of a run, in the flat arrays that the kernels read."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.lindblad.system import Dynamics
from gpuamea.operators.algebra import Operator, one_body
from gpuamea.operators.charges import connected_sets
from gpuamea.operators.interaction import Interaction
from gpuamea.solvers.trajectories.fock.commutators import second_commutator
from gpuamea.solvers.trajectories.fock.patterns import (
    BitProduct,
    Packing,
    build_patterns,
    entry_count,
    sector_slices,
)
from gpuamea.solvers.trajectories.fock.products import Controls
from gpuamea.solvers.trajectories.fock.rotation import hops, rotate
from gpuamea.solvers.trajectories.fock.sectors import Sectors, build_sectors, largest_sector

_PADDING = 1.3  # entries that are stored, for each that is not zero


@dataclass(frozen=True)
class SparseOperator:
    """Σ_k coefficients[k] terms[k], which adds `shift` particles to a charge."""

    terms: tuple[BitProduct, ...]
    coefficients: Array
    charge: int = 0
    shift: int = 0

    @staticmethod
    def of(operator: Operator, charge: int = 0, shift: int = 0) -> "SparseOperator":
        terms, coefficients = [], []
        for product, value in operator:
            sign, term = BitProduct.product(product.ladders)
            terms.append(term)
            coefficients.append(sign * value)
        return SparseOperator(tuple(terms), np.array(coefficients, complex), charge, shift)


@dataclass(frozen=True, eq=False)
class OperatorSet:
    """The operators in the rotated basis and in units of the energy scale, before they are built.

    Their order is: the off-diagonal part of H_eff; the losses and the gains; for each charge the
    sum of its annihilators; the `densities`, which are products of n_j; the `extras`; the second
    commutators on the `commuted` modes; the `exchange_commutators`; and H_U for any controls.

    In place of densities there may be `readings`: for each further component of a multi-state, the
    same number of operators that keep all charges.
    """

    dynamics: Dynamics
    basis: Array
    densities: tuple[tuple[int, ...], ...] = ()
    extras: tuple[SparseOperator, ...] = ()
    controls: Controls | None = None
    commuted: tuple[int, ...] = ()
    readings: tuple[tuple[SparseOperator, ...], ...] = ()

    @cached_property
    def effective(self) -> Array:
        return rotate(self.dynamics.effective, self.basis) / self.dynamics.energy_scale

    @property
    def channels(self) -> int:
        return len(self.dynamics.losses) + len(self.dynamics.gains)

    @property
    def first_density(self) -> int:
        return 1 + self.channels + len(self.dynamics.charges)

    @property
    def first_extra(self) -> int:
        return self.first_density + len(self.densities) + sum(map(len, self.readings))

    @property
    def density_count(self) -> int:
        """Of the densities, or of one component's readings."""
        return len(self.readings[0] if self.readings else self.densities)

    @cached_property
    def hopping(self) -> SparseOperator:
        """The off-diagonal part of H_eff."""
        hopping = one_body(self.effective - np.diag(np.diag(self.effective)))
        return SparseOperator.of(hopping + self._interaction.exchange.operator)

    @cached_property
    def _interaction(self) -> Interaction:
        """The basis leaves its modes alone."""
        return self.dynamics.interaction / self.dynamics.energy_scale

    @cached_property
    def exchange_commutators(self) -> dict[int, SparseOperator]:
        """By mode, what the exchange terms add to [c, H_U], beside the potential."""
        exchange, charge_of = self._interaction.exchange, self.dynamics.charge_of
        return {
            mode: SparseOperator.of(exchange.commutator(mode), charge_of(mode), -1)
            for mode in sorted(exchange.terms.modes)
        }

    @property
    def applies_interaction(self) -> bool:
        """Whether the controls are found from H_U|ψ⟩, since potentials are not all of it."""
        return self.controls is not None and not self._interaction.is_density_density

    @cached_property
    def operators(self) -> list[SparseOperator]:
        dynamics, root = self.dynamics, np.sqrt(self.dynamics.energy_scale)
        return [
            self.hopping,
            *(orbital_ladder(dynamics, self.basis, row / root, -1) for row in dynamics.losses),
            *(orbital_ladder(dynamics, self.basis, row / root, +1) for row in dynamics.gains),
            *(_ladder_sum(dynamics, modes, np.ones(len(modes)), -1) for modes in dynamics.charges),
            *(SparseOperator((BitProduct.density(modes),), np.ones(1)) for modes in self.densities),
            *chain.from_iterable(self.readings),
            *self.extras,
            *map(self.second_commutator, self.commuted),
            *self.exchange_commutators.values(),
            *([SparseOperator.of(self._interaction.operator)] if self.applies_interaction else []),
        ]

    def second_commutator(self, mode: int) -> SparseOperator:
        dynamics = self.dynamics
        terms = second_commutator(dynamics, self.basis, mode)
        return SparseOperator(*terms, dynamics.charge_of(mode), -1)

    @property
    def commutator_operators(self) -> Array:
        """[charge, interacting mode]: the place of its second commutator, or −1."""
        found = np.full((len(self.potential_modes), max(map(len, self.potential_modes))), -1)
        for place, mode in enumerate(self.commuted, self.first_extra + len(self.extras)):
            charge = self.dynamics.charge_of(mode)
            found[charge, np.searchsorted(self.potential_modes[charge], mode)] = place
        return found if self.commuted else found[:, :0]

    @property
    def exchange_operators(self) -> Array:
        """For each potential, the place of its mode's exchange commutator, or −1."""
        first = self.first_extra + len(self.extras) + len(self.commuted)
        places = {mode: place for place, mode in enumerate(self.exchange_commutators, first)}
        return np.array([places.get(mode, -1) for mode in np.concatenate(self.potential_modes)])

    @cached_property
    def patterns(self) -> list[tuple[BitProduct, ...]]:
        """Operators with the same terms share one pattern."""
        return list(dict.fromkeys(operator.terms for operator in self.operators))

    @cached_property
    def potential_modes(self) -> list[Array]:
        """For each charge, its interacting modes."""
        return [np.intersect1d(modes, self.dynamics.interacting) for modes in self.dynamics.charges]

    @property
    def probe_counts(self) -> list[int]:
        pairs = zip(self.dynamics.charges, self.potential_modes, strict=True)
        return [len(modes) + len(interacting) for modes, interacting in pairs]

    @property
    def largest_sector(self) -> int:
        return largest_sector(self.dynamics.charges)

    @property
    def memory(self) -> int:
        """Bytes at the peak of the build."""
        modes = self.dynamics.system.modes
        entries = sum(entry_count(terms, modes) for terms in self.patterns)
        per_state = 4 * len(self.patterns) + 8 * len(self.dynamics.interacting) + 80
        return int(4 * _PADDING * entries) + (per_state << modes)


def orbital_ladder(dynamics: Dynamics, basis: Array, orbital: Array, shift: int) -> SparseOperator:
    """Creates (+1) or annihilates (−1) a particle in `orbital`, given in the user's basis."""
    rotated = basis.conj().T @ orbital
    modes = np.flatnonzero(rotated)
    coefficients = rotated[modes] if shift > 0 else rotated[modes].conj()
    return _ladder_sum(dynamics, modes, coefficients, shift)


def _ladder_sum(dynamics: Dynamics, modes: Array, values: Array, shift: int) -> SparseOperator:
    terms = tuple(BitProduct.of((mode, shift)) for mode in modes.tolist())
    return SparseOperator(terms, values, dynamics.charge_of(modes[0]), shift)


def build_operators(plan: OperatorSet, packing: Packing) -> tuple[Sectors, dict[str, Array | int]]:
    """The sectors, and the arrays by their names in kernels/job.hpp."""
    dynamics, operators = plan.dynamics, plan.operators
    damped = np.diag(dynamics.loss + dynamics.gain) != 0
    damped[dynamics.interacting] = False
    linked_sets = connected_sets(dynamics.linked & np.outer(damped, damped))
    baths = [modes for modes in linked_sets if len(modes) > 1]
    sectors = build_sectors(dynamics.charges, baths, hops(plan.effective))
    slice_start, entries, bands = build_patterns(sectors, plan.patterns, packing)
    tables = [packing.table(operator.coefficients) for operator in operators]
    diagonal, potentials = _diagonals(plan, sectors.states)
    probes = list(map(np.searchsorted, dynamics.charges, plan.potential_modes))
    arrays: dict[str, Array | int] = {
        "sectors": sectors.count,
        "sector_start": sectors.start,
        "sector_mean": np.add.reduceat(diagonal, sectors.start[:-1]) / np.diff(sectors.start),
        "diagonal": diagonal,
        "sector_slice": sector_slices(sectors, packing.height),
        "slice_start": slice_start,
        "entries": entries,
        "code_bits": packing.code_bits,
        "bands": bands,
        "values": np.concatenate(tables).astype(complex),
        "value_start": _starts(tables),
        "pattern": np.array([plan.patterns.index(operator.terms) for operator in operators]),
        "target_sector": np.array([sectors.shifted(op.charge, op.shift) for op in operators]),
        "channels": plan.channels,
        "charges": len(dynamics.charges),
        "lowering": 1 + plan.channels + np.arange(len(dynamics.charges)),
        "charge_modes": np.array([len(modes) for modes in dynamics.charges]),
        "potential_start": _starts(probes),
        "potential_probe": np.concatenate(probes),
        "potentials": potentials,
        "densities": plan.density_count,
        "density_stride": plan.density_count if plan.readings else 0,
        "density_operator": np.arange(plan.first_density, plan.first_extra),
        "commutators": plan.commutator_operators.shape[1],
        "commutator_operator": plan.commutator_operators,
        "most_probes": max(*plan.probe_counts, plan.density_count),
    }
    if plan.exchange_commutators:
        arrays["exchange_operator"] = plan.exchange_operators
    if plan.applies_interaction:
        arrays["interaction_operator"] = len(operators) - 1
    if plan.controls:
        arrays |= plan.controls.arrays(sectors, np.concatenate(plan.potential_modes))
    return sectors, arrays


def _starts(parts: Sequence[Array]) -> Array:
    return np.cumsum([0, *map(len, parts)])


def _diagonals(plan: OperatorSet, states: Array) -> tuple[Array, Array]:
    """The diagonal of H_eff, and e_j = Σ_k U_jk (n_k − ½) for each interacting mode j."""
    scale = plan.dynamics.energy_scale
    interaction = plan.dynamics.interaction.density_part / scale
    modes = np.concatenate(plan.potential_modes)
    from_gains = 1j * np.trace(plan.dynamics.gain).real / scale
    diagonal = _sum_over_bits(np.diag(plan.effective))[states] - from_gains
    potentials = np.empty((len(modes), len(states)))
    for row, mode in enumerate(modes):
        potentials[row] = _sum_over_bits(interaction[mode])[states] - interaction[mode].sum() / 2
        diagonal += potentials[row] * ((states >> mode & 1) - 0.5) / 2
    return diagonal, potentials


def _sum_over_bits(values: Array) -> Array:
    """Σ_j values[j] n_j for the states 0, 1, 2, ..."""
    sums = np.zeros(1, values.dtype)
    for value in values:
        sums = np.concatenate([sums, sums + value])
    return sums
