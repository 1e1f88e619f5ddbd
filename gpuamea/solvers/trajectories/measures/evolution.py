"""Observables against time, from a given start."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.lindblad.questions import DEFAULT_TOLERANCE
from gpuamea.lindblad.symmetries import find_symmetries
from gpuamea.solvers.trajectories.fock.operators import OperatorSet
from gpuamea.solvers.trajectories.measures import one_body
from gpuamea.solvers.trajectories.measures.estimator import Estimator
from gpuamea.solvers.trajectories.measures.measurement import Epoch, Realisations, Start
from gpuamea.statistics.outcome import Outcome
from gpuamea.statistics.samples import Samples
from gpuamea.statistics.tally import Tally

# Close to a pure state there is little noise, and the errors of the steps add up.
_TIGHTER_STEPS = 30  # divides the Krylov tolerance; by judgement


@dataclass(frozen=True, eq=False, kw_only=True)
class Evolution(Realisations):
    """Finds `one_body` and `densities` at the `times`, from the Gaussian state with `density`."""

    density: Array

    @cached_property
    def start(self) -> Start:
        return Start.with_density(self.dynamics, self.density)

    @property
    def memory(self) -> float:
        return float(self.times[-1])

    def best_estimator(self, basis: Array) -> Estimator:
        return Estimator(find_symmetries(self.dynamics, self.densities, self.density))

    def feature_count(self) -> int:
        return len(self._kept)

    def features(self, plan: OperatorSet, records: Array) -> Array:
        return np.asarray(records @ np.ascontiguousarray(one_body.feature_map(plan)[:, self._kept]))

    @cached_property
    def _kept(self) -> list[int]:
        return one_body.free_features(self.dynamics, len(self.densities))

    @cached_property
    def _symmetrisation(self) -> tuple[Array, Array]:
        group = self.estimator.symmetries
        matrix, constant = one_body.symmetrisation(self.dynamics, self.densities, group)
        return matrix[np.ix_(self._kept, self._kept)], constant[self._kept]

    def krylov_tolerance(self, trajectories: int, epoch: Epoch) -> float:
        return super().krylov_tolerance(trajectories, epoch) / _TIGHTER_STEPS

    def error_and_goal(self, tally: Tally, tolerance: float | None) -> tuple[float, float]:
        return self._estimate(tally).largest_error, tolerance or DEFAULT_TOLERANCE

    def evaluate(self, tally: Tally) -> Outcome:
        found, free = self._estimate(tally), len(one_body.free_entries(self.dynamics))
        matrix = one_body.as_matrix(self.dynamics, found[:, :free])
        return Outcome({"one_body": matrix, "densities": found[:, free:]})

    def _estimate(self, tally: Tally) -> Samples:
        values, weights = tally.means(), tally.weights
        # Any entry may hide an event that no realisation has had yet, unless the start is certain.
        floor = np.full(values.shape[1:], 1 / weights.sum())
        if self.estimator.symmetries and tally.repeats:
            matrix, constant = self._symmetrisation
            values = values @ matrix + constant
            floor *= matrix.any(axis=0)
        probabilities = self.start.probabilities
        floor[0] *= np.abs(probabilities * (1 - probabilities)).max() > self.rounding
        return Samples(values, weights, floor + self.rounding)
