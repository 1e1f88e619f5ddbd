"""The cost of a fit as a sum of squares, on a grid that follows the bath's poles.

The bath's hybridization is a low polynomial on each panel of the grid. So the lead may be replaced
by its projection on those polynomials: however sharp or noisy it is, that changes the cost by a
known constant.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.interruptions import look_up
from gpuamea.base.quadrature import nodes_and_weights, project
from gpuamea.baths.positive.ansatz import Ansatz
from gpuamea.baths.target import FINEST, Target

_ORDER = 5
_FREE_LEVELS = 1.1


@dataclass(frozen=True)
class Cost:
    """Valid for baths near those that it was made for."""

    ansatz: Ansatz
    omega: Array
    scale: Array  # of the residuals
    mixing: Array | None  # see Target.mixing
    goal: Array  # [part, frequency]
    integrals: Array  # [(part, frequency), residual]: see Target.kernels
    integral_goals: Array
    free_levels: Array  # the range in which a level costs nothing
    unresolved: float  # the part of χ² that the projection leaves out
    rate_penalty: float

    @staticmethod
    def around(target: Target, ansatz: Ansatz, parameters: Array) -> "Cost":
        edges = target.panels(np.linalg.eigvals(ansatz.matrix(parameters)).ravel(), 0.9)
        return Cost._on_panels(target, ansatz, tuple(edges.tolist()))

    @staticmethod
    @lru_cache(maxsize=2)  # most rounds of a fit leave the panels as they were
    def _on_panels(target: Target, ansatz: Ansatz, panels: tuple[float, ...]) -> "Cost":
        edges = np.array(panels)
        x, weights = nodes_and_weights(edges, _ORDER)
        fine, fine_weights = nodes_and_weights(np.union1d(edges, target.edges), _ORDER)
        lead = target.values(np.tan(fine))
        integral_goals = lead.ravel() @ target.kernels(
            np.tan(fine), fine_weights / np.cos(fine) ** 2
        )
        lead = _mixed(target.mixing(np.tan(fine), ansatz.sites), lead)
        lead = lead * np.sqrt(target.weight(np.tan(fine))) / np.cos(fine)

        goal = project(edges, fine, lead * fine_weights, _ORDER) * np.sqrt(weights)

        unresolved = max(float(np.sum(lead**2 * fine_weights) - np.sum(goal**2)), 1e-16)
        scale = np.sqrt(weights * target.weight(np.tan(x))) / np.cos(x)
        return Cost(
            ansatz=ansatz,
            omega=np.tan(x),
            scale=scale,
            mixing=target.mixing(np.tan(x), ansatz.sites),
            goal=goal,
            integrals=target.kernels(np.tan(x), weights / np.cos(x) ** 2),
            integral_goals=integral_goals,
            free_levels=_FREE_LEVELS * np.array([min(target.band[0], -1), max(target.band[1], 1)]),
            unresolved=unresolved,
            rate_penalty=target.options.rate_penalty,
        )

    def value(self, parameters: Array) -> Array:
        """The logarithm of the weighted misfit, plus the penalty on rates."""
        values, _ = self.ansatz.evaluate(parameters, self.omega, jacobian=False)
        return self._total(parameters, self._square(*self._residuals(values)))

    def verdict(self, parameters: Array) -> Array:
        """The value; but infinite for a bath with a spike that is too narrow for any grid.

        A pole of width γ and residue w adds about w²/γ to χ².
        """
        poles, right = np.linalg.eig(self.ansatz.matrix(parameters))
        couplings = self.ansatz.split(parameters)[1][..., None]
        residues = np.abs(right.mT @ couplings * np.linalg.solve(right, couplings))[..., 0]
        widths = np.abs(poles.imag)
        hidden = (widths < FINEST) & (residues**2 > FINEST * widths)
        return np.where(hidden.any(axis=1), np.inf, self.value(parameters))

    def expansion(self, parameters: Array) -> tuple[Array, Array, Array]:
        """The value, its gradient, and the Gauss-Newton approximation of its Hessian."""
        values, slopes = self.ansatz.evaluate(parameters, self.omega, jacobian=True)
        residuals, integrals = self._residuals(values)
        square = self._square(residuals, integrals)
        integral_slopes = slopes.reshape(*parameters.shape, -1) @ self.integrals
        slopes = _mixed(self.mixing, slopes)
        slopes *= self.scale
        jacobian = slopes.reshape(*parameters.shape, -1)
        gradient = jacobian @ residuals.reshape(len(parameters), -1, 1)
        gradient = 2 * (gradient + integral_slopes @ integrals[..., None])[..., 0] / square[:, None]
        hessian = 2 * jacobian @ jacobian.mT + 2 * integral_slopes @ integral_slopes.mT
        hessian /= square[:, None, None]
        excess = self._excess(parameters)
        curvature = 2 * self.rate_penalty * (excess != 0)[..., None] * np.eye(parameters.shape[1])
        return (
            self._total(parameters, square),
            gradient + 2 * self.rate_penalty * excess,
            hessian + curvature,
        )

    def _excess(self, parameters: Array) -> Array:
        """What makes sampling slow, as numbers to be squared: H, whose squares add up to
        tr(Γ1 + Γ2), and how far a level lies outside the band."""
        excess, n = parameters.copy(), self.ansatz.sites
        excess[:, :n] -= np.clip(excess[:, :n], *self.free_levels)
        excess[:, n : 2 * n] = 0
        return excess

    def _residuals(self, values: Array) -> tuple[Array, Array]:
        return (
            _mixed(self.mixing, values) * self.scale - self.goal,
            values.reshape(len(values), -1) @ self.integrals - self.integral_goals,
        )

    def _square(self, residuals: Array, integrals: Array) -> Array:
        squares = np.sum(residuals**2, axis=(1, 2)) + np.sum(integrals**2, axis=1)
        return np.asarray(squares + self.unresolved)

    def _total(self, parameters: Array, square: Array) -> Array:
        look_up()
        total = np.log(square) + self.rate_penalty * np.sum(self._excess(parameters) ** 2, axis=1)
        return np.where(np.isfinite(total), total, np.inf)


def _mixed(mixing: Array | None, parts: Array) -> Array:
    if mixing is None:
        return parts
    return np.asarray(np.einsum("pqf,...qf->...pf", mixing, parts))
