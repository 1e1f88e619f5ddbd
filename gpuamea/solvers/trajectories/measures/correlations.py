"""Two-time functions in the steady state, from multi-states (ψ, c†ψ, cψ, ..., nψ, ...)."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import ClassVar

import numpy as np

from gpuamea.base import fourier
from gpuamea.base.arrays import Array
from gpuamea.base.messages import Kind, ResultWarning
from gpuamea.lindblad.symmetries import Symmetry, average, find_symmetries
from gpuamea.lindblad.windows import resolving_step
from gpuamea.solvers.trajectories.fock.operators import OperatorSet, SparseOperator, orbital_ladder
from gpuamea.solvers.trajectories.fock.patterns import BitProduct, entry_count
from gpuamea.solvers.trajectories.measures.estimator import Estimator
from gpuamea.solvers.trajectories.measures.measurement import Epoch, Realisations
from gpuamea.solvers.trajectories.measures.steady import BURN_IN
from gpuamea.statistics.samples import rarely_nonlinear
from gpuamea.statistics.tally import Tally

_ROULETTE_CUTOFF = 0.25  # of the signal that a realisation starts with
# In entries of H_eff. The second commutators divide the variance by 1.2 to 2, and a step has three
# times as many products as samples, so larger ones would not pay.
_MOST_COMMUTATOR_ENTRIES = 1
_LEAST_GROWTH = 3  # from a first commutator to the second, since each of three factors can hop
_LONGEST_STEP = 1.1  # resolving steps, for the controls; the margin is by judgement
_SPLINE_ERROR = 1e-5  # relative, of the integrals over time at such a step


@dataclass(frozen=True, eq=False, kw_only=True)
class Branching(Realisations, ABC):
    """Each realisation is a multi-state that branches off a parent in the steady state."""

    burn_in: float | None = None  # None branches off the starting states, for checks
    roulette: bool = True

    _spacing_factor: ClassVar[float] = 2.0  # G(0) is as noisy as the parent, which must forget it

    @property
    @abstractmethod
    def component_count(self) -> int: ...

    @property
    def roulette_cutoff(self) -> float:
        """Each further component starts with a squared norm of about ½."""
        signal = float(np.sqrt((self.component_count - 1) / 2))
        return _ROULETTE_CUTOFF * signal if self.roulette else 0.0

    @cached_property
    def controlled(self) -> bool:
        """The controls integrate over time, so they need a step that resolves the spectrum."""
        fine = self.sample_step <= _LONGEST_STEP * resolving_step(self.dynamics)
        return self.control_variates and fine and self.slots > fourier.SPLINE_DEGREE

    def step_warnings(self) -> Iterator[ResultWarning]:
        """For a result against frequency."""
        if self.sample_step > 2 * resolving_step(self.dynamics):
            yield Kind.COARSE_TIME_STEP.warning(
                f"dt = {self.sample_step:g} does not resolve the spectrum, which needs "
                f"{resolving_step(self.dynamics):.2g}"
            )
        if self.control_variates and not self.controlled:
            yield Kind.NO_CONTROLS.warning(
                "dt is too long for the control variates, so they were left out"
            )

    def branching_times(self, realisations: Array) -> Array:
        """When these branch off. A `burn_in` that a time limit cut short is made up."""
        relaxation_time = self.relaxation.time
        least = float(f"{BURN_IN * relaxation_time:.2g}")
        first = 0.0 if self.burn_in is None else max(self.burn_in, least)
        factor = self.estimator.spacing or self._spacing_factor
        spacing = float(f"{min(factor * relaxation_time, 2 * self.times[-1]):.2g}")
        return np.asarray(first + spacing * realisations)

    def delay(self, epoch: Epoch) -> float:
        """Of the branchings. A window that had to grow shows that the parents need longer too."""
        return max(epoch.slots - self.slots, 0) * self.sample_step


@dataclass(frozen=True, eq=False, kw_only=True)
class Correlations(Branching):
    """For each j in `modes`, the features are G^>_ij(t) for all i of j's charge; F_ij(t), which has
    the commutator [c_i, H_U] in place of c_i, for the interacting i; perhaps S_ij(t), which has
    their second commutators; and then all again for G^<. For each of the single modes j in
    `densities`, they are ⟨n_i(t) n_j⟩. Real and imaginary parts alternate.
    """

    modes: tuple[int, ...]

    needs_potentials = True
    _commutator_worth: ClassVar[float] = 1.0  # multiplies the entries that second ones may have

    @property
    def component_count(self) -> int:
        return 1 + 2 * len(self.modes) + len(self.densities)

    def best_estimator(self, basis: Array) -> Estimator:
        if not self.modes:
            return Estimator()
        estimator = Estimator(find_symmetries(self.dynamics, [(mode,) for mode in self.modes]))
        if not (self.controlled and self.dynamics.interaction):
            return estimator
        return replace(estimator, next_equation=bool(self._commuted) and self._repays(basis))

    def _repays(self, basis: Array) -> bool:
        """Whether the second commutators have few enough entries."""
        plan, size = OperatorSet(self.dynamics, basis), len(basis)
        # In a small system, entries cost little beside the rest of a step.
        step = entry_count(plan.hopping.terms, size) + (size << size)
        room = _MOST_COMMUTATOR_ENTRIES * self._commutator_worth * step
        # They have more than the first, and with many exchange terms take long to work out.
        first = (own for mode, own in plan.exchange_commutators.items() if mode in self._commuted)
        if _LEAST_GROWTH * sum(entry_count(own.terms, size) for own in first) > room:
            return False
        entries = (entry_count(plan.second_commutator(mode).terms, size) for mode in self._commuted)
        return all(total <= room for total in accumulate(entries))

    @cached_property
    def _commuted(self) -> tuple[int, ...]:
        """The interacting modes in the charges of the sources."""
        charges = {self.dynamics.charge_of(mode) for mode in self.modes}
        return tuple(
            mode
            for mode in self.dynamics.interacting.tolist()
            if self.dynamics.charge_of(mode) in charges
        )

    def plan(self, basis: Array | None = None) -> OperatorSet:
        commuted = self._commuted if self.estimator.next_equation else ()
        return replace(super().plan(basis), commuted=commuted)

    @property
    def is_exact(self) -> bool:
        return self.controlled and not self.dynamics.interaction

    def excitations(self, basis: Array) -> tuple[SparseOperator, ...]:
        unit = np.eye(self.dynamics.system.modes)
        odd = (
            orbital_ladder(self.dynamics, basis, unit[mode], shift)
            for mode in self.modes
            for shift in (1, -1)
        )
        return (
            *odd,
            *(SparseOperator((BitProduct.density(modes),), np.ones(1)) for modes in self.densities),
        )

    @cached_property
    def _acting(self) -> list[Array]:
        """For each charge, the places of its interacting modes."""
        dynamics = self.dynamics
        return [np.flatnonzero(np.isin(modes, dynamics.interacting)) for modes in dynamics.charges]

    @cached_property
    def _probes(self) -> int:
        """The room that each component has for G and F, or for the densities."""
        both = zip(self.dynamics.charges, self._acting, strict=True)
        return max(len(self.densities), *(len(modes) + len(rows) for modes, rows in both))

    @property
    def _width(self) -> int:
        return self._probes + max(map(len, self._acting)) * self.estimator.next_equation

    def _places(self, mode: int) -> tuple[slice, slice, slice]:
        """Of G, F and S among the features of a source."""
        charge = self.dynamics.charge_of(mode)
        modes, rows = len(self.dynamics.charges[charge]), len(self._acting[charge])
        second = slice(self._probes, self._probes + rows * self.estimator.next_equation)
        return slice(modes), slice(modes, modes + rows), second

    def feature_count(self) -> int:
        return 2 * (2 * len(self.modes) + len(self.densities)) * self._width

    def record_size(self, plan: OperatorSet) -> int:
        return self.feature_count()

    def features(self, plan: OperatorSet, records: Array) -> Array:
        matrix = self._mapped(plan, np.eye(self.feature_count())[None])[0]
        # The features of a source come from its own records and its partners', and from no others.
        blocks = np.array_split(np.arange(len(matrix)), max(len(self.modes), 1))
        maps = []
        for own in blocks:
            rows = np.flatnonzero(matrix[:, own].any(axis=1))
            maps.append((rows, matrix[np.ix_(rows, own)]))
        for group in records:
            group[...] = np.hstack([group.take(rows, axis=1) @ block for rows, block in maps])
        return records

    def _mapped(self, plan: OperatorSet, records: Array) -> Array:
        """Into the user's basis and units, and averaged over the symmetries."""
        values = self._by_component(records)
        for index, mode in enumerate(self.modes):
            modes = self.dynamics.charges[self.dynamics.charge_of(mode)]
            for component, phase in ((2 * index, -1j), (2 * index + 1, 1j)):
                part = values[:, :, component]
                rotation = phase * plan.basis[np.ix_(modes, modes)].T
                part[..., : len(modes)] = part[..., : len(modes)] @ rotation
                part[..., len(modes) :] *= phase * self.dynamics.energy_scale
                part[..., self._probes :] *= self.dynamics.energy_scale
        if self.estimator.symmetries:
            for group in values[:, :, : 2 * len(self.modes)]:
                group[...] = average(self.estimator.symmetries, group, self._image)
        return records

    def _image(self, symmetry: Symmetry, values: Array) -> Array:
        """Of [time, component, feature]. Where particles become holes, G^> becomes the conjugate of
        G^<, and the potentials change their sign."""
        image, dynamics = np.zeros_like(values), self.dynamics
        for index, mode in enumerate(self.modes):
            partner = symmetry.partner(mode)
            first = 2 * self.modes.index(partner)
            source, flipped = values[:, first : first + 2], symmetry.flipped[partner]
            source = source[:, ::-1].conj() if flipped else source
            ours, theirs = dynamics.charge_of(mode), dynamics.charge_of(partner)
            whole = symmetry.unitary[np.ix_(dynamics.charges[ours], dynamics.charges[theirs])]
            whole = whole * symmetry.unitary[mode, partner].conj()
            acting = whole[np.ix_(self._acting[ours], self._acting[theirs])]
            matrices = (whole, -acting if flipped else acting, acting)
            for place, matrix in zip(self._places(mode), matrices, strict=True):
                if source[..., place].size:
                    image[:, 2 * index : 2 * index + 2, place] = np.tensordot(
                        source[..., place], matrix, (2, 1)
                    )
        return image

    def _by_component(self, features: Array) -> Array:
        return features.view(complex).reshape(*features.shape[:2], -1, self._width)

    def _column(self, tally: Tally, index: int, greater: float, lesser: float) -> "Column":
        """greater · G^> + lesser · G^< for the source mode number `index`."""
        sums = self._by_component(tally.sums)
        values = np.array([greater, lesser]) @ sums[:, :, 2 * index : 2 * index + 2]
        values *= 1 / tally.weights[:, None, None]
        charge = self.dynamics.charge_of(self.modes[index])
        modes, rows = self.dynamics.charges[charge], self._acting[charge]
        exchanged = self.dynamics.interaction.exchange.mean_field_entries
        return Column(
            modes,
            rows,
            (exchanged | np.eye(len(exchanged), dtype=bool))[np.ix_(modes[rows], modes)],
            self.dynamics.retarded[np.ix_(modes, modes)],
            self.dynamics.interaction.norms[modes[rows]] / 2,
            self.sample_step,
            *(values[..., place] for place in self._places(self.modes[index])),
        )

    def _least_error(self, column: "Column", weights: Array) -> float:
        """Relative to the largest value: what the integrals over time, in splines, leave open; and
        where the interaction has hardly acted, two realisations in which it would have."""
        if not self.controlled:
            return max(self.rounding, 1e-7)
        rare = self.dynamics.interaction and column.interaction_is_rare(self.rounding)
        return _SPLINE_ERROR + (2 / float(weights.sum()) if rare else 0)


