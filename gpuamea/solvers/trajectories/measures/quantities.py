"""What a steady state reports, watches and subtracts: all are linear in its features."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.lindblad.system import Dynamics
from gpuamea.solvers.trajectories.measures import one_body
from gpuamea.solvers.trajectories.measures.estimator import Estimator
from gpuamea.statistics.controls import independent_columns


@dataclass(frozen=True, eq=False)
class Quantities:
    """The free entries of C, the `densities`, and the values Σ O_ij ⟨c_i†c_j⟩ of `operators`.

    Matrices are [feature, quantity]. The features are those of `one_body`, and then the estimator's
    two-body controls.
    """

    dynamics: Dynamics
    densities: tuple[tuple[int, ...], ...]
    operators: tuple[Array, ...]
    aims_at_densities: bool
    estimator: Estimator

    @cached_property
    def plain_features(self) -> int:
        modes = self.dynamics.system.modes
        return modes**2 + len(self.densities) + 2 * modes * len(self.dynamics.interacting)

    @cached_property
    def of_densities(self) -> slice:
        free = len(one_body.free_entries(self.dynamics))
        return slice(free, free + len(self.densities))

    @cached_property
    def main(self) -> slice:
        """Those that the tolerance is on."""
        first, last = self.of_densities.start, self.of_densities.stop
        if self.operators:
            return slice(first if self.aims_at_densities else last, None)
        return slice(last if self.aims_at_densities else first)

    @cached_property
    def plain(self) -> Array:
        size = self.dynamics.system.modes**2
        identity = np.eye(self.plain_features + self.estimator.controls)
        entries = one_body.free_features(self.dynamics, len(self.densities))
        observables = (identity[:, :size] @ one_body.operator_row(op) for op in self.operators)
        return np.column_stack([identity[:, entries], *observables])

    @cached_property
    def averaged(self) -> Array:
        """Over the symmetries, but for the `constant`. One that they fix has only zeros."""
        return self._average(self.plain)

    @cached_property
    def constant(self) -> Array:
        constant = self._symmetrisation[1]
        return np.asarray(constant @ self.plain[: len(constant)])

    @cached_property
    def watched(self) -> Array:
        """What must not drift: the main quantities, with every occupation among them.

        The interaction can trap the impurity in some state for a long time. Symmetries may average
        that out of the occupations, so the densities must then show it.
        """
        if not self.operators:
            return self.averaged
        modes = self.dynamics.system.modes
        occupations = np.eye(len(self.plain))[:, : modes**2 : modes + 1]
        columns = [self.averaged[:, self.main], self._average(occupations)]
        if self.estimator.symmetries and not self.aims_at_densities:
            columns.append(self.averaged[:, self.of_densities])
        return np.hstack(columns)

    def controls(self, features: Array) -> Array:
        """The time derivatives of those entries of C that the symmetries leave independent, and
        then the two-body controls."""
        plain, two_body = np.split(features, [self.plain_features], axis=-1)
        matrix, constant = self._one_body_controls
        return np.concatenate([plain @ matrix + constant, two_body], axis=-1)

    @cached_property
    def _one_body_controls(self) -> tuple[Array, Array]:
        constant = one_body.controls(self.dynamics, np.zeros(self.plain_features))
        matrix = one_body.controls(self.dynamics, np.eye(self.plain_features)) - constant
        if not self.estimator.symmetries:
            return matrix, constant
        free = one_body.free_entries(self.dynamics)
        averaged = self._symmetrisation[0][np.ix_(free, free)]
        averaged = averaged[:, independent_columns(averaged)]
        return matrix @ averaged, constant @ averaged

    @cached_property
    def _symmetrisation(self) -> tuple[Array, Array]:
        return one_body.symmetrisation(self.dynamics, self.densities, self.estimator.symmetries)

    def _average(self, quantities: Array) -> Array:
        matrix = self._symmetrisation[0]
        found = np.vstack([matrix @ quantities[: len(matrix)], quantities[len(matrix) :]])
        return np.asarray(found * (np.abs(found) > 1e-11 * np.abs(quantities).max(axis=0)))
