"""What the fit and the Dyson equation need to know about a reservoir."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from gpuamea.arrays import Array
from gpuamea.errors import InputError
from gpuamea.quadrature import refine
from gpuamea.trees import stored


def fermi(energy: Array, temperature: float) -> Array:
    if temperature == 0:
        return np.asarray(np.heaviside(-energy, 0.5))
    with np.errstate(over="ignore"):
        return np.asarray((1 - np.tanh(energy / (2 * temperature))) / 2)


class Lead(ABC):
    """A reservoir, seen from the mode that it touches."""

    @abstractmethod
    def imaginary_parts(self, omega: Array) -> tuple[Array, Array]:
        """Im Δ^R(ω) and Im Δ^K(ω)."""

    @abstractmethod
    def band(self) -> tuple[float, float]:
        """The interval that holds nearly all of its weight."""

    @abstractmethod
    def fermi_edges(self) -> Array:
        """Where the distribution changes, as position − i width."""

    @abstractmethod
    def breakpoints(self) -> Array:
        """Ascending frequencies between which both parts are smooth; beyond them they vanish."""

    def retarded(self, omega: Array) -> Array:
        """Δ^R(ω), with the real part by Kramers-Kronig."""
        edges = self.breakpoints()
        if len(edges) < 1000:
            edges = np.interp(np.arange(8 * len(edges) - 7) / 8, np.arange(len(edges)), edges)
        # On each panel Γ is the straight line through two inner points, so a step stays a step.
        middles, halves = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
        left, right = (
            -self.imaginary_parts(middles + side * halves / 3**0.5)[0] for side in (-1, 1)
        )
        means, slopes = (left + right) / 2, (right - left) / (2 * halves / 3**0.5)
        real = np.empty(len(omega))
        step = max(1, 2**21 // len(edges))
        for first in range(0, len(omega), step):
            part = omega[first : first + step, None]
            logarithms = np.log(np.maximum(np.abs(part - edges), 1e-14 * (edges[-1] - edges[0])))
            integrals = (
                -(means + slopes * (part - middles)) * np.diff(logarithms) - 2 * slopes * halves
            )
            real[first : first + step] = integrals.sum(axis=1) / np.pi
        return np.asarray(real + 1j * self.imaginary_parts(omega)[0])


def graded_breakpoints(kinks: Array, features: Array) -> Array:
    """The `kinks`, and between them panels that resolve the `features` (position − i width)."""
    low, high = kinks[0], kinks[-1]
    features = features.real - 1j * np.maximum(np.abs(features.imag), 1e-8 * (high - low))
    inside = features.real[(features.real > low) & (features.real < high)]
    edges = np.union1d(refine(np.linspace(low, high, 17), features, 0.7), np.append(kinks, inside))
    return np.asarray(edges[np.append(True, np.diff(edges) > 1e-13 * (high - low))])


@stored("lead_sum")
@dataclass(frozen=True)
class LeadSum(Lead):
    """Leads that touch the same mode act as one."""

    leads: tuple[Lead, ...]

    def __post_init__(self) -> None:
        if not self.leads or not all(isinstance(lead, Lead) for lead in self.leads):
            raise InputError("leads must be one or more of Semicircle, FlatBand and TabulatedLead")

    def imaginary_parts(self, omega: Array) -> tuple[Array, Array]:
        retarded, keldysh = np.sum([lead.imaginary_parts(omega) for lead in self.leads], axis=0)
        return retarded, keldysh

    def band(self) -> tuple[float, float]:
        bands = np.array([lead.band() for lead in self.leads])
        return float(bands.min()), float(bands.max())

    def fermi_edges(self) -> Array:
        return np.unique(np.concatenate([lead.fermi_edges() for lead in self.leads]))

    def breakpoints(self) -> Array:
        return np.unique(np.concatenate([lead.breakpoints() for lead in self.leads]))

    def retarded(self, omega: Array) -> Array:
        return np.asarray(np.sum([lead.retarded(omega) for lead in self.leads], axis=0))