@dataclass(frozen=True)
class Column:
    """G_ij(t) for one j, as [group, time, i] over `modes`; F_ij(t) for the interacting `rows`,
    whose `potentials` e_i have the given size; and perhaps S_ij(t) = i dF_ij/dt. `mixed` says, as
    [row, mode], which entries a mean field would need to give F in such a row from G."""

    modes: Array
    rows: Array
    mixed: Array
    retarded: Array
    potentials: Array
    dt: float
    green: Array
    commutator: Array
    second: Array

    def equations(self) -> tuple[Array, Array]:
        """y and f of the equations of motion, i dy/dt = f, as [group, time, equation]."""
        motion = self.green @ self.retarded.T
        motion[..., self.rows] += self.commutator
        if not self.second.size:
            return self.green, motion
        return (
            np.concatenate([self.green, self.commutator / self._sizes], axis=-1),
            np.concatenate([motion, self.second / self._sizes], axis=-1),
        )

    def defects(self) -> Array:
        """[group, step, control]: how far each step is from the equations of motion."""
        first = fourier.motion_defects(
            self.green, self.commutator, self.retarded, self.rows, self.dt
        )
        if not self.second.size:
            return first
        count = len(self.rows)
        free = np.zeros((count, count))
        more = fourier.motion_defects(self.commutator, self.second, free, np.arange(count), self.dt)
        return np.concatenate([first, more / self._sizes], axis=-1)

    def drifts(self) -> Array:
        """[group, time, control]: what the defects have added up to. Those of F are passed on to G
        as in an isolated impurity, and fade at the rate at which a particle leaves it."""
        defects, size = self.defects(), len(self.modes)
        first = fourier.accumulated_defects(defects[..., :size], self.retarded, self.dt)
        if not self.second.size:
            return first
        own = size + np.arange(len(self.rows))
        coupled = np.pad(self.retarded, (0, len(own)))
        coupled[self.rows, own] = coupled[own, self.rows] = self.potentials
        hops = self.retarded - np.diag(np.diag(self.retarded).real)
        levels = np.diag(self.retarded).real[self.rows]
        coupled[own, own] = levels - 1j * np.linalg.norm(hops[self.rows], axis=1)
        more = fourier.accumulated_defects(defects, coupled, self.dt)[..., [*self.rows, *own]]
        return np.concatenate([first, more], axis=-1)

    @property
    def _sizes(self) -> Array:
        return np.where(self.potentials > 0, self.potentials, 1.0)

    def interaction_is_rare(self, rounding: float) -> bool:
        """Whether some F_ij is linear in G in all groups but a few. The controls then solve a
        free system. A G_ij that a conserved parity keeps at zero says nothing."""
        return any(
            rarely_nonlinear(self.commutator[..., k], self.green[..., mixed], rounding)
            for k, (row, mixed) in enumerate(zip(self.rows, self.mixed, strict=True))
            if self.green[..., row].any()
        )
