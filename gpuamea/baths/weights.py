"""Which misfits matter: the weights of the cold cost, and those of the channels of a matrix lead.

A lead feeds particles in with Γ^< = Γf and takes them out with Γ^> = Γ(1 − f). A ripple in either
has both signs and averages out. A leak, which is Γ^< above the Fermi edges or Γ^> below them, has
one sign and heats the impurity. So leaks weigh more, and so do the frequencies that the impurity
feels.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from gpuamea.base.arrays import Array, adjoint, read_only
from gpuamea.baths.scales import LEAST_LEAK, EnergyScales
from gpuamea.models.leads.lead import Lead

# Set by judgement.
LEAK_WEIGHT = 14.0
_FEW_SITES = {1: 1.5, 2: 4.0, 3: 9.0}  # they could stop leaks only by giving up the band
LEAK_ONSET = 0.7  # in widths of the narrowest level: how far from a Fermi edge a leak begins
REACH = 4.0  # in widths of the broadest level: how far from the Fermi edges the weight extends
LEVEL_WEIGHT = 0.3  # at the impurity's levels, against 1 near the Fermi edges
EDGE_WEIGHT = 4.0  # at the Fermi edges themselves
SHIFT_WEIGHT = 10.0  # of the miss in Re Δ, which moves the levels
# A transition this many widths of the broadest level beyond the Fermi edges is blockaded, and its
# leak is pinned. Closer ones are served by LEVEL_WEIGHT.
BLOCKADED = 5.0
PIN_WEIGHT = 1.0  # on the leak there, relative to the cotunnelling that it competes with
_WEAKEST = 1e-14  # channel's share of Γ; rounding leaves as much of one that is absent


@dataclass(frozen=True)
class ColdWeights:
    """States are full below `low` and empty above `high`."""

    low: float
    high: float
    onset: float
    reach: float
    levels: Array
    pins: Array  # the blockaded transitions, as position − i width

    @staticmethod
    def of(window: tuple[complex, complex], scales: EnergyScales) -> "ColdWeights":
        """`window` holds the outer Fermi edges, as position − i width."""
        thermal = -max(edge.imag for edge in window)
        low, high = window[0].real, window[1].real
        peaks = scales.peaks()
        beyond = np.maximum(peaks.real - high, low - peaks.real)
        return ColdWeights(
            low,
            high,
            float(np.hypot(LEAK_ONSET * (scales.resonance or scales.narrowest), thermal)),
            float(REACH * np.hypot(scales.broadest, thermal)),
            np.array(scales.levels),
            peaks[beyond > BLOCKADED * np.hypot(scales.broadest, thermal / 2)],
        )

    @property
    def extent(self) -> float:
        """How far from the middle of the window the fit has to be faithful."""
        distances = np.abs(np.append(self.levels, self.high) - (self.high + self.low) / 2)
        return float(distances.max() + 3 * self.reach)

    def poles(self) -> Array:
        """Where the weights vary, as position − i width."""
        edges = np.array([self.low, self.high]) - 1j * self.onset
        return np.concatenate([edges, self.levels - 1j * self.reach, self.pins])

    def overall(self, omega: Array) -> Array:
        """W(ω), which stands for the impurity's |G|²."""
        outside = omega - np.clip(omega, self.low, self.high)
        near = _bell(outside / self.reach)
        at_levels = _bell((omega[:, None] - self.levels) / self.reach).sum(axis=1)
        at_levels *= 2 * LEVEL_WEIGHT / max(len(self.levels), 2)
        at_edges = (_bell((omega - edge) / self.onset) for edge in (self.low, self.high))
        return np.asarray((near + at_levels) * (1 + (EDGE_WEIGHT - 1) * sum(at_edges) / 2))

    def leak_factors(self, omega: Array, sites: int) -> Array:
        """The factors on the misses in Γ^< and in Γ^>, as [part, frequency]."""
        beyond = np.maximum([omega - self.high, self.low - omega], 0)
        weight = _FEW_SITES.get(sites, LEAK_WEIGHT)
        return np.asarray(weight - (weight - 1) * _bell(beyond / self.onset))

    def leak_kernels(self, omega: Array) -> Array:
        """[pin, (Γ^<, Γ^>), frequency]: k(ω), such that ∫ dω k δΓ is the leak at a blockaded
        transition, with its weight."""
        kernels = np.zeros((len(self.pins), 2, len(omega)))
        weight = PIN_WEIGHT * np.sqrt(self.reach + self.high - self.low)
        for kernel, pin in zip(kernels, self.pins, strict=True):
            distance, width = max(pin.real - self.high, self.low - pin.real), -pin.imag
            peak = 2 / (np.pi * width) * _bell((omega - pin.real) / width) ** 2
            cotunnelling = max(width / (np.pi * distance), LEAST_LEAK)
            kernel[int(pin.real < self.low)] = weight * peak / cotunnelling
        return kernels

    def shift_kernel(self, omega: Array) -> Array:
        """k(ω), such that ∫ dω k δΓ is the miss in Re Δ around the Fermi edges, with its weight.

        Far from them Γ may be wrong at little cost, but only if the levels stay where they are.
        """
        distance = (self.high + self.low) / 2 - omega
        spread = self.reach + (self.high - self.low) / 2
        weight = np.sqrt(SHIFT_WEIGHT * spread) / np.pi
        return np.asarray(weight * distance / (distance**2 + spread**2))


