"""Two-time functions in the steady state, from multi-states (ψ, c†ψ, cψ, ..., nψ, ...)."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from gpuamea.analysis import fourier
from gpuamea.analysis.samples import rarely_nonlinear
from gpuamea.analysis.tally import Tally
from gpuamea.arrays import Array
from gpuamea.fock.operators import Operator, OperatorSet, ladder
from gpuamea.fock.patterns import Term
from gpuamea.lindblad.windows import resolving_step
from gpuamea.trajectories.measurement import Realisations
from gpuamea.trajectories.steady import BURN_IN

_ROULETTE_CUTOFF = 0.25  # of the signal that a realisation starts with


@dataclass(frozen=True, eq=False, kw_only=True)
class Correlations(Realisations):
    """For each j in `modes`, the features are G^>_ij(t) for all i of j's charge, the same with c_i
    replaced by e_i c_i for the interacting i, and then both again for G^<. For each of the single
    modes j in `densities`, they are ⟨n_i(t) n_j⟩. Real and imaginary parts alternate.
    """

    modes: tuple[int, ...]
    times: Array
    burn_in: float | None = None  # None branches off the starting states, for checks
    roulette: bool = True

    _spacing_factor: ClassVar[float] = 2.0  # G(0) is as noisy as the parent, which must forget it

    def branching_times(self, realisations: Array) -> Array:
        """When these branch off. A `burn_in` that a time limit cut short is made up."""
        relaxation_time = self.relaxation.time
        least = float(f"{BURN_IN * relaxation_time:.2g}")
        first = 0.0 if self.burn_in is None else max(self.burn_in, least)
        spacing = float(f"{min(self._spacing_factor * relaxation_time, 2 * self.times[-1]):.2g}")
        return np.asarray(first + spacing * realisations)

    @property
    def roulette_cutoff(self) -> float:
        return (
            _ROULETTE_CUTOFF
            * float(np.sqrt(len(self.modes) + len(self.densities) / 2))
            * self.roulette
        )

    @property
    def oversampling(self) -> int:
        return 1

    @property
    def sample_step(self) -> float:
        return float(self.times[1]) / self.oversampling

    @property
    def slots(self) -> int:
        return (len(self.times) - 1) * self.oversampling + 1

    @cached_property
    def controlled(self) -> bool:
        """The controls integrate over time, so they need a step that resolves the spectrum."""
        fine = (
            self.sample_step <= 1.1 * resolving_step(self.dynamics)
            and self.slots > fourier.SPLINE_DEGREE
        )
        return self.control_variates and fine

    def excitations(self, basis: Array) -> tuple[Operator, ...]:
        unit = np.eye(self.dynamics.system.modes)
        odd = (
            ladder(self.dynamics, basis, unit[mode], shift)
            for mode in self.modes
            for shift in (1, -1)
        )
        return (*odd, *(Operator((Term.density(modes),), np.ones(1)) for modes in self.densities))

    @cached_property
    def _width(self) -> int:
        interacting = self.dynamics.interacting
        return max(
            len(self.densities),
            *(len(c) + len(np.intersect1d(c, interacting)) for c in self.dynamics.charges),
        )

    def feature_count(self) -> int:
        return 2 * (2 * len(self.modes) + len(self.densities)) * self._width

    def record_size(self, plan: OperatorSet) -> int:
        return self.feature_count()

    def features(self, plan: OperatorSet, records: Array) -> Array:
        values = self._by_component(records)
        for index, mode in enumerate(self.modes):
            modes = self.dynamics.charges[self.dynamics.charge_of(mode)]
            for component, phase in ((2 * index, -1j), (2 * index + 1, 1j)):
                part = values[:, :, component]
                part[..., : len(modes)] = part[..., : len(modes)] @ (
                    phase * plan.basis[np.ix_(modes, modes)].T
                )
                part[..., len(modes) :] *= phase * self.dynamics.energy_scale
        return records

    def _by_component(self, features: Array) -> Array:
        return features.view(complex).reshape(*features.shape[:2], -1, self._width)

    def _column(self, tally: Tally, index: int, greater: float, lesser: float) -> "Column":
        """greater · G^> + lesser · G^< for the source mode number `index`."""
        sums = self._by_component(tally.sums)
        counts = max(tally.repeats, 1) * tally.sizes[:, None, None]
        values = sums[:, :, 2 * index] * (greater / counts) + sums[:, :, 2 * index + 1] * (
            lesser / counts
        )
        modes = self.dynamics.charges[self.dynamics.charge_of(self.modes[index])]
        rows = np.flatnonzero(np.isin(modes, self.dynamics.interacting))
        green, forced = values[..., : len(modes)], values[..., len(modes) : len(modes) + len(rows)]
        return Column(
            modes,
            rows,
            self.dynamics.retarded[np.ix_(modes, modes)],
            self.sample_step,
            green,
            forced,
        )

    def _least_error(self, column: "Column", weights: Array) -> float:
        """Relative to the largest value: what the integrals over time, in splines, leave open; and
        where the interaction has hardly acted, two realisations in which it would have."""
        if not self.controlled:
            return max(self.rounding, 1e-7)
        rare = self.dynamics.interaction.any() and column.interaction_is_rare(self.rounding)
        return 1e-5 + (2 / float(weights.sum()) if rare else 0)

    def _weights(self, tally: Tally) -> Array:
        return np.asarray(tally.sizes * float(max(tally.repeats, 1)))


@dataclass(frozen=True)
class Column:
    """G_ij(t) for one j, as [group, time, i] over `modes`; F_ij(t) for the interacting `rows`."""

    modes: Array
    rows: Array
    retarded: Array
    dt: float
    green: Array
    forced: Array

    def defects(self) -> Array:
        return fourier.motion_defects(self.green, self.forced, self.retarded, self.rows, self.dt)

    def interaction_is_rare(self, rounding: float) -> bool:
        """Whether some F_ij is a multiple of G_ij in all groups but a few. The controls then solve
        a free system."""
        return any(
            rarely_nonlinear(self.forced[..., k], self.green[..., row, None], rounding)
            for k, row in enumerate(self.rows)
        )
