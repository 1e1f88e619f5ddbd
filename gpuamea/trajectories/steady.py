"""Observables in the steady state, as time averages along the trajectories."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuamea.analysis import series
from gpuamea.analysis.controls import apply_controls
from gpuamea.analysis.outcome import Outcome
from gpuamea.analysis.samples import Samples, rare_event_floor
from gpuamea.analysis.tally import Tally
from gpuamea.arrays import Array
from gpuamea.fock.operators import OperatorSet
from gpuamea.lindblad.questions import DEFAULT_TOLERANCE
from gpuamea.trajectories import one_body
from gpuamea.trajectories.measurement import Epoch, Measurement, Verdict

BURN_IN = 4  # relaxation times, at least
_LEAST_JUMPS = 2000
_SAMPLES_WITHOUT_JUMPS = 1_000_000  # after which a state that never jumps is believed
_SAMPLES_PER_CONTROL_BLOCK = 4
_EVENT = 0.5  # what a jump changes in an entry of the one-body matrix


@dataclass(frozen=True, eq=False, kw_only=True)
class SteadyState(Measurement):
    """Finds `one_body`, `densities` and `observables`: the values Σ O_ij ⟨c_i†c_j⟩ of `operators`.

    The tolerance is as in the question `Steady`.
    """

    operators: tuple[Array, ...] = ()
    aims_at_densities: bool = True

    @cached_property
    def sample_step(self) -> float:
        """A few Krylov steps, since a measurement costs about one."""
        steps_per_time = self.relaxation.jump_rate + self.relaxation.energy_spread / 4
        step = 1 / max(steps_per_time / 4, 1 / self.relaxation.time)
        return float(f"{step:.2g}")  # so that rounding on another machine gives the same step

    @property
    def slots(self) -> int:
        return 16

    def record_size(self, plan: OperatorSet) -> int:
        return one_body.record_size(plan)

    def features(self, plan: OperatorSet, records: Array) -> Array:
        return np.asarray(records @ one_body.feature_map(plan))

    def empty_tally(self, sizes: Array) -> Tally:
        return Tally(sizes, np.zeros((len(sizes), 0, len(self._quantities))), 1)

    def next_epoch(self, tally: Tally) -> Epoch:
        blocks = tally.sums.shape[1]
        return Epoch(blocks * tally.repeats, 8 if blocks else self.slots, tally.repeats)

    def absorb(self, tally: Tally, epoch: Epoch, features: Array) -> Tally:
        return series.append_blocks(tally, features[:, : epoch.slots], self._watched)

    def absorb_unfinished(self, tally: Tally, epoch: Epoch, features: Array, reached: int) -> Tally:
        complete = (reached - epoch.first_sample) // epoch.samples_per_slot
        return self.absorb(tally, replace(epoch, slots=complete), features)

    def length(self, tally: Tally) -> int:
        return int(tally.sums.shape[1] * tally.repeats)

    def assess(self, tally: Tally, tolerance: float | None) -> Verdict:
        length = self.length(tally)
        enough = max(
            tally.jumps / _LEAST_JUMPS, length * tally.trajectories / _SAMPLES_WITHOUT_JUMPS
        )
        warmed = min(enough, length / (2 * self._least_burn_in), 1)
        burn_in = self._burn_in(tally) if warmed == 1 else None
        if burn_in is None or not burn_in.settled:
            return Verdict(False, warmed / 2)
        error = self._estimate(tally, burn_in.blocks, self._main).largest_error
        goal = tolerance or DEFAULT_TOLERANCE
        return Verdict.of(error, goal, length, burn_in.blocks * tally.repeats)

    def evaluate(self, tally: Tally) -> Outcome:
        if not tally.sums.shape[1]:
            tally = replace(tally, sums=np.full((len(tally.sizes), 2, len(self._quantities)), 0.0))
        burn_in = self._burn_in(tally)
        found = self._estimate(tally, burn_in.blocks, self._quantities)
        free, densities = len(one_body.free_entries(self.dynamics)), len(self.densities)
        lengths, errors = series.binning_errors(
            tally, tally.means()[:, burn_in.blocks :] @ self._watched
        )
        time_per_block = tally.repeats * self.sample_step
        warning = (
            f"the run ended after {self.length(tally) * self.sample_step:.3g} time units, "
            "before it was shown "
            "to be stationary, so the result may be off by more than its error; let it run longer"
        )
        return Outcome(
            {
                "one_body": one_body.as_matrix(self.dynamics, found[:free]),
                "densities": found[free : free + densities],
                "observables": found[free + densities :],
            },
            {
                "burn_in": np.array(burn_in.blocks * time_per_block),
                "bin_time": lengths * self.sample_step,
                "bin_error": errors[:, : self._main.shape[1]].max(axis=1),
            },
            () if burn_in.settled else (warning,),
        )

    @cached_property
    def _quantities(self) -> Array:
        """[feature, quantity]: the free entries of C, the densities and the observables."""
        size = self.dynamics.system.modes**2
        identity = np.eye(one_body.feature_count(self.dynamics, len(self.densities)))
        plain = identity[
            :, [*one_body.free_entries(self.dynamics), *range(size, size + len(self.densities))]
        ]
        return np.column_stack(
            [plain, *(identity[:, :size] @ one_body.operator_row(op) for op in self.operators)]
        )

    @property
    def _main(self) -> Array:
        free = len(one_body.free_entries(self.dynamics))
        first = free if self.aims_at_densities else free + len(self.densities)
        return self._quantities[:, first:] if self.operators else self._quantities[:, :free]

    @cached_property
    def _watched(self) -> Array:
        """What must not drift: the main quantities, with every occupation among them."""
        if not self.operators:
            return self._quantities
        modes = self.dynamics.system.modes
        return np.hstack([self._main, np.eye(len(self._quantities))[:, : modes**2 : modes + 1]])

    @property
    def _least_burn_in(self) -> float:
        return BURN_IN * self.relaxation.time / self.sample_step

    def _burn_in(self, tally: Tally) -> series.BurnIn:
        unit = self._watched / np.maximum(np.abs(self._watched).max(axis=0), 1e-300)
        scales = np.abs(self._watched).max(axis=0) ** 2 + 1e-300
        scaled = replace(tally, binning=tally.binning / scales) if len(tally.binning) else tally
        return series.find_burn_in(scaled, unit, self._least_burn_in, self.rounding)

    def _estimate(self, tally: Tally, burn_in: int, quantities: Array) -> Samples:
        units, sizes = series.as_units(tally.means()[:, burn_in:], tally.sizes)
        weights = sizes * float(units.shape[1] * tally.repeats)
        means = units.mean(axis=1)
        values = means @ quantities
        # An unseen event would have lasted about a relaxation time.
        unseen = min(2 * self.relaxation.time / self.sample_step / weights.sum(), 0.5)
        floor = rare_event_floor(values, unseen)
        if self.control_variates:
            if one_body.interaction_is_rare(self.dynamics, means, self.rounding):
                floor = np.full_like(floor, unseen)
            length = min(-(-_SAMPLES_PER_CONTROL_BLOCK // tally.repeats), units.shape[1])
            # Long blocks give the best coefficients, but only if there are enough of them.
            length = int(
                np.clip(len(units) * units.shape[1] // (10 * len(self._control_offset)), 1, length)
            )
            cuts = np.linspace(0, units.shape[1], units.shape[1] // length + 1).astype(int)
            # Dividing all by one length keeps the mean over blocks equal to the unit's mean.
            blocks = np.add.reduceat(units, cuts[:-1], axis=1) / np.diff(cuts).mean()
            block_time = np.diff(cuts).mean() * tally.repeats * self.sample_step * sizes.mean()
            # Without interaction the best coefficients are exact, and need no caution.
            event = _EVENT / block_time if self.dynamics.interaction.any() else 0.0
            controls = blocks @ self._control_map + self._control_offset
            values = apply_controls(blocks @ quantities, controls, event)
        return Samples(values, weights, (floor + self.rounding) * np.abs(quantities).max(axis=0))

    @cached_property
    def _control_offset(self) -> Array:
        return one_body.controls(self.dynamics, np.zeros(len(self._quantities)))

    @cached_property
    def _control_map(self) -> Array:
        return np.asarray(
            one_body.controls(self.dynamics, np.eye(len(self._quantities))) - self._control_offset
        )