class Whitening:
    """The matrix P for which P Γ P is tr Γ/`excess` in every channel, given a `typical` Γ. A fit
    of P Δ P gives each channel the same relative accuracy."""

    def __init__(self, typical: Array, excess: float = 1.0) -> None:
        strengths, axes = np.linalg.eigh(typical)
        roots = np.sqrt(excess * np.maximum(strengths / strengths.sum(), _WEAKEST))
        self.matrix, self.inverse = axes / roots @ adjoint(axes), axes * roots @ adjoint(axes)

    def components(self, matrices: Array) -> Array:
        """[..., component], of P X P."""
        return components(self.matrix @ matrices @ self.matrix)

    def mean_of(self, lead: Lead) -> Lead:
        """The plain lead with the mean shape and the mean strength of its channels."""
        return lead.transformed(self.matrix / lead.size).total()


def components(matrices: Array) -> Array:
    """[..., component]: r² numbers for each r × r matrix, which are real if it is Hermitian. Their
    squares add up to its squared norm per channel, so r equal channels miss as much as one."""
    size = matrices.shape[-1]
    return np.asarray(matrices.reshape(*matrices.shape[:-2], -1) @ adjoint(_basis(size)) / size)


def from_components(values: Array) -> Array:
    size = round(values.shape[-1] ** 0.5)
    return np.asarray((values @ _basis(size)).reshape(*values.shape[:-1], size, size))


def starting_bases(goal: Array) -> list[Array]:
    """Each is [axis, channel]: the channels themselves, and the basis in which they differ most in
    a whitened `goal` [component, residual]. Scalar fits along their axes start a matrix fit."""
    axes = np.eye(round(len(goal) ** 0.5), dtype=complex)
    identity = components(axes).real
    traceless = goal - np.outer(identity, identity @ goal)
    principal = from_components(np.linalg.eigh(traceless @ traceless.T)[1][:, -1])
    return [axes, np.linalg.eigh(principal)[1].T]


@cache
def _basis(size: int) -> Array:
    """[component, (a, b)]: orthogonal Hermitian matrices, each with the norm of the identity."""
    units = np.eye(size**2).reshape(-1, size, size)
    basis = np.sqrt(size) * ((1 + 1j) * units + (1 - 1j) * units.mT) / 2
    return read_only(basis.reshape(size**2, -1))


def _bell(x: Array) -> Array:
    return np.asarray(1 / (1 + x**2))
