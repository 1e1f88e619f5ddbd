"""The noise of a current, from the jumps that feed and drain one bath."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuamea.base.arrays import Array, adjoint
from gpuamea.base.messages import Kind
from gpuamea.lindblad.mean_field import hartree_fock
from gpuamea.lindblad.questions import Noise
from gpuamea.lindblad.relaxation import steady_density
from gpuamea.solvers.trajectories.fock.operators import OperatorSet
from gpuamea.solvers.trajectories.measures import one_body
from gpuamea.solvers.trajectories.measures.measurement import Epoch, Measurement, Verdict
from gpuamea.solvers.trajectories.measures.steady import BURN_IN
from gpuamea.statistics.outcome import Outcome
from gpuamea.statistics.samples import Samples
from gpuamea.statistics.tally import Tally

# Set by judgement. A sample is taken once in a relaxation time.
_LAGS = 32
_SHORTEST_WINDOW = 3
_SKIPPED = 2 * BURN_IN  # samples
_LEAST_SAMPLES = 4000
_BY_CHANCE = 2.5  # standard errors, within which the lags beyond a window add nothing


@dataclass(frozen=True, eq=False, kw_only=True)
class Counting(Measurement):
    """A bath holds a bounded charge, so what it passes on is its gains less its losses.

    Most jumps are undone soon after, and would swamp that count. So the change of a control is
    added to it: the charge that the mean-field system, from the trajectory's present state, still
    has to pass. That is bounded too, and leaves increments Y that are nearly uncorrelated. The
    noise is the sum of their covariances over a window of lags, per unit of time.

    A group's rows in the tally are: its latest Y, the sums of Y_k Y_(k+lag), and (ΣY, the control).
    """

    question: Noise

    @cached_property
    def sample_step(self) -> float:
        return float(f"{self.relaxation.time:.2g}")

    @property
    def result_size(self) -> float:
        return self.dynamics.energy_scale

    @property
    def counted(self) -> Array:
        """What each channel adds to the count."""
        inside = np.isin(np.arange(self.dynamics.system.modes), self.question.bath)
        losses, gains = self.dynamics.losses, self.dynamics.gains
        return np.append(-1 * losses[:, inside].any(axis=1), gains[:, inside].any(axis=1))

    @cached_property
    def _mean_field(self) -> tuple[Array, float]:
        """The control, as weights on the one-body matrix; and the mean count in a step."""
        dynamics, density = self.dynamics, hartree_fock(self.dynamics)
        inside = np.isin(np.arange(len(density)), self.question.bath)
        rates = (dynamics.loss + dynamics.gain) * np.outer(inside, inside)
        retarded = dynamics.retarded + dynamics.interaction.mean_field(density)
        retarded -= 1e-9j * dynamics.energy_scale * np.eye(len(density))
        control = steady_density(-adjoint(retarded), -rates)
        current = 2 * (np.diag(dynamics.gain) @ inside - np.trace(rates @ density)).real
        return one_body.operator_row(control), float(f"{current * self.sample_step:.3g}")

    def record_size(self, plan: OperatorSet) -> int:
        return super().record_size(plan) + 1

    def features(self, plan: OperatorSet, records: Array) -> Array:
        to_one_body = one_body.feature_map(plan)[:, : self.dynamics.system.modes**2]
        weights = to_one_body @ self._mean_field[0]
        return np.stack([records[..., -1], np.sum(records[..., :-1] * weights, axis=-1)], axis=-1)

    def empty_tally(self, sizes: Array) -> Tally:
        return Tally(sizes, np.zeros((len(sizes), 3, _LAGS)), 0)

    def next_epoch(self, tally: Tally) -> Epoch:
        return Epoch(tally.repeats, self.slots)

    def absorb(self, tally: Tally, epoch: Epoch, features: Array) -> Tally:
        sums = tally.sums.copy()
        latest, products, rest = sums.swapaxes(0, 1)
        for slot in range(epoch.slots):
            count, control = features[:, slot].T
            if epoch.first_sample + slot >= _SKIPPED:
                latest[:] = np.roll(latest, 1, axis=1)
                latest[:, 0] = count + control - rest[:, 1] - tally.sizes * self._mean_field[1]
                products += latest[:, :1] * latest
                rest[:, 0] += latest[:, 0]
            rest[:, 1] = control
        return replace(tally, sums=sums, repeats=epoch.end_sample)

    def assess(self, tally: Tally, tolerance: float | None) -> Verdict:
        used = tally.repeats - _SKIPPED
        if used < 4 * _SHORTEST_WINDOW or used * len(tally.sizes) < _LEAST_SAMPLES:
            return Verdict(False, 0.0)
        noise, closed = self._estimate(tally)
        if not closed and used < 2 * _LAGS:
            return Verdict(False, 0.5)
        goal = tolerance or self.question.default_tolerance([noise])
        return Verdict.of(noise.largest_error, goal, tally.repeats, _SKIPPED)

    def evaluate(self, tally: Tally) -> Outcome:
        noise, closed = self._estimate(tally)
        warning = Kind.SHORT_COUNTING.warning(
            "the current stays correlated for longer than the noise was summed, so the noise may "
            "be off by more than its error; let it run longer, or use --method ci"
        )
        return Outcome({"noise": noise}, warnings=() if closed else (warning,))

    def _estimate(self, tally: Tally) -> tuple[Samples, bool]:
        """The window grows until the lags beyond it add nothing; says whether that happened."""
        used = tally.repeats - _SKIPPED
        weights, zero = np.full(len(tally.sizes), float(max(used, 1))), np.zeros(())
        if used < 2:
            return Samples(weights * np.nan, weights, zero), False
        lags = np.arange(min(_LAGS, used // 2))
        own = tally.sums[:, 2, :1] / used
        shared = tally.sizes[:, None] * own.sum() / tally.trajectories
        covariances = tally.sums[:, 1, lags] / (used - lags) - 2 * own * shared + shared**2
        covariances *= np.where(lags, 2, 1) / (tally.sizes[:, None] * self.sample_step)
        # A charge may be passed so rarely that no trajectory has shown it yet.
        unseen = np.array(1 / (tally.trajectories * used * self.sample_step))

        def total(first: int, end: int) -> Samples:
            return Samples(covariances[:, first:end].sum(axis=1), weights, unseen)

        window = _SHORTEST_WINDOW + 1
        while 2 * window <= len(lags):
            beyond = total(window, 2 * window)
            if abs(beyond.mean) < _BY_CHANCE * beyond.error:
                return total(0, window), True
            window *= 2
        return total(0, window), False
