"""The cost of a fit as a sum of squares, on a grid that follows the bath's poles.

The bath's hybridization is a low polynomial on each panel of the grid. So the lead may be replaced
by its projection on those polynomials: however sharp or noisy it is, that changes the cost by a
known constant.
"""

from functools import lru_cache

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.interruptions import look_up
from gpuamea.base.quadrature import nodes_and_weights, project
from gpuamea.baths.positive.ansatz import Ansatz
from gpuamea.baths.target import FINEST, Target

# Set by judgement.
_ORDER = 5  # Gauss points on each panel
_FREE_LEVELS = 1.1  # times the band: the range in which a level costs nothing


class Cost:
    """On `panels`, which are edges in x. It is valid for baths near those that they resolve."""

    def __init__(self, target: Target, ansatz: Ansatz, panels: tuple[float, ...]) -> None:
        # Misfit and penalty are both means over the channels.
        self.ansatz, self.rate_penalty = ansatz, target.options.rate_penalty / ansatz.channels
        sites = ansatz.sites // ansatz.channels
        band = np.array([min(target.band[0], -1), max(target.band[1], 1)])
        self.free_levels = _FREE_LEVELS * band

        edges = np.array(panels)
        x, weights = nodes_and_weights(edges, _ORDER)
        self.omega = np.tan(x)
        self.scale = np.sqrt(weights * target.weight(self.omega)) / np.cos(x)  # of the residuals
        self.mixing = target.mixing(self.omega, sites)
        self.integrals = target.kernels(self.omega, weights / np.cos(x) ** 2)

        # The lead itself, on a finer grid that resolves it too.
        fine, fine_weights = nodes_and_weights(np.union1d(edges, target.edges), _ORDER)
        omega = np.tan(fine)
        lead = target.values(omega)
        kernels = target.kernels(omega, fine_weights / np.cos(fine) ** 2)
        self.integral_goals = integrals_of(lead, kernels).ravel()
        lead = _mixed(target.mixing(omega, sites), lead)
        lead = lead * np.sqrt(target.weight(omega)) / np.cos(fine)
        self.goal = project(edges, fine, lead * fine_weights, _ORDER) * np.sqrt(weights)
        # The part of χ² that the projection leaves out.
        self.unresolved = max(float(np.sum(lead**2 * fine_weights) - np.sum(self.goal**2)), 1e-16)

    @staticmethod
    def around(target: Target, ansatz: Ansatz, parameters: Array) -> "Cost":
        edges = target.panels(np.linalg.eigvals(ansatz.matrix(parameters)).ravel())
        return _recent_cost(target, ansatz, tuple(edges.tolist()))

    def value(self, parameters: Array) -> Array:
        """The logarithm of the weighted misfit, plus the penalty on rates."""
        values, _ = self.ansatz.evaluate(parameters, self.omega, jacobian=False)
        return self._total(parameters, self._square(*self._residuals(values)))

    def verdict(self, parameters: Array) -> Array:
        """The value; but infinite for a bath with a spike that is too narrow for any grid.

        A pole of width γ and residue w adds about w²/γ to χ².
        """
        poles, right = np.linalg.eig(self.ansatz.matrix(parameters))
        couplings = self.ansatz.split(parameters)[1].reshape(*poles.shape, -1)
        readouts, drives = right.mT @ couplings.conj(), np.linalg.solve(right, couplings)
        residues = np.linalg.norm(readouts, axis=-1) * np.linalg.norm(drives, axis=-1)
        widths = np.abs(poles.imag)
        hidden = (widths < FINEST) & (residues**2 > FINEST * widths)
        return np.where(hidden.any(axis=1), np.inf, self.value(parameters))

    def expansion(self, parameters: Array) -> tuple[Array, Array, Array]:
        """The value, its gradient, and the Gauss-Newton approximation of its Hessian."""
        values, slopes = self.ansatz.evaluate(parameters, self.omega, jacobian=True)
        residuals, integrals = self._residuals(values)
        square = self._square(residuals, integrals)
        integral_slopes = integrals_of(slopes, self.integrals).reshape(*parameters.shape, -1)
        slopes = _mixed(self.mixing, slopes)
        slopes *= self.scale
        jacobian = slopes.reshape(*parameters.shape, -1)
        gradient = jacobian @ residuals[..., None]
        gradient = 2 * (gradient + integral_slopes @ integrals[..., None])[..., 0] / square[:, None]
        hessian = 2 * jacobian @ jacobian.mT + 2 * integral_slopes @ integral_slopes.mT
        hessian /= square[:, None, None]
        excess = self._excess(parameters)
        curvature = 2 * self.rate_penalty * (excess != 0)[..., None] * np.eye(parameters.shape[1])
        gradient += 2 * self.rate_penalty * excess
        return self._total(parameters, square), gradient, hessian + curvature

    def _excess(self, parameters: Array) -> Array:
        """What makes sampling slow, as numbers to be squared: H, whose squares add up to
        tr(Γ1 + Γ2), and how far a level lies outside the band."""
        excess, n = parameters.copy(), self.ansatz.sites
        excess[:, :n] -= np.clip(excess[:, :n], *self.free_levels)
        excess[:, n : self.ansatz.first_factor] = 0
        return excess

    def _residuals(self, values: Array) -> tuple[Array, Array]:
        residuals = _mixed(self.mixing, values) * self.scale - self.goal
        integrals = integrals_of(values, self.integrals).reshape(len(values), -1)
        return residuals.reshape(len(values), -1), integrals - self.integral_goals

    def _square(self, residuals: Array, integrals: Array) -> Array:
        squares = np.sum(residuals**2, axis=1) + np.sum(integrals**2, axis=1)
        return np.asarray(squares + self.unresolved)

    def _total(self, parameters: Array, square: Array) -> Array:
        look_up()
        total = np.log(square) + self.rate_penalty * np.sum(self._excess(parameters) ** 2, axis=1)
        return np.where(np.isfinite(total), total, np.inf)


_recent_cost = lru_cache(maxsize=2)(Cost)  # most rounds of a fit leave the panels as they were


def integrals_of(parts: Array, kernels: Array) -> Array:
    """[..., residual], from [..., (Im Δ^R, Im Δ^K), frequency] and a target's `kernels`."""
    return np.asarray(parts.reshape(*parts.shape[:-2], -1) @ kernels)


def _mixed(mixing: Array | None, parts: Array) -> Array:
    if mixing is None:
        return parts
    return np.asarray(np.einsum("pqf,...qf->...pf", mixing, parts))
