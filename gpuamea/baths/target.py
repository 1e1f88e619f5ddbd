"""A lead as the fit sees it: in reduced units, and with the weight of each frequency.

Frequencies are mapped to x = arctan((ω − centre)/width), which makes the tails finite and smooth.
"""

from functools import cached_property

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.errors import InputError
from gpuamea.base.limits import MAX_BATH_SITES
from gpuamea.base.quadrature import nodes_and_weights, refine
from gpuamea.baths.scales import EnergyScales
from gpuamea.baths.weights import ColdWeights, Whitening
from gpuamea.models.bath import AuxiliaryBath, FitOptions
from gpuamea.models.leads.lead import LESSER_AND_GREATER, Lead
from gpuamea.models.leads.matrices import imaginary_part

# Set by judgement.
FINEST = 1e-6  # the narrowest pole that a grid resolves
_FERMI_WIDTH = 0.1  # how far the weight at a Fermi edge reaches by default, under the paper's cost
_FIT_RATIO, _CHI_RATIO = 0.9, 0.25  # the most that a panel spans, over its distance from a pole
_MOST_BREAKPOINTS, _MOST_IN_GRID = 4000, 300  # of a long table: for a fit, and for `Target.grid`


class Target:
    """The lead's typical Γ is 1. The interval (−1, 1) is its band under the paper's cost, and under
    the cold cost the part of the band that the impurity feels.

    Without `scales`, the impurity is taken to be one level at the Fermi edge. The `units` of
    another target may be taken over. A matrix lead has the units and the weights of its trace.
    """

    def __init__(
        self,
        lead: Lead,
        options: FitOptions,
        scales: EnergyScales | None = None,
        units: "Target | None" = None,
    ) -> None:
        self.lead, self.options, self.scales, self._units = lead, options, scales, units
        band = np.array(lead.band())
        self.centre, self.width = (band[1] + band[0]) / 2, (band[1] - band[0]) / 2
        self.cold, fermi_width = None, options.fermi_width or None
        if options.cost == "cold":
            scales = scales or EnergyScales.of_one_level(lead)
            self.cold = ColdWeights.of(lead.fermi_window(), scales)
            middle = (self.cold.low + self.cold.high) / 2
            ends = middle + np.array([-1, 1]) * self.cold.extent
            felt = np.clip(band, *ends)
            if felt[1] - felt[0] > min(self.width, self.cold.extent):
                self.centre, self.width = (felt[1] + felt[0]) / 2, (felt[1] - felt[0]) / 2
            fermi_width = fermi_width or self.cold.onset
        if units:
            self.centre, self.width = units.centre, units.width
        self.band = self.reduced(band) if self.cold else np.array([-1.0, 1.0])
        self.fermi_width = _FERMI_WIDTH if fermi_width is None else fermi_width / self.width
        window = options.window or np.inf
        self.ends = np.arctan(self.reduced(np.array([-window, window])))
        edges = np.arctan(self.reduced(lead.breakpoints()))
        self.all_edges = np.union1d(np.clip(edges, *self.ends), self.ends)
        self.edges = self.all_edges[:: 1 + len(edges) // _MOST_BREAKPOINTS]
        self.fermi_edges = self.reduced(lead.fermi_edges())
        self.fermi_weight = options.fermi_weight or 1.0
        x, weights = nodes_and_weights(self.all_edges, 2)
        gamma = -lead.imaginary_parts(self.physical(np.tan(x)))[0]
        if not gamma.any():
            raise InputError(
                f"the lead has no weight within the fit window of ±{window:g}; widen it"
            )
        self.height = float(np.sum(weights * gamma**2) / np.sum(weights * gamma))
        self.height = units.height if units else self.height

    @cached_property
    def whitening(self) -> Whitening:
        """Of a matrix lead, by its mean Γ where the cost weighs it."""
        if self._units:
            return self._units.whitening
        x, weights = nodes_and_weights(np.union1d(self.panels(np.zeros(0)), self.edges), 2)
        gamma = -self.lead.matrix_parts(self.physical(np.tan(x)))[0]
        return Whitening(np.tensordot(weights * self.weight(np.tan(x)), gamma, 1))

    def reduced(self, omega: Array) -> Array:
        return np.asarray((omega - self.centre) / self.width)

    def physical(self, omega: Array) -> Array:
        return np.asarray(self.centre + self.width * omega)

    def values(self, omega: Array) -> Array:
        """[(Im Δ^R, Im Δ^K), frequency]. A matrix lead has that for each whitened component."""
        if self.lead.size > 1:
            parts = self.whitening.components(self.lead.matrix_parts(self.physical(omega)))
            return np.asarray(np.moveaxis(parts.real, -1, 0) / self.height)
        return np.asarray(np.array(self.lead.imaginary_parts(self.physical(omega))) / self.height)

    def is_symmetric(self) -> bool:
        """Whether Im Δ^R and the weight are even in ω, and Im Δ^K is odd. The symmetry of a
        matrix lead is not looked for."""
        if self.lead.size > 1:
            return False
        omega = np.tan(nodes_and_weights(self.edges, 2)[0])
        mismatch = self.values(omega) - self.values(-omega) * [[1], [-1]]
        if self.cold:
            weights = (self.cold.overall(self.physical(side * omega)) for side in (1, -1))
            mismatch = np.append(mismatch, np.subtract(*weights) / 1e4)
            pinned = np.sort(self.reduced(self.cold.pins.real))
            mismatch = np.append(mismatch, pinned + pinned[::-1])
        return abs(self.centre) < 1e-9 * self.width and bool(np.abs(mismatch).max() < 1e-6)

    def weight(self, omega: Array) -> Array:
        distance = np.abs(omega[:, None] - self.fermi_edges.real).min(axis=1) / self.fermi_width
        near_fermi = 1 + (self.fermi_weight - 1) / (1 + distance**2)
        outside = (omega < self.band[0]) | (omega > self.band[1])
        weight = near_fermi * np.where(outside, self.options.outside_weight, 1)
        return np.asarray(weight * self.cold.overall(self.physical(omega)) if self.cold else weight)

    def mixing(self, omega: Array, sites: int) -> Array | None:
        """[part, (Im Δ^R, Im Δ^K), frequency]: the two combinations whose misses are squared, if
        they are not those two themselves."""
        if not self.cold:
            return None
        factors = self.cold.leak_factors(self.physical(omega), sites)
        return np.asarray(LESSER_AND_GREATER[..., None] * factors[:, None])

    def kernels(self, omega: Array, weights: Array) -> Array:
        """[((Im Δ^R, Im Δ^K), frequency), residual]: the integrals over the miss that the cost adds
        as residuals of their own, with these quadrature weights. The first is the miss in Re Δ, and
        the others are the pinned leaks."""
        if not self.cold:
            return np.zeros((2 * len(omega), 1))
        physical = self.physical(omega)
        shift = np.outer([1, 0], self.cold.shift_kernel(physical))
        leaks = LESSER_AND_GREATER.T @ self.cold.leak_kernels(physical)
        kernels = np.concatenate([[shift], leaks]) * np.sqrt(self.width) * weights
        return np.asarray(kernels.reshape(len(kernels), -1).T)

    def panels(self, poles: Array, ratio: float = _FIT_RATIO) -> Array:
        """Edges in x that resolve the poles and the weight."""
        edges = np.linspace(-np.pi / 2, np.pi / 2, 9)
        if self.fermi_weight != 1:
            poles = np.append(poles, self.fermi_edges.real - 1j * self.fermi_width)
        if self.cold:
            poles = np.append(poles, self.reduced(self.cold.poles()))
        edges = np.union1d(np.clip(edges, *self.ends), self.ends)
        poles = poles.real - 1j * np.maximum(np.abs(poles.imag), FINEST)
        with np.errstate(divide="ignore", invalid="ignore"):
            mapped = np.arctan(poles)
        mapped = mapped[np.isfinite(mapped)]
        return refine(edges, np.concatenate([mapped - np.pi, mapped, mapped + np.pi]), ratio)

    def grid(self, bath: AuxiliaryBath) -> tuple[Array, Array]:
        """Reduced frequencies that resolve the lead and the bath, and their quadrature weights."""
        own = self.edges[:: 1 + len(self.edges) // _MOST_IN_GRID]
        x, weights = nodes_and_weights(np.union1d(self.panels(self.reduced(bath.poles())), own), 3)
        return np.tan(x), weights / np.cos(x) ** 2

    def weighted(self, parts: Array, omega: Array, weights: Array) -> Array:
        """From [..., (Im Δ^R, Im Δ^K), frequency] to the numbers whose squares the cost adds up."""
        if (mixing := self.mixing(omega, MAX_BATH_SITES)) is not None:
            parts = np.sum(mixing * parts[..., None, :, :], axis=-2)
        scaled = parts * np.sqrt(weights * self.weight(omega))
        return np.asarray(scaled.reshape(*scaled.shape[:-2], -1))

    def chi(self, bath: AuxiliaryBath) -> float:
        """The paper's χ, on a much finer grid than the fit's. Matrices have Frobenius's norm."""
        edges = np.union1d(self.panels(self.reduced(bath.poles()), _CHI_RATIO), self.all_edges)
        x, weights = nodes_and_weights(edges, 6 if len(edges) < _MOST_BREAKPOINTS else 2)
        total = 0.0
        for first in range(0, len(x), 8192):
            part = slice(first, first + 8192)
            omega = self.physical(np.tan(x[part]))
            misses = self._misses(bath, omega)
            total += np.sum(misses**2 * weights[part] / np.cos(x[part]) ** 2)
        return float(np.sqrt(total * self.width))

    def _misses(self, bath: AuxiliaryBath, omega: Array) -> Array:
        """[(Im Δ^R, Im Δ^K), frequency]"""
        fitted = bath.hybridization(omega)
        if self.lead.size == 1:
            return np.asarray(np.imag(fitted) - self.lead.imaginary_parts(omega))
        misses = imaginary_part(np.array(fitted)) - self.lead.matrix_parts(omega)
        return np.asarray(np.linalg.norm(misses, axis=(-2, -1)))
