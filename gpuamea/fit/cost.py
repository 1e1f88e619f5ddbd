"""The cost of a fit as a sum of squares, on a grid that follows the bath's poles.

Frequencies are mapped to x = arctan((ω − centre)/D), which makes the tails finite and smooth. The
bath's hybridization is a low polynomial on each panel of the grid. So the lead may be replaced by
its projection on those polynomials: however sharp or noisy it is, that changes the cost by a known
constant.
"""

from dataclasses import dataclass

import numpy as np

from gpuamea.arrays import Array
from gpuamea.errors import InputError
from gpuamea.fit.bath import AuxiliaryBath, FitOptions
from gpuamea.fit.model import Model
from gpuamea.leads.lead import Lead
from gpuamea.quadrature import gauss_rule, nodes_and_weights, refine

_ORDER = 5
_FINEST = 1e-6  # the narrowest pole that a grid resolves
_FREE_LEVELS = 1.1
_MOST_BREAKPOINTS = 4000


class Target:
    """A lead in units where its band is (−1, 1) and its typical Γ is 1."""

    def __init__(self, lead: Lead, options: FitOptions) -> None:
        self.lead, self.options = lead, options
        low, high = lead.band()
        self.centre, self.width = (high + low) / 2, (high - low) / 2
        window = options.window or np.inf
        self.ends = np.arctan(self.reduced(np.array([-window, window])))
        edges = np.arctan(self.reduced(lead.breakpoints()))
        self.all_edges = np.union1d(np.clip(edges, *self.ends), self.ends)
        self.edges = self.all_edges[:: 1 + len(edges) // _MOST_BREAKPOINTS]
        self.fermi_edges = self.reduced(lead.fermi_edges())
        self.fermi_weight = options.fermi_weight or 1.0
        self.fermi_width = options.fermi_width / self.width if options.fermi_width else 0.1
        x, weights = nodes_and_weights(self.all_edges, 2)
        gamma = -lead.imaginary_parts(self.centre + self.width * np.tan(x))[0]
        if not gamma.any():
            raise InputError(
                f"the lead has no weight within the fit window of ±{window:g}; widen it"
            )
        self.height = float(np.sum(weights * gamma**2) / np.sum(weights * gamma))

    def reduced(self, omega: Array) -> Array:
        return (omega - self.centre) / self.width

    def values(self, omega: Array) -> Array:
        return np.asarray(
            np.array(self.lead.imaginary_parts(self.centre + self.width * omega)) / self.height
        )

    def is_symmetric(self) -> bool:
        """Whether Im Δ^R is even in ω and Im Δ^K odd."""
        omega = np.tan(nodes_and_weights(self.edges, 2)[0])
        mismatch = self.values(omega) - self.values(-omega) * [[1], [-1]]
        return abs(self.centre) < 1e-9 * self.width and bool(np.abs(mismatch).max() < 1e-6)

    def weight(self, omega: Array) -> Array:
        distance = np.abs(omega[:, None] - self.fermi_edges.real).min(axis=1) / self.fermi_width
        near_fermi = 1 + (self.fermi_weight - 1) / (1 + distance**2)
        return np.asarray(near_fermi * np.where(np.abs(omega) > 1, self.options.outside_weight, 1))

    def panels(self, poles: Array, ratio: float) -> Array:
        """Edges in x that resolve the poles and the weight."""
        edges = np.union1d(np.clip(np.linspace(-np.pi / 2, np.pi / 2, 9), *self.ends), self.ends)
        if self.fermi_weight != 1:
            poles = np.append(poles, self.fermi_edges.real - 1j * self.fermi_width)
        poles = poles.real - 1j * np.maximum(np.abs(poles.imag), _FINEST)
        with np.errstate(divide="ignore", invalid="ignore"):
            mapped = np.arctan(poles)
        mapped = mapped[np.isfinite(mapped)]
        return refine(edges, np.concatenate([mapped - np.pi, mapped, mapped + np.pi]), ratio)

    def chi(self, bath: AuxiliaryBath) -> float:
        """The paper's χ, by direct solves on a much finer grid than the fit's."""
        edges = np.union1d(self.panels(self.reduced(bath.poles()), 0.25), self.all_edges)
        x, weights = nodes_and_weights(edges, 6 if len(edges) < _MOST_BREAKPOINTS else 2)
        total = 0.0
        for first in range(0, len(x), 8192):
            part = slice(first, first + 8192)
            omega = self.centre + self.width * np.tan(x[part])
            misses = np.imag(bath.hybridization(omega)) - self.lead.imaginary_parts(omega)
            total += np.sum(misses**2 * weights[part] / np.cos(x[part]) ** 2)
        return float(np.sqrt(total * self.width))


@dataclass(frozen=True)
class Cost:
    """Valid for baths near those that it was made for."""

    model: Model
    omega: Array
    scale: Array  # of the residuals
    goal: Array  # [part, frequency]
    unresolved: float  # the part of χ² that the projection leaves out
    rate_penalty: float

    @staticmethod
    def around(target: Target, model: Model, parameters: Array) -> "Cost":
        edges = target.panels(np.linalg.eigvals(model.matrix(parameters)).ravel(), 0.9)
        x, weights = nodes_and_weights(edges, _ORDER)
        fine, fine_weights = nodes_and_weights(np.union1d(edges, target.edges), _ORDER)
        lead = target.values(np.tan(fine)) * np.sqrt(target.weight(np.tan(fine))) / np.cos(fine)

        firsts = np.searchsorted(fine, edges[:-1])
        panel = np.repeat(np.arange(len(firsts)), np.diff(firsts, append=len(fine)))
        widths = np.diff(edges)
        legendre = np.polynomial.legendre.legvander(
            2 * (fine - edges[panel]) / widths[panel] - 1, _ORDER - 1
        )
        moments = np.add.reduceat((lead * fine_weights)[..., None] * legendre, firsts, axis=1)
        at_nodes = np.polynomial.legendre.legvander(gauss_rule(_ORDER)[0], _ORDER - 1)
        projected = (moments * (2 * np.arange(_ORDER) + 1) / widths[:, None]) @ at_nodes.T
        goal = projected.reshape(2, -1) * np.sqrt(weights)

        unresolved = max(float(np.sum(lead**2 * fine_weights) - np.sum(goal**2)), 1e-16)
        scale = np.sqrt(weights * target.weight(np.tan(x))) / np.cos(x)
        return Cost(model, np.tan(x), scale, goal, unresolved, target.options.rate_penalty)

    def value(self, parameters: Array) -> Array:
        """ln χ² plus the penalty on rates."""
        values, _ = self.model.evaluate(parameters, self.omega, jacobian=False)
        return self._total(parameters, self._square(values * self.scale - self.goal))

    def verdict(self, parameters: Array) -> Array:
        """The value; but infinite for a bath with a spike that is too narrow for any grid.

        A pole of width γ and residue w adds about w²/γ to χ².
        """
        poles, right = np.linalg.eig(self.model.matrix(parameters))
        couplings = self.model.split(parameters)[1][..., None]
        residues = np.abs(right.mT @ couplings * np.linalg.solve(right, couplings))[..., 0]
        widths = np.abs(poles.imag)
        hidden = (widths < _FINEST) & (residues**2 > _FINEST * widths)
        return np.where(hidden.any(axis=1), np.inf, self.value(parameters))

    def expansion(self, parameters: Array) -> tuple[Array, Array, Array]:
        """The value, its gradient, and the Gauss-Newton approximation of its Hessian."""
        values, slopes = self.model.evaluate(parameters, self.omega, jacobian=True)
        residuals = values * self.scale - self.goal
        square = self._square(residuals)
        slopes *= self.scale
        jacobian = slopes.reshape(*parameters.shape, -1)
        gradient = (
            2 * (jacobian @ residuals.reshape(len(parameters), -1, 1))[..., 0] / square[:, None]
        )
        hessian = 2 * jacobian @ jacobian.mT / square[:, None, None]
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
        excess, n = parameters.copy(), self.model.sites
        excess[:, :n] -= np.clip(excess[:, :n], -_FREE_LEVELS, _FREE_LEVELS)
        excess[:, n : 2 * n] = 0
        return excess

    def _square(self, residuals: Array) -> Array:
        return np.asarray(np.sum(residuals**2, axis=(1, 2)) + self.unresolved)

    def _total(self, parameters: Array, square: Array) -> Array:
        total = np.log(square) + self.rate_penalty * np.sum(self._excess(parameters) ** 2, axis=1)
        return np.where(np.isfinite(total), total, np.inf)
