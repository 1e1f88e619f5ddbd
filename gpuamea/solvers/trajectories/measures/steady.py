"""Observables in the steady state, as time averages along the trajectories."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.messages import Kind
from gpuamea.lindblad.questions import DEFAULT_TOLERANCE
from gpuamea.lindblad.symmetries import find_symmetries
from gpuamea.solvers.trajectories.fock.operators import OperatorSet
from gpuamea.solvers.trajectories.measures import one_body, two_body
from gpuamea.solvers.trajectories.measures.estimator import Estimator
from gpuamea.solvers.trajectories.measures.measurement import Epoch, Measurement, Verdict
from gpuamea.solvers.trajectories.measures.quantities import Quantities
from gpuamea.statistics import series
from gpuamea.statistics.controls import coefficients_by_fold
from gpuamea.statistics.outcome import Outcome
from gpuamea.statistics.samples import (
    Samples,
    rare_event_floor,
    repeated_event_floor,
    unexplained_mean,
)
from gpuamea.statistics.tally import Tally

BURN_IN = 4  # relaxation times, at least
# Slow IRLMs (|U| of 5 to 8) were off by two errors with 16 times as many and no longer a burn-in.
_TRAJECTORIES_OF_LEAST_BURN_IN = 256
_LEAST_JUMPS = 2000
_SAMPLES_WITHOUT_JUMPS = 1_000_000  # after which a state that never jumps is believed
_SAMPLES_PER_CONTROL_BLOCK = 4
_LEAST_VISITS = 3  # of each state of the impurity, before its probability is believed
_EVENT = 0.5  # what a jump changes in an entry of the one-body matrix
_TWO_BODY_EVENT = 0.015  # the same for an X of norm one, which is spread over many entries
_STEPS_BETWEEN_SAMPLES = 4  # Krylov steps; the one-body matrix costs about one
# Two-body controls may take a third of the time. That is within a fifth of the best for a long run
# at 13 modes, and costs a short one little.
_STEPS_PER_MEASURING_STEP = 2
# With two-body controls, a relaxation time brings a variance of about 3e-5. A trajectory should
# sample for four times its burn-in; but fewer than 64 leave too many SIMD lanes empty.
_VARIANCE_OF_A_TRAJECTORY, _FEWEST_TRAJECTORIES = 2e-6, 64
_BLOCKS_PER_CONTROL = 10  # in their regression, by the usual rule of thumb


@dataclass(frozen=True, eq=False, kw_only=True)
class SteadyState(Measurement):
    """Finds `one_body`, `densities` and `observables`: the values Σ O_ij ⟨c_i†c_j⟩ of `operators`.

    The tolerance is as in the question `Steady`.
    """

    operators: tuple[Array, ...] = ()
    aims_at_densities: bool = True

    @cached_property
    def _quantities(self) -> Quantities:
        return Quantities(
            self.dynamics, self.densities, self.operators, self.aims_at_densities, self.estimator
        )

    @cached_property
    def sample_step(self) -> float:
        return self.estimator.sample_step or self._time_of(_STEPS_BETWEEN_SAMPLES)

    def _time_of(self, steps: float) -> float:
        """Of that many Krylov steps, but no more than a relaxation time."""
        steps_per_time = self.relaxation.jump_rate + self.relaxation.energy_spread / 4
        step = 1 / max(steps_per_time / steps, 1 / self.relaxation.time)
        return float(f"{step:.2g}")  # so that rounding on another machine gives the same step

    def best_estimator(self, basis: Array) -> Estimator:
        dynamics, size = self.dynamics, self.dynamics.system.modes
        estimator = Estimator(find_symmetries(dynamics, self.densities))
        if not dynamics.interaction:
            return estimator
        quantities = replace(self._quantities, estimator=estimator)
        main = quantities.averaged[:, quantities.main].T
        one, two = two_body.control_operators(
            dynamics,
            basis,
            self.relaxation.density,
            one_body.operator_of(main[:, : size**2].reshape(-1, size, size)),
            main[:, size**2 : size**2 + len(self.densities)],
            self.densities,
        )
        if not len(one):
            return estimator
        steps = _STEPS_PER_MEASURING_STEP * two_body.measuring_cost(dynamics, basis)
        step = self._time_of(max(steps, _STEPS_BETWEEN_SAMPLES))
        return replace(estimator, one=one, two=two, sample_step=step)

    def plan(self, basis: Array | None = None) -> OperatorSet:
        plan, one, two = super().plan(basis), self.estimator.one, self.estimator.two
        if one is None or two is None:
            return plan
        return replace(plan, controls=two_body.controls_of(self.dynamics, plan.basis, one, two))

    def cpu_trajectories(self, tolerance: float | None) -> int:
        if not self.estimator.controls:
            return super().cpu_trajectories(tolerance)
        ratio = _VARIANCE_OF_A_TRAJECTORY**0.5 / (tolerance or DEFAULT_TOLERANCE)
        useful = int(min(ratio, 1e3) ** 2)
        return 1 << max(useful, _FEWEST_TRAJECTORIES).bit_length() - 1

    @property
    def result_size(self) -> float:
        return float(np.abs(self._quantities.plain[:, self._quantities.main]).max()) or 1.0

    @property
    def is_exact(self) -> bool:
        return self.control_variates and not self.dynamics.interaction

    @property
    def needs_potentials(self) -> bool:
        return self.control_variates

    @property
    def first_controlled_sample(self) -> int:
        """The earlier ones belong to the burn-in in any case."""
        return int(self._least_burn_in)

    def features(self, plan: OperatorSet, records: Array) -> Array:
        """Those of `one_body`, and then the two-body controls."""
        plain, controls = np.split(records, [one_body.record_size(plan)], axis=-1)
        parts = plain @ one_body.feature_map(plan), controls * self.dynamics.energy_scale
        return np.concatenate(parts, axis=-1)

    def empty_tally(self, sizes: Array) -> Tally:
        return Tally(sizes, np.zeros((len(sizes), 0, len(self._quantities.plain))), 1)

    def next_epoch(self, tally: Tally) -> Epoch:
        blocks = tally.sums.shape[1]
        # Two-body controls need few blocks, so 8 more would often be far more than is missing.
        more = 4 if self.estimator.controls else 8
        return Epoch(blocks * tally.repeats, more if blocks else self.slots, tally.repeats)

    def absorb(self, tally: Tally, epoch: Epoch, features: Array) -> Tally:
        return series.append_blocks(tally, features[:, : epoch.slots], self._quantities.watched)

    def length(self, tally: Tally) -> int:
        return int(tally.sums.shape[1] * tally.repeats)

    def assess(self, tally: Tally, tolerance: float | None) -> Verdict:
        length = self.length(tally)
        samples = length * tally.trajectories
        enough = max(tally.jumps / _LEAST_JUMPS, samples / _SAMPLES_WITHOUT_JUMPS)
        warmed = min(enough, length / (2 * self._least_burn_in), 1)
        burn_in = self._burn_in(tally) if warmed == 1 else None
        if burn_in is None or not burn_in.settled:
            return Verdict(False, warmed / 2)
        burn_in, found = self._lengthened(tally, burn_in)
        if not burn_in.settled:
            return Verdict(False, warmed / 2)
        goal = tolerance or DEFAULT_TOLERANCE
        verdict = Verdict.of(found.largest_error, goal, length, burn_in.blocks * tally.repeats)
        if not self.estimator.controls:
            return verdict
        # An error that comes from one large event falls as 1/length, so it pays to look early.
        return replace(verdict, next_check=(length + verdict.next_check) // 2)

    def evaluate(self, tally: Tally) -> Outcome:
        if not tally.sums.shape[1]:
            tally = replace(tally, sums=np.zeros((len(tally.sizes), 2, tally.sums.shape[2])))
        burn_in = self._burn_in(tally)
        if self.estimator.controls:
            burn_in, _ = self._lengthened(tally, burn_in)
        found, _ = self._estimate(tally, burn_in.blocks, slice(None))
        densities = self._quantities.of_densities
        main_count = self._quantities.plain[:, self._quantities.main].shape[1]
        watched = tally.means()[:, burn_in.blocks :] @ self._quantities.watched
        lengths, errors = series.binning_errors(tally, watched)
        time_per_block = tally.repeats * self.sample_step
        warning = Kind.NOT_STATIONARY.warning(
            f"the run ended after {self.length(tally) * self.sample_step:.3g} time units, "
            "before it was shown "
            "to be stationary, so the result may be off by more than its error; let it run longer"
        )
        return Outcome(
            {
                "one_body": one_body.as_matrix(self.dynamics, found[: densities.start]),
                "densities": found[densities],
                "observables": found[densities.stop :],
            },
            {
                "burn_in": np.array(burn_in.blocks * time_per_block),
                "bin_time": lengths * self.sample_step,
                "bin_error": errors[:, :main_count].max(axis=1),
            },
            () if burn_in.settled else (warning,),
        )

    @property
    def _least_burn_in(self) -> float:
        return BURN_IN * self.relaxation.time / self.sample_step

    def _of_order_one(self, tally: Tally) -> tuple[Tally, Array]:
        """The tally and the watched quantities, scaled so that their rounding is alike."""
        watched = self._quantities.watched
        largest = np.abs(watched).max(axis=0)
        unit, scales = watched / np.maximum(largest, 1e-300), largest**2 + 1e-300
        scaled = replace(tally, binning=tally.binning / scales) if len(tally.binning) else tally
        return scaled, unit

    def _burn_in(self, tally: Tally) -> series.BurnIn:
        """More trajectories make the error smaller, but not what is left of the start. With
        two-body controls that would show, so each doubling adds a correlation time."""
        doublings = np.log2(tally.trajectories / _TRAJECTORIES_OF_LEAST_BURN_IN)
        correlation_times = BURN_IN + (max(doublings, 0) if self.estimator.controls else 0)
        return series.find_burn_in(
            *self._of_order_one(tally), self._least_burn_in, self.rounding, correlation_times
        )

    def _lengthened(self, tally: Tally, burn_in: series.BurnIn) -> tuple[series.BurnIn, Samples]:
        """The burn-in after which the main quantities show no drift even with two-body controls,
        and their estimate. A drift that has just sunk into the noise still shifts the mean by up to
        two errors, so the burn-in then gets half as much again."""
        half = tally.sums.shape[1] // 2
        while True:
            found, drifts = self._estimate(tally, burn_in.blocks, self._quantities.main)
            longer = self.estimator.controls and (drifts or burn_in.after_drift)
            if not (burn_in.settled and longer):
                return burn_in, found
            blocks = 2 * burn_in.blocks if drifts else 3 * burn_in.blocks // 2
            burn_in = series.BurnIn(min(blocks, half), blocks <= half, drifts)

    def _estimate(self, tally: Tally, burn_in: int, which: slice) -> tuple[Samples, bool]:
        """Of some quantities; and whether two-body controls bring out a drift in them."""
        quantities, plain = self._quantities.averaged[:, which], self._quantities.plain[:, which]
        units, sizes = series.as_units(tally.means()[:, burn_in:], tally.sizes)
        weights = sizes * float(units.shape[1] * tally.repeats)
        values = units @ quantities
        unseen = min(2 * self._event_samples(tally, burn_in) / weights.sum(), 0.5)
        floor = rare_event_floor(values.mean(axis=1), unseen)
        if self.control_variates:
            features = units.mean(axis=1)[:, : self._quantities.plain_features]
            if self._may_miss_events(features, unseen):
                floor = np.full_like(floor, unseen)
            share = self._controls_share(units, values, tally.repeats, sizes.mean())
            values = values - share
        floor *= np.abs(quantities).max(axis=0)
        if self.control_variates and self.estimator.controls:
            # These runs are short, and what the controls leave has long tails.
            floor = np.maximum(floor, repeated_event_floor(values.mean(axis=1)))
            floor = np.maximum(floor, unexplained_mean(share.mean(axis=1)))
        rounding = self.rounding * np.abs(plain).max(axis=0)
        means = values.mean(axis=1) + self._quantities.constant[which]
        found = Samples(means, weights, floor + rounding)
        testable = len(tally.sizes) >= series.LEAST_UNITS and values.shape[1] > 1
        if not (testable and self.estimator.controls):
            return found, False
        return found, series.drifts(values / np.maximum(rounding, 1e-300), sizes, 1.0)

    def _event_samples(self, tally: Tally, burn_in: int) -> float:
        """How long an unseen event would have lasted: about a relaxation time. The interaction can
        make that far longer, and the short runs with two-body controls must allow for it."""
        free = self.relaxation.time / self.sample_step
        if not self.estimator.controls:
            return free
        scaled, unit = self._of_order_one(tally)
        means = tally.means()[:, burn_in:] @ unit
        return max(free, series.correlation_samples(scaled, means, self.rounding))

    def _may_miss_events(self, means: Array, unseen: float) -> bool:
        """Whether the units have seen too little of the interaction for the controls to be trusted.
        With two-body controls a run may be so short that it never enters a long-lived state."""
        if one_body.interaction_is_rare(self.dynamics, means, self.rounding):
            return True
        if not self.estimator.controls:
            return False
        least = one_body.least_probability(self.dynamics, self.densities, means.mean(axis=0))
        return least < _LEAST_VISITS * unseen

    def _controls_share(self, units: Array, values: Array, repeats: int, size: float) -> Array:
        """[unit, block, quantity], for blocks of `repeats` samples of `size` trajectories."""
        controls = self._quantities.controls(units)
        if count := self.estimator.controls:
            # One that is far from its mean of zero is waiting for an event that has not come yet.
            two_body_controls = controls[..., -count:]
            two_body_controls *= unexplained_mean(two_body_controls.mean(axis=1)) == 0
            two_body_controls *= _EVENT / _TWO_BODY_EVENT
        length = min(-(-_SAMPLES_PER_CONTROL_BLOCK // repeats), units.shape[1])
        # Long blocks give the best coefficients, but only if there are enough of them.
        needed = _BLOCKS_PER_CONTROL * max(controls.shape[-1], 1)
        affordable = len(units) * units.shape[1] // needed
        length = int(np.clip(affordable, 1, length))
        cuts = np.linspace(0, units.shape[1], units.shape[1] // length + 1).astype(int)
        lengths = np.diff(cuts)
        long_values, long_controls = (
            np.add.reduceat(a, cuts[:-1], axis=1) / lengths[:, None] for a in (values, controls)
        )
        block_time = lengths.mean() * repeats * self.sample_step * size
        # Without interaction the best coefficients are exact, and need no caution.
        event = _EVENT / block_time if self.dynamics.interaction else 0.0
        share = np.zeros_like(values)
        if controls.size:
            fits = coefficients_by_fold(long_values, long_controls, event, always_centred=count > 0)
            for fold, coefficients in fits:
                share[fold] = controls[fold] @ coefficients
        return share
